"""From the iteration's results to x_hat and no_eff or LLRs; see `tensor.solver.finish`."""

import triton
import triton.language as tl

from ... import constants
from . import tables as at
from .soft import contradicted, how_many, total

ERASED = tl.constexpr(constants.ERASED)
SILENT = tl.constexpr(constants.SILENT)
LOST = tl.constexpr(constants.LOST)
CONVERGED = tl.constexpr(constants.CONVERGED)
HAS_ERASURE = tl.constexpr(constants.HAS_ERASURE)
BACKED_OFF = tl.constexpr(constants.BACKED_OFF)
ITERATION = tl.constexpr(constants.ITERATION)


@triton.jit
def _pair(first: tl.tensor, streams: tl.int32, live: tl.tensor) -> tl.tuple:
    return tl.load(first, live, 0.0), tl.load(first + streams, live, 0.0)


@triton.jit
def _either(first: tl.tensor, a: tl.tuple, b: tl.tuple) -> tl.tuple:
    return tl.where(first, a[0], b[0]), tl.where(first, a[1], b[1])


@triton.jit
def _llr(
    x: tl.tensor,
    trust: tl.tensor,
    spacing: tl.tensor,
    bit: tl.constexpr,
    SIDE: tl.constexpr,
    MAXLOG: tl.constexpr,
) -> tl.tensor:
    """Of one bit of a Gray-labelled PAM; see `cpu.demap`."""
    zero, one = tl.zeros_like(x) + float("inf"), tl.zeros_like(x) + float("inf")
    for rank in range(SIDE):
        gap = tl.abs(x - spacing * ((SIDE - 1) / 2 - rank))
        if (rank ^ (rank >> 1) ^ (SIDE // 2 - 1)) & (SIDE >> bit + 1):
            one = tl.minimum(one, gap)
        else:
            zero = tl.minimum(zero, gap)
    llr = (zero - one) * (zero + one) * trust
    if not MAXLOG:
        zeros, ones = tl.zeros_like(x), tl.zeros_like(x)
        for rank in range(SIDE):
            gap = tl.abs(x - spacing * ((SIDE - 1) / 2 - rank))
            if (rank ^ (rank >> 1) ^ (SIDE // 2 - 1)) & (SIDE >> bit + 1):
                ones += tl.exp(tl.minimum((one - gap) * (one + gap) * trust, 0.0))
            else:
                zeros += tl.exp(tl.minimum((zero - gap) * (zero + gap) * trust, 0.0))
        llr += tl.log(ones / zeros)
    return llr


@triton.jit(do_not_specialize=["num_res", "streams", "pool"])
def finish(
    rows: tl.tensor,
    soft: tl.tensor,
    news: tl.tensor,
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
    re = (tl.program_id(0).to(tl.int64) * R + tl.arange(0, R))[:, None]
    k, inside = tl.arange(0, K)[None, :], re < num_res
    live = inside & (k < streams)
    rows += re * at.ROWS * streams + k
    soft += re * at.SOFT * streams + k
    news += re * at.NEWS
    start = _pair(soft + at.START * streams, streams, live)
    noise = 1 / tl.load(soft + at.PRECISION * streams, live, 1.0)
    centre, trust = (0.0, 0.0), 2.0
    if INFORMED:
        centre = _pair(rows + at.CENTRE * streams, streams, live)
        trust = tl.load(rows + at.TRUST * streams, live, 2.0)
    linear = (
        start[0] + (start[0] - centre[0]) * trust * noise,
        start[1] + (start[1] - centre[1]) * trust * noise,
    )
    estimate = _pair(soft + (at.X if RAW else at.ESTIMATE) * streams, streams, live)
    variance = _pair(soft + at.VARIANCE * streams, streams, live)
    word = tl.load(news + at.ITERATIONS, inside, 0.0) * ITERATION
    word = (word + tl.load(news + at.CONVERGED, inside, 0.0) * CONVERGED).to(tl.int32)

    backed_off, ours = re < 0, live
    if LINEAR:
        ours = live & backed_off
        if RAW:
            linear = start
    if TESTED:
        backed_off = ~(tl.load(news + at.MISFIT, inside, 0.0) < tl.load(numbers + at.LIMIT))
        if PLANS > 0:
            first = contradicted(means, numbers, re // pool, inside)
            last = first
            if PLANS > 1:
                last = first & contradicted(safer_means, safer_numbers, re // pool, inside)
                again = ~(
                    tl.load(news + at.MISFIT, inside, 0.0) < tl.load(safer_numbers + at.LIMIT)
                )
                backed_off = tl.where(first, again, backed_off)
            ours, word = ours & ~last, tl.where(last, CONVERGED, word)
        ours = ours & ~backed_off & (variance[0] + variance[1] < noise * (2 * LOST))
    estimate, variance = _either(ours, estimate, linear), _either(ours, variance, (noise, noise))

    pam = tl.load(numbers + at.ALPHABET + 3 * streams + k, k < streams, 0.0) == 1
    power = variance[0] + tl.where(pam, variance[0], variance[1])
    d = tl.load(rows + at.ENERGY * streams, live, 0.0)
    rise = tl.maximum(d, SILENT) * power / 2 - 1
    rise = total(tl.where(rise > 0, tl.minimum(rise, 1 / tl.load(numbers + at.LOADING)), 0.0), live)
    power *= 1 + tl.load(numbers + at.ROUNDING) * tl.max(d, 1, keep_dims=True) * rise
    good = (
        (d >= SILENT)
        & (tl.abs(estimate[0]) + tl.abs(estimate[1]) < float("inf"))
        & (power < ERASED)
    )
    real, imag = tl.where(good, estimate[0], 0.0), tl.where(good, estimate[1], 0.0)
    power = tl.where(good, power, tl.full([], ERASED, power.dtype))
    place = (re // pool * streams + k) * pool + re % pool
    if BITS > 0:
        SIDE: tl.constexpr = 1 << BITS // 2
        spacing = tl.full([], (6 / (SIDE * SIDE - 1)) ** 0.5, power.dtype)
        sharp = 1 / tl.maximum(power, 1e-37)
        for bit in tl.static_range(BITS // 2):
            target = no_eff + place * BITS + 2 * bit
            tl.store(target, _llr(real, sharp, spacing, bit, SIDE, MAXLOG), live)
            tl.store(target + 1, _llr(imag, sharp, spacing, bit, SIDE, MAXLOG), live)
    else:
        tl.store(x_hat + 2 * place, real, live)
        tl.store(x_hat + 2 * place + 1, imag, live)
        tl.store(no_eff + place, power, live)

    erased = live & ~good & (tl.load(rows + at.DOUBT * streams, live, 1.0) != 0)
    erased = tl.max(erased.to(tl.int32), 1, keep_dims=True) > 0
    lost = tl.max(d, 1, keep_dims=True) < SILENT
    backed_off = backed_off & ~lost
    if PLANS > 0:
        backed_off = backed_off | first
    word = (
        tl.where(lost, 0, word)
        + tl.where(backed_off, BACKED_OFF, 0)
        + tl.where(erased, HAS_ERASURE, 0)
    )
    tl.store(status + re, word, inside)
    unfinished = inside & ((word & (CONVERGED | HAS_ERASURE | BACKED_OFF)) == 0)
    tl.atomic_add(counts, how_many(erased))
    tl.atomic_add(counts + 1, how_many(backed_off & inside))
    tl.atomic_add(counts + 2, how_many(unfinished))
