"""Exact LMMSE by a Cholesky factor of the Gram matrix: the fallback, and `lmmse-fast`."""

from ..constants import LIMITS
from .frontend import System
from .ops import Ops, Tensor
from .planes import clip, identity, lift, times


def regularised_inverse(ops: Ops, system: System, ridge: Tensor) -> Tensor:
    """Planes [..., 2 K, K] of the inverse of A^T + diag(ridge), for ridge [..., 1, K]."""
    k = system.gram.shape[-1]
    eye = ops.eye(2 * k, system.z)
    lower = ops.cholesky(lift(ops, system.gram) + eye * ops.concat([ridge, ridge], -1))
    root = ops.solve_lower(lower, eye)
    return ops.matmul(ops.transpose(root), root[..., :k])


def lmmse(ops: Ops, system: System) -> tuple[Tensor, Tensor]:
    """Unbiased estimate [..., 2, K] and its variance per real dimension [..., 1, K]."""
    d = system.d
    ridge = ops.maximum(LIMITS[ops.itemsize(d)][3] * d, 2.0)
    inverse = regularised_inverse(ops, system, ridge)
    k = d.shape[-1]
    own = ops.diagonal(inverse[..., :k, :])[..., None, :]
    gain = clip(ops, 1 - ridge * own, d / (d + ridge + ops.sum(d, [-1])), d / (d + ridge))
    # Where rounding calls for a ridge above 2, the other streams leak in.
    leak = ridge * (ridge / 2 - 1)
    others = inverse * inverse * (1 - identity(ops, k, d))
    variance = (own + ops.matmul(ops.concat([leak, leak], -1), others) / gain) / gain
    return times(ops, system.z, inverse) / gain, variance
