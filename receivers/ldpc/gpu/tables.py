"""Writes a code, its rate matching and its CRC as tables on the device.

Nodes are updated in steps. A step has a table [degree, nodes] of its nodes' neighbours, in which
-1 pads a node with fewer. The message of an edge lies at that edge's place in the checks' tables.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from ...support.arrays import placed_like
from ..framings import Framing
from ..graph import Graph

# A tile has this many rows for a node's edges: the fewest that are enough.
FEW = tl.constexpr(8)
SOME = tl.constexpr(16)
MANY = tl.constexpr(32)

# A row of `Nodes.steps`
FIRST_ENTRY = tl.constexpr(0)
FIRST_NODE = tl.constexpr(1)
NODES = tl.constexpr(2)
DEGREE = tl.constexpr(3)
STEP = tl.constexpr(4)

# In `CodeTables.sources`
UNSENT = tl.constexpr(-1)
FILLER = tl.constexpr(-2)


class Nodes(NamedTuple):
    """Describes the checks or the variables."""

    steps: Tensor  # [steps + 1, STEP]; the last has no nodes
    neighbours: Tensor  # the steps' tables, end to end: a check's variables, a variable's messages


class CodeTables(NamedTuple):
    """A block is a row of LLRs, and its variables are those of its codewords, end to end."""

    checks: Nodes
    variables: Nodes
    sources: Tensor  # [codewords, variables], each one's LLR in the row
    places: Tensor  # [LLRs], each one's variable
    picks: Tensor  # [outputs], likewise
    signs: Tensor  # [users, LLRs]; see `Framing`
    syndromes: Tensor  # [outputs]; likewise, and zeros without a CRC


def _rows_for(degree: int) -> int:
    return next(rows.value for rows in (FEW, SOME, MANY) if degree <= rows.value)


def _padded(owners: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Return the neighbours [nodes, MANY], from each edge's node and its neighbour."""
    order = np.argsort(owners, kind="stable")
    owners = owners[order]
    table = np.full((owners[-1] + 1, MANY.value), -1)
    table[owners, np.arange(len(owners)) - np.searchsorted(owners, owners)] = neighbours[order]
    return table


def _degrees(table: np.ndarray) -> np.ndarray:
    return np.asarray((table >= 0).sum(1))


def _by_height(table: np.ndarray) -> list[np.ndarray]:
    """Cut a table with falling degrees where its nodes need a lower tile."""
    heights = np.searchsorted([FEW.value, SOME.value], _degrees(table))
    return np.split(table, np.flatnonzero(np.diff(heights)) + 1)


def _in_steps(parts: Sequence[np.ndarray], widths: Sequence[int]) -> Nodes:
    """Cut the nodes into steps, as arrays.

    A step has up to its part's width of nodes, and never nodes of two parts.
    """
    steps = []
    tables = []
    entry = 0
    node = 0
    for part, width in zip(parts, widths, strict=True):
        for table in np.split(part, range(width, len(part), width)):
            degree = _degrees(table).max()
            steps.append([entry, node, len(table), degree])
            tables.append(table[:, :degree].T.ravel())
            entry += len(table) * degree
            node += len(table)
    return Nodes(np.array([*steps, [entry, node, 0, 0]]), np.concatenate(tables))  # type: ignore[arg-type]


def _checks(graph: Graph, edges: np.ndarray, layered: bool, tile: int) -> Nodes:
    """Tabulate the checks. `edges` [base edges, Z] is each edge's variable."""
    table = _padded((graph.row[:, None] * graph.z + np.arange(graph.z)).ravel(), edges.ravel())
    if layered:  # the checks of one row of the base graph share no variable
        parts = np.split(table, graph.rows)
    else:
        parts = _by_height(table[np.argsort(-_degrees(table), kind="stable")])
    return _in_steps(parts, [tile // _rows_for(_degrees(part).max()) for part in parts])


def _variables(checks: Nodes, tile: int) -> Nodes:
    neighbours = np.asarray(checks.neighbours)
    messages = np.flatnonzero(neighbours >= 0)
    parts = _by_height(_padded(neighbours[messages], messages))
    return _in_steps(parts, [tile // FEW.value] * len(parts))


def tabulate(graph: Graph, framing: Framing, layered: bool, tile: int, like: Tensor) -> CodeTables:
    """Build the tables for tiles of so many edges, on the device and in the precision of `like`."""
    # The variables are numbered by falling degree, so that a step's are alike.
    degrees = graph.column_degrees.repeat(graph.z)
    number = np.argsort(np.argsort(-degrees, kind="stable"))
    bits = graph.column[:, None] * graph.z + (graph.shift[:, None] + np.arange(graph.z)) % graph.z
    checks = _checks(graph, number[bits], layered, tile)

    # Where the LLRs go, and where the outputs come from
    firsts = np.arange(len(framing.lengths)) * len(number)
    places = firsts.repeat(framing.lengths) + number[graph.sent]
    sources = np.full((len(firsts), len(number)), UNSENT.value)
    sources[:, number[graph.k : graph.k_ldpc]] = FILLER.value
    sources.flat[places] = np.arange(len(places))
    picks = places
    if framing.outputs is not None:
        picks = (firsts[:, None] + number[: framing.outputs]).ravel()

    def sent(values: np.ndarray | Tensor) -> Tensor:
        return placed_like(np.asarray(values, np.int32), like)

    signs = np.ones((1, len(places))) if framing.signs is None else 1.0 * framing.signs
    with torch.inference_mode(False):
        return CodeTables(
            checks=Nodes(*map(sent, checks)),
            variables=Nodes(*map(sent, _variables(checks, tile))),
            sources=sent(sources),
            places=sent(places),
            picks=sent(picks),
            signs=placed_like(np.ascontiguousarray(signs), like),
            syndromes=sent(0 * picks if framing.syndromes is None else framing.syndromes),
        )
