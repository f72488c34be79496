"""The fused decoder: each thread takes whole codewords from LLRs to bits."""

import ctypes
import math
from functools import cache
from pathlib import Path

import numpy as np
from numba import carray

from ...simd.elementary import clip, exp, log
from ...simd.memory import at, load, pointer, store, swap_float_mode, take_ticket, toggle
from ...simd.native import FLUSH_DENORMALS, REAL, Kernel, compile_kernel, run
from ...simd.vector import Pointer, Vec, full, jit, lanes, where
from ..graph import (
    AT_MESSAGES,
    AT_POSTERIOR,
    AT_SPARE,
    BLOCKS,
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
from .checks import checks_pass, update_checks
from .feedback import copy_messages, is_plausible, write_moments
from .variables import update_variables

LARGEST_LLR = 60.0  # its ratio, times a message, fits single precision
_FEEDBACK = "places memory passed moments plane bits resumes"


class Job(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_int64) for name in ("table", "llr", "out", "crc", "codewords")),
        *((name, ctypes.c_int64) for name in ("num_iter", "layered", "hard_out")),
        *((name, ctypes.c_double) for name in ("llr_max", "t_max")),
        *((name, ctypes.c_int64) for name in _FEEDBACK.split()),
        *((name, ctypes.c_int64) for name in ("scratch", "shared")),
    ]


@jit
def _read(g: Pointer, w: Pointer, llr: Pointer, row: int, block: int, limit: Vec) -> None:
    """Undo scrambling and rate matching, and start from the channel's ratios."""
    z, pitch, size, step = g[Z], g[PITCH], g[COLUMNS] * g[PITCH], lanes(limit)
    for i in range(0, size, step):
        store(w, i, full(limit, 0.0))
    for column in range(g[K] // z, g[K_LDPC] // z):
        for i in range(max(g[K] - column * z, 0), z):
            w[column * pitch + i] = -LARGEST_LLR  # fillers are zeros
    start, stop, places = g[g[BOUNDS] + block], g[g[BOUNDS] + block + 1], at(g, g[PLACES])
    if g[SIGNS]:
        signs = at(g, g[SIGNS] + row % g[USERS] * g[LENGTH])
        for i in range(start, stop):
            w[places[i]] = llr[i] * signs[i]
    else:
        for i in range(start, stop):
            w[places[i]] = llr[i]
    for line in range(0, size, pitch):
        for i in range(line, line + step):
            w[i + z] = w[i]
    posterior = at(w, g[AT_POSTERIOR])
    for i in range(0, size, step):
        x = load(w, i)
        ratio = exp(-clip(where(x == x, x, 0.0), -limit, limit))
        store(w, i, ratio)
        store(posterior, i, ratio)
    for i in range(g[AT_MESSAGES], g[AT_SPARE], step):
        store(w, i, full(limit, 1.0))


@jit
def _write(g: Pointer, w: Pointer, out: Pointer, hard: bool, limit: Vec) -> None:
    one, posterior = full(limit, 1.0), at(w, g[AT_POSTERIOR])
    for i in range(0, g[COLUMNS] * g[PITCH], lanes(limit)):
        p = load(posterior, i)
        store(posterior, i, where(p > 1, 0.0, one) if hard else clip(-log(p), -limit, limit))
    picks = at(g, g[PICKS])
    for i in range(g[OUTPUTS]):
        out[i] = w[picks[i]]


@jit
def _remainder(g: Pointer, bits: Pointer, block: int) -> int:
    """This codeword's share of the CRC."""
    syndromes, total = at(g, g[SYNDROMES] + block * g[OUTPUTS]), 0
    for i in range(g[OUTPUTS]):
        total ^= syndromes[i] * (bits[i] > 0)
    return total


@cache
def compiled(itemsize: int) -> Kernel:
    """The function that every thread of a team runs."""
    real = REAL[itemsize]

    def work(argument: Pointer) -> None:
        job = carray(argument, 1)[0]
        g, shared = pointer(job.table, np.int32), pointer(job.shared, np.int64)
        w = at(pointer(job.scratch, real), take_ticket(shared) * g[SIZE])
        mode = swap_float_mode(-1, FLUSH_DENORMALS)
        one = full(load(w, 0), 1.0)
        limit, t_max = full(one, job.llr_max), full(one, job.t_max)
        word = take_ticket(at(shared, 1))
        while word < job.codewords:
            row, block = divmod(word, g[BLOCKS])
            llr, passed = at(pointer(job.llr, real), row * g[LENGTH]), False
            row = pointer(job.places, np.int64)[row] if job.places else row
            place = row * g[BLOCKS] + block
            kept = at(pointer(job.memory, real), place * (g[AT_SPARE] - g[AT_MESSAGES]))
            _read(g, w, llr, row, block, limit)
            if job.resumes:
                copy_messages(g, kept, at(w, g[AT_MESSAGES]), one)
                update_variables(g, w, one)
            for _ in range(job.num_iter):
                update_checks(g, w, t_max, job.layered > 0)
                update_variables(g, w, one)
                # Soft values keep growing after the checks pass, so they get every iteration.
                if job.hard_out and checks_pass(g, w, one):
                    passed = True
                    break
            weight = one
            if job.passed:
                if not is_plausible(g, llr, block):
                    passed, weight = False, 0 * one
                    for i in range(g[AT_MESSAGES], g[AT_SPARE], lanes(one)):
                        store(w, i, one)
                pointer(job.passed, np.uint8)[place] = passed
                if not passed or g[SYNDROMES]:
                    copy_messages(g, at(w, g[AT_MESSAGES]), kept, one)
            if job.moments:
                write_moments(job, g, w, pointer(job.moments, real), row, block, passed, weight)
            out = at(pointer(job.out, real), place * g[OUTPUTS])
            _write(g, w, out, job.hard_out > 0, limit)
            if g[SYNDROMES]:
                toggle(at(pointer(job.crc, np.int32), row), _remainder(g, out, block))
            word = take_ticket(at(shared, 1))
        swap_float_mode(0, mode)

    return compile_kernel(
        work,
        Job,
        itemsize,
        Path(__file__).parents[2] / "constants.py",
        Path(__file__).parents[1] / "graph.py",
    )


def decode(job: Job, itemsize: int, size: int, threads: int, team: int) -> None:
    """Run a job, whose table was made for `itemsize` and has `size` as its SIZE.

    All arrays are contiguous: `llr` is [rows, LENGTH] and `out` [rows, BLOCKS * OUTPUTS]. If the
    table has a CRC, `crc` is [rows] of int32 zeros, which stay zero where it holds.

    With `hard_out`, a job may serve one of several rounds. Each row of `llr` then has one of the
    `places` in `out`, `crc` and these, of which the last may be null:
        passed: [places, BLOCKS] of bool, whether a codeword's checks pass.
        memory: [places, BLOCKS, AT_SPARE - AT_MESSAGES], the messages that a job `resumes` from.
        moments: three planes [places, LENGTH / bits]; see `feedback.write_moments`.
    """
    if job.codewords:
        job.t_max = math.tanh(job.llr_max / 2)
        run(compiled(itemsize), job, min(threads, job.codewords), size * itemsize, team)
