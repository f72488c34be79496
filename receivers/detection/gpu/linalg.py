"""Implements small operations on the `records`."""

import triton
import triton.language as tl

from ...simt.pairs import Pair


@triton.jit
def expm1(x: tl.tensor) -> tl.tensor:
    series = 1 + x / 8 * (1 + x / 9)
    for i in tl.static_range(7, 1, -1):
        series = 1 + x / i * series
    return tl.where(tl.abs(x) < 0.1, x * series, tl.exp(x) - 1)


@triton.jit
def clip(x: tl.tensor, limit: tl.tensor) -> tl.tensor:
    return tl.where(x > limit, limit, tl.where(x < -limit, -limit, x))


@triton.jit
def product(off: Pair, diagonal: tl.tensor, x: Pair) -> Pair:
    """Return A x, given the off-diagonal of A^T."""
    real = x.real[:, :, None]
    imag = x.imag[:, :, None]
    return Pair(
        diagonal * x.real + tl.sum(real * off.real - imag * off.imag, 1),
        diagonal * x.imag + tl.sum(real * off.imag + imag * off.real, 1),
    )


@triton.jit
def residual_of(off: Pair, diagonal: tl.tensor, z: Pair, x: Pair) -> Pair:
    """Return z - A x."""
    image = product(off, diagonal, x)
    return Pair(z.real - image.real, z.imag - image.imag)


@triton.jit
def spread(off: Pair, d: tl.tensor, variance: Pair) -> Pair:
    """Return `tensor.planes.spread` of d times the variance over the coupling."""
    real = variance.real[:, :, None]
    imag = variance.imag[:, :, None]
    same = off.real * off.real
    cross = off.imag * off.imag
    return Pair(
        tl.sum(real * same + imag * cross, 1) / d, tl.sum(real * cross + imag * same, 1) / d
    )


@triton.jit
def total(x: tl.tensor, live: tl.tensor) -> tl.tensor:
    """Sum [R, 1] over the streams that are no padding."""
    return tl.sum(tl.where(live, x, 0.0), 1, keep_dims=True)


@triton.jit
def how_many(flags: tl.tensor) -> tl.tensor:
    """Count the flags [R, 1] that are set."""
    return tl.sum(tl.sum(flags.to(tl.int32), 1), 0)


@triton.jit
def load_pair(first: tl.tensor, step: tl.int32, live: tl.tensor) -> Pair:
    return Pair(tl.load(first, live, 0.0), tl.load(first + step, live, 0.0))


@triton.jit
def store_pair(first: tl.tensor, step: tl.int32, pair: Pair, live: tl.tensor) -> None:
    tl.store(first, pair.real, live)
    tl.store(first + step, pair.imag, live)
