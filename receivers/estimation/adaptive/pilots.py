"""Cuts the band into windows, and finds where each stream's pilots sample its channel alone."""

import itertools
import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

_WIDTH = 96  # subcarriers of a window, unless the pilots are sparse
_MARGIN = 8  # the part of a window, at each end, that only serves its middle
_FEWEST = 4  # subcarriers with pilots that each stream should have in a window
MOST_SAMPLED = _WIDTH  # places along an axis, at which a model's modes are found
_COVER_SYMBOLS = (1, 2, 3, 4)  # lengths of the cover codes that are looked for
_COVER_SUBCARRIERS = (1, 2, 3, 4, 6, 8, 12)
_ORTHOGONAL = 1e-3  # correlation of two streams' pilots


class Window(NamedTuple):
    """Describes a window, in effective subcarriers."""

    read: slice
    kept: slice  # of those that are read


class Lattice(NamedTuple):
    """Holds least-squares samples of one stream's channel.

    Each is a sum over a few REs of a window.
    """

    symbols: np.ndarray  # [J], the middle of each row
    subcarriers: np.ndarray  # [P], that of each column, in FFT bins
    places: np.ndarray  # [J, P, REs], in the flattened window
    weights: np.ndarray  # [J, P, REs]

    @property
    def noise(self) -> float:
        """Return the mean variance of a sample, if each RE has noise of variance 1."""
        return float((abs(self.weights) ** 2).sum(-1).mean())


class WindowPilots(NamedTuple):
    """Holds the pilots of one window."""

    window: Window
    values: np.ndarray  # [K, T, F], 0 on all other REs
    is_data: np.ndarray  # [K, T, F]
    bins: np.ndarray  # [F], the subcarriers' FFT bins, counted from the first
    lattices: list[Lattice]  # one for each stream

    @classmethod
    def of(
        cls, window: Window, pilots: np.ndarray, is_data: np.ndarray, bins: np.ndarray
    ) -> "WindowPilots":
        """Cut them out of those of the whole band."""
        values = pilots[..., window.read]
        bins = bins[window.read] - bins[window.read.start]
        lattices = [lattice_of(values, bins, stream) for stream in range(len(values))]
        return cls(window, values, is_data[..., window.read], bins, lattices)

    @property
    def geometry(self) -> Hashable:
        """Windows of one geometry differ only in the values of their pilots."""
        places = [self.values != 0, self.is_data, self.bins, *(x.places for x in self.lattices)]
        return tuple((x.shape, x.tobytes()) for x in places)


def on_grid(mask: np.ndarray, pilots: np.ndarray) -> np.ndarray:
    """Lay a `PilotPattern`'s values on its mask, as [K, T, subcarriers].

    Every stream must have some.
    """
    if not mask.any():
        raise ValueError(
            "the resource grid has no pilots, so the channel cannot be estimated; give it a "
            "pilot_pattern"
        )
    grid = np.zeros(mask.shape, complex)
    grid[mask] = np.nan_to_num(pilots.ravel(), posinf=0, neginf=0)  # Sionna may normalise 0 / 0
    for user, stream in np.argwhere(~grid.any((2, 3))):
        raise ValueError(
            f"stream {stream} of transmitter {user} has no pilots, or only zeros, so its channel "
            "cannot be estimated"
        )
    return grid.reshape(-1, *mask.shape[2:])


def _overlapping(total: int, width: int) -> list[Window]:
    margin = width // _MARGIN
    if total <= width + 2 * margin:
        return [Window(slice(0, total), slice(0, total))]
    starts = [*range(0, total - width, width - 2 * margin), total - width]
    borders = [0, *((a + width + b) // 2 for a, b in itertools.pairwise(starts)), total]
    return [
        Window(slice(start, start + width), slice(first - start, end - start))
        for start, (first, end) in zip(starts, itertools.pairwise(borders), strict=True)
    ]


def windows_of(pilots: np.ndarray) -> list[Window]:
    """Find the narrowest windows in which each stream has enough pilots [K, T, subcarriers]."""
    used = np.asarray(pilots.any(1))
    wanted = np.minimum(used.sum(1), _FEWEST)
    width = _WIDTH
    while True:
        windows = _overlapping(used.shape[1], width)
        if all((used[:, window.read].sum(1) >= wanted).all() for window in windows):
            return windows
        width *= 2


def thinned(places: np.ndarray) -> np.ndarray:
    """Keep at most about `MOST_SAMPLED` of them, evenly spread."""
    return places[:: math.ceil(len(places) / (1.25 * MOST_SAMPLED))]


def _own_res(own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the symbols [J, 1] and subcarriers [J, P] of a stream's pilots [T, F].

    Where symbols differ in their subcarriers, each gives those nearest to the fullest one's.
    """
    symbols = np.flatnonzero(own.any(1))
    rows = [np.flatnonzero(row) for row in own[symbols]]
    fullest = max(rows, key=len)
    nearest = [row[abs(row - fullest[:, None]).argmin(1)] for row in rows]
    return symbols[:, None], np.array(nearest)


def _in_blocks(x: np.ndarray, symbols: int, subcarriers: int) -> np.ndarray:
    """Turn [..., J, P] into [..., J / symbols, P / subcarriers, symbols * subcarriers]."""
    *first, rows, columns = x.shape
    x = x.reshape(*first, rows // symbols, symbols, columns // subcarriers, subcarriers)
    x = x.swapaxes(-3, -2)
    return x.reshape(*x.shape[:-2], symbols * subcarriers)


def _cover(everyone: np.ndarray, stream: int) -> tuple[int, int]:
    """Find the smallest block of a stream's REs that cancels the others' pilots [K, J, P].

    If there is none, they stay, and count as noise while the stream's model is chosen.
    """
    _, rows, columns = everyone.shape
    products = np.delete(everyone, stream, 0) * everyone[stream].conj()
    for symbols, subcarriers in sorted(
        itertools.product(_COVER_SYMBOLS, _COVER_SUBCARRIERS), key=math.prod
    ):
        if rows % symbols or columns % subcarriers:
            continue
        blocks = _in_blocks(products, symbols, subcarriers)
        if (abs(blocks.sum(-1)) <= _ORTHOGONAL * abs(blocks).sum(-1)).all():
            return symbols, subcarriers
    return 1, 1


def lattice_of(pilots: np.ndarray, bins: np.ndarray, stream: int) -> Lattice:
    """Find a stream's samples, for a window's pilots [K, T, F] and its FFT bins [F]."""
    symbols, carriers = np.broadcast_arrays(*_own_res(pilots[stream]))
    cover = _cover(pilots[:, symbols, carriers], stream)
    symbols = _in_blocks(symbols, *cover)
    carriers = _in_blocks(carriers, *cover)
    kept = np.ix_(*(thinned(np.arange(size)) for size in symbols.shape[:2]))
    symbols = symbols[kept]
    carriers = carriers[kept]

    own = pilots[stream, symbols, carriers]
    return Lattice(
        symbols=symbols.mean((1, 2)),
        subcarriers=bins[carriers].mean((0, 2)),
        places=symbols * len(bins) + carriers,
        weights=own.conj() / (abs(own) ** 2).sum(-1, keepdims=True),
    )
