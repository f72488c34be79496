"""The check nodes' half of a sum-product iteration, on likelihood ratios p(0) / p(1).

With ratios there is no exp or log in the loop. A variable with posterior P tells a check that last
sent R the value t = (P - R) / (P + R), which is tanh(LLR / 2). With T the product of all of the
check's t, its answer is (t + T) / (t - T).

`g` is the table of `graph`, and `w` the workspace, as a pointer to real numbers.
"""

from ...simd.elementary import clip, is_single
from ...simd.memory import at, load, store
from ...simd.vector import Pointer, Vec, any_lane, full, inline, jit, lanes, quotient
from ..graph import (
    AT_ASKED,
    AT_MESSAGES,
    LAYERED_READS,
    LAYERED_WRITES,
    PITCH,
    READS,
    ROW_STARTS,
    ROWS,
    Z,
)
from .variables import held, wrap


@inline
def _ask(p: Vec, r: Vec, limit: Vec) -> Vec:
    t = clip(quotient(p - r, p + r), -limit, limit)
    return t + (1e-12 if is_single(t) else 1e-30)  # never 0, or T would lose the others


@inline
def _answer(message: Pointer, t: Vec, total: Vec, p: Pointer, out: Pointer, layered: bool) -> None:
    r = (t + total) / (t - total)
    if layered:
        store(out, 0, held(load(p, 0) * quotient(r, load(message, 0))))
    store(message, 0, r)


@inline
def _update(g: Pointer, w: Pointer, limit: Vec, layered: bool) -> None:
    """One vector of checks is answered while the next is asked, which keeps the divider busy."""
    z, pitch, starts, step = g[Z], g[PITCH], at(g, g[ROW_STARTS]), lanes(limit)
    reads, asked = at(g, g[LAYERED_READS if layered else READS]), at(w, g[AT_ASKED])
    # As in Sionna's phi rule, an answer's LLR is at most 16.6, or 28.3 in double precision.
    surest = full(limit, 1 - (2.0**-23 if is_single(limit) else 1e-12))
    for row in range(g[ROWS]):
        first, degree = starts[row], starts[row + 1] - starts[row]
        messages, writes = at(w, g[AT_MESSAGES] + first * pitch), at(g, g[LAYERED_WRITES] + first)
        total, j = surest, 0
        for e in range(degree):
            t = _ask(load(w, reads[e]), load(messages, e * pitch), limit)
            store(asked, e * step, t)
            total *= t
        while j + step < z:
            following, product = at(reads, degree), surest
            for e in range(degree):
                message, t = at(messages, e * pitch + j), load(asked, e * step)
                _answer(message, t, total, at(w, reads[e]), at(w, writes[e] + j), layered)
                t = _ask(load(w, following[e]), load(message, step), limit)
                store(asked, e * step, t)
                product *= t
            reads, total, j = following, product, j + step
        for e in range(degree):
            message, t = at(messages, e * pitch + j), load(asked, e * step)
            _answer(message, t, total, at(w, reads[e]), at(w, writes[e] + j), layered)
            wrap(messages, e * pitch, z)
            if layered:
                wrap(w, writes[e], z)
        reads = at(reads, degree)


@jit
def update_checks(g: Pointer, w: Pointer, limit: Vec, layered: bool) -> None:
    """Renew every message. If `layered`, a row already sees the answers of the rows before it.

    `limit` is the largest |t|.
    """
    if layered:  # a constant, so that each schedule gets code of its own
        _update(g, w, limit, True)
    else:
        _update(g, w, limit, False)


@jit
def checks_pass(g: Pointer, w: Pointer, one: Vec) -> bool:
    """Whether the posteriors' decisions are a codeword."""
    starts, reads = at(g, g[ROW_STARTS]), at(g, g[READS])
    for row in range(g[ROWS]):
        degree = starts[row + 1] - starts[row]
        for _ in range(0, g[Z], lanes(one)):
            odd = one < 0
            for e in range(degree):
                odd = odd ^ (one >= load(w, reads[e]))
            if any_lane(odd):
                return False
            reads = at(reads, degree)
    return True
