"""Writes a code, its rate matching and its CRC as one table of int32 for the kernel.

The table depends on the precision and on the CPU's vector width, so it is never saved.

A workspace holds lines: Z likelihood ratios, then the first vector's worth again, so that a cyclic
shift is an unaligned load. Each column of the base graph has a line for its channel values and one
for its posteriors, and each edge one for its messages. All offsets count real numbers.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...simd.job import Places
from ...simd.target import BYTES
from ..framings import Framing
from ..graph import Graph

if TYPE_CHECKING:
    from sionna.phy.fec.ldpc import LDPC5GEncoder

GROUP = 5  # messages, each within 2^-25 and 2^25, whose product single precision can hold

# The table starts with these sizes,
_header = Places()
Z = _header.take()
PITCH = _header.take()  # of the lines
ROWS = _header.take()
COLUMNS = _header.take()
K = _header.take()
K_LDPC = _header.take()
BLOCKS = _header.take()  # codewords in a row of LLRs
LENGTH = _header.take()  # of that row
OUTPUTS = _header.take()  # of a codeword
USERS = _header.take()  # whose scramblings the rows take in turn
FIXED_POINT = _header.take()  # 1 for a table of `fixed.table`
FINE_RULE = _header.take()  # 1 if its code has a low rate
# these places in a workspace, whose channel values are at 0,
AT_POSTERIOR = _header.take()
AT_MESSAGES = _header.take()
AT_SPARE = _header.take()
AT_V2C = _header.take()
SIZE = _header.take()
# and the places of its own arrays; 0 for an absent one.
ROW_STARTS = _header.take()  # [rows + 1], each row's first edge
COLUMN_STARTS = _header.take()  # [columns + 1], likewise, with the edges padded to whole groups
READS = _header.take()  # where the checks load their posteriors
LAYERED_READS = _header.take()  # likewise, in the layered schedule
LAYERED_WRITES = _header.take()  # [edges], the line where each leaves its new posterior
GATHERS = _header.take()  # where the variables load their messages
BOUNDS = _header.take()  # [BLOCKS + 1], each codeword's first LLR
PLACES = _header.take()  # [LENGTH], each LLR's channel value
PICKS = _header.take()  # [OUTPUTS], each output's posterior
FILLERS = _header.take()  # [K_LDPC - K], their channel values; in fixed point only
SIGNS = _header.take()  # see `Framing`
SYNDROMES = _header.take()  # likewise
HEADER = _header.end


def pitch_of(z: int, lanes: int) -> int:
    """Return an odd number of vectors, to spread the lines over the cache's sets."""
    return ((-(-z // lanes) + 1) | 1) * lanes


class _Workspace(NamedTuple):
    lanes: int
    pitch: int
    posterior: int
    messages: int
    ones: int  # a line that pads the columns to whole groups
    spare: int  # two lines for each column, for the layered schedule
    v2c: int  # a vector for each edge of a row
    size: int

    @classmethod
    def of(cls, graph: Graph, lanes: int) -> _Workspace:
        pitch = pitch_of(graph.z, lanes)
        places = Places(graph.columns * pitch)
        return cls(
            lanes,
            pitch,
            posterior=places.take(graph.columns * pitch),
            messages=places.take(graph.edges * pitch),
            ones=places.take(pitch),
            spare=places.take(2 * graph.columns * pitch),
            v2c=places.take(int(np.diff(graph.row_starts).max()) * lanes),
            size=places.end,
        )


def walk(
    starts: np.ndarray, lines: np.ndarray, shifts: np.ndarray, z: int, lanes: int
) -> np.ndarray:
    """List where to load from, in the order of the work: by node, then vector, then edge."""
    offsets = lines + (shifts + np.arange(0, z, lanes)[:, None]) % z  # [vectors, edges]
    return np.concatenate([node.ravel() for node in np.split(offsets, starts[1:-1], axis=1)])


def _check_arrays(graph: Graph, space: _Workspace) -> dict[int, np.ndarray]:
    posteriors = space.posterior + graph.column * space.pitch  # [edges], as are the rest

    # A layer leaves a posterior in its own rotation, in the column's two spare lines by turns.
    turn = graph.turns
    writes = space.spare + (2 * graph.column + turn % 2) * space.pitch

    # The next layer that has this column reads it there.
    before = graph.previous
    latest = np.where(turn, writes[before], posteriors)
    rotation = graph.shift - np.where(turn, graph.shift[before], 0)
    return {
        READS: walk(graph.row_starts, posteriors, graph.shift, graph.z, space.lanes),
        LAYERED_READS: walk(graph.row_starts, latest, rotation, graph.z, space.lanes),
        LAYERED_WRITES: writes,
    }


def _variable_arrays(graph: Graph, space: _Workspace) -> dict[int, np.ndarray]:
    # A column with several edges has whole groups of them, filled with the line of ones.
    degrees = graph.column_degrees
    starts = np.cumsum([0, *np.where(degrees > 1, -(-degrees // GROUP) * GROUP, 1)])
    lines = np.full(starts[-1], space.ones)
    shifts = np.zeros(starts[-1], int)
    places = starts[graph.column] + graph.turns
    lines[places] = space.messages + np.arange(graph.edges) * space.pitch
    shifts[places] = -graph.shift
    return {COLUMN_STARTS: starts, GATHERS: walk(starts, lines, shifts, graph.z, space.lanes)}


def assemble(
    graph: Graph,
    framing: Framing,
    located: Callable[[np.ndarray], np.ndarray],
    numbers: dict[int, int],
    arrays: dict[int, np.ndarray],
) -> np.ndarray:
    """Join a kernel's own numbers and arrays, with those of the framing.

    `located` gives the channel values of the bits with these indices.
    """
    returned = graph.sent if framing.outputs is None else np.arange(framing.outputs)
    optional = {SIGNS: framing.signs, SYNDROMES: framing.syndromes}
    arrays = arrays | {
        ROW_STARTS: graph.row_starts,
        BOUNDS: np.cumsum([0, *framing.lengths]),
        PLACES: located(graph.sent),
        PICKS: numbers[AT_POSTERIOR] + located(returned),
        **{field: values for field, values in optional.items() if values is not None},
    }
    numbers = numbers | {
        Z: graph.z,
        ROWS: graph.rows,
        COLUMNS: graph.columns,
        K: graph.k,
        K_LDPC: graph.k_ldpc,
        BLOCKS: len(framing.lengths),
        LENGTH: len(graph.sent),
        OUTPUTS: len(returned),
        USERS: 1 if framing.signs is None else len(framing.signs),
    }
    places = Places(HEADER)
    numbers |= {field: places.take(values.size) for field, values in arrays.items()}
    header = [numbers.get(field, 0) for field in range(HEADER)]
    return np.concatenate([header, *map(np.ravel, arrays.values())]).astype(np.int32)


def tabulate(encoder: LDPC5GEncoder, framing: Framing, itemsize: int) -> np.ndarray:
    """Build the table for real numbers of `itemsize` bytes."""
    graph = Graph.of(encoder, framing)
    space = _Workspace.of(graph, BYTES // itemsize)
    numbers = {
        PITCH: space.pitch,
        AT_POSTERIOR: space.posterior,
        AT_MESSAGES: space.messages,
        AT_SPARE: space.spare,
        AT_V2C: space.v2c,
        SIZE: space.size,
    }

    def located(bits: np.ndarray) -> np.ndarray:
        return np.asarray(bits // graph.z * space.pitch + bits % graph.z)

    arrays = _check_arrays(graph, space) | _variable_arrays(graph, space)
    return assemble(graph, framing, located, numbers, arrays)


class Sizes(NamedTuple):
    """Holds what the callers of the kernel need to know of a table."""

    codewords: int  # in a row of LLRs
    outputs: int  # of such a row
    has_crc: bool
    fixed_point: bool
    workspace: int  # real numbers, or in fixed point 16-bit integers
    messages: int  # those that a codeword keeps between rounds

    @classmethod
    def of(cls, table: np.ndarray) -> Sizes:
        header = table[:HEADER].tolist()
        return cls(
            codewords=header[BLOCKS],
            outputs=header[BLOCKS] * header[OUTPUTS],
            has_crc=header[SYNDROMES] > 0,
            fixed_point=header[FIXED_POINT] > 0,
            workspace=header[SIZE],
            messages=header[AT_SPARE] - header[AT_MESSAGES],
        )
