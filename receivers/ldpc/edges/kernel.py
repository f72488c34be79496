"""Each thread takes a vector of codewords from LLRs to results.

Inside, an LLR is log p(0) / p(1), and the edges are in the order of their checks. A variable tells
a check its total less that check's last message, so only the checks' messages are stored.
"""

from functools import cache

import numpy as np
from numba import carray

from ...simd import job as jobs
from ...simd.compiling import FLUSH_DENORMALS, REAL, Kernel, compile_kernel
from ...simd.elementary import clip, exp, is_single, log
from ...simd.inner import inline, jit
from ...simd.job import NEXT_PIECE, NEXT_WORKSPACE, Address, structure
from ...simd.memory import at, load, pointer, store, swap_float_mode, take_ticket
from ...simd.vector import Pointer, Vec, full, lanes, maximum, minimum, where

_NO_EDGE = 1e6  # what min-sum takes for the second smallest of one message, as in Sionna
_SURE = 60.0  # an LLR whose tanh is 1 in any precision


@structure
class Job(jobs.Job):
    starts: Address  # int32 [checks + 1], each check's first edge
    variable: Address  # int32 [edges]
    place: Address  # int32 [edges], each one's index in Sionna's state
    checks: int
    variables: int
    edges: int
    workspace: int  # real numbers

    llr: Address  # [codewords, variables]
    out: Address  # likewise
    state_in: Address  # [codewords, edges], or none
    state_out: Address  # likewise
    codewords: int

    num_iter: int
    layer: int  # checks that are renewed at once; all of them for flooding
    min_sum: bool
    offset: float
    hard_out: bool
    llr_max: float


@inline
def _min_sum(v2c: Pointer, size: int, offset: float, limit: Vec) -> None:
    """Replace a check's incoming messages by its own: the others' signs and their smallest size."""
    step = lanes(limit)
    smallest = full(limit, _NO_EDGE)
    second = smallest
    odd = limit < 0
    for i in range(0, size, step):
        x = load(v2c, i)
        second = minimum(second, maximum(smallest, abs(x)))
        smallest = minimum(smallest, abs(x))
        odd = odd ^ (x < 0)
    to_others = clip(smallest - offset, full(limit, 0.0), limit)
    to_smallest = clip(second - offset, full(limit, 0.0), limit)
    for i in range(0, size, step):
        x = load(v2c, i)
        c2v = where(abs(x) == smallest, to_smallest, to_others)
        store(v2c, i, where(odd ^ (x < 0), -c2v, c2v))


@inline
def _sum_product(v2c: Pointer, size: int, limit: Vec) -> None:
    """Do likewise by the sum-product rule.

    With t = tanh(x / 2) and T their product, a message is log (t + T) / (t - T).
    """
    step = lanes(limit)
    single = is_single(limit)
    total = full(limit, 1 - (2.0**-23 if single else 1e-12))  # as in Sionna's phi rule
    for i in range(0, size, step):
        x = load(v2c, i)
        ratio = exp(-minimum(abs(x), _SURE))
        t = maximum((1 - ratio) / (1 + ratio), 1e-12 if single else 1e-30)
        t = where(x < 0, -t, t)
        store(v2c, i, t)
        total *= t
    for i in range(0, size, step):
        t = load(v2c, i)
        store(v2c, i, clip(log((t + total) / (t - total)), -limit, limit))


@jit
def _iterate(job: Job, w: Pointer, resumed: int, limit: Vec) -> None:
    """Run one iteration.

    The first `resumed` checks find their incoming messages in place of their own.
    """
    step = lanes(limit)
    size = job.variables * step
    totals = at(w, size)  # after the channel's LLRs
    fresh = at(totals, size)
    messages = at(fresh, size)
    v2c = at(messages, job.edges * step)
    starts = pointer(job.starts, np.int32)
    variable = pointer(job.variable, np.int32)
    layered = job.layer < job.checks

    for i in range(0, size, step):
        store(fresh, i, load(w, i))
    for check in range(job.checks):
        first = starts[check]
        end = starts[check + 1]
        for edge in range(first, end):
            x = load(messages, edge * step)
            if check >= resumed:
                x = clip(load(totals, variable[edge] * step) - x, -limit, limit)
            store(v2c, (edge - first) * step, x)
        if job.min_sum:
            _min_sum(v2c, (end - first) * step, job.offset, limit)
        else:
            _sum_product(v2c, (end - first) * step, limit)
        for edge in range(first, end):
            c2v = load(v2c, (edge - first) * step)
            place = variable[edge] * step
            if layered:  # the checks of a layer share no variable, so they may go one by one
                before = load(messages, edge * step) if check >= resumed else full(limit, 0.0)
                store(totals, place, load(totals, place) + (c2v - before))
            store(fresh, place, load(fresh, place) + c2v)
            store(messages, edge * step, c2v)
    for i in range(0, size, step):
        store(totals, i, load(fresh, i))


@jit
def _read(job: Job, w: Pointer, llr: Pointer, state: Pointer, count: int, limit: Vec) -> int:
    """Start from `count` rows.

    Return how many checks take their first incoming messages from the state.
    """
    step = lanes(limit)
    size = job.variables * step
    for i in range(job.variables):
        for lane in range(step):  # spare lanes repeat the last codeword
            w[i * step + lane] = llr[min(lane, count - 1) * job.variables + i]
    for i in range(0, size, step):
        x = load(w, i)
        x = clip(where(x == x, -x, 0.0), -limit, limit)  # a NaN is an erasure
        store(w, i, x)
        store(w, size + i, x)

    messages = at(w, 3 * size)
    for i in range(0, job.edges * step, step):
        store(messages, i, full(limit, 0.0))
    if not job.state_in:
        return 0
    place = pointer(job.place, np.int32)
    for edge in range(pointer(job.starts, np.int32)[job.layer]):
        for lane in range(count):
            messages[edge * step + lane] = -state[lane * job.edges + place[edge]]
    return job.layer


@jit
def _write(job: Job, w: Pointer, out: Pointer, state: Pointer, count: int, limit: Vec) -> None:
    step = lanes(limit)
    size = job.variables * step
    totals = at(w, size)
    if job.state_out:
        messages = at(w, 3 * size)
        variable = pointer(job.variable, np.int32)
        place = pointer(job.place, np.int32)
        for edge in range(job.edges):
            x = load(messages, edge * step) - load(totals, variable[edge] * step)
            store(messages, edge * step, clip(x, -limit, limit))
            for lane in range(count):
                state[lane * job.edges + place[edge]] = messages[edge * step + lane]
    one = full(limit, 1.0)
    for i in range(job.variables):
        x = load(totals, i * step)
        store(totals, i * step, where(x > 0, 0.0, one) if job.hard_out else clip(-x, -limit, limit))
        for lane in range(count):
            out[lane * job.variables + i] = totals[i * step + lane]


@cache
def compiled(itemsize: int) -> Kernel:
    """Compile the function that every thread of a team runs."""
    real = REAL[itemsize]

    def work(argument: Pointer) -> None:
        job = carray(argument, 1)[0]
        shared = pointer(job.shared, np.int64)
        w = at(pointer(job.scratch, real), take_ticket(at(shared, NEXT_WORKSPACE)) * job.workspace)
        limit = full(load(w, 0), job.llr_max)
        mode = swap_float_mode(-1, FLUSH_DENORMALS)
        first = take_ticket(at(shared, NEXT_PIECE)) * lanes(limit)
        while first < job.codewords:
            count = min(lanes(limit), job.codewords - first)
            llr = at(pointer(job.llr, real), first * job.variables)
            state = at(pointer(job.state_in, real), first * job.edges)
            resumed = _read(job, w, llr, state, count, limit)
            for iteration in range(job.num_iter):
                _iterate(job, w, 0 if iteration else resumed, limit)
            out = at(pointer(job.out, real), first * job.variables)
            _write(job, w, out, at(pointer(job.state_out, real), first * job.edges), count, limit)
            first = take_ticket(at(shared, NEXT_PIECE)) * lanes(limit)
        swap_float_mode(0, mode)

    return compile_kernel(work, Job, itemsize)
