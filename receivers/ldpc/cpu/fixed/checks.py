"""Implements a layered iteration with the approximate-min* rule.

A check sends its weakest edge the box-plus of the others, and all others that of all its edges.
`w` is the workspace, as a pointer to 16-bit integers.
"""

from typing import NamedTuple

from ....simd.inner import inline, jit
from ....simd.memory import at, store
from ....simd.shorts import LANES, Shorts, larger, load_shorts, shorts, smaller
from ....simd.vector import Pointer, any_lane, where
from ..table import (
    AT_MESSAGES,
    AT_V2C,
    FINE_RULE,
    LAYERED_READS,
    LAYERED_WRITES,
    READS,
    ROW_STARTS,
    ROWS,
    Z,
)
from .rule import coarse_box_plus, fine_box_plus, generous_box_plus
from .table import OF_ALL, OF_OTHERS, SUMMARY, WEAKEST


class _Checks(NamedTuple):
    """Describes a vector of the checks of a row."""

    degree: int
    messages: Pointer  # [degree] vectors
    summary: Pointer


@inline
def _variable_to_check(w: Pointer, reads: Pointer, checks: _Checks, edge: int) -> Shorts:
    """Form a variable-to-check message. It takes the place of the check's last message."""
    v2c = load_shorts(w, reads[edge]) - load_shorts(checks.messages, edge * LANES)
    store(checks.messages, edge * LANES, v2c)
    return v2c


@inline
def _ask(w: Pointer, reads: Pointer, checks: _Checks, limit: int, fine: bool) -> None:
    """Sum up the checks' incoming messages."""
    first = _variable_to_check(w, reads, checks, 0)
    second = _variable_to_check(w, reads, checks, 1)
    parity = first ^ second
    weakest = smaller(abs(first), abs(second))
    others = smaller(larger(abs(first), abs(second)), shorts(limit))
    for edge in range(2, checks.degree):
        v2c = _variable_to_check(w, reads, checks, edge)
        parity = parity ^ v2c
        stronger = larger(weakest, abs(v2c))
        weakest = smaller(weakest, abs(v2c))
        others = fine_box_plus(others, stronger) if fine else coarse_box_plus(others, stronger)

    # The two outgoing messages, each with the sign of the product of all edges
    everything = generous_box_plus(others, weakest)
    store(checks.summary, WEAKEST, weakest)
    store(checks.summary, OF_OTHERS, where(parity < 0, -others, others))
    store(checks.summary, OF_ALL, where(parity < 0, -everything, everything))


@inline
def _check_to_variable(w: Pointer, writes: Pointer, checks: _Checks) -> None:
    """Renew the checks' messages, and their variables' posteriors."""
    weakest = load_shorts(checks.summary, WEAKEST)
    of_others = load_shorts(checks.summary, OF_OTHERS)
    of_all = load_shorts(checks.summary, OF_ALL)
    for edge in range(checks.degree):
        v2c = load_shorts(checks.messages, edge * LANES)
        message = where(abs(v2c) == weakest, of_others, of_all)
        message = where(v2c < 0, -message, message)
        store(checks.messages, edge * LANES, message)
        store(w, writes[edge], v2c + message)


@inline
def _update(table: Pointer, w: Pointer, limit: int, fine: bool) -> None:
    z = table[Z]
    vectors = -(-z // LANES)
    starts = at(table, table[ROW_STARTS])
    reads = at(table, table[LAYERED_READS])
    writes = at(table, table[LAYERED_WRITES])
    messages = at(w, table[AT_MESSAGES])
    summaries = at(w, table[AT_V2C])
    for row in range(table[ROWS]):
        degree = starts[row + 1] - starts[row]

        # All of a row is read before any is written, since writing turns the lines.
        for j in range(vectors):
            checks = _Checks(degree, at(messages, j * degree * LANES), at(summaries, j * SUMMARY))
            _ask(w, at(reads, j * degree), checks, limit, fine)
        for j in range(vectors):
            checks = _Checks(degree, at(messages, j * degree * LANES), at(summaries, j * SUMMARY))
            _check_to_variable(at(w, j * LANES), writes, checks)

        # Repeat the start of each line after its end.
        for edge in range(degree):
            store(w, writes[edge] + z, load_shorts(w, writes[edge]))
        reads = at(reads, vectors * degree)
        writes = at(writes, degree)
        messages = at(messages, vectors * degree * LANES)


@jit
def update_layers(table: Pointer, w: Pointer, limit: int) -> None:
    """Run one iteration. `limit` is the largest message."""
    if table[FINE_RULE]:  # a constant, so that each rule gets code of its own
        _update(table, w, limit, True)
    else:
        _update(table, w, limit, False)


@jit
def checks_pass(table: Pointer, w: Pointer) -> bool:
    """Return whether the posteriors' decisions are a codeword.

    As in Sionna, an LLR of 0 decides for 1.
    """
    starts = at(table, table[ROW_STARTS])
    reads = at(table, table[READS])
    for row in range(table[ROWS]):
        degree = starts[row + 1] - starts[row]
        for _ in range(0, table[Z], LANES):
            parity = shorts(0)
            for edge in range(degree):
                parity = parity ^ (load_shorts(w, reads[edge]) - 1)
            if any_lane(parity < 0):
                return False
            reads = at(reads, degree)
    return True
