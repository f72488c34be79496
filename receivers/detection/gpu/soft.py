"""Implements soft output and the constellation's factors on chip; see `tensor.soft`."""

import math

import triton
import triton.language as tl

from ... import constants
from ...simt.elementary import maximum, minimum
from ...simt.pairs import Pair
from .linalg import clip, expm1, residual_of, spread, total
from .records import Belief, Iterated, Part, Soft, Spectrum, System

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
def _distance(belief: Belief, x: tl.tensor, residual: tl.tensor, part: Part) -> tl.tensor:
    step = (residual + belief.shift - belief.weight * x) / (belief.precision + belief.weight)
    step = clip(x + step, part.limit) - x
    return belief.precision * step * step


@triton.jit
def distance(beliefs: Pair, x: Pair, residual: Pair, alphabet: Pair) -> Pair:
    """Return the squared length of each coordinate's projected Newton step, in noise variances."""
    return Pair(
        _distance(beliefs.real, x.real, residual.real, alphabet.real),
        _distance(beliefs.imag, x.imag, residual.imag, alphabet.imag),
    )


@triton.jit
def _posterior(r: tl.tensor, precision: tl.tensor, part: Part, SIDE: tl.constexpr) -> tl.tuple:
    """Return the mean and variance of a PAM symbol, summed about the nearest level."""
    middle = (part.side - 1) / 2
    nearest = tl.floor(r / part.spacing + (middle + 0.5))
    nearest = minimum(maximum(nearest, 0.0), part.side - 1)
    level = (nearest - middle) * part.spacing
    mass = tl.zeros_like(r)
    first = tl.zeros_like(r)
    second = tl.zeros_like(r)
    for i in range(SIDE):
        away = (i - nearest) * part.spacing
        weight = tl.exp(minimum(precision * away * (r - level - away / 2), 0.0))
        weight = tl.where(part.side > i, weight, 0.0)
        mass = mass + weight
        first = first + weight * away
        second = second + weight * away * away
    first = first / mass
    return level + first, second / mass - first * first


@triton.jit
def _unfinished_part(
    d: tl.tensor,
    spectrum: Spectrum,
    slow: tl.tensor,
    precision: tl.tensor,
    left: tl.tensor,
    others: tl.tensor,
) -> tl.tensor:
    helped = minimum(spectrum.precision / precision, 1.0)
    own = (1 - precision / d) * left * OWN_LEFT
    return (own + others * OTHERS_LEFT) / precision + slow * helped * helped


@triton.jit
def _unfinished(
    system: System, spectrum: Spectrum, beliefs: Pair, left: Pair, count: tl.tensor
) -> Pair:
    """Return the variance that unfinished work adds."""
    d = system.d
    steps = (count + expm1(count * LOG_BETA) * BETA / (1 - BETA)) / (1 - BETA)
    slow = spectrum.mass * UNRESOLVED * tl.exp(2 * spectrum.rate * (steps + 1))
    others = spread(system.off, d, Pair(left.real / d, left.imag / d))
    return Pair(
        _unfinished_part(d, spectrum, slow, beliefs.real.precision, left.real, others.real),
        _unfinished_part(d, spectrum, slow, beliefs.imag.precision, left.imag, others.imag),
    )


@triton.jit
def _match_moments(
    belief: Belief,
    r: tl.tensor,
    extra: tl.tensor,
    part: Part,
    prior_mean: tl.tensor,
    prior_precision: tl.tensor,
    SIDE: tl.constexpr,
    SERIES: tl.constexpr,
) -> tl.tuple:
    """Return the belief with a new weight and shift, and the variance that its neighbours see."""
    # The posterior over the alphabet; see `tensor.frontend.with_prior`.
    cavity = 1 / (1 / belief.precision + extra)
    joined = cavity + (prior_precision - 2)
    seen = r + (prior_precision * prior_mean - (prior_precision - 2) * r) / joined
    average, variance = _posterior(seen, joined, part, SIDE)

    # The Gaussian posterior, moved part of the way there
    old_variance = 1 / (cavity + belief.weight)
    old_average = (cavity * r + belief.shift) * old_variance
    if SERIES:
        sure = cavity * part.spacing * part.spacing
        old_variance = old_variance * (1 - sure / (sure + SURE) * SURE_DAMPING)
    variance = old_variance + (maximum(variance, MIN_VARIANCE) - old_variance) * DAMPING
    average = old_average + (average - old_average) * DAMPING

    # The factor that gives it
    weight = maximum(1 / variance - cavity, MIN_WEIGHT)
    shift = average * weight + (average - r) * cavity
    seen_variance = maximum(variance, 1 / (belief.precision + weight))
    return Belief(weight, shift, belief.precision), seen_variance


@triton.jit
def _followed(belief: Belief, rise: tl.tensor, d: tl.tensor, spectrum: Spectrum) -> Belief:
    """The precision follows the neighbours' variances half of the way."""
    precision = 2 / (1 / belief.precision + (1 + spectrum.gain * rise) / d)
    return Belief(belief.weight, belief.shift, maximum(precision, spectrum.precision))


@triton.jit
def refresh(
    system: System,
    spectrum: Spectrum,
    beliefs: Pair,
    x: Pair,
    residual: Pair,
    count: tl.tensor,
    alphabet: Pair,
    SIDE: tl.constexpr,
    SERIES: tl.constexpr,
) -> Pair:
    """Make one damped expectation-propagation update of the beliefs."""
    extra = _unfinished(system, spectrum, beliefs, distance(beliefs, x, residual, alphabet), count)
    r = _unbiased(beliefs, x, residual)
    prior_mean = system.prior_mean
    real, real_variance = _match_moments(
        beliefs.real,
        r.real,
        extra.real,
        alphabet.real,
        prior_mean.real,
        system.prior_precision,
        SIDE,
        SERIES,
    )
    imag, imag_variance = _match_moments(
        beliefs.imag,
        r.imag,
        extra.imag,
        alphabet.imag,
        prior_mean.imag,
        system.prior_precision,
        SIDE,
        SERIES,
    )
    rise = spread(system.off, system.d, Pair(real_variance, imag_variance))
    return Pair(
        _followed(real, rise.real, system.d, spectrum),
        _followed(imag, rise.imag, system.d, spectrum),
    )


@triton.jit
def _unbiased(beliefs: Pair, x: Pair, residual: Pair) -> Pair:
    return Pair(
        x.real + residual.real / beliefs.real.precision,
        x.imag + residual.imag / beliefs.imag.precision,
    )


@triton.jit
def _in_the_box(system: System, gain: tl.tensor, beliefs: Pair, x: Pair, alphabet: Pair) -> Pair:
    """Return the beliefs with a higher precision, since a clipped neighbour adds no noise."""
    real = beliefs.real
    imag = beliefs.imag
    variance = Pair(
        tl.where(tl.abs(x.real) < alphabet.real.limit, 1 / (real.precision + real.weight), 0.0),
        tl.where(tl.abs(x.imag) < alphabet.imag.limit, 1 / (imag.precision + imag.weight), 0.0),
    )
    rise = spread(system.off, system.d, variance)
    return Pair(
        Belief(real.weight, real.shift, system.d / (1 + gain * rise.real)),
        Belief(imag.weight, imag.shift, system.d / (1 + gain * rise.imag)),
    )


@triton.jit
def _errors(
    x: tl.tensor, r: tl.tensor, variance: tl.tensor, part: Part, SIDE: tl.constexpr
) -> tl.tuple:
    """Return the posterior square errors of the estimate r, and of x where it is clipped."""
    average, symbol_variance = _posterior(r, 1 / variance, part, SIDE)
    clipped = tl.where(tl.abs(x) < part.limit, 0.0, symbol_variance + (average - x) * (average - x))
    return symbol_variance + (average - r) * (average - r), clipped


@triton.jit
def soft_output(
    system: System,
    spectrum: Spectrum,
    found: Iterated,
    alphabet: Pair,
    live: tl.tensor,
    SIDE: tl.constexpr,
    BOXED: tl.constexpr,
    SERIES: tl.constexpr,
) -> Soft:
    x = found.x
    beliefs = found.beliefs
    if BOXED:
        beliefs = _in_the_box(system, spectrum.gain, beliefs, x, alphabet)
    precision = Pair(beliefs.real.precision, beliefs.imag.precision)

    # One Newton step without the prior takes the bias out.
    residual = residual_of(system.off, system.energy, system.z, x)
    r = _unbiased(beliefs, x, residual)
    left = distance(beliefs, x, residual, alphabet)
    extra = _unfinished(system, spectrum, beliefs, left, found.count)
    variance = Pair(1 / precision.real + extra.real, 1 / precision.imag + extra.imag)

    # Estimates that sit closer to the levels than predicted show that less is unfinished.
    if SIDE > 0:
        seen_real, clipped_real = _errors(x.real, r.real, variance.real, alphabet.real, SIDE)
        seen_imag, clipped_imag = _errors(x.imag, r.imag, variance.imag, alphabet.imag, SIDE)
    if SIDE > 0 and not SERIES:
        seen = total(seen_real + seen_imag, live) / total(variance.real + variance.imag, live)
        kept = minimum(seen * MARGIN, 1.0)
        variance = Pair(
            1 / precision.real + extra.real * kept, 1 / precision.imag + extra.imag * kept
        )

    # A neighbour may be clipped wrongly, and the truth lies in the box.
    if BOXED:
        rise = spread(system.off, system.d, Pair(clipped_real, clipped_imag))
        variance = Pair(
            variance.real + spectrum.gain * rise.real / system.d,
            variance.imag + spectrum.gain * rise.imag / system.d,
        )
        r = Pair(
            clip(r.real, alphabet.real.limit + tl.sqrt(variance.real) * OVERSHOOT),
            clip(r.imag, alphabet.imag.limit + tl.sqrt(variance.imag) * OVERSHOOT),
        )
    excess = extra.real * precision.real + extra.imag * precision.imag
    return Soft(r, variance, total(left.real + left.imag, live), total(excess, live))
