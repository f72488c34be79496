"""Goes from y, h and the noise to the whitened Gram system that every detector here solves."""

from typing import NamedTuple

from ...constants import INPUT_ROUNDING, LIMITS, SILENT, SUREST
from .ops import Ops, Tensor
from .planes import BOTH, diagonal, halves, identity, lift


class System(NamedTuple):
    """Holds A = H^H H and z = H^H y, with noise of unit variance per real dimension."""

    gram: Tensor  # [..., 2 K, K], planes of A^T, so that `times(x, gram)` is A x
    z: Tensor  # [..., 2, K]
    d: Tensor  # [..., 1, K], diag A, kept positive
    erased: Tensor  # [..., 1, K]
    prior_mean: Tensor = 0.0  # [..., 2, K], the prior's mean
    prior_precision: Tensor = 2.0  # [..., 1, K], its precision per real dimension

    @property
    def streams(self) -> int:
        return self.gram.shape[-1]


class _Noise(NamedTuple):
    """Whitening takes two steps, before and after the product, to stay within the float range."""

    weight: Tensor  # [..., M or 1, 1], the first step
    variance: Tensor  # [..., 1, 1], per real dimension, after it
    ok: Tensor  # [..., 1, 1], false for NaN, Inf or a negative variance


class _Weighted(NamedTuple):
    """Holds a complex matrix [..., M, n] after the first step, or 0 for an RE with NaN or Inf."""

    real: Tensor
    imag: Tensor
    ok: Tensor  # [..., 1, 1]


def decorrelate(ops: Ops, y: Tensor, h: Tensor, s: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Trade a full covariance s [..., M, M] for white noise: return y, h and no [..., 1]."""
    # s over its largest variance
    variances = ops.real(ops.diagonal(s))
    limits = LIMITS[ops.itemsize(variances)]
    no = ops.detach(ops.max(variances, [-1]))
    usable = no > limits.tiny
    s = s / ops.cast(ops.where(usable, no, 1.0), s)[..., None]

    # Its Cholesky factor [..., M, M]. A zero covariance counts as the identity.
    floor = ops.cast(ops.where(usable, ops.zeros_like(no) + limits.loading / 16, 1.0), s)
    lower = ops.cholesky(s + floor[..., None] * ops.eye(s.shape[-1], s))
    return ops.solve_lower(lower, y[..., None])[..., 0], ops.solve_lower(lower, h), no


def _without_known(ops: Ops, y: Tensor, h: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """Subtract the signal of each symbol without variance, and drop its column."""
    fixed = ops.cast(ops.cast(known[..., 2:, :] == 0, known), h)  # [..., 1, I + K]
    mean = ops.complex(known[..., :1, :], known[..., 1:2, :])
    return y - ops.sum(h * (fixed * mean), [-1])[..., 0], h * (1 - fixed)


def _noise(ops: Ops, no: Tensor) -> _Noise:
    limits = LIMITS[ops.itemsize(no)]
    no = no[..., None]
    ok = ops.all(ops.isfinite(no) & (no >= 0), [-2])
    no = ops.where(ok, no, 1.0)

    # An antenna without noise is taken as 60 dB better than the worst.
    no = ops.where(no > limits.tiny, no, ops.maximum(1e-6 * ops.max(no, [-2]), limits.tiny))
    lowest = ops.detach(-ops.max(-no, [-2]))
    level = ops.maximum(lowest, limits.reference)
    return _Noise(ops.sqrt(lowest / no) / ops.sqrt(level), lowest / level / 2, ok)


def _weighted(ops: Ops, x: Tensor, weight: Tensor) -> _Weighted:
    real = ops.real(x)
    imag = ops.imag(x)
    ok = ops.isfinite(ops.sum(real, BOTH) + ops.sum(imag, BOTH))
    return _Weighted(ops.where(ok, real, 0.0) * weight, ops.where(ok, imag, 0.0) * weight, ok)


def _correlate(ops: Ops, a: _Weighted, h: _Weighted) -> Tensor:
    """Return the planes [..., 2 n, K] of the transpose of h^H a."""
    a_real = ops.transpose(a.real)
    a_imag = ops.transpose(a.imag)
    real = ops.matmul(a_real, h.real) + ops.matmul(a_imag, h.imag)
    imag = ops.matmul(a_imag, h.real) - ops.matmul(a_real, h.imag)
    return ops.concat([real, imag], -2)


def _scale(ops: Ops, gram: Tensor, noise: _Noise, antennas: Tensor) -> Tensor:
    """Return the factor [..., 1, 1] of the second step.

    It caps the weakest SNR, and counts rounding as noise.
    """
    limits = LIMITS[ops.itemsize(gram)]
    energy = ops.detach(diagonal(ops, gram))
    largest = ops.maximum(ops.max(energy, [-1]), 1e-20)
    weakest = -ops.max(-ops.where(energy > 1e-20, energy, largest), [-1])
    rounding = largest * (limits.rounding * (1 + (INPUT_ROUNDING / antennas) ** 2))
    return 1 / (ops.maximum(noise.variance, weakest / limits.cap) + rounding)


def least_ridge(ops: Ops, d: Tensor) -> Tensor:
    """Return what keeps Cholesky pivots positive.

    One strong column alone makes no matrix singular.
    """
    return LIMITS[ops.itemsize(d)].loading * ops.minimum(d, ops.sum(d, [-1]) - d)


def _remove_interferers(ops: Ops, gram: Tensor, z: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """Treat the first n streams as Gaussian noise: a Schur complement of rank n."""
    real, imag = halves(gram)
    them = slice(None, n)
    us = slice(n, None)

    def block(rows: slice, columns: slice) -> Tensor:
        return ops.concat([real[..., rows, columns], imag[..., rows, columns]], -2)

    # A <- A_uu - A_ut (A_tt + 2 I)^-1 A_tu for us and them, and z likewise.
    # First, the Cholesky factor [..., 2 n, 2 n] of their own LMMSE matrix
    ridge = ops.maximum(least_ridge(ops, ops.diagonal(real[..., them, them])), 2.0)
    ridge = ops.concat([ridge, ridge], -1)
    lower = ops.cholesky(lift(ops, block(them, them)) + ridge[..., None] * ops.eye(2 * n, z))

    # Its inverse times their coupling to us [..., 2 n, 2 K], and times their z [..., 2 n, 2]
    cross = ops.solve_lower(lower, lift(ops, block(them, us)))
    seen = ops.solve_lower(lower, ops.transpose(lift(ops, z[..., them])))
    planes = cross[..., : gram.shape[-1] - n]
    return (
        block(us, us) - ops.matmul(ops.transpose(cross), planes),
        z[..., us] - ops.matmul(ops.transpose(seen), planes),
    )


def gram_system(
    ops: Ops, y: Tensor, h: Tensor, no: Tensor, num_interferers: int = 0, known: Tensor = None
) -> System:
    """Whiten complex y [..., M] and h [..., M, I + K] by no [..., M or 1], and form the system.

    The Gram matrix has the batch shape of h and no alone, so it is shared by many y.
    `known` [..., 3, I + K] has the real and imaginary mean of each symbol, and its variance. A
    symbol without variance is subtracted, and its column dropped. For the others, see `inform`.
    """
    if known is not None:
        y, h = _without_known(ops, y, h, known)
    noise = _noise(ops, no)
    channel = _weighted(ops, h, noise.weight)
    received = _weighted(ops, y[..., None], noise.weight)

    # H^H H and H^H y
    gram = _correlate(ops, channel, channel)
    z = _correlate(ops, received, channel)
    scale = _scale(ops, gram, noise, ops.size(channel.real, -2))
    gram = gram * scale
    z = z * scale
    if num_interferers:
        gram, z = _remove_interferers(ops, gram, z, num_interferers)

    # An RE with NaN or Inf is erased, and so is a silent stream.
    gram_ok = channel.ok & noise.ok & ops.isfinite(ops.sum(gram, BOTH))
    ok = gram_ok & received.ok & ops.isfinite(ops.sum(z, BOTH))
    gram = ops.where(gram_ok, gram, 0.0)
    d = diagonal(ops, gram)
    return System(gram, ops.where(ok, z, 0.0), ops.maximum(d, SILENT), ~ok | (d < SILENT))


def inform(ops: Ops, system: System, known: Tensor) -> System:
    """Give the streams the priors in `known`, as `gram_system` has it."""
    own = known[..., -system.streams :]
    variance = own[..., 2:, :]
    least = ops.minimum(2 / (SUREST * system.d), 1.0)
    prior_mean = ops.where(variance == 0, 0.0, own[..., :2, :])
    return system._replace(prior_mean=prior_mean, prior_precision=2 / ops.maximum(variance, least))


def with_prior(system: System, r: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """Return an estimate and its precision, joined by what the prior knows beyond the alphabet."""
    extra = system.prior_precision - 2
    return r + (system.prior_precision * system.prior_mean - extra * r) / (
        precision + extra
    ), precision + extra


def off_diagonal(ops: Ops, system: System) -> Tensor:
    return system.gram * (1 - identity(ops, system.streams, system.z))
