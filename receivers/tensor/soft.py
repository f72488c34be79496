"""An unbiased estimate and its variance from any iterate, finished or not."""

import math
from typing import NamedTuple

from ..constants import (
    BETA,
    DAMPING,
    MARGIN,
    MIN_VARIANCE,
    MIN_WEIGHT,
    OTHERS_LEFT,
    OVERSHOOT,
    OWN_LEFT,
    UNRESOLVED,
)
from ..options import Plan
from .frontend import System
from .ops import Ops, Tensor
from .planes import clip, mean, spread, times
from .spectrum import Spectrum


class Problem(NamedTuple):
    ops: Ops
    plan: Plan
    system: System
    spectrum: Spectrum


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
    return Belief(zero + p.plan.ridge, zero, zero + p.spectrum.precision)


def distance(p: Problem, b: Belief, x: Tensor, residual: Tensor) -> Tensor:
    """Squared length of each coordinate's projected Newton step, in noise variances."""
    step = (residual + b.shift - b.weight * x) / (b.precision + b.weight)
    if p.plan.boxed:
        step = clip(p.ops, x + step, -p.plan.limit, p.plan.limit) - x
    return b.precision * step * step


def posterior(ops: Ops, plan: Plan, r: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and variance of a PAM symbol seen as r with the given precision."""
    levels = (ops.arange(int(plan.side), r) - (plan.side - 1) / 2) * plan.spacing
    weights = ops.softmax(precision[..., None] * levels * (r[..., None] - levels / 2))
    average = ops.sum(weights * levels, [-1])
    return average[..., 0], ops.sum(weights * (levels - average) ** 2, [-1])[..., 0]


def _interference(p: Problem, variance: Tensor) -> Tensor:
    """Noise rise on each coordinate when its neighbours have the given variances."""
    return p.spectrum.gain * spread(p.ops, p.system.d * variance, p.spectrum.coupling)


def _unfinished(p: Problem, b: Belief, left: Tensor, iterations: Tensor) -> Tensor:
    """Variance from the distance still to go, and from modes too slow to have moved."""
    ops, s = p.ops, p.spectrum
    own = OWN_LEFT * (1 - b.precision / p.system.d) * left
    others = OTHERS_LEFT * spread(ops, left, s.coupling)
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
        free = ops.cast(ops.abs(x) < p.plan.limit, x)
        b = b._replace(precision=d / (1 + _interference(p, free / (b.precision + b.weight))))
    estimate = x + residual / b.precision
    left = distance(p, b, x, residual)
    unfinished = _unfinished(p, b, left, iterations)
    variance = 1 / b.precision + unfinished
    if p.plan.side:
        # Estimates that sit closer to the levels than predicted show that less is unfinished.
        average, doubt = posterior(ops, p.plan, estimate, 1 / variance)
        seen = mean(ops, doubt + (average - estimate) ** 2) / mean(ops, variance)
        variance = 1 / b.precision + unfinished * ops.minimum(MARGIN * seen, 1.0)
    if p.plan.boxed:
        variance = variance + _interference(p, (1 - free) * (doubt + (average - x) ** 2)) / d
        reach = p.plan.limit + OVERSHOOT * ops.sqrt(variance)
        estimate = clip(ops, estimate, -reach, reach)
    return Soft(estimate, variance, mean(ops, left), mean(ops, unfinished * b.precision))


def refresh(p: Problem, b: Belief, x: Tensor, residual: Tensor, iterations: Tensor) -> Belief:
    """One damped expectation-propagation update of the factors, from the constellation."""
    ops = p.ops
    r = x + residual / b.precision
    trust = 1 / (1 / b.precision + _unfinished(p, b, distance(p, b, x, residual), iterations))
    average, variance = posterior(ops, p.plan, r, trust)
    old_variance = 1 / (trust + b.weight)
    old_average = (trust * r + b.shift) * old_variance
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
