"""95 % intervals that take the slot, not the block, as the independent sample."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

_TAIL = 0.025
_REPLICATES, _BINS = 2000, 512


class Estimate(NamedTuple):
    """None where the data do not determine a value or an end."""

    value: float | None
    low: float | None
    high: float | None


def rate_interval(errors: Sequence[int], trials_per_slot: int) -> tuple[float, float]:
    """Clopper-Pearson at the sample size that the scatter between slots leaves (Korn-Graubard).

    Without scatter to measure, as with no errors, a slot counts as a single trial.
    """
    shares = np.asarray(errors) / trials_per_slot
    slots, rate = len(shares), float(shares.mean())
    size = float(slots)
    if slots > 1 and 0 < rate < 1:
        variance = max(shares.var(ddof=1), rate * (1 - rate) / trials_per_slot) / slots
        few_slots = (special.ndtri(_TAIL) / special.stdtrit(slots - 1, _TAIL)) ** 2
        size = max(rate * (1 - rate) / variance * few_slots, size)
    hits, misses = rate * size, (1 - rate) * size
    low = special.betaincinv(hits, misses + 1, _TAIL) if hits else 0.0
    high = special.betaincinv(hits + 1, misses, 1 - _TAIL) if misses else 1.0
    return float(low), float(high)


def _crossing(ebno_db: np.ndarray, rates: np.ndarray, target: float) -> np.ndarray:
    """Where each row of rates [R, points] first falls to the target, linearly in log BLER."""
    below = rates <= target
    after = below.argmax(1)
    before, rows = np.maximum(after - 1, 0), np.arange(len(rates))
    upper, lower = np.log(rates[rows, before]), np.log(rates[rows, after])
    with np.errstate(all="ignore"):
        share = (upper - np.log(target)) / (upper - lower)
        crossing = ebno_db[before] + share * (ebno_db[after] - ebno_db[before])
    return np.where(below.any(1), np.where(after == 0, -np.inf, crossing), np.inf)


class Bootstrap:
    """Reweights slots, alike for all receivers and points, so that comparisons stay paired."""

    def __init__(self, slots: int) -> None:
        # Long runs are grouped; early groups stay small for the points that stopped early.
        grouped = np.unique(np.geomspace(1, slots + 1, _BINS).round().astype(int)) - 1
        self._edges = np.arange(slots + 1) if slots <= _BINS else grouped
        sizes = np.diff(self._edges)
        draws = np.random.default_rng(0).gamma(sizes, 1 / sizes, (_REPLICATES, len(sizes)))
        self._weights = np.vstack([np.ones(len(sizes)), draws])

    def crossings(
        self, ebno_db: Sequence[float], errors: Sequence[Sequence[int]], blocks: int, target: float
    ) -> np.ndarray:
        """Eb/N0 at the target BLER: the estimate, then its replicates. Infinite if off the grid.

        `errors` holds, for each point, the block errors of each slot of `blocks` blocks.
        """
        rates = []
        for counts in errors:
            edges = np.minimum(self._edges, len(counts))
            wrong = np.diff(np.concatenate([[0], np.cumsum(counts)])[edges])
            total = self._weights @ (np.diff(edges) * blocks)
            rates.append(self._weights @ wrong / total if wrong.any() else 0.5 / total)
        return _crossing(np.asarray(ebno_db), np.stack(rates, 1), target)


def summarise(samples: np.ndarray, slots: int) -> Estimate:
    """A percentile interval from `Bootstrap.crossings` or a difference, widened for few slots."""
    value, replicates = samples[0], samples[1:]
    if not np.isfinite(value):
        return Estimate(None, None, None)
    if slots < 2:
        return Estimate(float(value), None, None)
    # Errors gather in a minority of the slots; counting a third of them restores the coverage.
    size = max(slots / 3, min(slots, 4))
    tail = special.ndtr(special.stdtrit(size - 1, _TAIL) * np.sqrt((size + 1) / (size - 1)))
    unknown = np.isnan(replicates)
    low = np.quantile(np.where(unknown, -np.inf, replicates), tail, method="lower")
    high = np.quantile(np.where(unknown, np.inf, replicates), 1 - tail, method="higher")
    return Estimate(float(value), *(float(x) if np.isfinite(x) else None for x in (low, high)))
