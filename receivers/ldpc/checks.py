"""The check nodes' half of a sum-product iteration, on likelihood ratios p(0) / p(1).

With ratios there is no exp or log in the loop. A variable with posterior P tells a check that last
sent R the value t = (P - R) / (P + R), which is tanh(LLR / 2). With T the product of all of the
check's t, its answer is (t + T) / (t - T).

`g` is the table of `graph`, and `w` the workspace, as a pointer to real numbers. The code for each
degree is unrolled by nesting functions, so that a check's values stay in registers.
"""

from functools import cache
from typing import Any

from ..cpu.elementary import clip, is_single
from ..cpu.memory import at, load, store
from ..cpu.simd import Pointer, Vec, any_lane, full, inline, jit, lanes, quotient
from .graph import (
    AT_MESSAGES,
    DEGREES,
    LAYERED_READS,
    LAYERED_WRITES,
    PITCH,
    READS,
    ROW_STARTS,
    ROWS,
    Z,
)
from .variables import held, wrap

# The workspace, the same from this chunk on, the pitch, the largest |t|, and whether it is layered
Setting = tuple[Pointer, Pointer, int, Vec, bool]
Edge = tuple[Pointer, Pointer, Pointer]  # its entries of the tables of reads and writes; its R


@inline
def _ask(setting: Setting, edge: Edge) -> tuple[Vec, Edge]:
    """An edge's t, and the next edge."""
    (w, _, pitch, limit, _), (reads, writes, message) = setting, edge
    p, r = load(w, reads[0]), load(message, 0)
    t = clip(quotient(p - r, p + r), -limit, limit)
    t += 1e-12 if is_single(t) else 1e-30  # never 0, or T would lose the others
    return t, (at(reads, 1), at(writes, 1), at(message, pitch))


@inline
def _answer(setting: Setting, edge: Edge, t: Vec, total: Vec) -> Vec:
    (w, chunk, _, _, layered), (reads, writes, message) = setting, edge
    r = (t + total) / (t - total)
    if layered:
        store(chunk, writes[0], held(load(w, reads[0]) * quotient(r, load(message, 0))))
    store(message, 0, r)
    return total


@inline
def _no_edges(setting: Setting, edge: Edge, total: Vec) -> Vec:
    return total


@cache
def _edges(count: int) -> Any:
    """Updates `count` edges of one vector of checks, given the product of the t before them."""
    others = _edges(count - 1) if count > 1 else _no_edges

    @inline
    def update(setting: Setting, edge: Edge, total: Vec) -> Vec:
        t, following = _ask(setting, edge)
        return _answer(setting, edge, t, others(setting, following, total * t))

    return update


def _any_degree(degrees: tuple[int, ...]) -> Any:
    """Updates all edges of one vector of checks, whose degree is one of these."""
    highest, edges = degrees[-1], _edges(degrees[-1])
    if len(degrees) == 1:
        return inline(lambda degree, setting, edge, total: edges(setting, edge, total))
    lower = _any_degree(degrees[:-1])

    @inline
    def update(degree: int, setting: Setting, edge: Edge, total: Vec) -> Vec:
        if degree == highest:
            return edges(setting, edge, total)
        return lower(degree, setting, edge, total)

    return update


_update = _any_degree(DEGREES)


@jit
def update_checks(g: Pointer, w: Pointer, limit: Vec, layered: bool) -> None:
    """Renew every message. If `layered`, a row already sees the answers of the rows before it."""
    z, pitch, starts = g[Z], g[PITCH], at(g, g[ROW_STARTS])
    reads = at(g, g[LAYERED_READS if layered else READS])
    # As in Sionna's phi rule, an answer's LLR is at most 16.6, or 28.3 in double precision.
    surest = full(limit, 1 - (2.0**-23 if is_single(limit) else 1e-12))
    for row in range(g[ROWS]):
        first, degree = starts[row], starts[row + 1] - starts[row]
        messages, writes = at(w, g[AT_MESSAGES] + first * pitch), at(g, g[LAYERED_WRITES] + first)
        for j in range(0, z, lanes(limit)):
            edge = reads, writes, at(messages, j)
            if layered:  # a constant, so that each schedule gets code of its own
                _update(degree, (w, at(w, j), pitch, limit, True), edge, surest)
            else:
                _update(degree, (w, w, pitch, limit, False), edge, surest)
            reads = at(reads, degree)
        for e in range(degree):
            wrap(messages, e * pitch, z)
            if layered:
                wrap(w, writes[e], z)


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
