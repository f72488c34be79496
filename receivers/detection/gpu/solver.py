"""Runs the iteration and its soft output in one kernel, which reads each Gram matrix once."""

import triton
import triton.language as tl

from ... import constants
from ...simt.elementary import maximum
from ...simt.pairs import Pair
from . import tables as at
from .fit import allow_for_straying, contradicted, hold_near_the_box, measure
from .iteration import iterate
from .linalg import how_many, load_pair, residual_of, store_pair
from .records import Part, Soft, System
from .soft import soft_output
from .spectrum import analyse

SILENT = tl.constexpr(constants.SILENT)
TOL = tl.constexpr(constants.TOL)


@triton.jit
def _load_system(
    gram: tl.tensor,
    rows: tl.tensor,
    streams: tl.int32,
    k: tl.tensor,
    eye: tl.tensor,
    live: tl.tensor,
    INFORMED: tl.constexpr,
) -> System:
    """Load the systems, given each RE's first entry of gram, and each stream's of rows."""
    entries = gram[:, :, None] + k[:, :, None] * streams + k[:, None, :]
    off = load_pair(entries, streams * streams, live[:, :, None] & live[:, None, :] & ~eye)
    energy = tl.load(gram + k * (streams + 1), live, 1.0)
    if INFORMED:
        prior_mean = load_pair(rows + at.PRIOR_MEAN * streams, streams, live)
        prior_precision = tl.load(rows + at.PRIOR_PRECISION * streams, live, 2.0)
    else:
        zero = tl.full([], 0, energy.dtype)
        prior_mean = Pair(zero, zero)
        prior_precision = zero + 2
    return System(
        off,
        energy,
        maximum(energy, SILENT),
        load_pair(rows, streams, live),
        prior_mean,
        prior_precision,
    )


@triton.jit
def _load_part(first: tl.tensor, streams: tl.int32, live: tl.tensor) -> Part:
    side = tl.load(first, live, 1.0)
    spacing = tl.load(first + streams, live, 1.0)
    return Part(side, spacing, tl.load(first + 2 * streams, live, 1.0))


@triton.jit(do_not_specialize=["num_res", "streams", "pitch", "max_iter", "pool"])
def solve(
    gram: tl.tensor,
    gram_index: tl.tensor,
    rows: tl.tensor,
    schedule: tl.tensor,
    numbers: tl.tensor,
    means: tl.tensor,
    bolder_numbers: tl.tensor,
    soft: tl.tensor,
    per_re: tl.tensor,
    num_res: tl.int32,
    streams: tl.int32,
    pitch: tl.int32,
    max_iter: tl.int32,
    pool: tl.int32,
    R: tl.constexpr,
    K: tl.constexpr,
    SIDE: tl.constexpr,
    BOXED: tl.constexpr,
    DISCRETE: tl.constexpr,
    SERIES: tl.constexpr,
    LINEAR: tl.constexpr,
    INFORMED: tl.constexpr,
    FUSED: tl.constexpr,
    AGAIN: tl.constexpr,
) -> None:
    """Solve R REs, with the streams padded to K; see `tables` for the operands.

    gram is [channels, 2 streams, streams] and rows [num_res, pitch, streams]. If FUSED, each RE
    has its own channel, and its fit is tested here. AGAIN solves only the pools whose `means`
    contradict a bolder plan.
    """
    # This program's REs [R, 1] and streams [1, K]
    re = (tl.program_id(0).to(tl.int64) * R + tl.arange(0, R))[:, None]
    k = tl.arange(0, K)[None, :]
    inside = re < num_res
    if AGAIN:
        inside = inside & contradicted(means, bolder_numbers, re // pool, inside)
        if how_many(inside) == 0:
            return
    live = inside & (k < streams)
    eye = k[:, :, None] == k[:, None, :]

    # Their systems, and the spectra
    channel = re if FUSED else tl.load(gram_index + re, inside, 0)
    gram += channel * (2 * streams * streams)
    system = _load_system(gram, rows + re * pitch * streams + k, streams, k, eye, live, INFORMED)
    residual = system.z
    if INFORMED:
        residual = residual_of(system.off, system.energy, system.z, system.prior_mean)
    horizon = tl.load(numbers + at.HORIZON)
    series_tol = tl.load(numbers + at.SERIES_TOL)
    spectrum = analyse(
        system, residual, eye, live, horizon, series_tol, SERIES, SERIES and not BOXED
    )

    # The iteration, and its soft output
    levels = numbers + at.ALPHABET + k + 0 * re
    alphabet = Pair(
        _load_part(levels, streams, live), _load_part(levels + 3 * streams, streams, live)
    )
    tol = tl.load(numbers + at.TOL)
    n = tl.zeros_like(tol) + 2 * streams
    found = iterate(
        system,
        spectrum,
        alphabet,
        schedule,
        numbers,
        max_iter,
        n,
        inside,
        live,
        SIDE,
        DISCRETE,
        SERIES,
        LINEAR,
    )
    zero = tl.zeros_like(found.count)
    if LINEAR:
        output = Soft(spectrum.start, spectrum.start, zero, zero)
    else:
        output = soft_output(system, spectrum, found, alphabet, live, SIDE, BOXED, SERIES)
    converged = found.done | (output.left / n < tl.where(tol > 0, tol, TOL))

    # The test of fit
    estimate = output.estimate
    variance = output.variance
    misfit = zero
    shortfall = zero
    if FUSED and SERIES and not LINEAR:
        misfit, shortfall = measure(system, spectrum, found.x, live, numbers)
        if BOXED:
            estimate = hold_near_the_box(estimate, alphabet, converged)
        if DISCRETE:
            variance = allow_for_straying(system, spectrum, output, converged)

    soft += re * at.SOFT * streams + k
    store_pair(soft + at.X * streams, streams, found.x, live)
    store_pair(soft + at.ESTIMATE * streams, streams, estimate, live)
    store_pair(soft + at.VARIANCE * streams, streams, variance, live)
    store_pair(soft + at.START * streams, streams, spectrum.start, live)
    tl.store(soft + at.PRECISION * streams, spectrum.precision, live)
    per_re += re * at.PER_RE
    tl.store(per_re + at.ITERATIONS, found.count, inside)
    tl.store(per_re + at.CONVERGED, converged.to(zero.dtype), inside)
    tl.store(per_re + at.EXCESS, output.excess / n, inside)
    tl.store(per_re + at.MISFIT, misfit, inside)
    tl.store(per_re + at.SHORTFALL, shortfall, inside)
