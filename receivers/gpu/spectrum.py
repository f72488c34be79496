"""Each stream's precision from matrix powers held on chip; see `tensor.spectrum`."""

import triton
import triton.language as tl

from .. import constants
from .soft import expm1, spread

HIDDEN = tl.constexpr(constants.HIDDEN)
SETTLED = tl.constexpr(constants.SETTLED)


@triton.jit
def _square(real: tl.tensor, imag: tl.tensor) -> tl.tuple:
    """The square of a Hermitian matrix, never in TF32."""
    both = tl.dot(real, imag, input_precision="ieee", out_dtype=real.dtype)
    first = tl.dot(real, real, input_precision="ieee", out_dtype=real.dtype)
    second = tl.dot(imag, imag, input_precision="ieee", out_dtype=real.dtype)
    return first - second, both - tl.trans(both, 0, 2, 1)


@triton.jit
def analyse(
    m: tl.tuple, d: tl.tensor, eye: tl.tensor, live: tl.tensor, horizon: tl.tensor
) -> tl.tuple:
    """The fields of `Spectrum` but the coupling. `live` is false for padding streams."""
    root = 1 / tl.sqrt(d + 2)
    scale = root[:, :, None] * root[:, None, :]
    real, imag = m[0] * scale, m[1] * scale
    c2 = _square(real, imag)
    fourth = tl.sum(tl.sum(c2[0] * c2[0] + c2[1] * c2[1], 1), 1, keep_dims=True)
    bound = 1 + tl.sqrt(tl.sqrt(fourth + 1e-6))
    step = 1 / bound[:, :, None]
    real, imag = tl.where(eye, 1 - step, -real * step), -imag * step

    mass, rate = tl.zeros_like(d), tl.zeros_like(d)
    moment, partial, total = mass + tl.log(1 - 1 / bound), mass + 1, mass + 1
    n, settled = tl.zeros_like(horizon) + 1, bound < 0
    going = n < horizon
    while going:
        following = tl.log(tl.sum(real * real + imag * imag, 1) + 1e-30)
        slope = tl.minimum((following - moment) / n, -1e-9)
        first = tl.exp(moment) / expm1(slope)
        estimate = partial + first * expm1(slope * (horizon - n))
        safe = tl.exp(following) * (d + 2) * bound < estimate * HIDDEN
        moving = live & ~(safe & (tl.abs(estimate - total) < total * SETTLED))
        mass = tl.where(settled, mass, tl.exp(tl.minimum(2 * moment - following, 0.0)))
        total, rate = tl.where(settled, total, estimate), tl.where(settled, rate, slope)
        if n > 3:
            settled = settled | (tl.max(moving.to(tl.int32), 1, keep_dims=True) == 0)
        moment, partial, n = following, partial + first * expm1(slope * n), 2 * n
        going = (n < horizon) & (tl.min(settled.to(tl.int32)) == 0)
        if going:
            real, imag = _square(real, imag)

    half = tl.zeros_like(d) + 0.5
    lowest = d / (1 + spread(m, d, half, half)[0])
    base = tl.minimum(tl.maximum((d + 2) * bound / total - 2, lowest), d)
    gain = (d / base - 1) / (spread(m, d, 1 / (base + 2), 1 / (base + 2))[0] + 1e-12)
    return bound, base, gain, mass, rate
