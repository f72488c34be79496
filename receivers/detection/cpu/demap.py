"""LLRs of Sionna's square QAM, as two Gray-labelled PAMs. The equalizer's kernel calls `demap`."""

import ctypes
import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from ...simd.elementary import exp, log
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
from ...simd.native import REAL, Kernel, compile_kernel, run
from ...simd.vector import BYTES, Pointer, Vec, full, inline, jit, lanes, maximum, minimum, where

_RUN = 1024  # symbols that a thread takes at a time
_FIELDS = "x_hat no_eff llr count bits maxlog levels scratch shared"


class Levels(NamedTuple):
    values: np.ndarray  # [bits / 2, 2, side / 2]
    address: int


@cache
def levels(bits: int) -> Levels:
    """For each bit of a real dimension, the levels at which it is 0 and those at which it is 1."""
    side = 2 ** (bits // 2)
    rank = np.arange(side)  # from the highest level down
    labels = rank ^ (rank >> 1) ^ (side // 2 - 1)
    values = ((side - 1) / 2 - rank) * math.sqrt(6 / (side * side - 1))
    masks = side >> np.arange(1, bits // 2 + 1)
    table = np.array([[values[(labels & m > 0) == one] for one in (0, 1)] for m in masks])
    return Levels(table, table.ctypes.data)


def fields(bits: int, maxlog: bool) -> dict[str, int]:
    """What `demap` needs in a job."""
    return {"bits": bits, "maxlog": maxlog, "levels": levels(bits).address}


@inline
def _lead(a: Vec, b: Vec, trust: Vec) -> Vec:
    return (a - b) * (a + b) * trust


@inline
def _add(x: Vec, level: float, trust: Vec, near: Vec, total: Vec, maxlog: bool) -> tuple[Vec, Vec]:
    """Take in a level. `total` sums likelihoods relative to the nearest, so it cannot underflow."""
    gap = abs(x - level)
    if not maxlog:
        ratio = exp(-abs(_lead(near, gap, trust)))
        total = where(gap < near, total * ratio + 1, total + ratio)
    return minimum(gap, near), total


@inline
def _sums(x: Vec, y: Vec, trust: Vec, own: Pointer, count: int, maxlog: bool) -> tuple[Vec, ...]:
    """Of `count` levels, the distance to the nearest and the total; for x, then for y."""
    near_x, near_y = abs(x - own[0]), abs(y - own[0])
    total_x = total_y = full(x, 1.0)
    for i in range(1, count):
        near_x, total_x = _add(x, own[i], trust, near_x, total_x, maxlog)
        near_y, total_y = _add(y, own[i], trust, near_y, total_y, maxlog)
    return near_x, total_x, near_y, total_y


@jit
def demap(job: Any, target: Pointer, places: Pointer, x: Vec, y: Vec, no: Vec) -> None:
    """Write each lane's LLRs log(P(1) / P(0)) from `target[bits * places[lane]]` on.

    The job has `bits`, `maxlog` and the address of its `levels`.
    """
    bits, own, trust = job.bits, pointer(job.levels, np.float64), 1 / maximum(no, 1e-37)
    count, maxlog = 1 << (bits // 2 - 1), bool(job.maxlog) or bits == 2
    for b in range(0, bits, 2):
        zero = _sums(x, y, trust, at(own, b * count), count, maxlog)
        one = _sums(x, y, trust, at(own, (b + 1) * count), count, maxlog)
        real, imag = _lead(zero[0], one[0], trust), _lead(zero[2], one[2], trust)
        if not maxlog:
            real, imag = real + log(one[1] / zero[1]), imag + log(one[3] / zero[3])
        write_pairs(at(target, b), places, bits, real, imag)


class Job(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int64) for name in _FIELDS.split()]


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
                demap(job, numbers(job.llr, like), places, x, y, no)
            start = take_ticket(at(shared, 1)) * _RUN

    return compile_kernel(work, Job, itemsize)


def demap_all(job: Job, itemsize: int, threads: int, team: int) -> None:
    """Run a job on contiguous x_hat and no_eff [count], and llr [count, bits]."""
    if job.count:
        job.levels, threads = levels(job.bits).address, min(threads, -(-job.count // _RUN))
        run(compiled(itemsize), job, threads, 16 * BYTES // itemsize, team)
