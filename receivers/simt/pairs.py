"""Implements complex numbers in a kernel.

An index counts complex numbers, whose parts lie in turn.
"""

from typing import NamedTuple

import triton
import triton.language as tl


class Pair(NamedTuple):
    """Holds a value for the real parts, and its like for the imaginary parts."""

    real: tl.tensor | tl.tuple
    imag: tl.tensor | tl.tuple


@triton.jit
def load(array: tl.tensor, index: tl.tensor, live: tl.tensor) -> Pair:
    """Load them, with 0 where not `live`."""
    first = array + 2 * index
    return Pair(tl.load(first, live, 0.0), tl.load(first + 1, live, 0.0))


@triton.jit
def store(array: tl.tensor, index: tl.tensor, z: Pair, live: tl.tensor) -> None:
    first = array + 2 * index
    tl.store(first, z.real, live)
    tl.store(first + 1, z.imag, live)


@triton.jit
def plus(a: Pair, b: Pair) -> Pair:
    return Pair(a.real + b.real, a.imag + b.imag)


@triton.jit
def times(a: Pair, b: Pair) -> Pair:
    return Pair(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


@triton.jit
def scaled(z: Pair, factor: tl.tensor) -> Pair:
    return Pair(z.real * factor, z.imag * factor)


@triton.jit
def either(first: tl.tensor, a: Pair, b: Pair) -> Pair:
    return Pair(tl.where(first, a.real, b.real), tl.where(first, a.imag, b.imag))
