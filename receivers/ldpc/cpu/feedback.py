"""What the decoder's kernel hands on to a later round; see `receivers.feedback`."""

import math
from typing import Any

from ...constants import LEAST_DOUBT, PLAUSIBLE
from ...simd.memory import at, load, store
from ...simd.vector import Pointer, Vec, full, jit, lanes, where
from ..graph import (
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
    K,
)


@jit
def copy_messages(g: Pointer, source: Pointer, target: Pointer, like: Vec) -> None:
    for i in range(0, g[AT_SPARE] - g[AT_MESSAGES], lanes(like)):
        store(target, i, load(source, i))


@jit
def is_plausible(g: Pointer, llr: Pointer, block: int) -> bool:
    """Whether the LLRs can hold enough information; see `feedback.codec.Decoding`."""
    total = 0.0
    for i in range(g[g[BOUNDS] + block], g[g[BOUNDS] + block + 1]):
        total += llr[i] * llr[i] if llr[i] == llr[i] else 0.0
        if total > PLAUSIBLE * g[K]:
            return True
    return False


@jit
def write_moments(
    job: Any, g: Pointer, w: Pointer, out: Pointer, row: int, block: int, passed: bool, weight: Vec
) -> None:
    """`feedback.stock.qam_moments` of a codeword's symbols; flat for a `weight` of 0."""
    posterior, places, one = at(w, g[AT_POSTERIOR]), at(g, g[PLACES]), full(weight, 1.0)
    for i in range(0, g[COLUMNS] * g[PITCH], lanes(one)):
        p = load(posterior, i)
        store(w, i, where(p > 1, one, -one) if passed else weight * (1 - 2 / (p + 1)))
    flips, bits = at(g, g[SIGNS] + row % g[USERS] * g[LENGTH]), job.bits
    scale, out = math.sqrt(1.5 / ((1 << bits) - 1)), at(out, row * (g[LENGTH] // bits))
    final, first = passed and not g[SYNDROMES], g[g[BOUNDS] + block] // bits
    for symbol in range(first, g[g[BOUNDS] + block + 1] // bits):
        variance = 0.0
        for part in range(2):
            mean, square, level = 0.0, 0.0, 1.0
            for i in range((symbol + 1) * bits - 2 + part, symbol * bits - 1, -2):
                sign = w[places[i]] * flips[i] if g[SIGNS] else w[places[i]]
                square += level * (level - 2 * mean)
                mean, level = sign * (level - mean), 2 * level
            out[part * job.plane + symbol], variance = mean * scale, variance + square - mean * mean
        out[2 * job.plane + symbol] = 0.0 if final else max(variance * scale * scale, LEAST_DOUBT)
