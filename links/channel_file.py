"""The user's own channel, from a NumPy, MATLAB or HDF5 file. It imports no framework."""

import itertools
import zipfile
from collections.abc import Collection, Iterator

import numpy as np

from .config import AXES, LinkConfig

_GRIDS = ((), ("subcarrier",), ("symbol", "subcarrier"))
Axes = tuple[str, ...]  # "user" without "stream" holds all streams; "1" is an axis of size 1


def _choose(names: Collection[str], wanted: str | None) -> str:
    if wanted is None and len(names) == 1:
        return next(iter(names))
    if (wanted or "h") in names:
        return wanted or "h"
    problem = f"has no array {wanted!r}" if wanted else "must hold one array, or one named 'h'"
    raise LookupError(f"{problem}; set channel_variable to one of {sorted(names)}")


def _fields(name: str, value: object) -> Iterator[tuple[str, np.ndarray]]:
    """The arrays of numbers in a MATLAB variable, through structs and cells of one entry."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "fiuc":
        yield name, value
    elif value.size == 1 and value.dtype.names:
        for field in value.dtype.names:
            yield from _fields(f"{name}/{field}", value[field].flat[0])
    elif value.size == 1:
        yield from _fields(name, value.flat[0])


def _from_hdf5(path: str, wanted: str | None, from_matlab: bool) -> np.ndarray:
    import h5py

    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visit(names.append)
        names = [n for n in names if isinstance(file[n], h5py.Dataset) and not n.startswith("#")]
        data = np.asarray(file[_choose(names, wanted)])
    if data.dtype.names and len(data.dtype.names) == 2:
        real, imag = sorted(data.dtype.names, key=lambda name: not name.lower().startswith("r"))
        data = data[real] + 1j * data[imag]
    return data.T if from_matlab else data  # the axes in the order that MATLAB shows


def _read(path: str, wanted: str | None) -> tuple[np.ndarray, bool]:
    """The array, and whether the file is NumPy's. The content tells the format, not the name."""
    with open(path, "rb") as file:
        head = file.read(520)
    if b"\x89HDF" in (head[:4], head[512:516]):
        return _from_hdf5(path, wanted, head.startswith(b"MATLAB")), False
    if head.startswith(b"MATLAB"):
        from scipy.io import loadmat

        try:
            variables = loadmat(path)
        except Exception as error:  # it has many kinds for a damaged file
            raise ValueError from error
        found = dict(pair for item in variables.items() for pair in _fields(*item))
        return found[_choose(found, wanted)], False
    data = np.load(path, mmap_mode="r", allow_pickle=False)
    if isinstance(data, np.ndarray):
        return data, True
    with data:
        return np.asarray(data[_choose(data.files, wanted)]), True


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
        raise LookupError(f"{given}, which is ambiguous; set channel_axes to {_shown(found)}")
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
        raise LookupError(
            f"must hold complex numbers, got {h.dtype}; real ones need an axis for the real and "
            f"imaginary part, as in [draws, {m}, {k}, 2], but it {given}"
        )
    raise LookupError(
        f"{given}; this link needs [draws, {m}, {k}], [draws, {m}, {k}, {f}] or "
        f"[draws, {m}, {k}, {t}, {f}], with the draws first or last, or Sionna's seven dimensions; "
        f"{hint}"
    )


def _arranged(h: np.ndarray, link: LinkConfig, is_numpy: bool) -> np.ndarray:
    if h.dtype.kind not in "fiuc" or not h.size:
        raise LookupError(f"must hold complex numbers, got {h.dtype} of shape {list(h.shape)}")
    if link.channel_axes is None:
        axes = _reading(h, link, is_numpy)
    else:
        axes = link.channel_axes
        h = h.reshape(*h.shape, *[1] * (len(axes) - h.ndim))  # MATLAB drops last axes of size 1
        if not _fits(axes, h.shape, link) or ("part" in axes) == (h.dtype.kind == "c"):
            raise LookupError(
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


def load_channels(link: LinkConfig) -> np.ndarray:
    """[draws, 1, M, num_users, streams_per_user, symbols or 1, subcarriers or 1]."""
    path = str(link.channel_file)
    try:
        data, is_numpy = _read(path, link.channel_variable)
        h = _arranged(data, link, is_numpy)
    except OSError as error:
        raise ValueError(f"cannot read channel_file {path}: {error.strerror or error}") from None
    except (ValueError, TypeError, IndexError, EOFError, zipfile.BadZipFile):
        raise ValueError(
            f"channel_file {path} must be a whole .npy, .npz, .mat or HDF5 file of numbers; "
            "pickles and object arrays are not loaded"
        ) from None
    except LookupError as error:
        raise ValueError(f"channel_file {path} {error}") from None
    for index, draw in enumerate(h):
        if not np.isfinite(draw).all():
            raise ValueError(f"channel_file {path} has NaN or Inf in draw {index}")
    return h
