"""Writes what the decoder's kernel hands on to a later round; see `interfaces.Decoding`."""

import math

from ...constants import MIN_PRIOR_VARIANCE
from ...simd.inner import inline, jit
from ...simd.memory import at, load, pointer, store
from ...simd.vector import Pointer, Vec, full, lanes, where
from .codeword import Codeword
from .job import Job
from .table import (
    AT_MESSAGES,
    AT_POSTERIOR,
    AT_SPARE,
    BOUNDS,
    COLUMNS,
    LENGTH,
    PITCH,
    PLACES,
    SIGNS,
    SYNDROMES,
    USERS,
)


@jit
def copy_messages(table: Pointer, source: Pointer, target: Pointer, like: Vec) -> None:
    for i in range(0, table[AT_SPARE] - table[AT_MESSAGES], lanes(like)):
        store(target, i, load(source, i))


@inline
def clear_messages(table: Pointer, w: Pointer, like: Vec) -> None:
    for i in range(table[AT_MESSAGES], table[AT_SPARE], lanes(like)):
        store(w, i, full(like, 1.0))


@jit
def set_means(table: Pointer, w: Pointer, passed: bool, one: Vec) -> None:
    """Put the mean of 1 - 2 b for every bit, in place of the channel values."""
    posterior = at(w, table[AT_POSTERIOR])
    for i in range(0, table[COLUMNS] * table[PITCH], lanes(one)):
        p = load(posterior, i)
        store(w, i, where(p > 1, one, -one) if passed else 1 - 2 / (p + 1))


@jit
def write_moments(
    job: Job, table: Pointer, means: Pointer, word: Codeword, passed: bool, real: type
) -> None:
    """Write `code.qam_moments` of a codeword's symbols, and the signs that they come from."""
    places = at(table, table[PLACES])
    bounds = at(table, table[BOUNDS])
    flips = at(table, table[SIGNS] + word.row % table[USERS] * table[LENGTH])
    bits = job.bits
    scale = math.sqrt(1.5 / ((1 << bits) - 1))
    out = at(pointer(job.moments, real), word.row * (table[LENGTH] // bits))
    signs = at(pointer(job.signs, real), word.row * table[LENGTH])
    final = passed and not table[SYNDROMES]  # else the CRC has the last word
    for symbol in range(bounds[word.block] // bits, bounds[word.block + 1] // bits):
        variance = 0.0
        for part in range(2):
            # From the last bit on, a level is a sign times 2^i less the level of the later bits.
            mean = square = 0.0
            level = 1.0
            for i in range((symbol + 1) * bits - 2 + part, symbol * bits - 1, -2):
                sign = means[places[i]] * flips[i] if table[SIGNS] else means[places[i]]
                if not final:
                    signs[i] = sign
                square += level * (level - 2 * mean)
                mean = sign * (level - mean)
                level = 2 * level
            out[part * job.plane + symbol] = mean * scale
            variance = variance + square - mean * mean
        out[2 * job.plane + symbol] = (
            0.0 if final else max(variance * scale * scale, MIN_PRIOR_VARIANCE)
        )
