"""Writes LS estimation with interpolation, as a fixed linear map of y.

For each stream, a few base rows of subcarriers are sparse sums of y's pilots, and the estimate of
every OFDM symbol is a mix of two base rows.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse


class Spreading(NamedTuple):
    """Says how the pilots of PUSCH share resource elements."""

    symbols: int  # neighbouring DMRS symbols that are averaged, 1 or 2
    num_symbols: int  # DMRS symbols in all
    group: int  # neighbouring pilots, of which two are a stream's own


class StreamMap(NamedTuple):
    bases: sparse.csr_array  # [bases * subcarriers, symbols * fft_size]
    picks: np.ndarray  # [symbols, 2], indices of bases
    shares: np.ndarray  # [symbols, 2]


def _despreading(spreading: Spreading, used: np.ndarray) -> sparse.csr_array:
    """Return the matrix [pilots, pilots] that takes the mean over each cover code."""
    length, count, group = spreading

    def sums(size: int, block: int) -> sparse.csr_array:
        return sparse.kron(sparse.identity(size // block), np.ones((block, block)), "csr")

    mean = sparse.diags(used / 2) @ sums(len(used), group)
    if length == 1:
        return mean
    return mean @ sparse.kron(sums(count, length), sparse.identity(len(used) // count)) / length


def _line(known: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Interpolate linearly.

    For each position up to `size`, return two of the `known` ones and their shares, both [size, 2].
    """
    at = np.arange(size)
    upper = np.minimum(np.maximum(np.searchsorted(known, at), 1), len(known) - 1)
    lower = np.maximum(upper - 1, 0)
    share = (at - known[lower]) / np.maximum(known[upper] - known[lower], 1) * (upper > lower)
    return np.stack([lower, upper], 1), np.stack([1 - share, share], 1)


def _gather(picks: np.ndarray, shares: np.ndarray, size: int) -> sparse.csr_array:
    rows = np.repeat(np.arange(len(picks)), picks.shape[1])
    return sparse.csr_array((shares.ravel(), (rows, picks.ravel())), (len(picks), size))


def _interpolation(
    kind: str, symbol: np.ndarray, carrier: np.ndarray, used: np.ndarray, shape: tuple[int, ...]
) -> tuple[list[sparse.csr_array], np.ndarray, np.ndarray]:
    """Return the base rows [subcarriers, pilots], and each symbol's two picks and their shares."""
    symbols, width = shape
    size = len(used)
    times = np.unique(symbol[used])
    members = [np.flatnonzero(used & (symbol == time)) for time in times]
    lines = [_line(carrier[own], width) for own in members]
    pairs = [own[picks] for own, (picks, _) in zip(members, lines, strict=True)]
    alone = np.tile([1.0, 0.0], (symbols, 1))
    if kind == "nn":  # by the distance in symbols plus subcarriers; of equals, the first
        near = np.hstack(pairs)
        away = abs(carrier[near] - np.arange(width)[:, None])
        best = (away + abs(symbol[near] - np.arange(symbols)[:, None, None])).argmin(-1)
        rows, picks = np.unique(near[np.arange(width), best], axis=0, return_inverse=True)
        bases = [_gather(row[:, None], np.ones(width), size) for row in rows]
        return bases, np.repeat(picks.reshape(-1, 1), 2, 1), alone
    bases = [_gather(pair, shares, size) for pair, (_, shares) in zip(pairs, lines, strict=True)]
    if kind == "lin_time_avg":
        return [sum(bases) / len(bases)], np.zeros((symbols, 2), int), alone
    return bases, *_line(times, symbols)


def stream_map(
    mask: np.ndarray,
    pilots: np.ndarray,
    subcarriers: np.ndarray,
    fft_size: int,
    kind: str,
    spreading: Spreading | None,
) -> StreamMap:
    """Build the map for one stream's mask [symbols, subcarriers] and pilots.

    Pilots of 0 are not its own.
    """
    symbol, carrier = np.nonzero(mask)
    used = pilots != 0
    places = symbol * fft_size + subcarriers[carrier]
    inverse = used / np.where(used, pilots, 1).astype(complex)
    at_pilots = _gather(places[:, None], inverse, len(mask) * fft_size)
    if spreading:
        at_pilots = _despreading(spreading, used) @ at_pilots
    rows, picks, shares = _interpolation(kind, symbol, carrier, used, mask.shape)
    # The symbols of a cover code have one estimate, which is formed once.
    distinct: dict[bytes, sparse.csr_array] = {}
    numbers = []
    for row in rows:
        base = sparse.csr_array(row @ at_pilots)
        base.eliminate_zeros()
        base.sort_indices()
        key = b"".join(part.tobytes() for part in (base.indptr, base.indices, base.data))
        distinct.setdefault(key, base)
        numbers.append(list(distinct).index(key))
    return StreamMap(sparse.vstack(list(distinct.values()), "csr"), np.take(numbers, picks), shares)
