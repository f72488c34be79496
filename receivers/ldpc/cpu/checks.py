"""Implements the check nodes' half of a sum-product iteration, on likelihood ratios p(0) / p(1).

With ratios there is no exp or log in the loop. For a variable with the posterior P, and a check
whose last message to it was R:

- the variable-to-check message is t = (P - R) / (P + R), which is tanh(LLR / 2);
- the check-to-variable message is R = (t + T) / (t - T), with T the product of the check's t.

`w` is the workspace, as a pointer to real numbers.
"""

from ...simd.elementary import clip, is_single
from ...simd.inner import inline, jit
from ...simd.memory import at, load, store
from ...simd.vector import Pointer, Vec, any_lane, full, lanes, quotient
from .table import (
    AT_MESSAGES,
    AT_V2C,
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
def _variable_to_check(p: Vec, r: Vec, limit: Vec) -> Vec:
    t = clip(quotient(p - r, p + r), -limit, limit)
    return t + (1e-12 if is_single(t) else 1e-30)  # never 0, or T would lose the others


@inline
def _check_to_variable(
    message: Pointer, t: Vec, total: Vec, p: Pointer, out: Pointer, layered: bool
) -> None:
    """Renew a message. If `layered`, also write the posterior at `p`, renewed, to `out`."""
    r = (t + total) / (t - total)
    if layered:
        store(out, 0, held(load(p, 0) * quotient(r, load(message, 0))))
    store(message, 0, r)


@inline
def _update(table: Pointer, w: Pointer, limit: Vec, layered: bool) -> None:
    z = table[Z]
    pitch = table[PITCH]
    starts = at(table, table[ROW_STARTS])
    reads = at(table, table[LAYERED_READS if layered else READS])
    v2c = at(w, table[AT_V2C])
    step = lanes(limit)
    # As in Sionna's phi rule, a check's LLR is at most 16.6, or 28.3 in double precision.
    surest = full(limit, 1 - (2.0**-23 if is_single(limit) else 1e-12))
    for row in range(table[ROWS]):
        first = starts[row]
        degree = starts[row + 1] - first
        messages = at(w, table[AT_MESSAGES] + first * pitch)
        writes = at(table, table[LAYERED_WRITES] + first)

        # The variable-to-check messages of the first vector of checks
        total = surest
        for edge in range(degree):
            t = _variable_to_check(load(w, reads[edge]), load(messages, edge * pitch), limit)
            store(v2c, edge * step, t)
            total *= t

        # One vector's check-to-variable messages, while the next one's inputs are formed. That
        # keeps the divider busy.
        j = 0
        while j + step < z:
            following = at(reads, degree)
            product = surest
            for edge in range(degree):
                message = at(messages, edge * pitch + j)
                t = load(v2c, edge * step)
                _check_to_variable(
                    message, t, total, at(w, reads[edge]), at(w, writes[edge] + j), layered
                )
                t = _variable_to_check(load(w, following[edge]), load(message, step), limit)
                store(v2c, edge * step, t)
                product *= t
            reads = following
            total = product
            j += step

        # The last vector's, and then the cyclic extension of each line
        for edge in range(degree):
            message = at(messages, edge * pitch + j)
            t = load(v2c, edge * step)
            _check_to_variable(
                message, t, total, at(w, reads[edge]), at(w, writes[edge] + j), layered
            )
            wrap(messages, edge * pitch, z)
            if layered:
                wrap(w, writes[edge], z)
        reads = at(reads, degree)


@jit
def update_checks(table: Pointer, w: Pointer, limit: Vec, layered: bool) -> None:
    """Renew every message. If `layered`, a row already sees the messages of the rows before it.

    `limit` is the largest |t|.
    """
    if layered:  # a constant, so that each schedule gets code of its own
        _update(table, w, limit, True)
    else:
        _update(table, w, limit, False)


@jit
def checks_pass(table: Pointer, w: Pointer, one: Vec) -> bool:
    """Return whether the posteriors' decisions are a codeword."""
    starts = at(table, table[ROW_STARTS])
    reads = at(table, table[READS])
    for row in range(table[ROWS]):
        degree = starts[row + 1] - starts[row]
        for _ in range(0, table[Z], lanes(one)):
            odd = one < 0
            for edge in range(degree):
                odd = odd ^ (one >= load(w, reads[edge]))
            if any_lane(odd):
                return False
            reads = at(reads, degree)
    return True
