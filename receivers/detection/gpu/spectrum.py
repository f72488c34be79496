"""Finds each stream's precision from matrix powers held on chip; see `tensor.spectrum`."""

import triton
import triton.language as tl

from ... import constants
from ...simt.elementary import maximum, minimum
from ...simt.pairs import Pair, either
from .linalg import expm1, how_many, product, spread, total
from .records import Spectrum, System

DECAYED = tl.constexpr(constants.DECAYED)
TAIL = tl.constexpr(constants.TAIL)
SHADOWED = tl.constexpr(constants.SHADOWED)
HIDDEN = tl.constexpr(constants.HIDDEN)
SETTLED = tl.constexpr(constants.SETTLED)


@triton.jit
def _square(m: Pair) -> Pair:
    """Return the square of a Hermitian matrix, never in TF32."""
    if m.real.shape[2] < 16:  # the Triton that Torch brings has no shorter `tl.dot`
        left = Pair(m.real[:, :, :, None], m.imag[:, :, :, None])
        right = Pair(m.real[:, None, :, :], m.imag[:, None, :, :])
        real = tl.sum(left.real * right.real - left.imag * right.imag, 2)
        imag = tl.sum(left.real * right.imag + left.imag * right.real, 2)
    else:
        both = tl.dot(m.real, m.imag, input_precision="ieee", out_dtype=m.real.dtype)
        first = tl.dot(m.real, m.real, input_precision="ieee", out_dtype=m.real.dtype)
        second = tl.dot(m.imag, m.imag, input_precision="ieee", out_dtype=m.real.dtype)
        real = first - second
        imag = both - tl.trans(both, 0, 2, 1)
    return Pair(real, imag)


@triton.jit
def _real_product(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    if a.shape[2] < 16:  # as in `_square`
        return tl.sum(a[:, :, :, None] * b[:, None, :, :], 2)
    else:
        return tl.dot(a, b, input_precision="ieee", out_dtype=a.dtype)


@triton.jit
def _product_plus(a: Pair, b: Pair, c: Pair) -> Pair:
    """Return a b + c, for complex matrices."""
    real = c.real + _real_product(a.real, b.real) - _real_product(a.imag, b.imag)
    imag = c.imag + _real_product(a.real, b.imag) + _real_product(a.imag, b.real)
    return Pair(real, imag)


@triton.jit
def _first_power(off: Pair, root: tl.tensor, eye: tl.tensor, live: tl.tensor) -> tl.tuple:
    """Return L = 1 + trace(C^4)^(1/4), and B. `root` scales Q to a unit diagonal."""
    scale = root[:, :, None] * root[:, None, :]
    c = Pair(off.real * scale, off.imag * scale)
    c2 = _square(c)
    fourth = tl.sum(tl.sum(c2.real * c2.real + c2.imag * c2.imag, 1), 1, keep_dims=True)
    bound = 1 + tl.sqrt(tl.sqrt(fourth + 1e-6))
    step = 1 / bound[:, :, None]
    return bound, Pair(tl.where(eye & live[:, :, None], 1 - step, -c.real * step), -c.imag * step)


@triton.jit
def _exact_precision(
    system: System, eye: tl.tensor, live: tl.tensor, terms: tl.tensor
) -> tl.tensor:
    """Return P [R, K]; see `tensor.spectrum._with_exact_weak_streams`.

    `terms` [R, 1] is the exponent of each RE's last power.
    """
    # The rows of u [R, K, K] are (A + W)^-1 e_k, each up to a factor.
    root = 1 / tl.sqrt(system.d + system.prior_precision)
    _, power = _first_power(system.off, root, eye, live)
    zero = tl.zeros_like(power.real)
    summed = Pair(tl.where(eye, 1.0, zero), zero)
    n = tl.zeros_like(terms) + 1
    while how_many(n < terms) > 0:
        going = (n < terms)[:, :, None]
        summed = either(going, _product_plus(summed, power, summed), summed)
        power = either(going, _square(power), power)
        n = 2 * n
    u = summed
    for _ in range(TAIL):
        u = _product_plus(u, power, summed)
    u = Pair(u.real * root[:, None, :], u.imag * root[:, None, :])

    # P = (u' A u + the others' W_j |u_j|^2) / |u_k|^2
    ridge = (tl.zeros_like(root) + system.prior_precision)[:, None, :]
    diagonal = system.energy[:, None, :] + tl.where(eye, 0.0, ridge)
    image = _product_plus(u, system.off, Pair(u.real * diagonal, u.imag * diagonal))
    own = tl.sum(tl.where(eye, u.real, 0.0), 2)
    return tl.sum(u.real * image.real + u.imag * image.imag, 2) / (own * own)


@triton.jit
def _precision(
    system: System,
    variance: tl.tensor,
    eye: tl.tensor,
    live: tl.tensor,
    terms: tl.tensor,
    EXACT: tl.constexpr,
) -> tl.tuple:
    """Return LMMSE's precision, given its posterior variance, and the gain that reproduces it."""
    d = system.d
    prior = tl.zeros_like(d) + 1 / system.prior_precision
    matched = d / (1 + spread(system.off, d, Pair(prior, prior)).real)
    precision = minimum(maximum(1 / variance - system.prior_precision, matched), d)
    if EXACT:
        weak = live & (precision < system.prior_precision) & (precision < d * SHADOWED)
        if how_many(weak) > 0:
            exact = _exact_precision(system, eye, live, terms)
            precision = tl.where(weak, minimum(maximum(exact, matched), d), precision)
    posterior = 1 / (precision + system.prior_precision)
    rise = spread(system.off, d, Pair(posterior, posterior)).real
    return precision, (d / precision - 1) / (rise + 1e-12)


@triton.jit
def analyse(
    system: System,
    residual: Pair,
    eye: tl.tensor,
    live: tl.tensor,
    horizon: tl.tensor,
    tol: tl.tensor,
    SERIES: tl.constexpr,
    EXACT: tl.constexpr,
) -> Spectrum:
    """Find the spectra, given the residual of the prior's mean.

    `live` is false for padding streams.

    With EXACT, weak streams get their precision from `_exact_precision`.
    """
    d = system.d
    prior_precision = system.prior_precision
    root = 1 / tl.sqrt(d + prior_precision)
    bound, power = _first_power(system.off, root, eye, live)

    # The fields of `tensor.spectrum._Series`
    zero = tl.zeros_like(d)
    vector = Pair(residual.real * root / bound, residual.imag * root / bound)
    n = tl.zeros_like(horizon) + 1
    moment = zero + tl.log(1 - 1 / bound)
    partial = zero + 1
    summed = zero + 1
    mass = zero
    rate = zero
    settled = bound < 0
    terms = tl.zeros_like(bound) + 1  # the exponent of each RE's power

    last = horizon / 2 if SERIES else horizon
    going = n < last
    while going:
        # An exponential through the diagonals of B^n and B^2n fills the gap, and the tail.
        norms = tl.sum(power.real * power.real + power.imag * power.imag, 1)
        following = tl.log(norms + 1e-30)
        slope = minimum((following - moment) / n, -1 / (horizon * 10000))
        first = tl.exp(moment) / expm1(slope)
        estimate = partial + first * expm1(slope * (horizon - n))

        # Whether each RE may end here
        if SERIES:
            rest = total(norms, live)
            left = rest * total(d + prior_precision, live) * bound / n
            for _ in tl.static_range(TAIL):
                left = left * rest
            steady = (rest < DECAYED) & (left < tol)
        else:
            safe = norms * (d + prior_precision) * bound < estimate * HIDDEN
            moving = live & ~(safe & (tl.abs(estimate - summed) < summed * SETTLED))
            steady = tl.max(moving.to(tl.int32), 1, keep_dims=True) == 0
        mass = tl.where(settled, mass, tl.exp(minimum(2 * moment - following, 0.0)))
        summed = tl.where(settled, summed, estimate)
        rate = tl.where(settled, rate, slope)
        if n > 3:
            settled = settled | steady

        # On to the next power
        moment = following
        partial = partial + first * expm1(slope * n)
        n = 2 * n
        going = (n < last) & (how_many(~settled) > 0)
        if going:
            if SERIES:
                image = product(power, zero, vector)
                longer = Pair(vector.real + image.real, vector.imag + image.imag)
                vector = either(settled, vector, longer)
            power = either(settled[:, :, None], power, _square(power))
            terms = tl.where(settled, terms, 2 * terms)

    # The LMMSE estimate, after TAIL more products. It leaves no slow mode unmoved.
    variance = summed / ((d + prior_precision) * bound)
    start = Pair(zero, zero)
    if SERIES:
        variance = variance + mass * tl.exp(2 * horizon * rate) / prior_precision
        mass = zero
        x = vector
        for _ in tl.static_range(TAIL):
            image = product(power, zero, x)
            x = Pair(vector.real + image.real, vector.imag + image.imag)
        start = Pair(x.real * root + system.prior_mean.real, x.imag * root + system.prior_mean.imag)
    precision, gain = _precision(system, variance, eye, live, terms, EXACT)
    return Spectrum(bound, precision, gain, mass, rate, start)
