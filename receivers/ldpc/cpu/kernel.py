"""Implements the fused decoder: each thread takes whole codewords from LLRs to bits."""

from functools import cache
from pathlib import Path

import numpy as np
from numba import carray

from ...simd.compiling import FLUSH_DENORMALS, REAL, Kernel, compile_kernel
from ...simd.elementary import clip, exp, log
from ...simd.inner import inline, jit
from ...simd.job import NEXT_PIECE, NEXT_WORKSPACE
from ...simd.memory import at, load, pointer, store, swap_float_mode, take_ticket
from ...simd.vector import Pointer, Vec, full, lanes, where
from .checks import checks_pass, update_checks
from .codeword import add_to_crc, codeword_at
from .feedback import clear_messages, copy_messages, set_means, write_moments
from .job import Job
from .table import (
    AT_MESSAGES,
    AT_POSTERIOR,
    BOUNDS,
    COLUMNS,
    K_LDPC,
    LENGTH,
    OUTPUTS,
    PICKS,
    PITCH,
    PLACES,
    SIGNS,
    SIZE,
    SYNDROMES,
    USERS,
    K,
    Z,
)
from .variables import update_variables

LARGEST_LLR = 60.0  # its ratio, times a message, fits single precision


@jit
def _read(table: Pointer, w: Pointer, llr: Pointer, row: int, block: int, limit: Vec) -> None:
    """Start a codeword from its row of LLRs."""
    z = table[Z]
    pitch = table[PITCH]
    size = table[COLUMNS] * pitch
    step = lanes(limit)

    # Bits that were not sent are erased, and fillers are zeros.
    for i in range(0, size, step):
        store(w, i, full(limit, 0.0))
    for column in range(table[K] // z, table[K_LDPC] // z):
        for i in range(max(table[K] - column * z, 0), z):
            w[column * pitch + i] = -LARGEST_LLR

    # Undo the scrambling and the rate matching, and extend each line cyclically.
    bounds = at(table, table[BOUNDS])
    places = at(table, table[PLACES])
    if table[SIGNS]:
        signs = at(table, table[SIGNS] + row % table[USERS] * table[LENGTH])
        for i in range(bounds[block], bounds[block + 1]):
            w[places[i]] = llr[i] * signs[i]
    else:
        for i in range(bounds[block], bounds[block + 1]):
            w[places[i]] = llr[i]
    for line in range(0, size, pitch):
        for i in range(line, line + step):
            w[i + z] = w[i]

    # The channel's ratios are the first posteriors. A NaN is an erasure.
    posterior = at(w, table[AT_POSTERIOR])
    for i in range(0, size, step):
        x = load(w, i)
        ratio = exp(-clip(where(x == x, x, 0.0), -limit, limit))
        store(w, i, ratio)
        store(posterior, i, ratio)
    clear_messages(table, w, limit)


@inline
def _iterate(job: Job, table: Pointer, w: Pointer, one: Vec) -> bool:
    """Return whether it stopped because the checks pass."""
    t_max = full(one, job.t_max)
    for _ in range(job.num_iter):
        update_checks(table, w, t_max, job.layered)
        update_variables(table, w, one)
        # Soft values keep growing after the checks pass, so they get every iteration.
        if job.hard_out and checks_pass(table, w, one):
            return True
    return False


@jit
def _write(table: Pointer, w: Pointer, out: Pointer, hard: bool, limit: Vec) -> None:
    one = full(limit, 1.0)
    posterior = at(w, table[AT_POSTERIOR])
    for i in range(0, table[COLUMNS] * table[PITCH], lanes(limit)):
        p = load(posterior, i)
        store(posterior, i, where(p > 1, 0.0, one) if hard else clip(-log(p), -limit, limit))
    picks = at(table, table[PICKS])
    for i in range(table[OUTPUTS]):
        out[i] = w[picks[i]]


@inline
def _decode(job: Job, table: Pointer, w: Pointer, index: int, real: type) -> None:
    """Decode one codeword of the job."""
    one = full(load(w, 0), 1.0)
    limit = full(one, job.llr_max)
    word = codeword_at(job, table, index)
    kept = at(pointer(job.memory, real), word.kept)

    _read(table, w, at(pointer(job.llr, real), word.llr), word.row, word.block, limit)
    if job.resumes:
        copy_messages(table, kept, at(w, table[AT_MESSAGES]), one)
        update_variables(table, w, one)
    passed = _iterate(job, table, w, one)

    # What a later round needs
    if job.passed:
        pointer(job.passed, np.uint8)[word.place] = passed
        if not passed or table[SYNDROMES]:
            copy_messages(table, at(w, table[AT_MESSAGES]), kept, one)
        set_means(table, w, passed, one)
        write_moments(job, table, w, word, passed, real)

    out = at(pointer(job.out, real), word.place * table[OUTPUTS])
    _write(table, w, out, job.hard_out, limit)
    add_to_crc(job, table, word, out)


@cache
def compiled(itemsize: int) -> Kernel:
    """Compile the function that every thread of a team runs."""
    real = REAL[itemsize]

    def work(argument: Pointer) -> None:
        job = carray(argument, 1)[0]
        table = pointer(job.table, np.int32)
        shared = pointer(job.shared, np.int64)
        w = at(pointer(job.scratch, real), take_ticket(at(shared, NEXT_WORKSPACE)) * table[SIZE])
        mode = swap_float_mode(-1, FLUSH_DENORMALS)
        word = take_ticket(at(shared, NEXT_PIECE))
        while word < job.codewords:
            _decode(job, table, w, word, real)
            word = take_ticket(at(shared, NEXT_PIECE))
        swap_float_mode(0, mode)

    return compile_kernel(work, Job, itemsize, Path(__file__).parents[2] / "constants.py")
