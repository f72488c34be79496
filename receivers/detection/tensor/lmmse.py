"""LMMSE and expectation propagation (EP) by Cholesky: the fallback, `lmmse-fast` and `ep-fast`."""

from typing import Any, NamedTuple

from ...constants import EP_DAMPING, EP_FLOOR, EP_LEAK, MIN_WEIGHT
from .frontend import System, least_ridge, with_prior
from .levels import Levels, posterior, sureness
from .ops import Ops, Tensor
from .planes import clip, lift, times


def _inverse_factor(ops: Ops, system: System, ridge: Tensor) -> Tensor:
    eye = ops.eye(2 * system.gram.shape[-1], system.z)
    lower = ops.cholesky(lift(ops, system.gram) + eye * ridge)
    return ops.solve_lower(lower, eye)


def regularised_inverse(ops: Ops, system: System, ridge: Tensor) -> Tensor:
    """Planes [..., 2 K, K] of the inverse of A^T + diag(ridge), for ridge [..., 1, K]."""
    root = _inverse_factor(ops, system, ops.concat([ridge, ridge], -1))
    return ops.matmul(ops.transpose(root), root[..., : system.gram.shape[-1]])


class Round(NamedTuple):
    """Each coordinate's Gaussian prior, and the LMMSE result for it."""

    mean: Tensor  # [..., 2, K]
    weight: Tensor  # [..., 2, K], precision
    x: Tensor  # [..., 2, K], posterior mean
    estimate: Tensor  # [..., 2, K], what y and the other priors say
    variance: Tensor  # [..., 2, K], of that


def _round(
    ops: Ops, system: System, mean: Tensor, weight: Tensor, residual: Tensor, leak: float = 1.0
) -> Round:
    """It works on rows [1, 2 K], in which `lift` of the Gram matrix wants conjugates."""
    k = system.d.shape[-1]

    def row(x: Tensor, sign: float = 1.0) -> Tensor:
        return ops.concat([x[..., :1, :], sign * x[..., -1:, :]], -1)

    def planes(x: Tensor, sign: float = 1.0) -> Tensor:
        return ops.concat([x[..., :k], sign * x[..., k:]], -2)

    d, ridge = row(system.d), row(ops.maximum(least_ridge(ops, system.d), weight))
    root = _inverse_factor(ops, system, ridge)
    inverse = ops.matmul(ops.transpose(root), root)
    own = ops.diagonal(inverse)[..., None, :]
    matched = d / (d + ridge * (1 + ops.sum(d / ridge, [-1])))
    gain = clip(ops, 1 - ridge * own, matched, d / (d + ridge))
    # Where rounding calls for a ridge above the weight, the other coordinates leak in.
    others = inverse * inverse * (1 - ops.eye(2 * k, d))
    variance = (own + leak * ops.matmul(ridge * (ridge / row(weight) - 1), others) / gain) / gain
    # Factor by factor, since the inverse's rounding would swamp the strong modes.
    step = ops.matmul(ops.matmul(row(residual, -1.0), ops.transpose(root)), root)
    x, estimate = mean + planes(step, -1.0), mean + planes(step / gain, -1.0)
    return Round(mean, weight, x, estimate, planes(variance))


def lmmse(ops: Ops, system: System) -> Round:
    mean, weight = ops.zeros_like(system.z) + system.centre, ops.zeros_like(system.d) + system.trust
    return _round(ops, system, mean, weight, system.z - times(ops, mean, system.gram))


def propagate(ops: Ops, levels: Levels, system: System, first: Round, rounds: int) -> Round:
    """More rounds, each with priors moved towards the moments of the alphabet's posterior."""

    def again(_: Any, s: Round) -> Round:
        r, trust = s.estimate, 1 / s.variance
        average, doubt = posterior(ops, levels, *with_prior(system, r, trust))
        variance = 1 / (trust + s.weight)
        centre = (trust * r + s.weight * s.mean) * variance
        variance = variance * (1 - EP_DAMPING * sureness(levels.spacing, trust))
        variance = variance + EP_DAMPING * (doubt - variance)
        centre = centre + EP_DAMPING * (average - centre)
        weight = ops.maximum(1 / variance - trust, ops.maximum(EP_FLOOR * trust, MIN_WEIGHT))
        mean = centre + (centre - r) * trust / weight
        return _round(ops, system, mean, weight, system.z - times(ops, mean, system.gram), EP_LEAK)

    each = ops.zeros_like(system.z)  # a shared channel's priors now part ways
    first = first._replace(weight=first.weight + each, variance=first.variance + each)
    return ops.loop(again, first, rounds - 1)
