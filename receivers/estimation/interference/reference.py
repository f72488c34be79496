"""Writes the measurement of noise and interference down in plain NumPy, for one window.

Tests hold each step to this. M is the antennas, K the streams, T the symbols and F the subcarriers.
See docs/background/interference.md.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.linalg import eigh

from . import constants as c


class Spiked(NamedTuple):
    """Describes white noise plus a few strong directions."""

    covariance: np.ndarray  # [M, M]
    vectors: np.ndarray  # [M, d], the directions that were searched, from the strongest on
    level: float  # the variance of the white noise
    rank: int
    cost: float  # Akaike's criterion


def _scatter(samples: np.ndarray) -> np.ndarray:
    return samples @ samples.conj().T


def null_samples(y: np.ndarray, pilots: np.ndarray) -> np.ndarray:
    """Return samples [M, n] of y [M, T, F] that hold no channel, given the pilots [K, T, F]."""
    symbols, subcarriers = np.nonzero(pilots.any(0))
    covariance = _scatter(pilots[:, symbols, subcarriers].T)
    for places, spread in (symbols, c.DOPPLER_SPREAD), (subcarriers, c.DELAY_SPREAD):
        covariance /= 1 + (2 * np.pi * spread * (places[:, None] - places)) ** 2

    # The dimensions from rough to smooth. The smoothest always hold channels.
    size = len(symbols)
    most = size - max(len(pilots), size // 4)
    samples = y[:, symbols, subcarriers] @ eigh(covariance).eigenvectors[:, :most].conj()
    powers = (abs(samples) ** 2).mean(0)

    def bound(count: int) -> float:
        """Bound the mean power of the first `count` from above."""
        variance = max(powers[:count].var(), powers[:count].mean() ** 2 / len(y))
        return powers[:count].mean() + c.DEVIATIONS * (variance / count) ** 0.5

    fewest = min(max(size // 8, c.FEWEST), most)
    return samples[:, : min(range(fewest, most + 1), key=bound)]


def spiked(samples: np.ndarray, count: float, basis: np.ndarray | None = None) -> Spiked:
    """Fit samples [M, N] that are worth `count`, with spikes within the basis [M, d]."""
    antennas = len(samples)
    basis = np.eye(antennas) if basis is None else basis
    size = basis.shape[1]
    values, vectors = eigh(_scatter(basis.conj().T @ samples) / count)
    values, vectors = values[::-1], basis @ vectors[:, ::-1]
    energy = (abs(samples) ** 2).sum()

    tried = []
    for rank in range(min(size, antennas - 1, max(math.floor(count) - 1, 0)) + 1):
        # The level is the energy that the spikes leave, over its degrees of freedom.
        freedom = count * (antennas - rank) - rank * (size - rank)
        if rank and freedom < max(c.LEAST_FREEDOM * count * antennas, 1):
            continue
        level = (energy - count * values[:rank].sum()) / freedom
        if rank and values[rank - 1] <= level:
            continue
        fit = np.log(values[:rank]).sum() + (antennas - rank) * np.log(level)
        tried.append((count * fit + rank * (2 * size - rank), rank, level))
    cost, rank, level = min(tried)

    # A true spike l appears as ratio = l (1 + aspect / (l - 1)), and its vector holds l^2 / ratio.
    ratio = values[:rank] / level
    middle = (ratio + 1 - size / count) / 2
    true = middle + (middle**2 - ratio).clip(0) ** 0.5
    excess = (true**2 / ratio).clip(1) - 1
    covariance = level * (np.eye(antennas) + _scatter(vectors[:, :rank] * excess**0.5))
    return Spiked(covariance, vectors, level, rank, cost)


def pilots_covariance(samples: np.ndarray, everyone: Spiked) -> np.ndarray:
    """Return the covariance [M, M] that whitens the pilots for the estimator.

    `samples` are the `null_samples`, and `everyone` is the fit to all REs of y.
    """
    antennas, count = samples.shape
    directions = everyone.vectors
    powers = (abs(directions.conj().T @ samples) ** 2).mean(1)
    shown = (directions.conj().T @ everyone.covariance @ directions).diagonal().real
    typical = np.exp(np.log(powers).mean())
    loading = c.LOADING * np.minimum(antennas / (antennas + count) * typical, shown)
    return _scatter(directions * (powers + loading) ** 0.5)


def local_covariances(
    residual: np.ndarray, counts: np.ndarray, everyone: Spiked | None = None
) -> np.ndarray:
    """Return R(f) [F, M, M] for a residual [M, T, F], whose REs are worth `counts` [T, F].

    The first round gives `everyone`, among whose directions it then searches.
    """
    antennas, _, width = residual.shape
    among = everyone and everyone.vectors[:, : everyone.rank + c.SPARE]
    window = spiked(residual.reshape(antennas, -1), counts.sum(), among)
    basis = window.vectors[:, : window.rank + 1]
    tiles = math.ceil(width / c.TILE)

    def best(first: int, span: int) -> tuple[float, list[np.ndarray]]:
        """Return the least cost of these tiles, as one or in halves, and each one's covariance."""
        if first >= tiles:
            return 0.0, []
        own = slice(first * c.TILE, (first + span) * c.TILE)
        one = spiked(residual[..., own].reshape(antennas, -1), counts[:, own].sum(), basis)
        joined = one.cost + c.COST_OF_A_TILE, [one.covariance] * min(span, tiles - first)
        if span == 1:
            return joined
        left_cost, left = best(first, span // 2)
        right_cost, right = best(first + span // 2, span // 2)
        apart = left_cost + right_cost, left + right
        return joined if joined[0] <= apart[0] else apart

    # Each tile leans to its two neighbours.
    each = np.array(best(0, 2 ** math.ceil(math.log2(tiles)))[1])
    padded = np.concatenate([each[:1], each, each[-1:]])
    share = c.NEIGHBOURS / (c.NEIGHBOURS + counts.sum() / tiles)
    mixed = (1 - share) * each + share * (padded[:-2] + padded[2:]) / 2
    return mixed.repeat(c.TILE, 0)[:width]
