"""Implements the fixed-point decoder: each thread takes whole codewords from LLRs to bits."""

from functools import cache
from pathlib import Path

import numpy as np
from numba import carray

from ....simd.compiling import REAL, Kernel, compile_kernel
from ....simd.elementary import clip, exp
from ....simd.inner import inline, jit
from ....simd.job import NEXT_PIECE, NEXT_WORKSPACE
from ....simd.memory import at, load, pointer, store, take_ticket
from ....simd.shorts import LANES, load_as_reals, load_shorts, shorts
from ....simd.vector import Pointer, full, lanes, where
from ..codeword import Codeword, add_to_crc, codeword_at
from ..feedback import write_moments
from ..job import Job
from ..table import (
    AT_MESSAGES,
    AT_POSTERIOR,
    AT_SPARE,
    BOUNDS,
    COLUMNS,
    FILLERS,
    K_LDPC,
    LENGTH,
    OUTPUTS,
    PICKS,
    PITCH,
    PLACES,
    SIGNS,
    SIZE,
    USERS,
    K,
    Z,
)
from .checks import checks_pass, update_layers
from .rule import LARGEST_LLR, LARGEST_MESSAGE, SCALE

_BYTES = 2  # of an integer


@inline
def _quantise(llr: Pointer, out: Pointer, count: int, limit: float, real: type) -> None:
    """Convert Sionna's sign to ours, and round. Only 0 and NaN become 0, which is an erasure."""
    highest = real(limit)
    lowest = real(1 / SCALE)
    for i in range(count):
        size = abs(llr[i])
        size = size if size > lowest else lowest
        size = size if size < highest else highest
        whole = np.int32(np.rint(size * real(SCALE)))
        out[i] = -whole if llr[i] > 0 else whole if llr[i] < 0 else 0


@jit
def _read(
    table: Pointer, w: Pointer, llr: Pointer, word: Codeword, limit: float, real: type
) -> None:
    """Set the channel values, from a row of LLRs."""
    # Bits that were not sent are erased, and fillers are zeros.
    size = table[COLUMNS] * table[PITCH]
    for i in range(0, size, LANES):
        store(w, i, shorts(0))
    fillers = at(table, table[FILLERS])
    for i in range(table[K_LDPC] - table[K]):
        w[fillers[i]] = LARGEST_LLR * SCALE

    # Undo the scrambling and the rate matching.
    first = table[table[BOUNDS] + word.block]
    count = table[table[BOUNDS] + word.block + 1] - first
    values = at(w, table[AT_SPARE])
    _quantise(at(llr, first), values, count, limit, real)
    signs = at(table, table[SIGNS] + word.row % table[USERS] * table[LENGTH] + first)
    for i in range(count if table[SIGNS] else 0):
        values[i] *= signs[i]
    places = at(table, table[PLACES] + first)
    for i in range(count):
        w[places[i]] = values[i]

    # Repeat the start of each line after its end; a short one, several times.
    z = table[Z]
    for line in range(0, size, table[PITCH]):
        for i in range(line, line + LANES, z):
            store(w, i + z, load_shorts(w, i))


@jit
def _start(table: Pointer, w: Pointer, kept: Pointer, resumes: bool) -> None:
    """Set the messages and the posteriors: from nothing, or from what `_keep` has kept."""
    state = at(w, table[AT_MESSAGES])
    for i in range(0, table[AT_SPARE] - table[AT_MESSAGES], LANES):
        store(state, i, load_shorts(kept, i) if resumes else shorts(0))
    posterior = at(w, table[AT_POSTERIOR])
    for i in range(0, table[COLUMNS] * table[PITCH], LANES):
        store(posterior, i, load_shorts(posterior, i) + load_shorts(w, i))


@jit
def _keep(table: Pointer, w: Pointer, kept: Pointer) -> None:
    """Keep the messages, and then their sums: the posteriors less the channel values."""
    messages = table[AT_POSTERIOR] - table[AT_MESSAGES]
    for i in range(0, messages, LANES):
        store(kept, i, load_shorts(w, table[AT_MESSAGES] + i))
    for i in range(0, table[COLUMNS] * table[PITCH], LANES):
        store(kept, messages + i, load_shorts(w, table[AT_POSTERIOR] + i) - load_shorts(w, i))


@inline
def _iterate(job: Job, table: Pointer, w: Pointer) -> bool:
    """Return whether it stopped because the checks pass."""
    limit = int(min(job.llr_max, LARGEST_MESSAGE) * SCALE)
    for _ in range(job.num_iter):
        update_layers(table, w, limit)
        if job.hard_out and checks_pass(table, w):
            return True
    return False


@jit
def _set_means(table: Pointer, w: Pointer, means: Pointer, passed: bool) -> None:
    """Write the mean of 1 - 2 b for every bit, in the order of the lines."""
    one = full(load(means, 0), 1.0)
    for i in range(0, table[COLUMNS] * table[PITCH], lanes(one)):
        llr = load_as_reals(w, table[AT_POSTERIOR] + i, one) * (1 / SCALE)
        if passed:
            store(means, i, where(llr > 0, one, -one))
        else:
            store(means, i, 1 - 2 / (exp(clip(llr, -40.0, 40.0)) + 1))


@jit
def _write(job: Job, table: Pointer, w: Pointer, out: Pointer) -> None:
    picks = at(table, table[PICKS])
    count = table[OUTPUTS]
    values = at(w, table[AT_SPARE])
    for i in range(count):
        values[i] = w[picks[i]]
    if job.hard_out:
        for i in range(count):
            out[i] = values[i] <= 0
    else:
        for i in range(count):
            out[i] = max(min(values[i] / -SCALE, job.llr_max), -job.llr_max)


@inline
def _decode(job: Job, table: Pointer, workspace: int, index: int, real: type) -> None:
    """Decode one codeword of the job, in the workspace at that address."""
    w = pointer(workspace, np.int16)
    word = codeword_at(job, table, index)
    kept = at(pointer(job.memory, np.int16), word.kept)
    _read(table, w, at(pointer(job.llr, real), word.llr), word, job.llr_max, real)
    _start(table, w, kept, job.resumes)
    passed = _iterate(job, table, w)

    # What a later round needs
    if job.passed:
        pointer(job.passed, np.uint8)[word.place] = passed
        _keep(table, w, kept)
        means = pointer(workspace + _BYTES * table[AT_SPARE], real)
        _set_means(table, w, means, passed)
        write_moments(job, table, means, word, passed, real)

    out = at(pointer(job.out, real), word.place * table[OUTPUTS])
    _write(job, table, w, out)
    add_to_crc(job, table, word, out)


@cache
def compiled(itemsize: int) -> Kernel:
    """Compile the function that every thread of a team runs, for LLRs of `itemsize` bytes."""
    real = REAL[itemsize]

    def work(argument: Pointer) -> None:
        job = carray(argument, 1)[0]
        table = pointer(job.table, np.int32)
        shared = pointer(job.shared, np.int64)
        workspace = job.scratch + take_ticket(at(shared, NEXT_WORKSPACE)) * table[SIZE] * _BYTES
        index = take_ticket(at(shared, NEXT_PIECE))
        while index < job.codewords:
            _decode(job, table, workspace, index, real)
            index = take_ticket(at(shared, NEXT_PIECE))

    names = "codeword", "feedback", "job", "table", "../options", "../../constants"
    shared_sources = (Path(__file__).parents[1] / f"{name}.py" for name in names)
    return compile_kernel(work, Job, itemsize, *shared_sources)
