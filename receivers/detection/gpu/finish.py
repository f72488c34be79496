"""Goes from the iteration's results to x_hat and no_eff or LLRs; see `tensor.finish`."""

from typing import NamedTuple

import triton
import triton.language as tl

from ... import constants
from ...simt.elementary import maximum, minimum
from ...simt.pairs import Pair, either
from . import tables as at
from .demap import demap
from .fit import contradicted
from .linalg import how_many, load_pair, store_pair, total

ERASED = tl.constexpr(constants.ERASED)
SILENT = tl.constexpr(constants.SILENT)
LOST = tl.constexpr(constants.LOST)
CONVERGED = tl.constexpr(constants.CONVERGED)
HAS_ERASURE = tl.constexpr(constants.HAS_ERASURE)
BACKED_OFF = tl.constexpr(constants.BACKED_OFF)
ITERATION = tl.constexpr(constants.ITERATION)


class FitResult(NamedTuple):
    """Holds the result of the test of fit, for each RE."""

    misfits: tl.tensor  # whether the RE itself contradicts the plan that solved it
    first: tl.tensor  # whether its pool contradicts the first plan
    last: tl.tensor  # and also the last


@triton.jit
def _linear(
    rows: tl.tensor,
    start: Pair,
    noise: tl.tensor,
    streams: tl.int32,
    live: tl.tensor,
    INFORMED: tl.constexpr,
) -> Pair:
    """Return the unbiased form of the LMMSE estimate."""
    if INFORMED:
        prior_mean = load_pair(rows + at.PRIOR_MEAN * streams, streams, live)
        prior_precision = tl.load(rows + at.PRIOR_PRECISION * streams, live, 2.0)
        pull = Pair(
            (start.real - prior_mean.real) * prior_precision,
            (start.imag - prior_mean.imag) * prior_precision,
        )
    else:
        pull = Pair(start.real * 2.0, start.imag * 2.0)
    return Pair(start.real + pull.real * noise, start.imag + pull.imag * noise)


@triton.jit
def _judge(
    misfit: tl.tensor,
    means: tl.tensor,
    numbers: tl.tensor,
    safer_means: tl.tensor,
    safer_numbers: tl.tensor,
    pool: tl.tensor,
    inside: tl.tensor,
    PLANS: tl.constexpr,
) -> FitResult:
    misfits = ~(misfit < tl.load(numbers + at.LIMIT))
    first = pool < 0
    if PLANS > 0:
        first = contradicted(means, numbers, pool, inside)
    last = first
    if PLANS > 1:
        last = first & contradicted(safer_means, safer_numbers, pool, inside)
        misfits = tl.where(first, ~(misfit < tl.load(safer_numbers + at.LIMIT)), misfits)
    return FitResult(misfits, first, last)


@triton.jit
def _no_eff(
    variance: Pair,
    d: tl.tensor,
    numbers: tl.tensor,
    k: tl.tensor,
    streams: tl.int32,
    live: tl.tensor,
) -> tl.tensor:
    # Only its real part matters to PAM's demapper.
    pam = tl.load(numbers + at.ALPHABET + 3 * streams + k, k < streams, 0.0) == 1
    no_eff = variance.real + tl.where(pam, variance.real, variance.imag)

    # Weakly separated streams amplify the rounding of the strongest.
    rise = maximum(d, SILENT) * no_eff / 2 - 1
    rise = total(tl.where(rise > 0, minimum(rise, 1 / tl.load(numbers + at.LOADING)), 0.0), live)
    return no_eff * (1 + tl.load(numbers + at.ROUNDING) * tl.max(d, 1, keep_dims=True) * rise)


@triton.jit
def _report(
    status: tl.tensor,
    counts: tl.tensor,
    word: tl.tensor,
    backed_off: tl.tensor,
    erased: tl.tensor,
    inside: tl.tensor,
) -> None:
    word = word + tl.where(backed_off, BACKED_OFF, 0) + tl.where(erased, HAS_ERASURE, 0)
    tl.store(status, word, inside)
    unfinished = inside & ((word & (CONVERGED | HAS_ERASURE | BACKED_OFF)) == 0)
    tl.atomic_add(counts + at.ERASURES, how_many(erased))
    tl.atomic_add(counts + at.BACK_OFFS, how_many(backed_off & inside))
    tl.atomic_add(counts + at.UNFINISHED, how_many(unfinished))


@triton.jit(do_not_specialize=["num_res", "streams", "pool"])
def finish(
    rows: tl.tensor,
    soft: tl.tensor,
    per_re: tl.tensor,
    means: tl.tensor,
    numbers: tl.tensor,
    safer_means: tl.tensor,
    safer_numbers: tl.tensor,
    x_hat: tl.tensor,
    no_eff: tl.tensor,
    status: tl.tensor,
    counts: tl.tensor,
    num_res: tl.int32,
    streams: tl.int32,
    pool: tl.int32,
    R: tl.constexpr,
    K: tl.constexpr,
    PLANS: tl.constexpr,
    TESTED: tl.constexpr,
    LINEAR: tl.constexpr,
    RAW: tl.constexpr,
    INFORMED: tl.constexpr,
    BITS: tl.constexpr,
    MAXLOG: tl.constexpr,
) -> None:
    """Write R REs into outputs [pools, streams, pool]; with BITS, LLRs go to `no_eff`.

    PLANS have been judged by their pools' `means`. The second has solved again, in place, the
    pools that contradict the first. A pool that contradicts the last takes the LMMSE result.
    """
    # This program's REs [R, 1] and streams [1, K]
    re = (tl.program_id(0).to(tl.int64) * R + tl.arange(0, R))[:, None]
    k = tl.arange(0, K)[None, :]
    inside = re < num_res
    live = inside & (k < streams)
    rows += re * at.ROWS * streams + k
    soft += re * at.SOFT * streams + k
    per_re += re * at.PER_RE

    # The LMMSE result, and ours
    start = load_pair(soft + at.START * streams, streams, live)
    noise = 1 / tl.load(soft + at.PRECISION * streams, live, 1.0)
    linear = start if LINEAR and RAW else _linear(rows, start, noise, streams, live, INFORMED)
    estimate = load_pair(soft + (at.X if RAW else at.ESTIMATE) * streams, streams, live)
    variance = load_pair(soft + at.VARIANCE * streams, streams, live)
    word = tl.load(per_re + at.ITERATIONS, inside, 0.0) * ITERATION
    word = (word + tl.load(per_re + at.CONVERGED, inside, 0.0) * CONVERGED).to(tl.int32)

    # LMMSE serves what does not fit, and a stream that is far less sure than LMMSE's.
    never = re < 0
    fit = FitResult(never, never, never)
    ours = live & never if LINEAR else live
    if TESTED:
        misfit = tl.load(per_re + at.MISFIT, inside, 0.0)
        fit = _judge(misfit, means, numbers, safer_means, safer_numbers, re // pool, inside, PLANS)
        sure = variance.real + variance.imag < noise * (2 * LOST)
        ours = ours & ~fit.last & ~fit.misfits & sure
        word = tl.where(fit.last, CONVERGED, word)
    estimate = either(ours, estimate, linear)
    variance = either(ours, variance, Pair(noise, noise))

    # Erase what is silent or not finite.
    d = tl.load(rows + at.ENERGY * streams, live, 0.0)
    power = _no_eff(variance, d, numbers, k, streams, live)
    finite = tl.abs(estimate.real) + tl.abs(estimate.imag) < float("inf")
    good = (d >= SILENT) & finite & (power < ERASED)
    estimate = Pair(tl.where(good, estimate.real, 0.0), tl.where(good, estimate.imag, 0.0))
    power = tl.where(good, power, tl.full([], ERASED, power.dtype))
    power = tl.where(d >= SILENT, power, float("inf"))

    place = (re // pool * streams + k) * pool + re % pool
    if BITS > 0:
        demap(no_eff + place * BITS, estimate, power, live, BITS, MAXLOG)
    else:
        store_pair(x_hat + 2 * place, 1, estimate, live)
        tl.store(no_eff + place, power, live)

    # A known symbol is no erasure.
    erased = live & ~good & (tl.load(rows + at.PRIOR_VARIANCE * streams, live, 1.0) != 0)
    erased = tl.max(erased.to(tl.int32), 1, keep_dims=True) > 0
    lost = tl.max(d, 1, keep_dims=True) < SILENT
    backed_off = (fit.misfits & ~lost) | fit.first

    # An RE in which every symbol is known has nothing to solve.
    word = tl.where(lost, tl.where(erased, 0, CONVERGED), word)
    _report(status + re, counts, word, backed_off, erased, inside)
