"""Finds an unbiased estimate and its variance from any iterate, finished or not.

A value for each coordinate, such as x or its residual z - A x, is [..., 2, K].
"""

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
    """Holds the prior's factor exp(shift x - weight x^2 / 2) for each coordinate."""

    weight: Tensor
    shift: Tensor
    precision: Tensor  # of what y says about the coordinate, given the others' factors


class Soft(NamedTuple):
    estimate: Tensor  # [..., 2, K]
    variance: Tensor  # [..., 2, K]
    left: Tensor  # [..., 1, 1], mean distance to the optimum, in noise variances
    excess: Tensor  # [..., 1, 1], mean share of variance that unfinished work adds


def first_belief(problem: Problem) -> Belief:
    zero = problem.ops.zeros_like(problem.system.z)
    weight = zero + problem.plan.ridge / 2 * problem.system.prior_precision
    return Belief(weight, weight * problem.system.prior_mean, zero + problem.spectrum.precision)


def project(problem: Problem, x: Tensor) -> Tensor:
    """Project x onto the box, if there is one."""
    limit = problem.levels.limit
    return clip(problem.ops, x, -limit, limit) if problem.plan.boxed else x


def distance(problem: Problem, belief: Belief, x: Tensor, residual: Tensor) -> Tensor:
    """Return the squared length of each coordinate's projected Newton step, in noise variances."""
    step = (residual + belief.shift - belief.weight * x) / (belief.precision + belief.weight)
    if problem.plan.boxed:
        step = project(problem, x + step) - x
    return belief.precision * step * step


def _interference(problem: Problem, variance: Tensor) -> Tensor:
    """Return the noise rise on each coordinate when its neighbours have the given variances."""
    spectrum = problem.spectrum
    return spectrum.gain * spread(problem.ops, problem.system.d * variance, spectrum.coupling)


def _unfinished(problem: Problem, belief: Belief, left: Tensor, iterations: Tensor) -> Tensor:
    """Return the variance that unfinished work adds."""
    ops = problem.ops
    spectrum = problem.spectrum

    # The distance still to go, of the coordinate and of its coupled neighbours
    own = OWN_LEFT * (1 - belief.precision / problem.system.d) * left
    others = OTHERS_LEFT * spread(ops, left, spectrum.coupling)
    variance = (own + others) / belief.precision
    if problem.plan.series:
        return variance

    # The slow modes that a zero start has left unmoved; see `options.horizon`.
    steps = (iterations + BETA / (1 - BETA) * ops.expm1(math.log(BETA) * iterations)) / (1 - BETA)
    helped = ops.minimum(spectrum.precision / belief.precision, 1.0)
    slow = UNRESOLVED * spectrum.mass * ops.exp(2 * spectrum.rate * (steps + 1)) * helped * helped
    return variance + slow


def soft_output(problem: Problem, belief: Belief, x: Tensor, iterations: Tensor) -> Soft:
    """Return the soft output for the iterate x after `iterations` [..., 1, 1]."""
    ops, plan, system, _, levels = problem

    # A clipped neighbour adds no noise, so P = d / (1 + the rise from the free ones).
    if plan.boxed:
        free = ops.cast(ops.abs(x) < levels.limit, x)
        rise = _interference(problem, free / (belief.precision + belief.weight))
        belief = belief._replace(precision=system.d / (1 + rise))

    # One Newton step without the prior takes the bias out: r = x + (z - A x) / P.
    residual = system.z - times(ops, x, system.gram)
    estimate = x + residual / belief.precision
    left = distance(problem, belief, x, residual)
    unfinished = _unfinished(problem, belief, left, iterations)
    variance = 1 / belief.precision + unfinished

    # Estimates that sit closer to the levels than predicted show that less is unfinished.
    tempered = bool(plan.codes) and not plan.series
    if plan.boxed or tempered:
        average, symbol_variance = posterior(ops, levels, estimate, 1 / variance)
    if tempered:
        seen = mean(ops, symbol_variance + (average - estimate) ** 2) / mean(ops, variance)
        variance = 1 / belief.precision + unfinished * ops.minimum(MARGIN * seen, 1.0)

    # A neighbour may be clipped wrongly, and the truth lies in the box.
    if plan.boxed:
        error = (1 - free) * (symbol_variance + (average - x) ** 2)
        variance = variance + _interference(problem, error) / system.d
        reach = levels.limit + OVERSHOOT * ops.sqrt(variance)
        estimate = clip(ops, estimate, -reach, reach)
    return Soft(estimate, variance, mean(ops, left), mean(ops, unfinished * belief.precision))


def refresh(
    problem: Problem, belief: Belief, x: Tensor, residual: Tensor, iterations: Tensor
) -> Belief:
    """Make one damped expectation-propagation update of the factors, from the constellation."""
    ops, plan, system, spectrum, levels = problem

    # The cavity, which is the estimate r without its own factor, and the alphabet's posterior
    r = x + residual / belief.precision
    left = distance(problem, belief, x, residual)
    cavity = 1 / (1 / belief.precision + _unfinished(problem, belief, left, iterations))
    average, variance = posterior(ops, levels, *with_prior(system, r, cavity))

    # The Gaussian posterior, moved part of the way there
    old_variance = 1 / (cavity + belief.weight)
    old_average = (cavity * r + belief.shift) * old_variance
    if plan.series:
        old_variance = old_variance * (1 - SURE_DAMPING * sureness(levels.spacing, cavity))
    variance = old_variance + DAMPING * (ops.maximum(variance, MIN_VARIANCE) - old_variance)
    average = old_average + DAMPING * (average - old_average)

    # The factor that gives it is that posterior over the cavity: 1 / variance - cavity.
    weight = ops.maximum(1 / variance - cavity, MIN_WEIGHT)
    shift = average * weight + (average - r) * cavity

    # The precision follows the neighbours' variances half of the way.
    rise = _interference(problem, ops.maximum(variance, 1 / (belief.precision + weight)))
    precision = 2 / (1 / belief.precision + (1 + rise) / system.d)
    return Belief(weight, shift, ops.maximum(precision, spectrum.precision))
