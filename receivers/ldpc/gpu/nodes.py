"""Implements the two halves of a sum-product iteration, on LLRs log(P(0) / P(1)).

A tile is [R codewords, a node's edges, nodes]. `going` [R, 1, 1] is false for a codeword that has
stopped, which neither reads nor writes.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ...simt.tiles import across, any_of, barrier, down, sum_across, sum_down
from . import tables as at
from .tables import FEW, MANY, SOME, Nodes


class Messages(NamedTuple):
    """Holds the LLRs and the messages of all codewords.

    In a kernel, each points at the row of the program's own.
    """

    channel: tl.tensor  # [codewords, variables]
    posteriors: tl.tensor  # likewise
    messages: tl.tensor  # [codewords, entries of the checks' tables], from the checks


class LlrLimits(NamedTuple):
    llr: tl.tensor  # the largest variable-to-check message
    message: tl.tensor  # the largest check-to-variable message
    least: tl.tensor  # twice the smallest tanh(LLR / 2)


@triton.jit
def _neighbours(
    nodes: Nodes, step: tl.tensor, edge: tl.tensor, node: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Return the neighbours of a step's nodes, with -1 for none, and their entries in the table."""
    count = tl.load(step + at.NODES)
    entry = tl.load(step + at.FIRST_ENTRY) + edge * count + node
    inside = (edge < tl.load(step + at.DEGREE)) & (node < count)
    return tl.load(nodes.neighbours + entry, inside, -1), entry


@triton.jit
def _phi(x: tl.tensor, least: tl.tensor) -> tl.tensor:
    """Return -log tanh(x / 2), which is its own inverse."""
    e = tl.exp(-x)
    return tl.log((1 + e) / tl.maximum(1 - e, least))


@triton.jit
def _check_to_variable(
    checks: Nodes,
    step: tl.tensor,
    state: Messages,
    limits: LlrLimits,
    going: tl.tensor,
    ROWS: tl.constexpr,
    TILE: tl.constexpr,
    LAYERED: tl.constexpr,
) -> None:
    """Renew the messages of one step's checks."""
    variable, entry = _neighbours(checks, step, down(ROWS), across(TILE // ROWS))
    live = going & (variable >= 0)

    # A variable-to-check message is the posterior, less that check's last message.
    v2c = tl.load(state.posteriors + variable, live, 0.0)
    v2c -= tl.load(state.messages + entry, live, 0.0)
    barrier()

    # A check-to-variable message is phi of the other edges' sum of phi, with their signs' product.
    own = tl.where(live, _phi(tl.minimum(tl.abs(v2c), limits.llr), limits.least), 0.0)
    size = tl.minimum(_phi(tl.maximum(sum_down(own) - own, 0.0), limits.least), limits.message)
    negative = (v2c < 0).to(tl.int32)
    message = tl.where(((sum_down(negative) - negative) & 1) == 1, -size, size)
    tl.store(state.messages + entry, message, live)
    if LAYERED:
        tl.store(state.posteriors + variable, v2c + message, live)
        barrier()


@triton.jit
def update_checks(
    checks: Nodes,
    state: Messages,
    limits: LlrLimits,
    going: tl.tensor,
    TILE: tl.constexpr,
    LAYERED: tl.constexpr,
) -> None:
    """If LAYERED, the posteriors follow after each step."""
    step = checks.steps
    while tl.load(step + at.NODES) > 0:
        degree = tl.load(step + at.DEGREE)
        if degree > SOME:
            _check_to_variable(checks, step, state, limits, going, MANY, TILE, LAYERED)
        elif degree > FEW:
            _check_to_variable(checks, step, state, limits, going, SOME, TILE, LAYERED)
        else:
            _check_to_variable(checks, step, state, limits, going, FEW, TILE, LAYERED)
        step += at.STEP
    barrier()


@triton.jit
def update_variables(
    variables: Nodes, state: Messages, going: tl.tensor, TILE: tl.constexpr
) -> None:
    """A posterior is the channel's LLR plus all of its messages."""
    node = across(TILE // FEW)
    step = variables.steps
    while tl.load(step + at.NODES) > 0:
        live = going & (node < tl.load(step + at.NODES))
        variable = tl.load(step + at.FIRST_NODE) + node
        total = tl.load(state.channel + variable, live, 0.0)
        for first in range(0, tl.load(step + at.DEGREE), FEW):
            message, _ = _neighbours(variables, step, first + down(FEW), node)
            total += sum_down(tl.load(state.messages + message, going & (message >= 0), 0.0))
        tl.store(state.posteriors + variable, total, live)
        step += at.STEP
    barrier()


@triton.jit
def checks_pass(checks: Nodes, state: Messages, going: tl.tensor, TILE: tl.constexpr) -> tl.tensor:
    """Return whether the decisions are a codeword, as [R, 1, 1].

    It ends at the first step that fails.
    """
    node = across(TILE // FEW)
    passing = going
    step = checks.steps
    while (tl.load(step + at.NODES) > 0) & any_of(passing):
        ones = tl.zeros([going.shape[0], 1, TILE // FEW], tl.int32)
        for first in range(0, tl.load(step + at.DEGREE), FEW):
            variable, _ = _neighbours(checks, step, first + down(FEW), node)
            posterior = tl.load(state.posteriors + variable, passing & (variable >= 0), 1.0)
            ones += sum_down((posterior <= 0).to(tl.int32))
        passing &= sum_across(ones & 1) == 0
        step += at.STEP
    barrier()
    return passing
