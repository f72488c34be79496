"""From y, h and the noise to the whitened Gram system that every detector here solves."""

from typing import NamedTuple

from ...constants import INPUT_ROUNDING, LIMITS, SILENT, SUREST
from .ops import Ops, Tensor
from .planes import BOTH, halves, identity, lift


class System(NamedTuple):
    """A = H^H H and z = H^H y, with noise of unit variance per real dimension."""

    gram: Tensor  # [..., 2 K, K], planes of A^T, so that `times(x, gram)` is A x
    z: Tensor  # [..., 2, K]
    d: Tensor  # [..., 1, K], diag A, kept positive
    erased: Tensor  # [..., 1, K]
    centre: Tensor = 0.0  # [..., 2, K], the prior's mean
    trust: Tensor = 2.0  # [..., 1, K], its precision per real dimension


def decorrelate(ops: Ops, y: Tensor, h: Tensor, s: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Trade a full covariance s [..., M, M] for white noise: return y, h and no [..., 1]."""
    diagonal = ops.real(ops.diagonal(s))
    limits = LIMITS[ops.itemsize(diagonal)]
    no = ops.detach(ops.max(diagonal, [-1]))
    usable = no > limits.tiny
    s = s / ops.cast(ops.where(usable, no, 1.0), s)[..., None]
    floor = ops.cast(ops.where(usable, ops.zeros_like(no) + limits.loading / 16, 1.0), s)
    lower = ops.cholesky(s + floor[..., None] * ops.eye(s.shape[-1], s))
    return ops.solve_lower(lower, y[..., None])[..., 0], ops.solve_lower(lower, h), no


def _finite_planes(ops: Ops, x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Weighted real and imaginary parts, zero for an RE with NaN or Inf, and its flag."""
    real, imag = ops.real(x), ops.imag(x)
    ok = ops.isfinite(ops.sum(real, BOTH) + ops.sum(imag, BOTH))
    return ops.where(ok, real, 0.0) * weight, ops.where(ok, imag, 0.0) * weight, ok


def least_ridge(ops: Ops, d: Tensor) -> Tensor:
    """What keeps Cholesky pivots positive. One strong column alone makes no matrix singular."""
    return LIMITS[ops.itemsize(d)].loading * ops.minimum(d, ops.sum(d, [-1]) - d)


def _remove_interferers(ops: Ops, gram: Tensor, z: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """Treat the first n streams as Gaussian noise: a Schur complement of rank n."""
    real, imag = halves(gram)

    def block(rows: slice, columns: slice) -> Tensor:
        return ops.concat([real[..., rows, columns], imag[..., rows, columns]], -2)

    them, us = slice(None, n), slice(n, None)
    theirs = lift(ops, block(them, them))
    ridge = ops.maximum(least_ridge(ops, ops.diagonal(real[..., them, them])), 2.0)
    ridge = ops.concat([ridge, ridge], -1)
    lower = ops.cholesky(theirs + ridge[..., None] * ops.eye(2 * n, z))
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
    tiny, reference, cap, rounding, *_ = LIMITS[ops.itemsize(no)]
    if known is not None:
        fixed = ops.cast(ops.cast(known[..., 2:, :] == 0, no), h)
        mean = ops.complex(known[..., :1, :], known[..., 1:2, :])
        y, h = y - ops.sum(h * (fixed * mean), [-1])[..., 0], h * (1 - fixed)
    no = no[..., None]
    no_ok = ops.all(ops.isfinite(no) & (no >= 0), [-2])
    no = ops.where(no_ok, no, 1.0)
    no = ops.where(no > tiny, no, ops.maximum(1e-6 * ops.max(no, [-2]), tiny))
    # Whiten in two steps, before and after the product, so that neither leaves the float range.
    lowest = ops.detach(-ops.max(-no, [-2]))
    level = ops.maximum(lowest, reference)
    weight = ops.sqrt(lowest / no) / ops.sqrt(level)
    hr, hi, h_ok = _finite_planes(ops, h, weight)
    yr, yi, y_ok = _finite_planes(ops, y[..., None], weight)

    def cross(ar: Tensor, ai: Tensor) -> Tensor:
        ar, ai = ops.transpose(ar), ops.transpose(ai)
        real = ops.matmul(ar, hr) + ops.matmul(ai, hi)
        return ops.concat([real, ops.matmul(ai, hr) - ops.matmul(ar, hi)], -2)

    gram, z = cross(hr, hi), cross(yr, yi)
    energy = ops.detach(ops.diagonal(halves(gram)[0]))[..., None, :]
    largest = ops.maximum(ops.max(energy, [-1]), 1e-20)
    weakest = -ops.max(-ops.where(energy > 1e-20, energy, largest), [-1])
    rounded = largest * (rounding * (1 + (INPUT_ROUNDING / ops.size(hr, -2)) ** 2))
    scale = 1 / (ops.maximum(lowest / level / 2, weakest / cap) + rounded)
    gram, z = gram * scale, z * scale
    if num_interferers:
        gram, z = _remove_interferers(ops, gram, z, num_interferers)

    h_ok = h_ok & no_ok & ops.isfinite(ops.sum(gram, BOTH))
    ok = h_ok & y_ok & ops.isfinite(ops.sum(z, BOTH))
    gram, z = ops.where(h_ok, gram, 0.0), ops.where(ok, z, 0.0)
    d = ops.diagonal(halves(gram)[0])[..., None, :]
    return System(gram, z, ops.maximum(d, SILENT), ~ok | (d < SILENT))


def inform(ops: Ops, system: System, known: Tensor) -> System:
    """Give the streams the priors in `known`, as `gram_system` has it."""
    own = known[..., -system.d.shape[-1] :]
    variance, least = own[..., 2:, :], ops.minimum(2 / (SUREST * system.d), 1.0)
    centre = ops.where(variance == 0, 0.0, own[..., :2, :])
    return system._replace(centre=centre, trust=2 / ops.maximum(variance, least))


def with_prior(system: System, r: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """An estimate and its precision, joined by what the prior knows beyond the alphabet."""
    extra = system.trust - 2
    return r + (system.trust * system.centre - extra * r) / (precision + extra), precision + extra


def off_diagonal(ops: Ops, system: System) -> Tensor:
    return system.gram * (1 - identity(ops, system.gram.shape[-1], system.z))
