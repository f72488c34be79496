"""Implements the fused kernel, in which each thread takes runs of tiles from y to the outputs."""

from functools import cache
from pathlib import Path

import numpy as np
from numba import carray

from ...constants import CONVERGED, FELL_BACK, ITERATION
from ...simd.compiling import FLUSH_DENORMALS, REAL, Kernel, compile_kernel
from ...simd.inner import inline, jit
from ...simd.job import FINISHED_PIECES, NEXT_PIECE, NEXT_WORKSPACE, REPORTS
from ...simd.memory import at, pointer, swap_float_mode, take_ticket, vectors
from ...simd.target import BYTES
from ...simd.vector import Pointer, any_lane, lanes
from .finish import finish, lost_lanes
from .fit import judge_pools
from .frontend import normalise, read_known, read_noise, take_z
from .job import (
    AT_ERR,
    AT_H,
    AT_NO,
    GRAM_ONLY,
    OPERANDS,
    SAW_MISFIT,
    SAW_NEGATIVE,
    SAW_TROUBLE,
    Job,
)
from .lookahead import in_bytes
from .panels import NEW, PERHAPS_SAME, SAME, form_products
from .reduced import restore, save
from .solver import solve
from .spectrum import analyse
from .workspace import COUNT, DRIFT, prepare


@inline
def _repeats(w: Pointer, table: Pointer) -> bool:
    """Return whether this tile reads h and the noise from the same places as the one before."""
    moved = 0
    for operand in (AT_H, AT_NO, AT_ERR):
        for i in range(operand * lanes(w), (operand + 1) * lanes(w)):
            moved |= table[i] - table[i - OPERANDS * lanes(w)]
    return moved == 0


@inline
def _front_end(job: Job, w: Pointer, table: Pointer, first: bool, last: bool) -> tuple[bool, bool]:
    """Set A and Z for a tile of a run. Return whether A is new, and whether a variance is < 0."""
    comparable = job.compare and not first and not job.known
    channel = SAME
    negative = False
    if not (comparable and _repeats(w, table)):
        new_level, negative = read_noise(job, w, table)
        channel = PERHAPS_SAME if comparable and not new_level else NEW
    if job.known:
        read_known(job, w, table)

    following = 0 if last else job.h + in_bytes(w, table[(OPERANDS + AT_H) * lanes(w)])
    while not form_products(job, w, table, channel, following):
        channel = NEW
    changed = channel == NEW
    if changed:
        normalise(job, w)
    take_z(job, w)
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
            restore(job, w, table)
            changed = True
        else:
            changed, negative = _front_end(job, w, table, tile == start, tile + 1 == stop)
            report |= SAW_NEGATIVE * negative
        if job.stages == GRAM_ONLY:
            continue

        # Its spectrum. No series is lent from one span to the next.
        factored &= not changed
        may_borrow = job.span > 0 and tile % job.span > 0
        if not job.direct and (changed or (not may_borrow and any_lane(w[DRIFT] > 0))):
            analyse(job, w, may_borrow)
        if job.stages:
            continue

        # The estimates
        lost = lost_lanes(job, w)
        status, by_factor = solve(job, w, lost, factored)
        factored |= by_factor and job.ep_iterations == 1
        flags = status - ITERATION * w[COUNT]
        plain = (flags == CONVERGED) | (flags == FELL_BACK) | (flags == CONVERGED + FELL_BACK)
        if finish(job, w, table, status, lost) or any_lane(~plain):
            report |= SAW_TROUBLE
    return report


@cache
def compiled(itemsize: int) -> Kernel:
    """Compile the function that every thread of a team runs."""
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
