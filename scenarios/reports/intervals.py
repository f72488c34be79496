"""Computes 95 % intervals that take the slot, not the block, as the independent sample."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

_TAIL = 0.025
_REPLICATES = 2000
_SINGLE = 512  # slots that have a bin each
_PER_OCTAVE = 64  # bins for each doubling after them


class Estimate(NamedTuple):
    """Holds a value and its interval, with None where the data do not determine one."""

    value: float | None
    low: float | None
    high: float | None


class Binned(NamedTuple):
    """Holds the block errors of the first `slots` slots, by the bins of `bin_edges`."""

    errors: np.ndarray
    slots: int


def bin_edges(slots: int, cuts: Iterable[int] = ()) -> np.ndarray:
    """Groups the slots of a long run. A shorter run's edges are the first of these, and its end."""
    octaves = np.arange(_PER_OCTAVE * math.ceil(math.log2(max(slots / _SINGLE, 1))))
    later = _SINGLE // _PER_OCTAVE * (_PER_OCTAVE + octaves % _PER_OCTAVE) << octaves // _PER_OCTAVE
    return np.unique(np.minimum([*range(_SINGLE), *later, *cuts, slots], slots))


def rate_interval(errors: Sequence[int], trials_per_slot: int) -> tuple[float, float]:
    """Return `interval_of_sums`, for the errors of each slot."""
    counts = [int(count) for count in errors]
    return interval_of_sums(len(counts), sum(counts), sum(c * c for c in counts), trials_per_slot)


def interval_of_sums(
    slots: int, errors: int, squares: int, trials_per_slot: int
) -> tuple[float, float]:
    """Return the Clopper-Pearson interval at the effective sample size (Korn and Graubard).

    That size follows from the scatter between slots.

    `squares` sums each slot's squared errors. Without scatter to measure, as with no errors, a slot
    counts as a single trial.
    """
    rate = errors / (slots * trials_per_slot)
    size = float(slots)
    if slots > 1 and 0 < rate < 1:
        scatter = (slots * squares - errors**2) / (slots * (slots - 1) * trials_per_slot**2)
        variance = max(scatter, rate * (1 - rate) / trials_per_slot) / slots
        few_slots = (special.ndtri(_TAIL) / special.stdtrit(slots - 1, _TAIL)) ** 2
        size = max(rate * (1 - rate) / variance * few_slots, size)
    hits = rate * size
    misses = (1 - rate) * size
    low = special.betaincinv(hits, misses + 1, _TAIL) if hits else 0.0
    high = special.betaincinv(hits + 1, misses, 1 - _TAIL) if misses else 1.0
    return float(low), float(high)


def paired_difference(errors: np.ndarray, sizes: np.ndarray, trials_per_slot: int) -> Estimate:
    """Return a difference of two rates, from that of their errors in bins of `sizes` slots.

    Student's interval, with one more discordant block so that it never has no width.
    """
    errors = errors[sizes > 0]
    sizes = sizes[sizes > 0]
    bins = len(sizes)
    trials = sizes.sum() * trials_per_slot
    value = float(errors.sum() / trials) if bins else None
    if bins < 2 or value is None:
        return Estimate(value, None, None)
    squares = np.sum((errors - value * sizes * trials_per_slot) ** 2) * bins / (bins - 1)
    half = float(special.stdtrit(bins - 1, 1 - _TAIL) * np.sqrt(squares + 1) / trials)
    return Estimate(value, max(value - half, -1.0), min(value + half, 1.0))


def _crossing(ebno_db: np.ndarray, rates: np.ndarray, target: float) -> np.ndarray:
    """Return where each row of rates [R, points] first falls to the target, linear in log BLER."""
    below = rates <= target
    after = below.argmax(1)
    before = np.maximum(after - 1, 0)
    rows = np.arange(len(rates))
    upper = np.log(rates[rows, before])
    lower = np.log(rates[rows, after])
    with np.errstate(all="ignore"):
        share = (upper - np.log(target)) / (upper - lower)
        crossing = ebno_db[before] + share * (ebno_db[after] - ebno_db[before])
    return np.where(below.any(1), np.where(after == 0, -np.inf, crossing), np.inf)


class Bootstrap:
    """Reweights slots, alike for all receivers and points, so that comparisons stay paired."""

    def __init__(self, slots: int, cuts: Iterable[int] = ()) -> None:
        self._edges = bin_edges(slots, cuts)
        bins = len(self._edges) - 1
        # A bin's errors already scatter as those of all its slots, so it gets the weight of one.
        draws = np.random.default_rng(0).gamma(1.0, 1.0, (_REPLICATES, bins))
        self._weights = np.vstack([np.ones(bins), draws])

    def crossings(
        self,
        ebno_db: Sequence[float],
        errors: Sequence[Sequence[int] | Binned],
        blocks: int,
        target: float,
    ) -> np.ndarray:
        """Return the Eb/N0 at the target BLER: the estimate, then its replicates.

        Infinite if off the grid.

        `errors` holds, for each point, the block errors of its slots of `blocks` blocks each.
        """
        wrong, total = np.empty((2, len(errors), len(self._edges) - 1))
        for i, counts in enumerate(errors):
            if isinstance(counts, Binned):
                edges = np.minimum(self._edges, counts.slots)
                wrong[i] = counts.errors[: len(edges) - 1] * (np.diff(edges) > 0)
            else:
                edges = np.minimum(self._edges, len(counts))
                wrong[i] = np.diff(np.concatenate([[0], np.cumsum(counts)])[edges])
            total[i] = np.diff(edges) * blocks
        rates = np.where(wrong.any(1), self._weights @ wrong.T, 0.5) / (self._weights @ total.T)
        return _crossing(np.asarray(ebno_db), rates, target)


def summarise(samples: np.ndarray, slots: int) -> Estimate:
    """Take a percentile interval of `Bootstrap.crossings` or a difference, wider for few slots."""
    value = samples[0]
    replicates = samples[1:]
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


def widened(
    level: Estimate, ebno_db: Sequence[float], sums: Sequence[Sequence[int]], target: float
) -> Estimate:
    """Make a crossing's interval hold the crossings of each point's own bounds.

    Reweighting cannot make up a bad slot that was never drawn. So the upper bounds count one more
    slot, three times as bad as that of a typical error. `sums` are as for `interval_of_sums`.
    """
    bounds = []
    for slots, errors, squares, blocks in sums:
        bad = min(3 * squares // max(errors, 1), blocks)
        upper = interval_of_sums(slots + 1, errors + bad, squares + bad**2, blocks)[1]
        bounds.append(
            (max(interval_of_sums(slots, errors, squares, blocks)[0], target / 1e3), upper)
        )
    low, high = _crossing(np.asarray(ebno_db), np.transpose(bounds), target)
    return Estimate(
        level.value,
        None if level.low is None or low == -np.inf else float(min(level.low, low)),
        None if level.high is None or high == np.inf else float(max(level.high, high)),
    )
