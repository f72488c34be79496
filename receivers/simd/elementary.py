"""Implements elementary functions of vectors, by series, to the precision of their dtype."""

import math
from decimal import Decimal

from .inner import inline
from .target import BYTES
from .vector import Mask, Vec, exponent, full, lanes, maximum, minimum, power_of_two, rint

_LN2 = math.log(2)
_LN2_HIGH = 355 / 512  # few bits, so that its multiples are exact
_LN2_LOW = float(Decimal(2).ln() - Decimal(_LN2_HIGH))


@inline
def is_single(x: Vec) -> bool:
    return lanes(x) * 4 == BYTES


@inline
def is_finite(x: Vec) -> Mask:
    return abs(x) < math.inf


@inline
def clip(x: Vec, low: Vec, high: Vec) -> Vec:
    return minimum(maximum(x, low), high)


@inline
def _reduced(x: Vec) -> tuple[Vec, Vec]:
    """Return (s, e) with exp(x) = s (1 + e), for x <= 80."""
    # x = n ln 2 + r, with a whole n and a small r
    x = maximum(x, -80.0)
    n = rint(x * (1 / _LN2))
    r = x - n * _LN2_HIGH - n * _LN2_LOW

    # Taylor's series of exp(r) - 1, by Horner's rule
    terms = 7 if is_single(x) else 13
    series = full(x, 1.0)
    factor = 1.0
    for i in range(terms, 1, -1):
        factor *= i
        series = series * r + factor
    return power_of_two(n), series * r * (1 / factor)


@inline
def exp(x: Vec) -> Vec:
    scale, excess = _reduced(x)
    return scale * excess + scale


@inline
def expm1(x: Vec) -> Vec:
    scale, excess = _reduced(x)
    return scale * excess + (scale - 1)


@inline
def log(x: Vec) -> Vec:
    """Return the logarithm of normal x > 0."""
    # x = 2^n m, with m within a factor sqrt(2) of 1
    n = exponent(x * math.sqrt(2))
    mantissa = x * power_of_two(-n)

    # log m = 2 atanh(s), by its series
    s = (mantissa - 1) / (mantissa + 1)
    series = full(x, 0.0)
    for i in range(9 if is_single(x) else 21, 0, -2):
        series = series * (s * s) + 2 / i
    return n * _LN2 + s * series
