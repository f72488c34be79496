"""LLRs of Sionna's square QAM, as two Gray-labelled PAMs. The equalizer's kernel calls `demap`."""

import ctypes
import math
from functools import cache
from typing import Any

import numpy as np
from numba import carray

from .elementary import exp, log
from .memory import at, lane, numbers, pointer, read_complex, read_real, take_ticket, vectors
from .native import REAL, Kernel, compile_kernel, run
from .simd import BYTES, Pointer, Vec, full, inline, jit, lanes, maximum, minimum

_RUN = 1024  # symbols that a thread takes at a time


@inline
def _is_one(level: int, side: int, bit: int) -> bool:
    """Of the label of a level, counted from the highest; `bit` is a mask, side / 2 the first."""
    return (level ^ (level >> 1) ^ (side // 2 - 1)) & bit != 0


@inline
def _lead(a: Vec, b: Vec, trust: Vec) -> Vec:
    """(a^2 - b^2) trust, and exactly 0 for equal distances."""
    return (a - b) * (a + b) * trust


@inline
def _llr(x: Vec, trust: Vec, side: int, spacing: float, bit: int, maxlog: bool) -> Vec:
    top, near_0 = 0.5 * (side - 1) * spacing, full(x, math.inf)
    near_1 = near_0
    for level in range(side):
        gap = abs(x - (top - level * spacing))
        if _is_one(level, side, bit):
            near_1 = minimum(gap, near_1)
        else:
            near_0 = minimum(gap, near_0)
    llr = _lead(near_0, near_1, trust)
    if maxlog or side == 2:
        return llr
    # Each sum is taken about its own largest term, so neither underflows.
    sum_0 = sum_1 = full(x, 0.0)
    for level in range(side):
        gap = abs(x - (top - level * spacing))
        if _is_one(level, side, bit):
            sum_1 += exp(_lead(near_1, gap, trust))
        else:
            sum_0 += exp(_lead(near_0, gap, trust))
    return llr + log(sum_1 / sum_0)


@jit
def demap(
    target: Pointer, places: Pointer, real: Vec, imag: Vec, no: Vec, bits: int, maxlog: bool
) -> None:
    """Write each lane's `bits` LLRs log(P(1) / P(0)) from `target[bits * places[lane]]` on."""
    side, trust = 1 << (bits // 2), 1 / maximum(no, 1e-37)
    spacing = math.sqrt(6 / (side * side - 1))
    for b in range(bits):
        llr = _llr(imag if b % 2 else real, trust, side, spacing, side >> (1 + b // 2), maxlog)
        for i in range(lanes(llr)):
            target[bits * places[i] + b] = lane(llr, i)


class Job(ctypes.Structure):
    _fields_ = [
        (name, ctypes.c_int64)
        for name in ("x_hat", "no_eff", "llr", "count", "bits", "maxlog", "scratch", "shared")
    ]


@cache
def compiled(itemsize: int) -> Kernel:
    """The demapper alone, for estimates that are already in memory."""
    real = REAL[itemsize]

    def work(argument: Pointer) -> None:
        job = carray(argument, 1)[0]
        shared, like = pointer(job.shared, np.int64), vectors(0, real)
        width = lanes(like)
        places = at(pointer(job.scratch, np.int64), 2 * width * take_ticket(shared))
        pairs = at(places, width)
        start = take_ticket(at(shared, 1)) * _RUN
        while start < job.count:
            for first in range(start, min(start + _RUN, job.count), width):
                for i in range(width):  # spare lanes redo the last symbol
                    places[i] = min(first + i, job.count - 1)
                    pairs[i] = 2 * places[i]
                whole = first + width <= job.count
                x, y = read_complex(numbers(job.x_hat, like), pairs, whole)
                no = read_real(numbers(job.no_eff, like), places, whole)
                demap(numbers(job.llr, like), places, x, y, no, job.bits, job.maxlog > 0)
            start = take_ticket(at(shared, 1)) * _RUN

    return compile_kernel(work, Job, itemsize)


def demap_all(
    x_hat: np.ndarray, no_eff: np.ndarray, bits: int, maxlog: bool, threads: int, team: Any
) -> np.ndarray:
    """Contiguous x_hat and no_eff [..., n] to LLRs [..., n * bits]."""
    llr = np.empty((*x_hat.shape[:-1], x_hat.shape[-1] * bits), no_eff.dtype)
    if llr.size:
        job = Job(*(a.ctypes.data for a in (x_hat, no_eff, llr)), x_hat.size, bits, maxlog)
        threads, size = min(threads, -(-x_hat.size // _RUN)), 16 * BYTES // llr.itemsize
        run(compiled(llr.itemsize), job, threads, size, team)
    return llr
