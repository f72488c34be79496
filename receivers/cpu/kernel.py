"""The fused kernel: each thread takes runs of tiles from y and h to x_hat and no_eff, or LLRs."""

from functools import cache
from pathlib import Path

import numpy as np
from numba import carray

from ..constants import CONVERGED, ERASED, FELL_BACK, HAS_ERASURE, ITERATION, MAX_EXCESS
from .demap import demap
from .elementary import is_finite
from .frontend import form_gram, locate, matched_filter, read_channel, read_noise
from .iteration import iterate
from .lmmse import factor, solve
from .lookahead import aim
from .memory import (
    at,
    lane,
    numbers,
    pointer,
    swap_float_mode,
    take_ticket,
    vectors,
    write_complex,
    write_real,
)
from .native import FLUSH_DENORMALS, REAL, Kernel, compile_kernel
from .simd import BYTES, Mask, Pointer, Vec, any_lane, full, inline, jit, lanes, where
from .spectrum import analyse
from .workspace import (
    AT_ERR,
    AT_H,
    AT_NO,
    AT_NO_EFF,
    AT_STATUS,
    AT_X_HAT,
    COUNT,
    ESTIMATE,
    EXCESS,
    INTACT,
    OPERANDS,
    SAW_NEGATIVE,
    SAW_TROUBLE,
    SILENCED,
    VARIANCE,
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


@jit
def _write(job: Record, w: Pointer, table: Pointer, status: Vec) -> bool:
    """Write the tile's results. Return whether it had an erasure."""
    real_at, adjacent = locate(w, table, AT_NO_EFF, 1)
    complex_at = at(table, AT_X_HAT * lanes(w))
    whole = w[INTACT] > 0
    for k in range(job.streams):
        s = stream(w, k)
        real, imag, no_eff = s[ESTIMATE], s[ESTIMATE + 1], s[VARIANCE] + s[VARIANCE + 1]
        good = (w[INTACT] > s[SILENCED]) & is_finite(real) & is_finite(imag) & (no_eff < ERASED)
        whole = whole & good
        real, imag = where(good, real, 0.0), where(good, imag, 0.0)
        no_eff, first = where(good, no_eff, ERASED), k * job.out_step
        if job.llr:
            demap(job, at(numbers(job.llr, w), job.bits * first), real_at, real, imag, no_eff)
        else:
            write_complex(at(numbers(job.x_hat, w), 2 * first), complex_at, adjacent, real, imag)
            write_real(at(numbers(job.no_eff, w), first), real_at, adjacent, no_eff)
    status = where(whole, status, status + HAS_ERASURE)
    words, places = pointer(job.status, np.int32), at(table, AT_STATUS * lanes(w))
    for i in range(lanes(w)):
        words[places[i]] = np.int32(lane(status, i))
    return any_lane(~whole)


@inline
def _repeats(w: Pointer, table: Pointer) -> bool:
    """Whether this tile reads h and the noise from the same places as the one before."""
    moved = 0
    for operand in (AT_H, AT_NO, AT_ERR):
        for i in range(operand * lanes(w), (operand + 1) * lanes(w)):
            moved |= table[i] - table[i - OPERANDS * lanes(w)]
    return moved == 0


@jit
def _run(job: Record, w: Pointer, start: int, stop: int) -> int:
    """Solve neighbouring tiles, keeping what depends on the channel alone while it lasts."""
    report, factored, one = 0, False, full(w, 1.0)
    for tile in range(start, stop):
        table = at(pointer(job.table, np.int64), tile * OPERANDS * lanes(w))
        if tile == start or not _repeats(w, table):
            changed, negative = read_noise(job, w, table)
            report |= SAW_NEGATIVE * negative
            changed |= read_channel(job, w, table)
            ahead = table[(OPERANDS + AT_H) * lanes(w)] if tile + 1 < stop else -1
            aim(job, w, job.h + ahead * (BYTES // lanes(w)) if ahead >= 0 else 0)
            if job.stages == READ_ONLY:
                continue
            if changed or tile == start:
                form_gram(job, w)
                factored = False
                if not (job.direct or job.stages):
                    analyse(job, w)
        matched_filter(job, w, table)
        if job.stages:
            continue

        lost = _lost(job, w)
        if job.direct:
            converged = exact = one > 0
            status = CONVERGED * one
        else:
            converged = iterate(job, w)
            exact = (job.fallback * one > 0) & ~(converged & (w[EXCESS] < MAX_EXCESS)) & ~lost
            status = ITERATION * w[COUNT] + where(converged, CONVERGED * one, 0.0)
            status = where(exact, status + FELL_BACK, status)
        if any_lane(exact):
            if not factored:
                factor(job, w)
            factored = True
            solve(job, w, exact)
        if _write(job, w, table, where(lost, 0.0, status)) or any_lane(~(converged | exact)):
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
            for i in range(job.at_h + (job.interferers + job.streams) * job.h_pitch, job.size):
                w[i] = full(w, 0.0)
        while start < job.tiles:
            shared[2 + mine] |= _run(job, w, start, min(start + job.run, job.tiles))
            start = take_ticket(at(shared, 1)) * job.run
        swap_float_mode(0, mode)

    package = Path(__file__).parents[1]
    return compile_kernel(work, Job, itemsize, package / "constants.py", package / "options.py")
