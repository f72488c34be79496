"""Applies the maps of `ls_weights`. Writing h_hat is most of its time.

A vector holds neighbouring subcarriers, real and imaginary parts in turn. A term adds one entry of
y, times a vector of weights, to one vector of a base row. Two antennas are done at once, so their
base rows alternate in the workspace.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from numba import carray

from ..simd import job
from ..simd.compiling import REAL, Kernel, compile_kernel
from ..simd.elementary import is_finite
from ..simd.inner import jit
from ..simd.job import NEXT_PIECE, NEXT_WORKSPACE, REPORTS, Address, structure
from ..simd.memory import at, lane, load, numbers, pointer, prefetch, store, take_ticket, vectors
from ..simd.target import BYTES
from ..simd.threads import Machine, run
from ..simd.vector import Pointer, any_lane, full, lanes, times_i
from ..support.arrays import Array
from .ls_weights import StreamMap


@structure
class Job(job.Job):
    y: Address  # [antennas, symbols, fft_size]
    h_hat: Address  # [antennas, streams, symbols, width]
    antennas: int
    streams: int
    symbols: int
    width: int
    chunks: int  # vectors of a base row
    y_step: int  # from one antenna to the next
    h_step: int
    size: int  # bytes of a workspace

    first_base: Address  # int64 [streams + 1]
    first_term: Address  # int64 [bases * chunks + 1]
    sources: Address  # int64 [terms], offsets in y
    weights: Address  # [terms] vectors
    picks: Address  # int64 [streams, symbols, 2]; see `StreamMap`
    shares: Address  # [streams, symbols, 2]


@jit
def _bases(job: Job, w: Pointer, y: Pointer, other: Pointer, stream: int, ahead: int) -> bool:
    """Form a stream's base rows, and prefetch its output at `ahead`. Return if all is finite."""
    first_base = pointer(job.first_base, np.int64)
    first_term = pointer(job.first_term, np.int64)
    sources = pointer(job.sources, np.int64)
    weights = numbers(job.weights, w)
    start = first_base[stream] * job.chunks
    stop = first_base[stream + 1] * job.chunks
    apart = job.h_step * (BYTES // lanes(w))  # bytes between the two antennas' outputs
    each = job.symbols * job.chunks * BYTES // (stop - start)
    check = full(w, 0.0)
    for i in range(start, stop):
        for line in range(ahead, ahead + each, 64):
            prefetch(line)
            prefetch(line + apart)
        ahead += each

        # The real and the imaginary parts of y are summed apart.
        real = imag = other_real = other_imag = full(w, 0.0)
        for term in range(first_term[i], first_term[i + 1]):
            weight = load(weights, term * lanes(w))
            source = sources[term]
            real = real + y[source] * weight
            imag = imag + y[source + 1] * weight
            other_real = other_real + other[source] * weight
            other_imag = other_imag + other[source + 1] * weight
        w[2 * (i - start)] = own = real + times_i(imag)
        w[2 * (i - start) + 1] = its = other_real + times_i(other_imag)
        check += own + its
    return not any_lane(~is_finite(check))


@jit
def _mix(job: Job, w: Pointer, out: Pointer, other: Pointer, stream: int) -> None:
    """Write each OFDM symbol's estimate, a mix of two base rows, for both antennas."""
    picks = pointer(job.picks, np.int64)
    shares = numbers(job.shares, w)
    width = 2 * job.width
    chunks = job.chunks
    step = lanes(w)
    for i in range(2 * stream * job.symbols, 2 * (stream + 1) * job.symbols, 2):
        first = at(w, 2 * picks[i] * chunks)
        second = at(w, 2 * picks[i + 1] * chunks)
        first_share = full(w, shares[i])
        second_share = full(w, shares[i + 1])
        j = 0
        while j < width:
            own = first_share * first[0] + second_share * second[0]
            its = first_share * first[1] + second_share * second[1]
            if j + step <= width:
                store(out, j, own)
                store(other, j, its)
            else:
                for k in range(width - j):
                    out[j + k] = lane(own, k)
                    other[j + k] = lane(its, k)
            first = at(first, 2)
            second = at(second, 2)
            j += step
        out = at(out, width)
        other = at(other, width)


@cache
def compiled(itemsize: int) -> Kernel:
    """Compile the function that every thread of a team runs. It reports 1 for NaN or Inf."""
    real = REAL[itemsize]

    def work(argument: Pointer) -> None:
        job = carray(argument, 1)[0]
        shared = pointer(job.shared, np.int64)
        mine = take_ticket(at(shared, NEXT_WORKSPACE))
        w = vectors(job.scratch + mine * job.size, real)
        m = 2 * take_ticket(at(shared, NEXT_PIECE))
        while m < job.antennas:
            y = at(numbers(job.y, w), m * job.y_step)
            more = min(job.antennas - m - 1, 1)  # an odd last antenna is done twice
            for stream in range(job.streams):
                place = m * job.h_step + stream * 2 * job.symbols * job.width
                address = job.h_hat + place * itemsize
                if not _bases(job, w, y, at(y, more * job.y_step), stream, address):
                    shared[REPORTS + mine] = 1
                out = numbers(address, w)
                _mix(job, w, out, at(out, more * job.h_step), stream)
            m = 2 * take_ticket(at(shared, NEXT_PIECE))

    return compile_kernel(work, Job, itemsize)


def _job_for(maps: Sequence[StreamMap], width: int, itemsize: int) -> Job:
    each = BYTES // itemsize // 2  # subcarriers of a vector
    chunks = -(-width // each)
    _, inputs = maps[0].bases.shape
    counts = [own.bases.shape[0] // width for own in maps]
    first_base = np.cumsum([0, *counts], dtype=np.int64)

    # The weights of all streams, each with its base row, its subcarrier and its entry of y
    entries = [own.bases.tocoo() for own in maps]
    rows = [own.row + width * first for own, first in zip(entries, first_base, strict=False)]
    base, carrier = np.divmod(np.concatenate(rows, dtype=np.int64), width)
    source = np.concatenate([own.col for own in entries])

    # Those that share a vector and an entry of y make a term.
    terms, term = np.unique(
        (base * chunks + carrier // each) * inputs + source, return_inverse=True
    )
    weights = np.zeros((len(terms), each), complex)
    weights[term, carrier % each] = np.concatenate([own.data for own in entries])
    first_term = np.searchsorted(terms // inputs, np.arange(first_base[-1] * chunks + 1))

    symbols = len(maps[0].picks)
    return Job().pack(
        streams=len(maps),
        symbols=symbols,
        width=width,
        chunks=chunks,
        y_step=2 * inputs,
        h_step=2 * len(maps) * symbols * width,
        size=2 * max(counts) * chunks * BYTES,
        first_base=first_base,
        first_term=first_term.astype(np.int64),
        sources=2 * (terms % inputs),
        weights=weights.view(float).astype(REAL[itemsize]),
        picks=np.array([own.picks for own in maps], np.int64),
        shares=np.array([own.shares for own in maps], REAL[itemsize]),
    )


class LSKernel:
    """Runs the kernel for the maps of all streams, on `width` subcarriers. Do not copy it."""

    def __init__(self, maps: Sequence[StreamMap], width: int, itemsize: int) -> None:
        self._itemsize = itemsize
        self._job = _job_for(maps, width, itemsize)

    def __call__(self, y: Array, h_hat: Array, machine: Machine) -> bool:
        """Fill h_hat from y, both contiguous. Return False if a pilot was NaN or Inf."""
        antennas = math.prod(y.shape[:-2])
        job = self._job.copy().pack(antennas=antennas, y=y, h_hat=h_hat)
        return not run(compiled(self._itemsize), job, machine, antennas // 2, job.size)
