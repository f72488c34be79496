"""How well the channel separates each stream, from matrix products alone.

Let Q = I + C be A + 2 I scaled to a unit diagonal, L bound its eigenvalues, and B = I - Q / L.
A stream's LMMSE variance is the sum over n of the diagonal of B^n, over L. Squaring B gives that
diagonal at n = 1, 2, 4, ...; exponentials fill the gaps and the tail.
"""

import math
from typing import Any, NamedTuple

from ..constants import HIDDEN, SETTLED
from .frontend import System, off_diagonal
from .ops import Ops, Tensor
from .planes import BOTH, clip, identity, rescale, times


class Spectrum(NamedTuple):
    """Properties of the channel alone; y plays no part."""

    bound: Tensor  # [..., 1, 1], L
    precision: Tensor  # [..., 1, K], per real dimension, with Gaussian neighbours
    coupling: Tensor  # [..., 2 K, K], squared off-diagonal planes of A scaled to a unit diagonal
    gain: Tensor  # [..., 1, K], makes `coupling` reproduce `precision`
    mass: Tensor  # [..., 1, K], each stream's share in its slowest modes
    rate: Tensor  # [..., 1, K], log of their decay per Jacobi step


class _Series(NamedTuple):
    power: Tensor  # B^n
    n: Tensor
    log_moment: Tensor  # of diag B^n
    partial: Tensor  # sum of the terms below n
    total: Tensor  # estimated sum up to the horizon
    mass: Tensor
    rate: Tensor
    settled: Tensor


def _extend(ops: Ops, s: _Series, horizon: float, scale: Tensor) -> _Series:
    """Use diag B^2n, the column norms of B^n, to carry the series from n to 2 n.

    A stream's variance is its total over `scale`.
    """
    log_next = ops.log(ops.sum(s.power * s.power, [-2]) + 1e-30)
    rate = ops.minimum((log_next - s.log_moment) / s.n, -1e-9)
    first = ops.exp(s.log_moment) / ops.expm1(rate)
    total = s.partial + first * ops.expm1(rate * (horizon - s.n))
    mass = ops.exp(ops.minimum(2 * s.log_moment - log_next, 0.0))
    # A sum of exponentials can look like one, and hide a mode that never decays.
    safe = ops.exp(log_next) * scale < HIDDEN * total
    steady = ops.all(safe & (ops.abs(total - s.total) < SETTLED * s.total), [-1]) & (s.n > 3)
    return _Series(
        s.power,
        2 * s.n,
        log_next,
        s.partial + first * ops.expm1(rate * s.n),
        ops.where(s.settled, s.total, total),
        ops.where(s.settled, s.mass, mass),
        ops.where(s.settled, s.rate, rate),
        s.settled | steady,
    )


def analyse(ops: Ops, system: System, horizon: float, may_stop: bool) -> Spectrum:
    """Sum the series up to `horizon`: slower modes are beyond the iteration's reach anyway."""
    d, k = system.d, system.gram.shape[-1]
    off, eye = off_diagonal(ops, system), identity(ops, k, d)
    c = rescale(ops, off, 1 / ops.sqrt(d + 2))
    c2 = times(ops, c, c)
    bound = 1 + ops.sqrt(ops.sqrt(ops.sum(c2 * c2, BOTH) + 1e-6))

    keep, zero = 1 - 1 / bound, ops.zeros_like(d)
    one, scale = zero + 1, (d + 2) * bound
    s = _Series(
        keep * eye - c / bound,
        ops.zeros_like(bound) + 1,
        ops.log(keep) + zero,
        one,
        one,
        zero,
        zero,
        bound < 0,
    )
    s = _extend(ops, s, horizon, scale)
    levels = math.ceil(math.log2(horizon))
    if levels > 1:
        square = keep * keep * eye - 2 * keep / bound * c + c2 / (bound * bound)
        s = _extend(ops, s._replace(power=square), horizon, scale)

    def square_again(_: Any, s: _Series) -> _Series:
        power = ops.where(s.settled, 0.0, s.power)  # keeps denormal numbers out
        return _extend(ops, s._replace(power=times(ops, power, power)), horizon, scale)

    s = ops.loop(square_again, s, levels - 2, (lambda s: s.settled) if may_stop else None)

    unit = rescale(ops, off, 1 / ops.sqrt(d))
    coupling = unit * unit

    def interference(variance: Tensor) -> Tensor:
        return ops.matmul(ops.concat([d * variance] * 2, -1), coupling)

    # LMMSE lies between the matched filter and the matched-filter bound.
    precision = clip(ops, scale / s.total - 2, d / (1 + interference(0.5)), d)
    gain = (d / precision - 1) / (interference(1 / (precision + 2)) + 1e-12)
    return Spectrum(bound, precision, coupling, gain, s.mass, s.rate)
