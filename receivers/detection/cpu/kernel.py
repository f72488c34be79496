"""The fused kernel: each thread takes runs of tiles from y and h to x_hat and no_eff, or LLRs."""

from functools import cache
from pathlib import Path

import numpy as np
from numba import carray

from ...constants import (
    BACKED_OFF,
    CONVERGED,
    ERASED,
    FELL_BACK,
    HAS_ERASURE,
    ITERATION,
    MAX_EXCESS,
)
from ...plan import NO_LIMIT
from ...simd.elementary import is_finite
from ...simd.memory import (
    at,
    lane,
    numbers,
    pointer,
    swap_float_mode,
    take_ticket,
    vectors,
    write_complex,
    write_pairs,
    write_real,
)
from ...simd.native import FLUSH_DENORMALS, REAL, Kernel, compile_kernel
from ...simd.vector import (
    BYTES,
    Mask,
    Pointer,
    Vec,
    any_lane,
    full,
    inline,
    jit,
    lanes,
    maximum,
    minimum,
    where,
)
from .demap import demap
from .fit import allow_for_straying, check, judge_pools, take_linear
from .frontend import form_gram, locate, matched_filter, read_channel, read_noise, remove_known
from .iteration import iterate
from .lmmse import by_cholesky
from .lookahead import aim
from .reduced import restore, save
from .spectrum import analyse, sum_series
from .workspace import (
    AT_ERR,
    AT_H,
    AT_NO,
    AT_NO_EFF,
    AT_STATUS,
    AT_X_HAT,
    BACKED,
    COUNT,
    CROWDING,
    ESTIMATE,
    EXCESS,
    FIXED,
    INTACT,
    LIMIT,
    MISFIT,
    OPERANDS,
    RESULT,
    SAW_MISFIT,
    SAW_NEGATIVE,
    SAW_TROUBLE,
    SHORTFALL,
    SILENCED,
    TRUST,
    VARIANCE,
    D,
    Job,
    Record,
    stream,
)

READ_ONLY, GRAM_ONLY = 1, 2  # values of `Job.stages` that stop early, to time the front end


@inline
def _lost(job: Record, w: Pointer) -> Mask:
    """Lanes in which every stream is erased."""
    silent = w[INTACT] > 0
    for k in range(job.streams):
        silent = silent & (stream(w, k)[SILENCED] > 0)
    return silent | (w[INTACT] == 0)


@inline
def _sum_variances(job: Record, w: Pointer) -> Vec:
    """Put no_eff in VARIANCE. Return `tensor.solver._amplified_rounding`."""
    largest = total = full(w, 0.0)
    for k in range(job.streams):
        s = stream(w, k)
        pam = job.alphabet and pointer(job.alphabet, np.float64)[6 * k + 3] == 1
        s[VARIANCE] += s[VARIANCE if pam else VARIANCE + 1]
        rise = 0.5 * s[D] * s[VARIANCE] - 1
        total += where(rise > 0, minimum(rise, 1 / job.loading), 0.0)
        largest = maximum(largest, s[D])
    return 1 + job.rounding * largest * total


@jit
def _write(job: Record, w: Pointer, table: Pointer, status: Vec, lost: Mask) -> bool:
    """Write the tile's results. Return whether it had an erasure."""
    real_at, adjacent = locate(w, table, AT_NO_EFF, 1)
    complex_at = at(table, AT_X_HAT * lanes(w))
    picks = at(pointer(job.picks, np.int64), job.interferers)
    whole, rounding = w[INTACT] > 0, _sum_variances(job, w)
    for k in range(job.streams):
        s = stream(w, k)
        real, imag, no_eff = s[ESTIMATE], s[ESTIMATE + 1], s[VARIANCE] * rounding
        good = (w[INTACT] > s[SILENCED]) & is_finite(real) & is_finite(imag) & (no_eff < ERASED)
        whole = whole & (good | (s[FIXED] > 0))
        real, imag = where(good, real, 0.0), where(good, imag, 0.0)
        no_eff, first = where(good, no_eff, ERASED), (picks[k] - job.interferers) * job.out_step
        if job.llr:
            demap(job, at(numbers(job.llr, w), job.bits * first), real_at, real, imag, no_eff)
        else:
            write_complex(at(numbers(job.x_hat, w), 2 * first), complex_at, adjacent, real, imag)
            write_real(at(numbers(job.no_eff, w), first), real_at, adjacent, no_eff)
    status = where(lost, 0.0, status) + where(whole, 0.0, full(w, HAS_ERASURE))
    words, (places, adjacent) = pointer(job.status, np.int32), locate(w, table, AT_STATUS, 1)
    for i in range(lanes(w)):
        words[places[i]] = np.int32(lane(status, i)) | job.marks
    if job.fit:
        misfit, shortfall = where(lost, 0.0, w[MISFIT]), where(lost, 0.0, w[SHORTFALL])
        write_pairs(numbers(job.fit, w), places, 2, misfit, shortfall)
    return any_lane(~whole)


@inline
def _bit(mask: Mask, value: Vec) -> Vec:
    return where(mask, value, 0.0)


@jit
def _solve(job: Record, w: Pointer, lost: Mask, factored: bool) -> tuple[Vec, bool]:
    """Set ESTIMATE and VARIANCE. Return the status, and whether a Cholesky factor was needed."""
    one = full(w, 1.0)
    converged = hard = one > 0
    w[MISFIT] = w[SHORTFALL] = w[BACKED] = w[COUNT] = 0 * one
    if not job.direct:
        hard = w[CROWDING] > job.crowded
        if any_lane(~hard):
            if job.series:
                sum_series(job, w)
            if job.linear:
                for k in range(job.streams):
                    take_linear(job, stream(w, k), converged)
            else:
                converged = iterate(job, w, hard)
                if job.series and job.tested:
                    if job.discrete:
                        allow_for_straying(job, w, converged)
                    check(job, w, RESULT, job.freedom, job.limit, ~hard)
                if job.fallback:
                    hard = hard | ~(converged & (w[EXCESS] < MAX_EXCESS))
        hard = hard & ~lost
    if any_lane(hard):
        by_cholesky(job, w, hard, factored)
    status = ITERATION * w[COUNT] + _bit(converged, CONVERGED * one) + BACKED_OFF * w[BACKED]
    return status + _bit(hard, (0 if job.direct else FELL_BACK) * one), any_lane(hard)


@inline
def _repeats(w: Pointer, table: Pointer) -> bool:
    """Whether this tile reads h and the noise from the same places as the one before."""
    moved = 0
    for operand in (AT_H, AT_NO, AT_ERR):
        for i in range(operand * lanes(w), (operand + 1) * lanes(w)):
            moved |= table[i] - table[i - OPERANDS * lanes(w)]
    return moved == 0


@inline
def _front_end(
    job: Record, w: Pointer, table: Pointer, first: bool, last: bool
) -> tuple[bool, bool]:
    """Set A and Z for a tile of a run. Return whether A is new, and whether a variance is < 0."""
    changed = negative = False
    if first or job.known or not _repeats(w, table):
        changed, negative = read_noise(job, w, table)
        changed |= read_channel(job, w, table) or first
        if job.known:
            remove_known(job, w, table)
        ahead = -1 if last else table[(OPERANDS + AT_H) * lanes(w)]
        aim(job, w, job.h + ahead * (BYTES // lanes(w)) if ahead >= 0 else 0)
        if job.stages == READ_ONLY:
            return changed, negative
    if changed:
        form_gram(job, w)
    matched_filter(job, w, table)
    if job.reduced:
        save(job, w, table)
    return changed, negative


@jit
def _run(job: Record, w: Pointer, start: int, stop: int) -> int:
    """Solve neighbouring tiles, keeping what depends on the channel alone while it lasts."""
    report, factored = 0, False
    for tile in range(start, stop):
        table = at(pointer(job.table, np.int64), tile * OPERANDS * lanes(w))
        if job.restores:
            aim(job, w, 0)
            restore(job, w, table)
            changed = True
        else:
            changed, negative = _front_end(job, w, table, tile == start, tile + 1 == stop)
            report |= SAW_NEGATIVE * negative
        if job.stages:
            continue
        if changed:
            factored = False
            if not job.direct:
                analyse(job, w)

        lost = _lost(job, w)
        status, by_factor = _solve(job, w, lost, factored)
        factored |= by_factor and job.rounds == 1
        odd = status - ITERATION * w[COUNT]
        plain = (odd == CONVERGED) | (odd == FELL_BACK) | (odd == CONVERGED + FELL_BACK)
        if _write(job, w, table, status, lost) or any_lane(~plain):
            report |= SAW_TROUBLE
    return report


@cache
def compiled(itemsize: int) -> Kernel:
    """The function that every thread of a team runs."""
    real = REAL[itemsize]

    def work(argument: Pointer) -> None:
        job = carray(argument, 1)[0]
        shared = pointer(job.shared, np.int64)
        mine = take_ticket(shared)
        w = vectors(job.scratch + mine * job.size * BYTES, real)
        mode = swap_float_mode(-1, FLUSH_DENORMALS)
        start = take_ticket(at(shared, 1)) * job.run
        if start < job.tiles:
            for i in range(job.at_h):
                w[i] = full(w, 0.0)
            for i in range(job.at_h + (job.interferers + job.streams) * job.h_pitch, job.at_lower):
                w[i] = full(w, 0.0)
            for i in range(2 * job.streams):
                limit = pointer(job.alphabet, np.float64)[3 * i + 2] if job.boxed else NO_LIMIT
                stream(w, i >> 1)[LIMIT + (i & 1)] = full(w, limit)
            for k in range(job.padded):
                stream(w, k)[TRUST] = full(w, 2.0)
        while start < job.tiles:
            shared[3 + mine] |= _run(job, w, start, min(start + job.run, job.tiles))
            last = (take_ticket(at(shared, 2)) + 1) * job.run >= job.tiles
            if last and job.fit and judge_pools(job, w):
                shared[3 + mine] |= SAW_MISFIT
            start = take_ticket(at(shared, 1)) * job.run
        swap_float_mode(0, mode)

    package = Path(__file__).parents[2]
    return compile_kernel(work, Job, itemsize, package / "constants.py", package / "plan.py")
