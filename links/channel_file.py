"""The user's own channel, from a .npy or .npz file. It imports no framework."""

import zipfile

import numpy as np

from .config import LinkConfig


def _read(path: str) -> np.ndarray:
    try:
        data = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(data, np.ndarray):
            return data
        with data:
            names = data.files
            if "h" in names or len(names) == 1:
                return np.asarray(data["h" if "h" in names else names[0]])
    except OSError as error:
        raise ValueError(f"cannot read channel_file {path}: {error.strerror or error}") from None
    except (ValueError, EOFError, zipfile.BadZipFile):
        raise ValueError(
            f"channel_file {path} must be a whole .npy or .npz file of numbers; pickles and "
            "object arrays are not loaded"
        ) from None
    raise ValueError(f"channel_file {path} must hold one array, or one named 'h'; got {names}")


def load_channels(link: LinkConfig) -> np.ndarray:
    """[draws, 1, M, num_users, streams_per_user, symbols or 1, subcarriers or 1]."""
    path = str(link.channel_file)
    h = _read(path)
    if h.dtype.kind != "c":
        raise ValueError(f"channel_file {path} must hold complex numbers, got {h.dtype}")
    given = list(h.shape)
    m, k, t, f = link.num_bs_antennas, link.num_streams, link.num_ofdm_symbols, link.num_subcarriers
    users = (1, m, link.num_users, link.streams_per_user)
    if 3 <= h.ndim <= 5 and h.shape[1:3] == (m, k):
        h = h.reshape(len(h), *users, *[1] * (5 - h.ndim), *h.shape[3:])
    if not (
        h.ndim == 7
        and h.size
        and h.shape[1:5] == users
        and h.shape[5] in (1, t)
        and h.shape[6] in (1, f)
    ):
        raise ValueError(
            f"channel_file {path} has shape {given}; this link needs [draws, {m}, {k}], "
            f"[draws, {m}, {k}, {f}], [draws, {m}, {k}, {t}, {f}], or Sionna's "
            f"[draws, {', '.join(map(str, (*users, t, f)))}]"
        )
    for index, draw in enumerate(h):
        if not np.isfinite(draw).all():
            raise ValueError(f"channel_file {path} has NaN or Inf in draw {index}")
    return h
