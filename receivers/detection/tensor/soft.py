"""An unbiased estimate and its variance from any iterate, finished or not."""

import math
from typing import NamedTuple

from ...constants import (
    BETA,
    DAMPING,
    MARGIN,
    MIN_VARIANCE,
    MIN_WEIGHT,
    OTHERS_LEFT,
    OVERSHOOT,
    OWN_LEFT,
    SURE_DAMPING,
    UNRESOLVED,
)
from ...plan import Plan
from .frontend import System, with_prior
from .levels import Levels, posterior, sureness
from .ops import Ops, Tensor
from .planes import clip, mean, spread, times
from .spectrum import Spectrum


class Problem(NamedTuple):
    ops: Ops
    plan: Plan
    system: System
    spectrum: Spectrum
    levels: Levels


class Belief(NamedTuple):
    """The prior's factor exp(shift x - weight x^2 / 2) per coordinate, all [..., 2, K]."""

    weight: Tensor
    shift: Tensor
    precision: Tensor  # of what y says about the coordinate, given the others' factors


class Soft(NamedTuple):
    estimate: Tensor  # [..., 2, K]
    variance: Tensor  # [..., 2, K]
    left: Tensor  # [..., 1, 1], mean distance to the optimum, in noise variances
    excess: Tensor  # [..., 1, 1], mean share of variance that unfinished work adds


def first_belief(p: Problem) -> Belief:
    zero = p.ops.zeros_like(p.system.z)
    weight = zero + p.plan.ridge / 2 * p.system.trust
    return Belief(weight, weight * p.system.centre, zero + p.spectrum.precision)


def project(p: Problem, x: Tensor) -> Tensor:
    return clip(p.ops, x, -p.levels.limit, p.levels.limit) if p.plan.boxed else x


def distance(p: Problem, b: Belief, x: Tensor, residual: Tensor) -> Tensor:
    """Squared length of each coordinate's projected Newton step, in noise variances."""
    step = (residual + b.shift - b.weight * x) / (b.precision + b.weight)
    if p.plan.boxed:
        step = project(p, x + step) - x
    return b.precision * step * step


def _interference(p: Problem, variance: Tensor) -> Tensor:
    """Noise rise on each coordinate when its neighbours have the given variances."""
    return p.spectrum.gain * spread(p.ops, p.system.d * variance, p.spectrum.coupling)


def _unfinished(p: Problem, b: Belief, left: Tensor, iterations: Tensor) -> Tensor:
    """Variance from the distance still to go, and from modes that a zero start left unmoved."""
    ops, s = p.ops, p.spectrum
    own = OWN_LEFT * (1 - b.precision / p.system.d) * left
    others = OTHERS_LEFT * spread(ops, left, s.coupling)
    if p.plan.series:
        return (own + others) / b.precision
    # `options.horizon`, per RE
    steps = (iterations + BETA / (1 - BETA) * ops.expm1(math.log(BETA) * iterations)) / (1 - BETA)
    helped = ops.minimum(s.precision / b.precision, 1.0)
    slow = UNRESOLVED * s.mass * ops.exp(2 * s.rate * (steps + 1)) * helped * helped
    return (own + others) / b.precision + slow


def soft_output(p: Problem, b: Belief, x: Tensor, iterations: Tensor) -> Soft:
    """Soft output for the iterate x [..., 2, K] after `iterations` [..., 1, 1]."""
    ops, d = p.ops, p.system.d
    residual = p.system.z - times(ops, x, p.system.gram)
    if p.plan.boxed:
        # A clipped neighbour adds no noise, only the error of being clipped wrongly.
        free = ops.cast(ops.abs(x) < p.levels.limit, x)
        b = b._replace(precision=d / (1 + _interference(p, free / (b.precision + b.weight))))
    estimate = x + residual / b.precision
    left = distance(p, b, x, residual)
    unfinished = _unfinished(p, b, left, iterations)
    variance = 1 / b.precision + unfinished
    if p.plan.boxed or (p.plan.codes and not p.plan.series):
        average, doubt = posterior(ops, p.levels, estimate, 1 / variance)
    if p.plan.codes and not p.plan.series:
        # Estimates that sit closer to the levels than predicted show that less is unfinished.
        seen = mean(ops, doubt + (average - estimate) ** 2) / mean(ops, variance)
        variance = 1 / b.precision + unfinished * ops.minimum(MARGIN * seen, 1.0)
    if p.plan.boxed:
        variance = variance + _interference(p, (1 - free) * (doubt + (average - x) ** 2)) / d
        reach = p.levels.limit + OVERSHOOT * ops.sqrt(variance)
        estimate = clip(ops, estimate, -reach, reach)
    return Soft(estimate, variance, mean(ops, left), mean(ops, unfinished * b.precision))


def refresh(p: Problem, b: Belief, x: Tensor, residual: Tensor, iterations: Tensor) -> Belief:
    """One damped expectation-propagation update of the factors, from the constellation."""
    ops = p.ops
    r = x + residual / b.precision
    trust = 1 / (1 / b.precision + _unfinished(p, b, distance(p, b, x, residual), iterations))
    average, variance = posterior(ops, p.levels, *with_prior(p.system, r, trust))
    old_variance = 1 / (trust + b.weight)
    old_average = (trust * r + b.shift) * old_variance
    if p.plan.series:
        old_variance = old_variance * (1 - SURE_DAMPING * sureness(p.levels.spacing, trust))
    variance = old_variance + DAMPING * (ops.maximum(variance, MIN_VARIANCE) - old_variance)
    average = old_average + DAMPING * (average - old_average)
    weight = ops.maximum(1 / variance - trust, MIN_WEIGHT)
    rise = _interference(p, ops.maximum(variance, 1 / (b.precision + weight)))
    precision = 2 / (1 / b.precision + (1 + rise) / p.system.d)
    return Belief(
        weight,
        average * weight + (average - r) * trust,
        ops.maximum(precision, p.spectrum.precision),
    )
