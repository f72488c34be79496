"""Builds the table of `cpu.table` for the fixed-point kernel. All offsets count 16-bit integers.

A line holds LLRs log(p(0) / p(1)). A column is kept in the rotation of the last row that has it,
so a row reads each posterior with one unaligned load, and writes it in its own order. The
messages lie in the order of the work: by row, then vector, then edge.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ....simd.job import Places
from ....simd.shorts import LANES
from ...framings import Framing
from ...graph import Graph
from ..table import (
    AT_MESSAGES,
    AT_POSTERIOR,
    AT_SPARE,
    AT_V2C,
    FILLERS,
    FINE_RULE,
    FIXED_POINT,
    LAYERED_READS,
    LAYERED_WRITES,
    PITCH,
    READS,
    SIZE,
    assemble,
    pitch_of,
    walk,
)
from .rule import LOW_RATE

if TYPE_CHECKING:
    from sionna.phy.fec.ldpc import LDPC5GEncoder

# Between its two passes, a row keeps these for each vector of checks.
_summary = Places()
WEAKEST = _summary.take(LANES)  # the least magnitude of their incoming messages
OF_OTHERS = _summary.take(LANES)  # the message to that edge, but for the edge's own sign
OF_ALL = _summary.take(LANES)  # the message to the other edges, likewise
SUMMARY = _summary.end

_PER_REAL = 4  # integers that take the room of a real number of either precision


def tabulate(encoder: LDPC5GEncoder, framing: Framing) -> np.ndarray:
    graph = Graph.of(encoder, framing)
    pitch = pitch_of(graph.z, LANES)
    vectors = -(-graph.z // LANES)
    lines = graph.columns * pitch

    # After the channel values; a later round needs the messages and the posteriors.
    places = Places(lines)
    numbers = {
        FIXED_POINT: 1,
        FINE_RULE: graph.k < LOW_RATE * max(framing.lengths),
        PITCH: pitch,
        AT_MESSAGES: places.take(graph.edges * vectors * LANES),
        AT_POSTERIOR: places.take(lines),
        AT_SPARE: places.take(_PER_REAL * lines),  # for the inputs, the bits' means and the outputs
        AT_V2C: places.take(SUMMARY * vectors),
        SIZE: places.end,
    }

    # The rotation of each column [columns] after an iteration, and of each edge's [edges] before it
    resting = graph.shift[graph.by_column[np.cumsum(graph.column_degrees) - 1]]
    before = np.where(graph.turns, graph.shift[graph.previous], resting[graph.column])

    def located(bits: np.ndarray) -> np.ndarray:
        column, place = np.divmod(bits, graph.z)
        return np.asarray(column * pitch + (place - resting[column]) % graph.z)

    def reads(rotation: np.ndarray) -> np.ndarray:
        return walk(graph.row_starts, posteriors, graph.shift - rotation, graph.z, LANES)

    posteriors = numbers[AT_POSTERIOR] + graph.column * pitch
    arrays = {
        READS: reads(resting[graph.column]),
        LAYERED_READS: reads(before),
        LAYERED_WRITES: posteriors,
        FILLERS: located(np.arange(graph.k, graph.k_ldpc)),
    }
    return assemble(graph, framing, located, numbers, arrays)
