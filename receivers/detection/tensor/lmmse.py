"""Implements LMMSE by a Cholesky factor: `lmmse-fast`, and each iteration of `ep`."""

from typing import NamedTuple

from .frontend import System, least_ridge
from .ops import Ops, Tensor
from .planes import clip, lift, times


class EpState(NamedTuple):
    """Holds each coordinate's Gaussian prior, and the LMMSE result for it."""

    mean: Tensor  # [..., 2, K]
    weight: Tensor  # [..., 2, K], precision
    x: Tensor  # [..., 2, K], posterior mean
    estimate: Tensor  # [..., 2, K], what y and the other priors say
    variance: Tensor  # [..., 2, K], of that


def _inverse_factor(ops: Ops, system: System, ridge: Tensor) -> Tensor:
    """Return the inverse Cholesky factor [..., 2 K, 2 K] of A + diag(ridge), in real form."""
    eye = ops.eye(2 * system.streams, system.z)
    lower = ops.cholesky(lift(ops, system.gram) + eye * ridge)
    return ops.solve_lower(lower, eye)


def regularised_inverse(ops: Ops, system: System, ridge: Tensor) -> Tensor:
    """Return the planes [..., 2 K, K] of (A^T + diag(ridge))^-1, for ridge [..., 1, K]."""
    root = _inverse_factor(ops, system, ops.concat([ridge, ridge], -1))
    return ops.matmul(ops.transpose(root), root[..., : system.streams])


def lmmse_step(
    ops: Ops, system: System, mean: Tensor, weight: Tensor, leak: float = 1.0
) -> EpState:
    """It works on rows [..., 1, 2 K], in which `lift` of the Gram matrix wants conjugates."""
    k = system.streams

    def row(x: Tensor, sign: float = 1.0) -> Tensor:
        return ops.concat([x[..., :1, :], sign * x[..., -1:, :]], -1)

    def planes(x: Tensor, sign: float = 1.0) -> Tensor:
        return ops.concat([x[..., :k], sign * x[..., k:]], -2)

    # The posterior covariance (A + W)^-1 [..., 2 K, 2 K]
    d = row(system.d)
    ridge = row(ops.maximum(least_ridge(ops, system.d), weight))
    root = _inverse_factor(ops, system, ridge)
    inverse = ops.matmul(ops.transpose(root), root)
    own = ops.diagonal(inverse)[..., None, :]

    # The bias is 1 - W_i [(A + W)^-1]_ii.
    # It lies between the matched filter's and that of a coordinate that is alone.
    matched = d / (d + ridge * (1 + ops.sum(d / ridge, [-1])))
    gain = clip(ops, 1 - ridge * own, matched, d / (d + ridge))

    # Where rounding calls for a ridge above the weight, the other coordinates leak in.
    others = inverse * inverse * (1 - ops.eye(2 * k, d))
    variance = (own + leak * ops.matmul(ridge * (ridge / row(weight) - 1), others) / gain) / gain

    # The step goes factor by factor, since the inverse's rounding would swamp the strong modes.
    residual = system.z - times(ops, mean, system.gram)
    step = ops.matmul(ops.matmul(row(residual, -1.0), ops.transpose(root)), root)
    return EpState(
        mean,
        weight,
        x=mean + planes(step, -1.0),
        estimate=mean + planes(step / gain, -1.0),
        variance=planes(variance),
    )


def lmmse(ops: Ops, system: System) -> EpState:
    """Solve LMMSE for the system's own prior."""
    mean = ops.zeros_like(system.z) + system.prior_mean
    weight = ops.zeros_like(system.d) + system.prior_precision
    return lmmse_step(ops, system, mean, weight)
