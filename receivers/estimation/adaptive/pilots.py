"""Cuts the band into windows, and finds where each stream's pilots sample its channel alone."""

import itertools
import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ...interfaces import SharedPilots

_WIDTH = 96  # subcarriers of a window, unless the pilots are sparse
_MARGIN = 8  # the part of a window, at each end, that only serves its middle
_FEWEST = 4  # subcarriers with pilots that each stream should have in a window
MOST_SAMPLED = _WIDTH  # places along an axis, at which a model's modes are found
_MOST_SCATTERED = 64  # samples of a stream in a window, if they have no common axes
_COVER_SYMBOLS = (1, 2, 3, 4)  # lengths of the cover codes that are looked for
_COVER_SUBCARRIERS = (1, 2, 3, 4, 6, 8, 12)
_ORTHOGONAL = 1e-3  # correlation of two streams' pilots
_SAME_PILOTS = 0.9  # likewise


class Window(NamedTuple):
    """Describes a window, in effective subcarriers."""

    read: slice
    kept: slice  # of those that are read


class Lattice(NamedTuple):
    """Holds least-squares samples of one stream's channel.

    Each is a sum over a few REs of a window. Scattered samples are one row, in which each has its
    own symbol.
    """

    symbols: np.ndarray  # [J], the middle of each row; [P] if they are scattered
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
    is_scattered: bool  # whether a stream's symbols differ in the subcarriers of their pilots

    @classmethod
    def of(
        cls, window: Window, pilots: np.ndarray, is_data: np.ndarray, bins: np.ndarray
    ) -> "WindowPilots":
        """Cut them out of those of the whole band."""
        values = pilots[..., window.read]
        bins = bins[window.read] - bins[window.read.start]
        parts = [_lattices_of(values, bins, stream) for stream in range(len(values))]
        is_scattered = any(len(own) > 1 for own in parts)
        lattices = [_scattered(own) if is_scattered else _thinned(own[0]) for own in parts]
        return cls(window, values, is_data[..., window.read], bins, lattices, is_scattered)

    @property
    def is_disturbed(self) -> bool:
        """Say whether a stream's samples hold another's data, or pilots unlike its own."""
        values = self.values.reshape(len(self.values), -1)
        is_data = self.is_data.reshape(values.shape)
        for stream, lattice in enumerate(self.lattices):
            leak = abs((values[:, lattice.places] * lattice.weights).sum(-1)) > _ORTHOGONAL
            leak |= (is_data[:, lattice.places] & (lattice.weights != 0)).any(-1)
            if np.delete(leak, stream, 0).any():
                return shared_pilots(self.values) is None
        return False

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


def shared_pilots(pilots: np.ndarray) -> SharedPilots | None:
    """Find the streams that have the same pilots [K, T, subcarriers], if there are any."""
    rows = pilots.reshape(len(pilots), -1)
    gram = abs(rows.conj() @ rows.T)
    pairs = gram**2 > _SAME_PILOTS**2 * np.outer(gram.diagonal(), gram.diagonal())
    return SharedPilots(pilots, pairs) if pairs.sum() > len(pilots) else None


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


def step_of(places: np.ndarray) -> float:
    """Return the distance of neighbours that spans the most, or 1 if there are none."""
    gaps, counts = np.unique(np.diff(np.unique(places)), return_counts=True)
    return float(gaps[(gaps * counts).argmax()]) if len(gaps) else 1.0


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


def _lattices_of(pilots: np.ndarray, bins: np.ndarray, stream: int) -> list[Lattice]:
    """Find a stream's samples, for a window's pilots [K, T, F] and its FFT bins [F].

    The symbols that have pilots on the same subcarriers make one lattice.
    """
    own = pilots[stream] != 0
    alike: dict[bytes, list[int]] = {}
    for symbol in np.flatnonzero(own.any(1)).tolist():
        alike.setdefault(own[symbol].tobytes(), []).append(symbol)

    lattices = []
    for rows in alike.values():
        symbols, carriers = np.meshgrid(rows, np.flatnonzero(own[rows[0]]), indexing="ij")
        cover = _cover(pilots[:, symbols, carriers], stream)
        symbols = _in_blocks(symbols, *cover)
        carriers = _in_blocks(carriers, *cover)
        values = pilots[stream, symbols, carriers]
        lattice = Lattice(
            symbols=symbols.mean((1, 2)),
            subcarriers=bins[carriers].mean((0, 2)),
            places=symbols * len(bins) + carriers,
            weights=values.conj() / (abs(values) ** 2).sum(-1, keepdims=True),
        )
        lattices.append(lattice)
    return lattices


def _thinned(lattice: Lattice) -> Lattice:
    rows, columns = (thinned(np.arange(size)) for size in lattice.places.shape[:2])
    kept = np.ix_(rows, columns)
    return Lattice(
        lattice.symbols[rows],
        lattice.subcarriers[columns],
        lattice.places[kept],
        lattice.weights[kept],
    )


def _near_and_far(subcarriers: np.ndarray, middle: float, count: int) -> np.ndarray:
    """Choose `count` of them: half next to the `middle`, for long delays, and half spread out."""
    order = np.argsort(abs(subcarriers - middle), kind="stable")
    if len(order) <= count:
        return np.sort(order)
    near = order[: count - count // 2]
    others = np.sort(order[len(near) :])
    far = others[np.linspace(0, len(others) - 1, count // 2).round().astype(int)]
    return np.sort(np.r_[near, far])


def _scattered(lattices: list[Lattice]) -> Lattice:
    """Join a stream's lattices into one row of at most `_MOST_SCATTERED` samples."""
    rows = [(x, row) for x in lattices for row in range(len(x.symbols))]
    rows = rows[:: math.ceil(2 * len(rows) / _MOST_SCATTERED)]
    sizes = np.array([len(x.subcarriers) for x, _ in rows])
    quota = max(n for n in range(1, sizes.max() + 1) if sizes.clip(0, n).sum() <= _MOST_SCATTERED)
    middle = np.median(np.concatenate([x.subcarriers for x, _ in rows]))

    # A shorter cover code is padded with weights of 0.
    longest = max(x.places.shape[-1] for x in lattices)
    symbols, subcarriers, places, weights = [], [], [], []
    for x, row in rows:
        kept = _near_and_far(x.subcarriers, middle, quota)
        padding = (0, 0), (0, longest - x.places.shape[-1])
        symbols.append(np.full(len(kept), x.symbols[row]))
        subcarriers.append(x.subcarriers[kept])
        places.append(np.pad(x.places[row, kept], padding))
        weights.append(np.pad(x.weights[row, kept], padding))
    return Lattice(
        symbols=np.concatenate(symbols),
        subcarriers=np.concatenate(subcarriers),
        places=np.concatenate(places)[None],
        weights=np.concatenate(weights)[None],
    )
