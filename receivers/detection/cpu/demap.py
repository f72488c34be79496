"""Computes the LLRs of Sionna's square QAM, as two Gray-labelled PAMs.

The equalizer's kernel calls `demap`.
"""

import math
from functools import cache

import numpy as np
from numba import carray

from ...alphabet import pam_of_qam
from ...plan import Demapping
from ...simd import job
from ...simd.compiling import REAL, Kernel, compile_kernel
from ...simd.elementary import exp, log
from ...simd.inner import inline, jit
from ...simd.job import NEXT_PIECE, NEXT_WORKSPACE, Address, Field, structure
from ...simd.memory import (
    at,
    numbers,
    pointer,
    read_complex,
    read_real,
    take_ticket,
    vectors,
    write_pairs,
)
from ...simd.target import BYTES
from ...simd.threads import Machine, run
from ...simd.vector import Pointer, Vec, full, lanes, maximum, minimum, where
from ...support.arrays import Array

_RUN = 1024  # symbols that a thread takes at a time


@structure
class Job(job.Job):
    """Describes a job of the demapper alone. The detector's job has the last three fields too."""

    x_hat: Address  # [count]
    no_eff: Address  # [count]
    llr: Address  # [count, bits]
    count: int
    bits: int
    maxlog: bool
    levels: Address


@cache
def _levels(bits: int) -> np.ndarray:
    """Return each bit's levels for 0 and for 1 in a real dimension, as [bits / 2, 2, side / 2]."""
    levels, labels = pam_of_qam(bits)
    return np.array([[levels[bit == one, 0] for one in (0, 1)] for bit in labels.T])


@cache
def fields(demapping: Demapping) -> dict[str, Field]:
    """Return what `demap` needs in a job."""
    levels = _levels(demapping.bits).ctypes.data
    return {"bits": demapping.bits, "maxlog": demapping.maxlog, "levels": levels}


@inline
def _lead(a: Vec, b: Vec, precision: Vec) -> Vec:
    """Return the log-likelihood of a level at the distance b, over that of one at a."""
    return (a - b) * (a + b) * precision


@inline
def _add(
    x: Vec, level: float, precision: Vec, near: Vec, total: Vec, maxlog: bool
) -> tuple[Vec, Vec]:
    """Take in a level. `total` sums likelihoods relative to the nearest, so it cannot underflow."""
    gap = abs(x - level)
    if not maxlog:
        ratio = exp(-abs(_lead(near, gap, precision)))
        total = where(gap < near, total * ratio + 1, total + ratio)
    return minimum(gap, near), total


@inline
def _sums(
    x: Vec, y: Vec, precision: Vec, own: Pointer, count: int, maxlog: bool
) -> tuple[Vec, ...]:
    """Return the distance to the nearest of `count` levels and their total, for x, then y."""
    near_x = abs(x - own[0])
    near_y = abs(y - own[0])
    total_x = total_y = full(x, 1.0)
    for i in range(1, count):
        near_x, total_x = _add(x, own[i], precision, near_x, total_x, maxlog)
        near_y, total_y = _add(y, own[i], precision, near_y, total_y, maxlog)
    return near_x, total_x, near_y, total_y


@jit
def demap(job: Job, target: Pointer, places: Pointer, x: Vec, y: Vec, no: Vec) -> None:
    """Write the LLRs log(P(1) / P(0)) of x + i y, each lane's from `target[bits * place]` on."""
    bits = job.bits
    levels = pointer(job.levels, np.float64)
    precision = 1 / maximum(no, 1e-37)
    count = 1 << (bits // 2 - 1)
    maxlog = job.maxlog or bits == 2
    for bit in range(0, bits, 2):
        zeros = at(levels, bit * count)
        near_x0, total_x0, near_y0, total_y0 = _sums(x, y, precision, zeros, count, maxlog)
        near_x1, total_x1, near_y1, total_y1 = _sums(
            x, y, precision, at(zeros, count), count, maxlog
        )
        real = _lead(near_x0, near_x1, precision)
        imag = _lead(near_y0, near_y1, precision)
        if not maxlog:
            real = real + log(total_x1 / total_x0)
            imag = imag + log(total_y1 / total_y0)
        write_pairs(at(target, bit), places, bits, real, imag)


@cache
def compiled(itemsize: int) -> Kernel:
    """Compile the demapper alone, for estimates that are already in memory."""
    real = REAL[itemsize]

    def work(argument: Pointer) -> None:
        job = carray(argument, 1)[0]
        shared = pointer(job.shared, np.int64)
        like = vectors(0, real)
        width = lanes(like)

        # The workspace has each lane's offset among real numbers, and among complex ones.
        mine = take_ticket(at(shared, NEXT_WORKSPACE))
        places = at(pointer(job.scratch, np.int64), 2 * width * mine)
        pairs = at(places, width)
        start = take_ticket(at(shared, NEXT_PIECE)) * _RUN
        while start < job.count:
            for first in range(start, min(start + _RUN, job.count), width):
                for i in range(width):  # spare lanes redo the last symbol
                    places[i] = min(first + i, job.count - 1)
                    pairs[i] = 2 * places[i]
                whole = first + width <= job.count
                x, y = read_complex(numbers(job.x_hat, like), pairs, whole)
                no = read_real(numbers(job.no_eff, like), places, whole)
                demap(job, numbers(job.llr, like), places, x, y, no)
            start = take_ticket(at(shared, NEXT_PIECE)) * _RUN

    return compile_kernel(work, Job, itemsize)


def demap_all(
    x_hat: Array, no_eff: Array, llr: Array, demapping: Demapping, machine: Machine
) -> None:
    """Fill llr [..., bits] from x_hat and no_eff [...]. All are contiguous."""
    if count := math.prod(x_hat.shape):
        job = Job().pack(x_hat=x_hat, no_eff=no_eff, llr=llr, count=count, **fields(demapping))
        lanes = BYTES // llr.itemsize
        run(compiled(llr.itemsize), job, machine, -(-count // _RUN), 2 * 8 * lanes)
