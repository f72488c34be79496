"""Applies the maps of `weights`. Writing h_hat is most of its time.

A vector holds neighbouring subcarriers, real and imaginary parts in turn. A term adds one entry of
y to one vector of a base row: its real part times the weights w, and its imaginary part times i w.
"""

import ctypes
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numba import carray

from ..cpu.elementary import is_finite
from ..cpu.memory import at, lane, load, numbers, pointer, store, take_ticket, vectors
from ..cpu.native import REAL, Kernel, compile_kernel, run
from ..cpu.simd import BYTES, Pointer, any_lane, full, jit, lanes
from .weights import StreamMap

_TOGETHER = 16  # antennas that a thread takes at a time, so that a stream's weights stay cached
_TABLES = ("first_base", "first_term", "sources", "weights", "picks", "shares")
_SIZES = ("streams", "symbols", "width", "chunks", "y_step", "size")


class Job(ctypes.Structure):
    _fields_ = [
        (name, ctypes.c_int64)
        for name in (*_TABLES, *_SIZES, "antennas", "y", "h_hat", "scratch", "shared")
    ]


@jit
def _bases(job: Any, w: Pointer, y: Pointer, stream: int) -> bool:
    """Form a stream's base rows for one antenna. Return whether all is finite."""
    first_base, first_term = pointer(job.first_base, np.int64), pointer(job.first_term, np.int64)
    sources, weights = pointer(job.sources, np.int64), numbers(job.weights, w)
    start, step, check = first_base[stream] * job.chunks, lanes(w), full(w, 0.0)
    for i in range(start, first_base[stream + 1] * job.chunks):
        left = right = full(w, 0.0)
        for term in range(first_term[i], first_term[i + 1]):
            left += y[sources[term]] * load(weights, 2 * term * step)
            right += y[sources[term] + 1] * load(weights, (2 * term + 1) * step)
        w[i - start] = total = left + right
        check += total
    return not any_lane(~is_finite(check))


@jit
def _mix(job: Any, w: Pointer, out: Pointer, stream: int) -> None:
    picks, shares = pointer(job.picks, np.int64), numbers(job.shares, w)
    width, chunks, step = 2 * job.width, job.chunks, lanes(w)
    whole = width // step
    for i in range(2 * stream * job.symbols, 2 * (stream + 1) * job.symbols, 2):
        first, second = at(w, picks[i] * chunks), at(w, picks[i + 1] * chunks)
        a, b = full(w, shares[i]), full(w, shares[i + 1])
        for j in range(whole):
            store(out, j * step, a * first[j] + b * second[j])
        for j in range(whole * step, width):
            out[j] = lane(a * first[whole] + b * second[whole], j - whole * step)
        out = at(out, width)


@cache
def compiled(itemsize: int) -> Kernel:
    """The function that every thread of a team runs. It reports 1 for NaN or Inf."""
    real = REAL[itemsize]

    def work(argument: Pointer) -> None:
        job = carray(argument, 1)[0]
        shared = pointer(job.shared, np.int64)
        mine = take_ticket(shared)
        w = vectors(job.scratch + mine * job.size, real)
        while True:
            group, stream = divmod(take_ticket(at(shared, 1)), job.streams)
            if group * _TOGETHER >= job.antennas:
                return
            for m in range(group * _TOGETHER, min((group + 1) * _TOGETHER, job.antennas)):
                if not _bases(job, w, at(numbers(job.y, w), m * job.y_step), stream):
                    shared[2 + mine] = 1
                place = (m * job.streams + stream) * job.symbols * 2 * job.width
                _mix(job, w, at(numbers(job.h_hat, w), place), stream)

    return compile_kernel(work, Job, itemsize)


class Estimator:
    """The kernel's tables for the maps of all streams, on `width` subcarriers."""

    def __init__(self, maps: Sequence[StreamMap], width: int, itemsize: int) -> None:
        self._itemsize, real, each = itemsize, REAL[itemsize], BYTES // itemsize // 2
        chunks, inputs = -(-width // each), maps[0].bases.shape[1]
        counts = [m.bases.shape[0] // width for m in maps]
        first_base, entries = np.cumsum([0, *counts]), [m.bases.tocoo() for m in maps]
        rows = [e.row + width * first for e, first in zip(entries, first_base, strict=False)]
        base, carrier = np.divmod(np.concatenate(rows, dtype=np.int64), width)
        keys = (base * chunks + carrier // each) * inputs + np.concatenate([e.col for e in entries])
        terms, term = np.unique(keys, return_inverse=True)
        weights = np.zeros((len(terms), 1, each), complex)
        weights[term, 0, carrier % each] = np.concatenate([e.data for e in entries])
        self._tables = (
            first_base.astype(np.int64),
            np.searchsorted(terms // inputs, np.arange(first_base[-1] * chunks + 1)).astype("i8"),
            2 * (terms % inputs),
            (weights * [[1], [1j]]).view(float).astype(real),
            np.array([m.picks for m in maps], np.int64),
            np.array([m.shares for m in maps], real),
        )
        size = max(counts) * chunks * BYTES
        self._sizes = len(maps), len(maps[0].picks), width, chunks, 2 * inputs, size

    def __call__(self, y: int, h_hat: int, antennas: int, threads: int, team: Any) -> bool:
        """Fill h_hat [antennas, streams, symbols, width] from y [antennas, symbols, fft_size].

        Both are addresses of contiguous tensors. Return False if a pilot was NaN or Inf.
        """
        job = Job(*(table.ctypes.data for table in self._tables), *self._sizes, antennas, y, h_hat)
        threads = max(min(threads, job.streams * -(-antennas // _TOGETHER)), 1)
        return not run(compiled(self._itemsize), job, threads, job.size, team)
