"""Eigenvectors of small Hermitian matrices, by Jacobi's rotations.

Torch's own `eigh` makes the host wait for the device, to learn whether it has converged.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from . import pairs
from .launching import kernel, launch, tile
from .pairs import Pair
from .tiles import across, any_of, barrier, down, items, sum_down

SWEEPS = tl.constexpr(20)  # at most; five to ten are usual
_SIDE = 16


class Rotation(NamedTuple):
    """A column becomes `cos` times the sum of itself and `tan` times its partner."""

    partner: tl.tensor
    cos: tl.tensor
    tan: Pair
    matters: tl.tensor  # whether the entry that it removes is more than rounding


@triton.jit
def _rotation(matrix: tl.tensor, i: tl.tensor, size: tl.int32, turn: tl.int32) -> Rotation:
    """Of the rows or columns i. As in a tournament, each meets every other once in a sweep."""
    last = (size - 1) | 1
    j = (2 * turn + last - i) % last
    j = tl.where(i == last, turn, tl.where(j == i, last, j))
    j = tl.where((i < size) & (j < size), j, i)
    live = j != i

    # Their 2 x 2 matrix, from the lower triangle
    own = tl.load(matrix + 2 * (i * size + i), live, 0.0)
    other = tl.load(matrix + 2 * (j * size + j), live, 0.0)
    off = pairs.load(matrix, tl.maximum(i, j) * size + tl.minimum(i, j), live)
    off = pairs.either(i < j, off, pairs.conj(off))

    # Its eigenvector that is nearest to the column itself
    half = (own - other) / 2
    span = tl.abs(half) + tl.sqrt(half * half + pairs.squared(off))
    sign = tl.where((half > 0) | ((half == 0) & (i < j)), 1.0, -1.0)
    tan = pairs.scaled(off, tl.where(span > 1e-18, sign / span, 0.0))
    least = (1e-4 if own.dtype == tl.float32 else 1e-8) * (tl.abs(own) + tl.abs(other)) + 1e-18
    return Rotation(j, 1 / tl.sqrt(1 + pairs.squared(tan)), tan, pairs.squared(off) > least * least)


@triton.jit
def _times(
    matrix: tl.tensor, row: tl.tensor, column: tl.tensor, right: Rotation, live: tl.tensor
) -> Pair:
    """Entries of the matrix times the rotations, for the rows that start at `row`."""
    partner = pairs.times(pairs.load(matrix, row + right.partner, live), right.tan)
    return pairs.scaled(pairs.plus(pairs.load(matrix, row + column, live), partner), right.cos)


@triton.jit
def _rotate(
    old: tl.tensor, new: tl.tensor, size: tl.int32, turn: tl.int32, SIDE: tl.constexpr
) -> tl.tensor:
    """From one matrix and its eigenvectors so far to the next. Return whether that mattered."""
    mattered = size < 0
    for left in range(0, size, SIDE):
        column = left + across(SIDE)
        right = _rotation(old, column, size, turn)
        mattered |= any_of(right.matters)
        for top in range(0, size, SIDE):
            row = top + down(SIDE)
            live = (row < size) & (column < size)
            own = _rotation(old, row, size, turn)
            partners = _times(old, own.partner * size, column, right, live)
            entry = _times(old, row * size, column, right, live)
            entry = pairs.plus(entry, pairs.times(pairs.conj(own.tan), partners))
            removed = (own.partner == column) & (row != column)
            entry = pairs.scaled(entry, tl.where(removed, 0.0, own.cos))
            pairs.store(new, row * size + column, entry, live)

            vectors = (size + row) * size
            pairs.store(new, vectors + column, _times(old, vectors, column, right, live), live)
    barrier()
    return mattered


@triton.jit
def _start(matrix: tl.tensor, work: tl.tensor, size: tl.int32, SIDE: tl.constexpr) -> None:
    for left in range(0, size, SIDE):
        for top in range(0, size, SIDE):
            row = top + down(SIDE)
            column = left + across(SIDE)
            live = (row < size) & (column < size)
            entry = pairs.load(matrix, row * size + column, live)
            pairs.store(work, row * size + column, entry, live)
            one = tl.where(row == column, 1.0, 0.0).to(entry.real.dtype)
            pairs.store(work, (size + row) * size + column, Pair(one, 0 * one), live)
    barrier()


@triton.jit
def _sorted(
    work: tl.tensor, values: tl.tensor, vectors: tl.tensor, size: tl.int32, SIDE: tl.constexpr
) -> None:
    for left in range(0, size, SIDE):
        column = left + across(SIDE)
        value = tl.load(work + 2 * column * (size + 1), column < size, 0.0)
        value = tl.where(value == value, value, 0.0)
        rank = tl.zeros(value.shape, tl.int32)
        for top in range(0, size, SIDE):
            row = top + down(SIDE)
            other = tl.load(work + 2 * row * (size + 1), row < size, 0.0)
            other = tl.where(other == other, other, 0.0)
            before = (other > value) | ((other == value) & (row < column))
            rank += sum_down((before & (row < size)).to(tl.int32))
        tl.store(values + rank, value, column < size)
        for top in range(0, size, SIDE):
            row = top + down(SIDE)
            live = (row < size) & (column < size)
            entry = pairs.load(work, (size + row) * size + column, live)
            pairs.store(vectors, row * size + rank, entry, live)


@kernel
def diagonalise(
    count: tl.int32,
    matrices: tl.tensor,
    work: tl.tensor,
    values: tl.tensor,
    vectors: tl.tensor,
    size: tl.int32,
    R: tl.constexpr,
    SIDE: tl.constexpr,
) -> None:
    """`work` has two places for each matrix and its eigenvectors, which are written by turns."""
    item = items(count, R)
    apart = 4 * size * size
    work += item * 2 * apart
    _start(matrices + item * 2 * size * size, work, size, SIDE)

    turns = (size - 1) | 1
    done = 0 * size
    going = size > 1
    while going & (done < turns * SWEEPS):
        going = size < 0
        for turn in range(turns):
            side = done % 2
            going |= _rotate(work + side * apart, work + (1 - side) * apart, size, turn, SIDE)
            done += 1
    own = vectors + item * 2 * size * size
    _sorted(work + done % 2 * apart, values + item * size, own, size, SIDE)


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Falling eigenvalues [..., n] and their vectors as columns, of complex [..., n, n]."""
    *batch, size = matrices.shape[:-1]
    matrices = matrices.contiguous()
    work = matrices.new_empty(*batch, 2, 2 * size, size)
    values = matrices.real.new_empty(*batch, size)
    vectors = matrices.new_empty(matrices.shape)
    side = tile(_SIDE, size)
    count = values.numel() // size
    launch(diagonalise, count, side * side, matrices, work, values, vectors, size, SIDE=side)
    return values, vectors
