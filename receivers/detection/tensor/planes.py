"""Represents complex matrices as real planes.

A complex [n, K] matrix is the real [2 n, K] one with its real part above its imaginary part. So a
vector of K streams is [2, K], and a real number per stream is [1, K].
"""

from .ops import Ops, Tensor

BOTH = (-2, -1)


def halves(x: Tensor) -> tuple[Tensor, Tensor]:
    n = x.shape[-2] // 2
    return x[..., :n, :], x[..., n:, :]


def diagonal(ops: Ops, w: Tensor) -> Tensor:
    """Return the diagonal [1, K] of Hermitian planes [2 K, K]."""
    real, _ = halves(w)
    return ops.diagonal(real)[..., None, :]


def zero_per_re(ops: Ops, x: Tensor) -> Tensor:
    """Return zeros [1, 1], with the batch shape of x."""
    return ops.zeros_like(x)[..., :1, :1]


def lift(ops: Ops, x: Tensor) -> Tensor:
    """Return the real form [2 n, 2 K] of planes [2 n, K]."""
    real, imag = halves(x)
    return ops.concat([x, ops.concat([-imag, real], -2)], -1)


def times(ops: Ops, x: Tensor, w: Tensor) -> Tensor:
    """Return the complex product of planes x [2 n, K] and w [2 K, K]."""
    return ops.matmul(lift(ops, x), w)


def spread(ops: Ops, v: Tensor, weights: Tensor) -> Tensor:
    """Multiply as `times` does, but with no negative term.

    It is for variances v [2, K] and squared planes [2 K, K].
    """
    real, imag = halves(v)
    return ops.matmul(ops.concat([v, ops.concat([imag, real], -2)], -1), weights)


def identity(ops: Ops, k: int, like: Tensor) -> Tensor:
    return ops.eye(2 * k, like)[:, :k]


def rescale(ops: Ops, w: Tensor, scale: Tensor) -> Tensor:
    """Return the planes [2 K, K] of diag(scale) W diag(scale), for scale [1, K]."""
    return w * scale * ops.transpose(ops.concat([scale, scale], -1))


def mean(ops: Ops, v: Tensor) -> Tensor:
    """Return the mean [1, 1] of [2, K]."""
    return ops.sum(v, BOTH) / (2 * v.shape[-1])


def clip(ops: Ops, x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    return ops.minimum(ops.maximum(x, low), high)
