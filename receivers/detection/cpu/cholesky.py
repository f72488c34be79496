"""Finds the Cholesky factor of a tile and its inverse, two rows at a time, for an even size.

The factor's diagonal is stored as its reciprocal.
"""

from ...simd.inner import inline, jit
from ...simd.memory import at, pair
from ...simd.vector import Pointer, full, sqrt
from .linalg import add_products, dot, squared_norm


@inline
def _substitute_two(lower: Pointer, pitch: int, v: Pointer, start: int, stop: int) -> None:
    """Do what `linalg.substitute` does, for two rows of v that are `pitch` apart."""
    zero = full(v, 0.0)
    for j in range(start, stop, 2):
        # Rows j and j + 1 of the factor, times what is solved
        top = at(lower, j * pitch)
        sums = zero, zero, zero, zero, zero, zero, zero, zero
        for m in range(2 * start, 2 * j, 2):
            sums = add_products(sums, at(top, m), at(v, m), pitch)

        # Their block on the diagonal, whose lower corner is q, gives the entries a and b of a row.
        qr, qi = pair(top, pitch + 2 * j)
        first = top[2 * j]
        second = top[pitch + 2 * j + 2]
        for row in range(2):
            x = at(v, row * pitch + 2 * j)
            x[0] = ar = (x[0] - sums[2 * row]) * first
            x[1] = ai = (x[1] - sums[2 * row + 1]) * first
            x[2] = (x[2] - sums[2 * row + 4] - qr * ar - qi * ai) * second
            x[3] = (x[3] - sums[2 * row + 5] - qr * ai + qi * ar) * second


@jit
def factorise(a: Pointer, pitch: int, size: int) -> None:
    """Replace the lower triangle of a [size, size] by its factor."""
    for i in range(0, size, 2):
        top = at(a, i * pitch)
        bottom = at(top, pitch)
        _substitute_two(a, pitch, top, 0, i)

        # The block on the diagonal
        top[2 * i] = reciprocal = 1 / sqrt(top[2 * i] - squared_norm(top, 0, i))
        real, imag = dot(top, bottom, 0, i)
        bottom[2 * i] = real = (bottom[2 * i] - real) * reciprocal
        bottom[2 * i + 1] = imag = (bottom[2 * i + 1] - imag) * reciprocal
        pivot = bottom[2 * i + 2] - squared_norm(bottom, 0, i) - real * real - imag * imag
        bottom[2 * i + 2] = 1 / sqrt(pivot)


@jit
def invert(lower: Pointer, inverse: Pointer, pitch: int, size: int) -> None:
    """Make row k of `inverse` the conjugate of column k of the factor's inverse, from k on."""
    for k in range(0, size, 2):
        rows = at(inverse, k * pitch)
        for i in range(2 * k, 2 * size):
            rows[i] = rows[pitch + i] = full(rows, 0.0)
        rows[2 * k] = rows[pitch + 2 * k + 2] = full(rows, 1.0)
        _substitute_two(lower, pitch, rows, k, size)
