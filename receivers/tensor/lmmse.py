"""LMMSE and expectation propagation (EP) by Cholesky: the fallback, `lmmse-fast` and `ep-fast`."""

from typing import Any, NamedTuple

from ..constants import EP_DAMPING, EP_FLOOR, MIN_WEIGHT
from .frontend import System, least_ridge
from .levels import Levels, posterior, sureness
from .ops import Ops, Tensor
from .planes import clip, identity, lift, times


def _inverse_factor(ops: Ops, system: System, ridge: Tensor) -> Tensor:
    eye = ops.eye(2 * system.gram.shape[-1], system.z)
    lower = ops.cholesky(lift(ops, system.gram) + eye * ops.concat([ridge, ridge], -1))
    return ops.solve_lower(lower, eye)


def regularised_inverse(ops: Ops, system: System, ridge: Tensor) -> Tensor:
    """Planes [..., 2 K, K] of the inverse of A^T + diag(ridge), for ridge [..., 1, K]."""
    root = _inverse_factor(ops, system, ridge)
    return ops.matmul(ops.transpose(root), root[..., : system.gram.shape[-1]])


class Round(NamedTuple):
    """Each stream's Gaussian prior, and the LMMSE result for it."""

    mean: Tensor  # [..., 2, K]
    weight: Tensor  # [..., 1, K], precision per real dimension
    x: Tensor  # [..., 2, K], posterior mean
    estimate: Tensor  # [..., 2, K], what y and the other streams' priors say
    variance: Tensor  # [..., 1, K], of that, per real dimension


def _round(ops: Ops, system: System, mean: Tensor, weight: Tensor, residual: Tensor) -> Round:
    d, k = system.d, system.d.shape[-1]
    ridge = ops.maximum(least_ridge(ops, d), weight)
    root = _inverse_factor(ops, system, ridge)
    inverse = ops.matmul(ops.transpose(root), root[..., :k])
    own = ops.diagonal(inverse[..., :k, :])[..., None, :]
    matched = d / (d + ridge * (1 + ops.sum(d / ridge, [-1])))
    gain = clip(ops, 1 - ridge * own, matched, d / (d + ridge))
    # Where rounding calls for a ridge above the weight, the other streams leak in.
    leak = ridge * (ridge / weight - 1)
    others = inverse * inverse * (1 - identity(ops, k, d))
    variance = (own + ops.matmul(ops.concat([leak, leak], -1), others) / gain) / gain
    # Factor by factor, since the inverse's rounding would swamp the strong modes.
    step = ops.matmul(times(ops, residual, ops.transpose(root)), root[..., :k])
    return Round(mean, weight, mean + step, mean + step / gain, variance)


def lmmse(ops: Ops, system: System) -> Round:
    return _round(ops, system, ops.zeros_like(system.z), ops.zeros_like(system.d) + 2, system.z)


def propagate(ops: Ops, levels: Levels, system: System, first: Round, rounds: int) -> Round:
    """More rounds, each with priors moved towards the moments of the alphabet's posterior."""
    spacing = levels.spacing if isinstance(levels.spacing, float) else levels.spacing[:1]

    def again(_: Any, s: Round) -> Round:
        r, trust = s.estimate, 1 / s.variance
        average, doubt = posterior(ops, levels, r, trust)
        variance = 1 / (trust + s.weight)
        centre = (trust * r + s.weight * s.mean) * variance
        variance = variance * (1 - EP_DAMPING * sureness(spacing, trust))
        variance = variance + EP_DAMPING * (ops.sum(doubt, [-2]) / 2 - variance)
        centre = centre + EP_DAMPING * (average - centre)
        weight = ops.maximum(1 / variance - trust, ops.maximum(EP_FLOOR * trust, MIN_WEIGHT))
        mean = centre + (centre - r) * trust / weight
        return _round(ops, system, mean, weight, system.z - times(ops, mean, system.gram))

    each = ops.zeros_like(system.z)[..., :1, :]  # a shared channel's priors now part ways
    first = first._replace(weight=first.weight + each, variance=first.variance + each)
    return ops.loop(again, first, rounds - 1)
