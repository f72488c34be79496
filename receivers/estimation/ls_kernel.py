"""Applies the maps of `weights`. Writing h_hat is most of its time.

A vector holds neighbouring subcarriers, real and imaginary parts in turn. A term adds one entry of
y, times a vector of weights, to one vector of a base row. Two antennas are done at once, so their
base rows alternate in the workspace.
"""

import ctypes
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numba import carray

from ..simd.elementary import is_finite
from ..simd.memory import at, lane, load, numbers, pointer, prefetch, store, take_ticket, vectors
from ..simd.native import REAL, Kernel, compile_kernel, run
from ..simd.vector import BYTES, Pointer, any_lane, full, jit, lanes, times_i
from .ls_weights import StreamMap

_TABLES = ("first_base", "first_term", "sources", "weights", "picks", "shares")
_SIZES = ("streams", "symbols", "width", "chunks", "y_step", "h_step", "size")


class Job(ctypes.Structure):
    _fields_ = [
        (name, ctypes.c_int64)
        for name in (*_TABLES, *_SIZES, "antennas", "y", "h_hat", "scratch", "shared")
    ]


@jit
def _bases(job: Any, w: Pointer, y: Pointer, other: Pointer, stream: int, ahead: int) -> bool:
    """Form a stream's base rows, and prefetch its output at `ahead`. Return if all is finite."""
    first_base, first_term = pointer(job.first_base, np.int64), pointer(job.first_term, np.int64)
    sources, weights = pointer(job.sources, np.int64), numbers(job.weights, w)
    start, stop = first_base[stream] * job.chunks, first_base[stream + 1] * job.chunks
    step, check, apart = lanes(w), full(w, 0.0), job.h_step * (BYTES // lanes(w))
    each = job.symbols * job.chunks * BYTES // (stop - start)
    for i in range(start, stop):
        for line in range(ahead, ahead + each, 64):
            prefetch(line)
            prefetch(line + apart)
        ahead += each
        a = b = c = d = full(w, 0.0)
        for term in range(first_term[i], first_term[i + 1]):
            weight, source = load(weights, term * step), sources[term]
            a, b = a + y[source] * weight, b + y[source + 1] * weight
            c, d = c + other[source] * weight, d + other[source + 1] * weight
        a, c = a + times_i(b), c + times_i(d)
        w[2 * (i - start)], w[2 * (i - start) + 1] = a, c
        check += a + c
    return not any_lane(~is_finite(check))


@jit
def _mix(job: Any, w: Pointer, out: Pointer, other: Pointer, stream: int) -> None:
    picks, shares = pointer(job.picks, np.int64), numbers(job.shares, w)
    width, chunks, step = 2 * job.width, job.chunks, lanes(w)
    for i in range(2 * stream * job.symbols, 2 * (stream + 1) * job.symbols, 2):
        first, second = at(w, 2 * picks[i] * chunks), at(w, 2 * picks[i + 1] * chunks)
        a, b, j = full(w, shares[i]), full(w, shares[i + 1]), 0
        while j < width:
            own, its = a * first[0] + b * second[0], a * first[1] + b * second[1]
            if j + step <= width:
                store(out, j, own)
                store(other, j, its)
            else:
                for k in range(width - j):
                    out[j + k], other[j + k] = lane(own, k), lane(its, k)
            first, second, j = at(first, 2), at(second, 2), j + step
        out, other = at(out, width), at(other, width)


@cache
def compiled(itemsize: int) -> Kernel:
    """The function that every thread of a team runs. It reports 1 for NaN or Inf."""
    real = REAL[itemsize]

    def work(argument: Pointer) -> None:
        job = carray(argument, 1)[0]
        shared = pointer(job.shared, np.int64)
        mine = take_ticket(shared)
        w = vectors(job.scratch + mine * job.size, real)
        m = 2 * take_ticket(at(shared, 1))
        while m < job.antennas:
            y = at(numbers(job.y, w), m * job.y_step)
            more = min(job.antennas - m - 1, 1)  # an odd last antenna is done twice
            for stream in range(job.streams):
                place = m * job.h_step + stream * 2 * job.symbols * job.width
                address = job.h_hat + place * itemsize
                if not _bases(job, w, y, at(y, more * job.y_step), stream, address):
                    shared[3 + mine] = 1
                out = numbers(address, w)
                _mix(job, w, out, at(out, more * job.h_step), stream)
            m = 2 * take_ticket(at(shared, 1))

    return compile_kernel(work, Job, itemsize)


class Estimator:
    """The kernel's tables for the maps of all streams, on `width` subcarriers. Do not copy it."""

    def __init__(self, maps: Sequence[StreamMap], width: int, itemsize: int) -> None:
        self._itemsize, real, each = itemsize, REAL[itemsize], BYTES // itemsize // 2
        chunks, inputs = -(-width // each), maps[0].bases.shape[1]
        counts = [m.bases.shape[0] // width for m in maps]
        first_base, entries = np.cumsum([0, *counts]), [m.bases.tocoo() for m in maps]
        rows = [e.row + width * first for e, first in zip(entries, first_base, strict=False)]
        base, carrier = np.divmod(np.concatenate(rows, dtype=np.int64), width)
        keys = (base * chunks + carrier // each) * inputs + np.concatenate([e.col for e in entries])
        terms, term = np.unique(keys, return_inverse=True)
        weights = np.zeros((len(terms), each), complex)
        weights[term, carrier % each] = np.concatenate([e.data for e in entries])
        self._tables = (
            first_base.astype(np.int64),
            np.searchsorted(terms // inputs, np.arange(first_base[-1] * chunks + 1)).astype("i8"),
            2 * (terms % inputs),
            weights.view(float).astype(real),
            np.array([m.picks for m in maps], np.int64),
            np.array([m.shares for m in maps], real),
        )
        streams, symbols, size = len(maps), len(maps[0].picks), 2 * max(counts) * chunks * BYTES
        steps = 2 * inputs, 2 * streams * symbols * width  # from one antenna to the next
        addresses = (table.ctypes.data for table in self._tables)
        self._job = Job(*addresses, streams, symbols, width, chunks, *steps, size)

    def __call__(self, y: int, h_hat: int, antennas: int, threads: int, team: int) -> bool:
        """Fill h_hat [antennas, streams, symbols, width] from y [antennas, symbols, fft_size].

        Both are addresses of contiguous tensors. Return False if a pilot was NaN or Inf.
        """
        job = Job.from_buffer_copy(self._job)
        job.antennas, job.y, job.h_hat = antennas, y, h_hat
        threads = max(min(threads, antennas // 2), 1)
        return not run(compiled(self._itemsize), job, threads, job.size, team)
