"""Defines the three axes of every value in a kernel: R items, rows and columns.

A program owns its items, such as codewords, and writes nothing that belongs to another. Within a
program, a barrier stands between a write and any other access to the same place. So there are no
races, in whatever order the programs and their threads run.
"""

import triton
import triton.language as tl


@triton.jit
def items(count: tl.int32, R: tl.constexpr) -> tl.tensor:
    """Return this program's items [R, 1, 1].

    R is 1 on a GPU; in the interpreter, spares repeat the last.
    """
    index = tl.program_id(0).to(tl.int64) * R + tl.arange(0, R)[:, None, None]
    return tl.minimum(index, count - 1)


@triton.jit
def down(N: tl.constexpr) -> tl.tensor:
    """Return the rows' numbers, as [1, N, 1]."""
    return tl.arange(0, N)[None, :, None]


@triton.jit
def across(N: tl.constexpr) -> tl.tensor:
    """Return the columns' numbers, as [1, 1, N]."""
    return tl.arange(0, N)[None, None, :]


@triton.jit
def sum_down(x: tl.tensor) -> tl.tensor:
    return tl.sum(x, 1, keep_dims=True)


@triton.jit
def sum_across(x: tl.tensor) -> tl.tensor:
    return tl.sum(x, 2, keep_dims=True)


@triton.jit
def largest(x: tl.tensor) -> tl.tensor:
    """Return the largest value of all axes, as a scalar."""
    return tl.max(tl.max(tl.max(x, 2), 1), 0)


@triton.jit
def any_of(flags: tl.tensor) -> tl.tensor:
    return largest(flags.to(tl.int32)) > 0


@triton.jit
def barrier() -> None:
    """The program's threads wait for each other, and then see all that they have written."""
    tl.debug_barrier()


@triton.jit
def zeros(like: tl.tensor, R: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr) -> tl.tensor:
    """Return zeros of the type of the array `like`."""
    return tl.zeros([R, ROWS, COLUMNS], like.dtype.element_ty)
