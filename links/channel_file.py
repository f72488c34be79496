"""Loads the user's own channel, from a NumPy, MATLAB or HDF5 file. It imports no framework."""

import itertools

import numpy as np

from .array_file import UnusableFile, read_array
from .config import AXES, LinkConfig

_PIECE = 2**20  # numbers that are checked at a time
_GRIDS = ((), ("subcarrier",), ("symbol", "subcarrier"))
Axes = tuple[str, ...]  # "user" without "stream" holds all streams; "1" is an axis of size 1


def _fits(axes: Axes, shape: tuple[int, ...], link: LinkConfig) -> bool:
    sizes = {
        "antenna": [link.num_bs_antennas],
        "user": [link.num_users if "stream" in axes else link.num_streams],
        "stream": [link.streams_per_user],
        "symbol": [1, link.num_ofdm_symbols],
        "subcarrier": [1, link.num_subcarriers],
        "part": [2],
        "1": [1],
    }
    present = dict(zip(axes, shape, strict=False))
    return (
        len(axes) == len(shape)
        and all(size in sizes.get(name, [size]) for name, size in zip(axes, shape, strict=True))
        and all(name in present or sizes[name] == [1] for name in ("antenna", "user"))
    )


def _usual(is_complex: bool) -> list[Axes]:
    """Draws first as in NumPy and Sionna, or last as in MATLAB and QuaDRiGa."""
    orders = [("draw", "antenna", "user", *grid) for grid in _GRIDS]
    orders += [("draw", "1", "antenna", "user", "stream", *_GRIDS[2])]
    orders += [("antenna", "user", *grid, "draw") for grid in _GRIDS]
    return orders if is_complex else [(*o, "part") for o in orders] + [("part", *o) for o in orders]


def _shown(readings: list[Axes]) -> str:
    return " or ".join(f'"{" ".join(axes)}"' for axes in readings)


def _reading(h: np.ndarray, link: LinkConfig, is_numpy: bool) -> Axes:
    is_complex = h.dtype.kind == "c"
    given = f"has shape {list(h.shape)}"
    found = [axes for axes in _usual(is_complex) if _fits(axes, h.shape, link)]
    if len(found) == 1 or (found and is_numpy and is_complex):
        return found[0]
    if found:
        raise UnusableFile(f"{given}, which is ambiguous; set channel_axes to {_shown(found)}")
    m = link.num_bs_antennas
    k = link.num_streams
    t = link.num_ofdm_symbols
    f = link.num_subcarriers
    others = [
        axes
        for usual in _usual(is_complex)
        if len(usual) == h.ndim < 7 and usual[0] == "draw"
        for axes in itertools.permutations(usual)
        if _fits(axes, h.shape, link)
    ]
    hint = f"channel_axes = {_shown(others[:4])} would fit" if others else "or set channel_axes"
    if not is_complex and not others:
        raise UnusableFile(
            f"must hold complex numbers, got {h.dtype}; real ones need an axis for the real and "
            f"imaginary part, as in [draws, {m}, {k}, 2], but it {given}"
        )
    raise UnusableFile(
        f"{given}; this link needs [draws, {m}, {k}], [draws, {m}, {k}, {f}] or "
        f"[draws, {m}, {k}, {t}, {f}], with the draws first or last, or Sionna's seven dimensions; "
        f"{hint}"
    )


def _arranged(h: np.ndarray, link: LinkConfig, is_numpy: bool) -> np.ndarray:
    if h.dtype.kind not in "fiuc" or not h.size:
        raise UnusableFile(f"must hold complex numbers, got {h.dtype} of shape {list(h.shape)}")
    if link.channel_axes is None:
        axes = _reading(h, link, is_numpy)
    else:
        axes = link.channel_axes
        h = h.reshape(*h.shape, *[1] * (len(axes) - h.ndim))  # MATLAB drops last axes of size 1
        if not _fits(axes, h.shape, link) or ("part" in axes) == (h.dtype.kind == "c"):
            raise UnusableFile(
                f"has {h.dtype} of shape {list(h.shape)}, which does not fit channel_axes = "
                f"{_shown([axes])} on a link with {link.num_bs_antennas} antennas, "
                f"{link.num_users} users, {link.num_ofdm_symbols} symbols and "
                f"{link.num_subcarriers} subcarriers; real numbers need the axis 'part'"
            )
    order = sorted(range(h.ndim), key=lambda i: AXES.index(axes[i]) if axes[i] in AXES else -1)
    sizes = dict(zip(axes, h.shape, strict=True))
    h = h.transpose(order)
    if "part" in axes:
        h = h[..., 0] + 1j * h[..., 1]
    users = link.num_bs_antennas, link.num_users, link.streams_per_user
    return h.reshape(sizes.get("draw", 1), 1, *users, *(sizes.get(name, 1) for name in _GRIDS[2]))


def _check_finite(h: np.ndarray) -> None:
    step = max(_PIECE // h[0].size, 1)
    for first in range(0, len(h), step):
        whole = np.isfinite(h[first : first + step]).all(axis=tuple(range(1, h.ndim)))
        if not whole.all():
            raise UnusableFile(f"has NaN or Inf in draw {first + whole.argmin()}")


def load_channels(link: LinkConfig) -> np.ndarray:
    """Load them as [draws, 1, M, num_users, streams_per_user, symbols or 1, subcarriers or 1]."""
    path = str(link.channel_file)
    try:
        stored = read_array(path, link.channel_variable)
        h = _arranged(stored.array, link, stored.is_numpy)
        _check_finite(h)
    except OSError as error:
        raise ValueError(f"cannot read channel_file {path}: {error.strerror or error}") from None
    except MemoryError:
        raise ValueError(f"channel_file {path} does not fit the memory that is free") from None
    except UnusableFile as error:
        raise ValueError(f"channel_file {path} {error}") from None
    return h
