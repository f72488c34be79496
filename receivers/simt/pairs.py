"""Complex numbers in a kernel. An index counts complex numbers, whose parts lie in turn."""

import math
from typing import NamedTuple

import triton
import triton.language as tl

from .tiles import sum_across, sum_down

TURN = tl.constexpr(2 * math.pi)


class Pair(NamedTuple):
    """Something of the real parts, and the same of the imaginary parts."""

    real: tl.tensor | tl.tuple
    imag: tl.tensor | tl.tuple


@triton.jit
def load(array: tl.tensor, index: tl.tensor, live: tl.tensor) -> Pair:
    """0 where not `live`."""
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
def minus(a: Pair, b: Pair) -> Pair:
    return Pair(a.real - b.real, a.imag - b.imag)


@triton.jit
def times(a: Pair, b: Pair) -> Pair:
    return Pair(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


@triton.jit
def scaled(z: Pair, factor: tl.tensor) -> Pair:
    return Pair(z.real * factor, z.imag * factor)


@triton.jit
def conj(z: Pair) -> Pair:
    return Pair(z.real, -z.imag)


@triton.jit
def squared(z: Pair) -> tl.tensor:
    return z.real * z.real + z.imag * z.imag


@triton.jit
def either(first: tl.tensor, a: Pair, b: Pair) -> Pair:
    return Pair(tl.where(first, a.real, b.real), tl.where(first, a.imag, b.imag))


@triton.jit
def add_down(z: Pair) -> Pair:
    return Pair(sum_down(z.real), sum_down(z.imag))


@triton.jit
def add_across(z: Pair) -> Pair:
    return Pair(sum_across(z.real), sum_across(z.imag))


@triton.jit
def turned(angle: tl.tensor) -> Pair:
    """exp(j angle). CUDA's own sine keeps a table in slow memory, for huge angles."""
    x = (angle - tl.floor(angle / TURN + 0.5) * TURN) / 4
    cos = 1 - x * x / 240
    sin = 1 - x * x / 272
    for n in tl.static_range(14, 0, -2):
        cos = 1 - x * x / (n * (n - 1)) * cos
        sin = 1 - x * x / (n * (n + 1)) * sin
    quarter = Pair(cos, x * sin)
    half = times(quarter, quarter)
    whole = times(half, half)
    return scaled(whole, 1.5 - squared(whole) / 2)  # back on the unit circle


@triton.jit
def angle_of(z: Pair) -> tl.tensor:
    """From the nearest axis, each step adds the sine of what is left."""
    size = tl.sqrt(squared(z))
    side = tl.where(z.imag < 0, -1, 1).to(size.dtype)
    quarters = tl.where(tl.abs(z.imag) > tl.abs(z.real), 1, tl.where(z.real < 0, 2, 0))
    angle = side * quarters * (TURN / 4)
    for _ in range(4):
        angle += tl.where(size > 0, times(z, turned(-angle)).imag / size, 0.0)
    return angle
