"""The fused kernel: each thread takes runs of tiles from y and h to x_hat and no_eff, or LLRs."""

from functools import cache
from pathlib import Path

import numpy as np
from numba import carray

from ...constants import CONVERGED, FELL_BACK, ITERATION
from ...simd.compiling import FLUSH_DENORMALS, REAL, Kernel, compile_kernel
from ...simd.job import FINISHED_PIECES, NEXT_PIECE, NEXT_WORKSPACE, REPORTS
from ...simd.memory import at, pointer, swap_float_mode, take_ticket, vectors
from ...simd.target import BYTES
from ...simd.vector import Pointer, any_lane, inline, jit, lanes
from .finish import finish, lost_lanes
from .fit import judge_pools
from .frontend import form_gram, matched_filter, read_channel, read_noise, remove_known
from .job import (
    AT_ERR,
    AT_H,
    AT_NO,
    OPERANDS,
    READ_ONLY,
    SAW_MISFIT,
    SAW_NEGATIVE,
    SAW_TROUBLE,
    Job,
)
from .lookahead import aim
from .reduced import restore, save
from .solver import solve
from .spectrum import analyse
from .workspace import COUNT, prepare


@inline
def _repeats(w: Pointer, table: Pointer) -> bool:
    """Whether this tile reads h and the noise from the same places as the one before."""
    moved = 0
    for operand in (AT_H, AT_NO, AT_ERR):
        for i in range(operand * lanes(w), (operand + 1) * lanes(w)):
            moved |= table[i] - table[i - OPERANDS * lanes(w)]
    return moved == 0


@inline
def _front_end(job: Job, w: Pointer, table: Pointer, first: bool, last: bool) -> tuple[bool, bool]:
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
def _run(job: Job, w: Pointer, start: int, stop: int) -> int:
    """Solve neighbouring tiles, keeping what depends on the channel alone while it lasts."""
    report = 0
    factored = False  # whether the workspace has this channel's Cholesky factor
    for tile in range(start, stop):
        # The Gram system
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

        # Its spectrum
        if changed:
            factored = False
            if not job.direct:
                analyse(job, w)

        # The estimates
        lost = lost_lanes(job, w)
        status, by_factor = solve(job, w, lost, factored)
        factored |= by_factor and job.rounds == 1
        flags = status - ITERATION * w[COUNT]
        plain = (flags == CONVERGED) | (flags == FELL_BACK) | (flags == CONVERGED + FELL_BACK)
        if finish(job, w, table, status, lost) or any_lane(~plain):
            report |= SAW_TROUBLE
    return report


@cache
def compiled(itemsize: int) -> Kernel:
    """The function that every thread of a team runs."""
    real = REAL[itemsize]

    def work(argument: Pointer) -> None:
        job = carray(argument, 1)[0]
        shared = pointer(job.shared, np.int64)
        mine = take_ticket(at(shared, NEXT_WORKSPACE))
        w = vectors(job.scratch + mine * job.size * BYTES, real)
        mode = swap_float_mode(-1, FLUSH_DENORMALS)
        start = take_ticket(at(shared, NEXT_PIECE)) * job.run
        if start < job.tiles:
            prepare(job, w)
        while start < job.tiles:
            shared[REPORTS + mine] |= _run(job, w, start, min(start + job.run, job.tiles))
            last = (take_ticket(at(shared, FINISHED_PIECES)) + 1) * job.run >= job.tiles
            if last and job.fit and judge_pools(job, w):
                shared[REPORTS + mine] |= SAW_MISFIT
            start = take_ticket(at(shared, NEXT_PIECE)) * job.run
        swap_float_mode(0, mode)

    shared_sources = (
        Path(__file__).parents[2] / name for name in ("alphabet.py", "constants.py", "plan.py")
    )
    return compile_kernel(work, Job, itemsize, *shared_sources)
