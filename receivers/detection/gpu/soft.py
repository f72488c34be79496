"""Soft output on chip; see `tensor.soft`.

A program holds R REs: vectors are [R, K], matrices [R, K, K], and a complex value is a pair.
`m` is (real, imaginary) of the off-diagonal of A^T. A `part` holds the fields of `alphabet.Part`,
an `alphabet` the real and the imaginary `part`, and a `belief` the fields of `tensor.soft.Belief`.
A `prior` is the real and imaginary centre, and the trust, of `tensor.frontend.System`.
"""

import math

import triton
import triton.language as tl

from ... import constants
from . import tables as at

BETA = tl.constexpr(constants.BETA)
LOG_BETA = tl.constexpr(math.log(constants.BETA))
DAMPING = tl.constexpr(constants.DAMPING)
MARGIN = tl.constexpr(constants.MARGIN)
MIN_VARIANCE = tl.constexpr(constants.MIN_VARIANCE)
MIN_WEIGHT = tl.constexpr(constants.MIN_WEIGHT)
OTHERS_LEFT = tl.constexpr(constants.OTHERS_LEFT)
OVERSHOOT = tl.constexpr(constants.OVERSHOOT)
OWN_LEFT = tl.constexpr(constants.OWN_LEFT)
SURE = tl.constexpr(constants.SURE)
SURE_DAMPING = tl.constexpr(constants.SURE_DAMPING)
UNRESOLVED = tl.constexpr(constants.UNRESOLVED)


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
def product(m: tl.tuple, d: tl.tensor, xr: tl.tensor, xi: tl.tensor) -> tl.tuple:
    """A x."""
    a, b = xr[:, :, None], xi[:, :, None]
    return d * xr + tl.sum(a * m[0] - b * m[1], 1), d * xi + tl.sum(a * m[1] + b * m[0], 1)


@triton.jit
def spread(m: tl.tuple, d: tl.tensor, vr: tl.tensor, vi: tl.tensor) -> tl.tuple:
    """`planes.spread` of d times v over the coupling."""
    a, b, same, cross = vr[:, :, None], vi[:, :, None], m[0] * m[0], m[1] * m[1]
    return tl.sum(a * same + b * cross, 1) / d, tl.sum(a * cross + b * same, 1) / d


@triton.jit
def distance(belief: tl.tuple, x: tl.tensor, residual: tl.tensor, limit: tl.tensor) -> tl.tensor:
    weight, shift, precision = belief
    step = clip(x + (residual + shift - weight * x) / (precision + weight), limit) - x
    return precision * step * step


@triton.jit
def posterior(r: tl.tensor, precision: tl.tensor, part: tl.tuple, SIDE: tl.constexpr) -> tl.tuple:
    side, spacing, _ = part
    middle = (side - 1) / 2
    nearest = tl.minimum(tl.maximum(tl.floor(r / spacing + (middle + 0.5)), 0.0), side - 1)
    level = (nearest - middle) * spacing
    mass, first, second = tl.zeros_like(r), tl.zeros_like(r), tl.zeros_like(r)
    for i in range(SIDE):
        away = (i - nearest) * spacing
        weight = tl.exp(tl.minimum(precision * away * (r - level - away / 2), 0.0))
        weight = tl.where(side > i, weight, 0.0)
        mass, first, second = mass + weight, first + weight * away, second + weight * away * away
    first = first / mass
    return level + first, second / mass - first * first


@triton.jit
def _unfinished(
    d: tl.tensor,
    base: tl.tensor,
    slow: tl.tensor,
    precision: tl.tensor,
    left: tl.tensor,
    others: tl.tensor,
) -> tl.tensor:
    helped = tl.minimum(base / precision, 1.0)
    own = (1 - precision / d) * left * OWN_LEFT
    return (own + others * OTHERS_LEFT) / precision + slow * helped * helped


@triton.jit
def unfinished(
    m: tl.tuple,
    d: tl.tensor,
    spectrum: tl.tuple,
    precision: tl.tuple,
    left: tl.tuple,
    count: tl.tensor,
) -> tl.tuple:
    _, base, _, mass, rate = spectrum
    steps = (count + expm1(count * LOG_BETA) * BETA / (1 - BETA)) / (1 - BETA)
    slow = mass * UNRESOLVED * tl.exp(2 * rate * (steps + 1))
    others = spread(m, d, left[0] / d, left[1] / d)
    return (
        _unfinished(d, base, slow, precision[0], left[0], others[0]),
        _unfinished(d, base, slow, precision[1], left[1], others[1]),
    )


@triton.jit
def match_moments(
    belief: tl.tuple,
    r: tl.tensor,
    extra: tl.tensor,
    part: tl.tuple,
    prior: tl.tuple,
    SIDE: tl.constexpr,
    SERIES: tl.constexpr,
) -> tl.tuple:
    """New weight and shift of one part, and the variance that its neighbours see."""
    weight, shift, precision = belief
    trust = 1 / (1 / precision + extra)
    joined = trust + (prior[1] - 2)  # see `tensor.frontend.with_prior`
    seen = r + (prior[1] * prior[0] - (prior[1] - 2) * r) / joined
    average, variance = posterior(seen, joined, part, SIDE)
    old_variance = 1 / (trust + weight)
    old_average = (trust * r + shift) * old_variance
    if SERIES:
        sure = trust * part[1] * part[1]
        old_variance = old_variance * (1 - sure / (sure + SURE) * SURE_DAMPING)
    variance = old_variance + (tl.maximum(variance, MIN_VARIANCE) - old_variance) * DAMPING
    average = old_average + (average - old_average) * DAMPING
    weight = tl.maximum(1 / variance - trust, MIN_WEIGHT)
    shift = average * weight + (average - r) * trust
    return weight, shift, tl.maximum(variance, 1 / (precision + weight))


@triton.jit
def refresh(
    m: tl.tuple,
    d: tl.tensor,
    spectrum: tl.tuple,
    beliefs: tl.tuple,
    x: tl.tuple,
    residual: tl.tuple,
    count: tl.tensor,
    alphabet: tl.tuple,
    prior: tl.tuple,
    SIDE: tl.constexpr,
    SERIES: tl.constexpr,
) -> tl.tuple:
    br, bi = beliefs
    left = (
        distance(br, x[0], residual[0], alphabet[0][2]),
        distance(bi, x[1], residual[1], alphabet[1][2]),
    )
    extra = unfinished(m, d, spectrum, (br[2], bi[2]), left, count)
    wr, sr, vr = match_moments(
        br, x[0] + residual[0] / br[2], extra[0], alphabet[0], (prior[0], prior[2]), SIDE, SERIES
    )
    wi, si, vi = match_moments(
        bi, x[1] + residual[1] / bi[2], extra[1], alphabet[1], (prior[1], prior[2]), SIDE, SERIES
    )
    rise = spread(m, d, vr, vi)
    _, base, gain, _, _ = spectrum
    pr = tl.maximum(2 / (1 / br[2] + (1 + gain * rise[0]) / d), base)
    pi = tl.maximum(2 / (1 / bi[2] + (1 + gain * rise[1]) / d), base)
    return (wr, sr, pr), (wi, si, pi)


@triton.jit
def _errors(
    x: tl.tensor,
    r: tl.tensor,
    variance: tl.tensor,
    part: tl.tuple,
    SIDE: tl.constexpr,
) -> tl.tuple:
    """Posterior square errors of the estimate r, and of x where it is clipped."""
    average, doubt = posterior(r, 1 / variance, part, SIDE)
    clipped = tl.where(tl.abs(x) < part[2], 0.0, doubt + (average - x) * (average - x))
    return doubt + (average - r) * (average - r), clipped


@triton.jit
def total(x: tl.tensor, live: tl.tensor) -> tl.tensor:
    """Sum [R, 1] over the real streams."""
    return tl.sum(tl.where(live, x, 0.0), 1, keep_dims=True)


@triton.jit
def how_many(flags: tl.tensor) -> tl.tensor:
    """Of flags [R, 1]."""
    return tl.sum(tl.sum(flags.to(tl.int32), 1), 0)


@triton.jit
def contradicted(
    means: tl.tensor, numbers: tl.tensor, pool: tl.tensor, inside: tl.tensor
) -> tl.tensor:
    """Whether each RE's pool contradicts the prior, given the pools' means of `news`."""
    misfit = tl.load(means + pool * at.NEWS + at.MISFIT, inside, 0.0)
    shortfall = tl.load(means + pool * at.NEWS + at.SHORTFALL, inside, 0.0)
    limits = tl.load(numbers + at.POOL_MISFIT), tl.load(numbers + at.POOL_SHORTFALL)
    return (misfit > limits[0]) | (shortfall > limits[1])


@triton.jit
def soft_output(
    m: tl.tuple,
    d: tl.tensor,
    spectrum: tl.tuple,
    beliefs: tl.tuple,
    x: tl.tuple,
    residual: tl.tuple,
    count: tl.tensor,
    alphabet: tl.tuple,
    live: tl.tensor,
    SIDE: tl.constexpr,
    BOXED: tl.constexpr,
    SERIES: tl.constexpr,
) -> tl.tuple:
    """The estimate, its variance, and each RE's sums of `left` and of excess."""
    br, bi = beliefs
    _, _, pr = br
    _, _, pi = bi
    _, _, gain, _, _ = spectrum
    limit = alphabet[0][2], alphabet[1][2]
    if BOXED:
        vr = tl.where(tl.abs(x[0]) < limit[0], 1 / (pr + br[0]), 0.0)
        vi = tl.where(tl.abs(x[1]) < limit[1], 1 / (pi + bi[0]), 0.0)
        rise = spread(m, d, vr, vi)
        pr, pi = d / (1 + gain * rise[0]), d / (1 + gain * rise[1])
    rr, ri = x[0] + residual[0] / pr, x[1] + residual[1] / pi
    lr = distance((br[0], br[1], pr), x[0], residual[0], limit[0])
    li = distance((bi[0], bi[1], pi), x[1], residual[1], limit[1])
    extra = unfinished(m, d, spectrum, (pr, pi), (lr, li), count)
    vr, vi = 1 / pr + extra[0], 1 / pi + extra[1]
    if SIDE > 0:
        seen_r, clipped_r = _errors(x[0], rr, vr, alphabet[0], SIDE)
        seen_i, clipped_i = _errors(x[1], ri, vi, alphabet[1], SIDE)
    if SIDE > 0 and not SERIES:
        kept = tl.minimum(total(seen_r + seen_i, live) / total(vr + vi, live) * MARGIN, 1.0)
        vr, vi = 1 / pr + extra[0] * kept, 1 / pi + extra[1] * kept
    if BOXED:
        rise = spread(m, d, clipped_r, clipped_i)
        vr, vi = vr + gain * rise[0] / d, vi + gain * rise[1] / d
        rr = clip(rr, limit[0] + tl.sqrt(vr) * OVERSHOOT)
        ri = clip(ri, limit[1] + tl.sqrt(vi) * OVERSHOOT)
    return (rr, ri), (vr, vi), total(lr + li, live), total(extra[0] * pr + extra[1] * pi, live)
