"""A code, its rate matching and its CRC as one table of int32, which is all that the kernel reads.

A workspace holds lines: Z likelihood ratios, then the first vector's worth again, so that a cyclic
shift is an unaligned load. Each column of the base graph has a line for its channel values and one
for its posteriors, and each edge one for its messages. All offsets count real numbers.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..simd.vector import BYTES

GROUP = 5  # messages, each within 2^-25 and 2^25, whose product single precision can hold

# The table starts with these sizes,
Z, PITCH, ROWS, COLUMNS, K, K_LDPC, BLOCKS, LENGTH, OUTPUTS, USERS = range(10)
# these places in a workspace, whose channel values are at 0,
AT_POSTERIOR, AT_MESSAGES, AT_SPARE, AT_ASKED, SIZE = range(10, 15)
# and the places of its own arrays.
ROW_STARTS, COLUMN_STARTS, READS, LAYERED_READS, LAYERED_WRITES, GATHERS = range(15, 21)
BOUNDS, PLACES, PICKS, SIGNS, SYNDROMES, HEADER = range(21, 27)


class Framing(NamedTuple):
    """How a row of LLRs splits into codewords, and what is returned of each."""

    lengths: Sequence[int]  # LLRs of each codeword of a row
    places: np.ndarray  # [sum(lengths)], each LLR's index in its codeword before interleaving
    outputs: int | None  # leading information bits to return; None for the bits that were sent
    signs: np.ndarray | None = None  # [users, sum(lengths)] of +-1; rows take the users in turn
    syndromes: np.ndarray | None = None  # [codewords * outputs], what each bit adds to the CRC


def crc_syndromes(polynomial: Sequence[int], count: int) -> np.ndarray:
    """[count] remainders. The XOR of those at the ones of a word is 0 if its CRC holds."""
    divisor = int("".join(str(int(bit)) for bit in polynomial), 2)
    top, remainder, words = 1 << (len(polynomial) - 1), 1, []
    for _ in range(count):
        words.append(remainder)
        remainder <<= 1
        remainder ^= divisor if remainder & top else 0
    return np.array(words[::-1])


def _walk(starts: np.ndarray, lines: np.ndarray, shifts: np.ndarray, z: int, lanes: int) -> Any:
    """Where to load from, in the order of the work: by node, then chunk, then edge."""
    offsets = lines + (shifts + np.arange(0, z, lanes)[:, None]) % z
    return np.concatenate([part.ravel() for part in np.split(offsets, starts[1:-1], axis=1)])


def tabulate(encoder: Any, framing: Framing, itemsize: int) -> np.ndarray:
    """The table for one of Sionna's `LDPC5GEncoder`s, for real numbers of `itemsize` bytes."""
    z, k, k_ldpc, lanes = int(encoder.z), int(encoder.k), int(encoder.k_ldpc), BYTES // itemsize
    bits = framing.places + 2 * z  # the first two columns are never sent, nor are the fillers
    bits = np.where(bits < k, bits, bits + k_ldpc - k)
    # A check whose own parity bit was not sent says nothing, so those rows are left out.
    rows = max(int(bits.max() - k_ldpc) // z + 1, 4)
    columns, chunks = k_ldpc // z + rows, -(-z // lanes)
    pitch = ((chunks + 1) | 1) * lanes  # odd, to spread the lines over the cache's sets

    first_checks = encoder.pcm[: rows * z : z].tocoo()
    order = np.lexsort((first_checks.col, first_checks.row))
    row, (column, shift) = first_checks.row[order], np.divmod(first_checks.col[order], z)
    by_column = np.argsort(column, kind="stable")
    row_starts = np.searchsorted(row, np.arange(rows + 1))
    column_starts = np.searchsorted(column[by_column], np.arange(columns + 1))

    posterior, messages = columns * pitch, 2 * columns * pitch
    ones = messages + len(row) * pitch  # a line that pads the columns to whole groups
    spare = ones + pitch
    # A layer leaves a posterior in its own rotation, in the column's two spare lines by turns.
    turn, before = np.empty_like(row), np.empty_like(row)
    turn[by_column] = np.arange(len(row)) - column_starts[column[by_column]]
    before[by_column] = np.roll(by_column, 1)
    own, writes = posterior + column * pitch, spare + (2 * column + turn % 2) * pitch
    latest = np.where(turn, writes[before], own), shift - np.where(turn, shift[before], 0)

    degrees = np.diff(column_starts)
    padded = np.cumsum([0, *np.where(degrees > 1, -(-degrees // GROUP) * GROUP, 1)])
    lines, back = np.full(padded[-1], ones), np.zeros(padded[-1], int)
    lines[padded[column] + turn] = messages + np.arange(len(row)) * pitch
    back[padded[column] + turn] = -shift

    def located(index: np.ndarray) -> np.ndarray:
        return np.asarray(index // z * pitch + index % z)

    picks = located(bits if framing.outputs is None else np.arange(framing.outputs))
    users = 1 if framing.signs is None else len(framing.signs)
    arrays = {
        ROW_STARTS: row_starts,
        COLUMN_STARTS: padded,
        READS: _walk(row_starts, own, shift, z, lanes),
        LAYERED_READS: _walk(row_starts, *latest, z, lanes),
        LAYERED_WRITES: writes,
        GATHERS: _walk(padded, lines, back, z, lanes),
        BOUNDS: np.cumsum([0, *framing.lengths]),
        PLACES: located(bits),
        PICKS: posterior + picks,
        SIGNS: framing.signs,
        SYNDROMES: framing.syndromes,
    }
    header = np.zeros(HEADER, np.int64)
    header[:BLOCKS] = z, pitch, rows, columns, k, k_ldpc
    header[BLOCKS:AT_POSTERIOR] = len(framing.lengths), len(bits), len(picks), users
    asked = spare + 2 * columns * pitch  # a vector for each edge of a row
    size = asked + np.diff(row_starts).max() * lanes
    header[AT_POSTERIOR:ROW_STARTS] = posterior, messages, spare, asked, size
    parts = [header]
    for field, values in arrays.items():
        if values is not None:  # an absent one keeps the place 0
            header[field] = sum(map(len, parts))
            parts.append(np.ravel(values))
    return np.concatenate(parts).astype(np.int32)
