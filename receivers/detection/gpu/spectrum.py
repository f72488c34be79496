"""Each stream's precision from matrix powers held on chip; see `tensor.spectrum`."""

import triton
import triton.language as tl

from ... import constants
from .soft import expm1, how_many, product, spread, total

DECAYED = tl.constexpr(constants.DECAYED)
TAIL = tl.constexpr(constants.TAIL)
HIDDEN = tl.constexpr(constants.HIDDEN)
SETTLED = tl.constexpr(constants.SETTLED)


@triton.jit
def _square(real: tl.tensor, imag: tl.tensor) -> tl.tuple:
    """The square of a Hermitian matrix, never in TF32."""
    if real.shape[2] < 16:  # the Triton that Torch brings has no shorter `tl.dot`
        ar, ai = real[:, :, :, None], imag[:, :, :, None]
        br, bi = real[:, None, :, :], imag[:, None, :, :]
        square = tl.sum(ar * br - ai * bi, 2), tl.sum(ar * bi + ai * br, 2)
    else:
        both = tl.dot(real, imag, input_precision="ieee", out_dtype=real.dtype)
        first = tl.dot(real, real, input_precision="ieee", out_dtype=real.dtype)
        second = tl.dot(imag, imag, input_precision="ieee", out_dtype=real.dtype)
        square = first - second, both - tl.trans(both, 0, 2, 1)
    return square


@triton.jit
def analyse(
    m: tl.tuple,
    d: tl.tensor,
    z: tl.tuple,
    trust: tl.tensor,
    eye: tl.tensor,
    live: tl.tensor,
    horizon: tl.tensor,
    tol: tl.tensor,
    SERIES: tl.constexpr,
) -> tl.tuple:
    """`Spectrum`'s bound, precision, gain, mass and rate; and its start for a centre of 0.

    `live` is false for padding streams.
    """
    root = 1 / tl.sqrt(d + trust)
    scale = root[:, :, None] * root[:, None, :]
    real, imag = m[0] * scale, m[1] * scale
    c2 = _square(real, imag)
    fourth = tl.sum(tl.sum(c2[0] * c2[0] + c2[1] * c2[1], 1), 1, keep_dims=True)
    bound = 1 + tl.sqrt(tl.sqrt(fourth + 1e-6))
    step = 1 / bound[:, :, None]
    real, imag = tl.where(eye & live[:, :, None], 1 - step, -real * step), -imag * step

    mass, rate = tl.zeros_like(d), tl.zeros_like(d)
    moment, partial, summed = mass + tl.log(1 - 1 / bound), mass + 1, mass + 1
    vr, vi, zero = z[0] * root / bound, z[1] * root / bound, tl.zeros_like(d)
    n, settled = tl.zeros_like(horizon) + 1, bound < 0
    last = horizon / 2 if SERIES else horizon
    going = n < last
    while going:
        norms = tl.sum(real * real + imag * imag, 1)
        following = tl.log(norms + 1e-30)
        slope = tl.minimum((following - moment) / n, -1 / (horizon * 10000))
        first = tl.exp(moment) / expm1(slope)
        estimate = partial + first * expm1(slope * (horizon - n))
        if SERIES:
            rest = total(norms, live)
            left = rest * total(d + trust, live) * bound / n
            for _ in tl.static_range(TAIL):
                left = left * rest
            steady = (rest < DECAYED) & (left < tol)
        else:
            safe = norms * (d + trust) * bound < estimate * HIDDEN
            moving = live & ~(safe & (tl.abs(estimate - summed) < summed * SETTLED))
            steady = tl.max(moving.to(tl.int32), 1, keep_dims=True) == 0
        mass = tl.where(settled, mass, tl.exp(tl.minimum(2 * moment - following, 0.0)))
        summed, rate = tl.where(settled, summed, estimate), tl.where(settled, rate, slope)
        if n > 3:
            settled = settled | steady
        moment, partial, n = following, partial + first * expm1(slope * n), 2 * n
        going = (n < last) & (how_many(~settled) > 0)
        if going:
            if SERIES:
                image = product((real, imag), zero, vr, vi)
                vr, vi = tl.where(settled, vr, vr + image[0]), tl.where(settled, vi, vi + image[1])
            square, kept = _square(real, imag), settled[:, :, None]
            real, imag = tl.where(kept, real, square[0]), tl.where(kept, imag, square[1])

    variance, xr, xi = summed / ((d + trust) * bound), zero, zero
    if SERIES:
        variance, xr, xi = variance + mass * tl.exp(2 * horizon * rate) / trust, vr, vi
        for _ in tl.static_range(TAIL):
            image = product((real, imag), zero, xr, xi)
            xr, xi = vr + image[0], vi + image[1]
    doubt = zero + 1 / trust
    lowest = d / (1 + spread(m, d, doubt, doubt)[0])
    base = tl.minimum(tl.maximum(1 / variance - trust, lowest), d)
    gain = (d / base - 1) / (spread(m, d, 1 / (base + trust), 1 / (base + trust))[0] + 1e-12)
    # A series start leaves no slow mode unmoved.
    return (bound, base, gain, zero if SERIES else mass, rate), (xr * root, xi * root)
