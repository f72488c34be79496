"""How well the channel separates each stream, and the LMMSE estimate, from matrix products alone.

Let Q = I + C be A + 2 I scaled to a unit diagonal, L bound its eigenvalues, and B = I - Q / L.
A stream's LMMSE variance is the sum over n of the diagonal of B^n, over L. Squaring B gives that
diagonal at n = 1, 2, 4, ...; exponentials fill the gaps and the tail. The same powers solve
Q x = v, since x = (I + B)(I + B^2)(I + B^4)... v / L. A soft prior's precision takes the
place of the 2.
"""

import math
from typing import NamedTuple

from ...constants import DECAYED, HIDDEN, LIMITS, MIN_TOL, SETTLED, TAIL
from ...plan import Plan
from .frontend import System, off_diagonal
from .ops import Ops, Tensor
from .planes import BOTH, clip, identity, rescale, times


class Spectrum(NamedTuple):
    """All but `start` are properties of the channel alone."""

    bound: Tensor  # [..., 1, 1], L
    precision: Tensor  # [..., 1, K], per real dimension, with Gaussian neighbours
    coupling: Tensor  # [..., 2 K, K], squared off-diagonal planes of A scaled to a unit diagonal
    gain: Tensor  # [..., 1, K], makes `coupling` reproduce `precision`
    mass: Tensor  # [..., 1, K], each stream's share in its slowest modes
    rate: Tensor  # [..., 1, K], log of their decay per Jacobi step
    start: Tensor  # [..., 2, K], the LMMSE estimate for the series start, else zero


class _Series(NamedTuple):
    power: Tensor  # B^n
    vector: Tensor  # the sum of B^m v for m below n
    n: Tensor  # the next power's exponent
    log_moment: Tensor  # of its diagonal
    partial: Tensor  # sum of the diagonals below it
    total: Tensor  # estimated sum up to the horizon
    mass: Tensor
    rate: Tensor
    settled: Tensor


def _extend(ops: Ops, plan: Plan, s: _Series, horizon: float, scale: Tensor) -> _Series:
    """Use diag B^2n, the column norms of B^n, to carry the series from n to 2 n.

    A stream's variance is its total over `scale`.
    """
    norms = ops.sum(s.power * s.power, [-2])
    log_next = ops.log(norms + 1e-30)
    rate = ops.minimum((log_next - s.log_moment) / s.n, -1e-4 / horizon)
    first = ops.exp(s.log_moment) / ops.expm1(rate)
    total = s.partial + first * ops.expm1(rate * (horizon - s.n))
    mass = ops.exp(ops.minimum(2 * s.log_moment - log_next, 0.0))
    if plan.series:
        rest = ops.sum(norms, [-1])
        left = rest ** (TAIL + 1) * ops.sum(scale, [-1]) / s.n
        steady = (rest < DECAYED) & (left < max(plan.tol, MIN_TOL))
    else:
        # A sum of exponentials can look like one, and hide a mode that never decays.
        safe = norms * scale < HIDDEN * total
        steady = ops.all(safe & (ops.abs(total - s.total) < SETTLED * s.total), [-1])
    return _Series(
        s.power,
        s.vector,
        2 * s.n,
        log_next,
        s.partial + first * ops.expm1(rate * s.n),
        ops.where(s.settled, s.total, total),
        ops.where(s.settled, s.mass, mass),
        ops.where(s.settled, s.rate, rate),
        s.settled | (steady & (s.n > 3)),
    )


def _sum_series(ops: Ops, plan: Plan, system: System, horizon: float) -> tuple[Tensor, _Series]:
    """L, and the series with its last power."""
    d, eye = system.d, identity(ops, system.gram.shape[-1], system.d)
    root = 1 / ops.sqrt(d + system.trust)
    c = rescale(ops, off_diagonal(ops, system), root)
    c2 = times(ops, c, c)
    bound = 1 + ops.sqrt(ops.sqrt(ops.sum(c2 * c2, BOTH) + 1e-6))
    keep, zero = 1 - 1 / bound, ops.zeros_like(d)
    one, scale = zero + 1, (d + system.trust) * bound

    def advance(s: _Series, square: Tensor) -> _Series:
        if plan.series:
            vector = s.vector + times(ops, s.vector, s.power)
            s = s._replace(vector=ops.where(s.settled, s.vector, vector))
        s = s._replace(power=ops.where(s.settled, s.power, square))
        return _extend(ops, plan, s, horizon, scale)

    residual = system.z - times(ops, system.centre, system.gram) if plan.informed else system.z
    s = _Series(
        keep * eye - c / bound,
        residual * root / bound,
        ops.zeros_like(bound) + 1,
        ops.log(keep) + zero,
        one,
        one,
        zero,
        zero,
        bound < 0,
    )
    s = _extend(ops, plan, s, horizon, scale)
    levels = math.ceil(math.log2(horizon)) - bool(plan.series)
    if levels > 1:
        s = advance(s, keep * keep * eye - 2 * keep / bound * c + c2 / (bound * bound))
    return bound, ops.loop(
        lambda _, s: advance(s, times(ops, s.power, s.power)),
        s,
        levels - 2,
        (lambda s: s.settled) if plan.tol > 0 else None,
    )


def analyse(ops: Ops, plan: Plan, system: System) -> Spectrum:
    """From a zero start, modes slower than `plan.horizon` are beyond the iteration's reach."""
    d, trust = system.d, system.trust
    horizon = LIMITS[ops.itemsize(d)].terms if plan.series else plan.horizon
    bound, s = _sum_series(ops, plan, system, horizon)
    variance, start = s.total / ((d + trust) * bound), ops.zeros_like(system.z)
    if plan.series:
        # A mode that outlasts the horizon keeps the prior's variance.
        variance = variance + s.mass * ops.exp(2 * horizon * s.rate) / trust
        start = s.vector
        for _ in range(TAIL):
            start = s.vector + times(ops, start, s.power)
        start = start / ops.sqrt(d + trust) + system.centre

    unit = rescale(ops, off_diagonal(ops, system), 1 / ops.sqrt(d))
    coupling = unit * unit

    def interference(variance: Tensor) -> Tensor:
        return ops.matmul(ops.concat([d * variance] * 2, -1), coupling)

    # LMMSE lies between the matched filter and the matched-filter bound.
    precision = clip(ops, 1 / variance - trust, d / (1 + interference(1 / trust)), d)
    gain = (d / precision - 1) / (interference(1 / (precision + trust)) + 1e-12)
    return Spectrum(bound, precision, coupling, gain, s.mass, s.rate, start)
