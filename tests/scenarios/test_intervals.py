"""Coverage by simulation. It may fall three deviations short of 95 %: 1.1 % each at 400 trials."""

import numpy as np
import pytest
from scipy import stats

from pjadmm.scenarios.reports.intervals import (
    Bootstrap,
    paired_difference,
    rate_interval,
    summarise,
    widened,
)


@pytest.mark.parametrize("spread", [0.5, 5, 1000], ids=["clustered", "mild", "independent"])
def test_rate_intervals_cover_dependent_blocks(spread):
    rng = np.random.default_rng(0)
    errors = rng.binomial(16, rng.beta(0.1 * spread, 0.9 * spread, (400, 60)))
    low, high = np.transpose([rate_interval(row, 16) for row in errors])
    assert 0.92 <= np.mean((low <= 0.1) & (high >= 0.1)) < 0.995


def test_single_blocks_give_about_clopper_pearson_and_no_errors_a_bound():
    wanted = stats.binomtest(30, 1000).proportion_ci()
    assert rate_interval([1] * 30 + [0] * 970, 1) == pytest.approx(wanted, rel=1e-6)
    assert rate_interval([0] * 50, 16) == pytest.approx(stats.binomtest(0, 50).proportion_ci())
    assert rate_interval([16] * 50, 16)[1] == 1


@pytest.mark.filterwarnings("ignore:invalid value")  # both crossings off the grid
def test_threshold_and_paired_gain_cover_the_truth():
    """A block fails below an exponential threshold, shared by its slot half the time."""
    rng, points, bootstrap = np.random.default_rng(1), np.arange(0.0, 6), Bootstrap(60)
    covered, widths = [], []
    for _ in range(1600):
        own, common = rng.exponential(size=(60, 8)), rng.exponential(size=(60, 1))
        needs = np.where(rng.random((60, 8)) < 0.5, own, common)
        slow, fast = (
            bootstrap.crossings(points, [(needs - gain > p).sum(1) for p in points], 8, 0.1)
            for gain in (0, 0.5)
        )
        level, gain = summarise(slow, 60), summarise(slow - fast, 60)
        covered.append(
            [
                level.low <= np.log(10) <= (level.high or np.inf),
                (gain.low or -1) <= 0.5 <= (gain.high or np.inf),
            ]
        )
        widths.append([(e.high or np.inf) - (e.low or 0) for e in (level, gain)])
    assert np.all(np.mean(covered, 0) >= 0.93)
    assert np.median(widths, 0)[1] < 0.7 * np.median(widths, 0)[0]  # unpaired, it would be 1.4


def test_a_crossing_off_the_grid_is_not_guessed():
    bootstrap = Bootstrap(2000)
    assert bootstrap.crossings([0, 1], [[8] * 9, [4] * 2000], 8, 0.1)[0] == np.inf
    assert summarise(bootstrap.crossings([0, 1], [[0] * 2000] * 2, 8, 0.1), 2000).value is None
    assert bootstrap.crossings([0, 2], [[100] * 9, [1] * 2000], 100, 0.1)[0] == pytest.approx(1)


@pytest.mark.parametrize("slots", [2000, 50_000])
def test_the_threshold_of_a_long_run_covers_the_truth(slots):
    """Its slots are grouped in bins, which must not narrow the interval."""
    rng, bootstrap, truth = np.random.default_rng(2), Bootstrap(slots), np.log(2) / np.log(20)
    covered = []
    for _ in range(400):
        errors = rng.random((2, slots)) < [[0.2], [0.01]]
        level = summarise(bootstrap.crossings([0, 1], errors, 1, 0.1), slots)
        covered.append(level.low <= truth <= level.high)
    assert 0.92 <= np.mean(covered) < 0.99


def test_the_paired_difference_covers_the_truth():
    """Errors cluster in slots, and ours are nine tenths of theirs. 1000 runs scatter by 0.7 %."""
    rng, covered = np.random.default_rng(0), 0
    for _ in range(1000):
        theirs = rng.binomial(16, rng.beta(1, 4, 100))
        found = paired_difference(-rng.binomial(theirs, 0.1), np.ones(100, int), 16)
        covered += found.low <= -0.02 <= found.high
    assert 930 <= covered <= 985


@pytest.mark.parametrize(
    "blocks, shared", [(1, 0), (4, 0.5), (16, 0), (16, 0.5), (16, 0.9), (16, 1)]
)
def test_the_threshold_is_covered_at_16_slots(blocks, shared):
    """Each block needs a log-normal Eb/N0, a `shared` part of it set by its slot.

    Without `widened` the last case covers about 80 %. At 1000 trials, 95 % scatters by 0.7 %.
    """
    rng, points, bootstrap = np.random.default_rng(3), np.arange(-4.0, 12), Bootstrap(16)
    truth, covered = 3 * np.exp(0.4 * stats.norm.ppf(0.9)), 0
    for _ in range(1000):
        own, common = rng.normal(size=(16, blocks)), rng.normal(size=(16, 1))
        needs = 3 * np.exp(0.4 * (shared**0.5 * common + (1 - shared) ** 0.5 * own))
        errors = [(needs > point).sum(1) for point in points]
        level = summarise(bootstrap.crossings(points, errors, blocks, 0.1), 16)
        level = widened(level, points, [(16, e.sum(), e @ e, blocks) for e in errors], 0.1)
        covered += (level.low or -np.inf) <= truth <= (level.high or np.inf)
    assert covered >= 950
