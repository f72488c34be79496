"""Finds each stream's precision and the LMMSE estimate, from matrix products alone.

Let Q = I + C be A + 2 I scaled to a unit diagonal, L bound its eigenvalues, and B = I - Q / L.
A stream's LMMSE variance is the sum over n of the diagonal of B^n, over L. Squaring B gives that
diagonal at n = 1, 2, 4, ...; exponentials fill the gaps and the tail. The same powers solve
Q x = v, since x = (I + B)(I + B^2)(I + B^4)... v / L. A soft prior's precision takes the
place of the 2.
"""

import math
from typing import NamedTuple

from ...constants import DECAYED, HIDDEN, LIMITS, MIN_TOL, SETTLED, SHADOWED, TAIL
from ...plan import Plan
from .frontend import System, off_diagonal
from .ops import Ops, Tensor
from .planes import BOTH, clip, diagonal, halves, identity, rescale, times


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
    power: Tensor  # [..., 2 K, K], B^n
    vector: Tensor  # [..., 2, K] or [..., 2 K, K], the sum of B^m v for m below n
    n: Tensor  # [..., 1, 1], the next power's exponent
    log_moment: Tensor  # [..., 1, K], of its diagonal
    partial: Tensor  # [..., 1, K], sum of the diagonals below it
    total: Tensor  # [..., 1, K], estimated sum up to the horizon
    mass: Tensor  # as in `Spectrum`
    rate: Tensor
    settled: Tensor  # [..., 1, 1]


def _extend(ops: Ops, plan: Plan, s: _Series, horizon: float, scale: Tensor) -> _Series:
    """Carry the series from n to 2 n. A stream's variance is its total over `scale`."""
    # The diagonal of B^2n [..., 1, K] is the squared column norms of B^n.
    norms = ops.sum(s.power * s.power, [-2])
    log_next = ops.log(norms + 1e-30)

    # An exponential through the last two diagonals fills the gap, and the tail. Its sum over m
    # terms is b_n (exp(rate m) - 1) / (exp(rate) - 1).
    rate = ops.minimum((log_next - s.log_moment) / s.n, -1e-4 / horizon)
    first = ops.exp(s.log_moment) / ops.expm1(rate)
    total = s.partial + first * ops.expm1(rate * (horizon - s.n))
    mass = ops.exp(ops.minimum(2 * s.log_moment - log_next, 0.0))

    if plan.series:
        # It may end once TAIL more products leave next to nothing.
        rest = ops.sum(norms, [-1])
        left = rest ** (TAIL + 1) * ops.sum(scale, [-1]) / s.n
        steady = (rest < DECAYED) & (left < max(plan.tol, MIN_TOL))
    else:
        # A sum of exponentials can look like one, and hide a mode that never decays.
        safe = norms * scale < HIDDEN * total
        steady = ops.all(safe & (ops.abs(total - s.total) < SETTLED * s.total), [-1])
    return s._replace(
        n=2 * s.n,
        log_moment=log_next,
        partial=s.partial + first * ops.expm1(rate * s.n),
        total=ops.where(s.settled, s.total, total),
        mass=ops.where(s.settled, s.mass, mass),
        rate=ops.where(s.settled, s.rate, rate),
        settled=s.settled | (steady & (s.n > 3)),
    )


def _sum_series(
    ops: Ops, plan: Plan, system: System, horizon: float, residual: Tensor
) -> tuple[Tensor, _Series]:
    """Return L, and the series with its last power, applied to the `residual`."""
    # C [..., 2 K, K], and L = 1 + trace(C^4)^(1/4)
    root = 1 / ops.sqrt(system.d + system.prior_precision)
    c = rescale(ops, off_diagonal(ops, system), root)
    c2 = times(ops, c, c)
    bound = 1 + ops.sqrt(ops.sqrt(ops.sum(c2 * c2, BOTH) + 1e-6))
    scale = (system.d + system.prior_precision) * bound

    def advance(s: _Series, square: Tensor) -> _Series:
        if plan.series:
            vector = s.vector + times(ops, s.vector, s.power)
            s = s._replace(vector=ops.where(s.settled, s.vector, vector))
        s = s._replace(power=ops.where(s.settled, s.power, square))
        return _extend(ops, plan, s, horizon, scale)

    # B = keep I - C / L, and v is the residual, scaled as Q is.
    eye = identity(ops, system.streams, system.d)
    keep = 1 - 1 / bound
    zero = ops.zeros_like(system.d)
    series = _Series(
        power=keep * eye - c / bound,
        vector=residual * root / bound,
        n=ops.zeros_like(bound) + 1,
        log_moment=ops.log(keep) + zero,
        partial=zero + 1,
        total=zero + 1,
        mass=zero,
        rate=zero,
        settled=bound < 0,
    )
    series = _extend(ops, plan, series, horizon, scale)

    # B^2 follows from C^2, and each later power is the square of the last.
    levels = math.ceil(math.log2(horizon)) - bool(plan.series)
    if levels > 1:
        series = advance(series, keep * keep * eye - 2 * keep / bound * c + c2 / (bound * bound))
    return bound, ops.loop(
        lambda _, s: advance(s, times(ops, s.power, s.power)),
        series,
        levels - 2,
        (lambda s: s.settled) if plan.tol > 0 else None,
    )


def _solution(ops: Ops, system: System, series: _Series) -> Tensor:
    """Return (A + W)^-1 times the residual, after TAIL more products by Horner's rule."""
    x = series.vector
    for _ in range(TAIL):
        x = series.vector + times(ops, x, series.power)
    return x / ops.sqrt(system.d + system.prior_precision)


class _Precision(NamedTuple):
    value: Tensor  # [..., 1, K]


def _with_exact_weak_streams(
    ops: Ops, plan: Plan, system: System, horizon: float, precision: Tensor, lowest: Tensor
) -> Tensor:
    """Find P [..., 1, K] without a difference, for the streams where 1 / variance - W is small.

    With u = (A + W)^-1 e_k, it is P = (u' A u + sum over j != k of W_j |u_j|^2) / |u_k|^2. That is
    the least value over all u, so an error in u counts only by its square.
    """
    weak = (precision < system.prior_precision) & (precision < SHADOWED * system.d)

    def replace(rough: _Precision) -> _Precision:
        # The rows of u [..., 2 K, K] are the solutions for all k.
        eye = identity(ops, system.streams, system.d)
        _, series = _sum_series(ops, plan, system, horizon, eye)
        u = _solution(ops, system, series)
        terms = u * (times(ops, u, system.gram) + system.prior_precision * u * (1 - eye))
        real, imag = halves(ops.sum(terms, [-1]))
        exact = ops.transpose(real + imag) / diagonal(ops, u) ** 2
        return _Precision(ops.where(weak, clip(ops, exact, lowest, system.d), rough.value))

    return ops.when(weak, replace, _Precision(precision)).value


def analyse(ops: Ops, plan: Plan, system: System) -> Spectrum:
    """From a zero start, modes slower than `plan.horizon` are beyond the iteration's reach."""
    d = system.d
    prior_precision = system.prior_precision
    horizon = LIMITS[ops.itemsize(d)].terms if plan.series else plan.horizon
    residual = system.z - times(ops, system.prior_mean, system.gram) if plan.informed else system.z
    bound, series = _sum_series(ops, plan, system, horizon, residual)

    # LMMSE's posterior variance [..., 1, K]. A mode that outlasts the horizon keeps the prior's.
    variance = series.total / ((d + prior_precision) * bound)
    if plan.series:
        variance = variance + series.mass * ops.exp(2 * horizon * series.rate) / prior_precision

    unit = rescale(ops, off_diagonal(ops, system), 1 / ops.sqrt(d))
    coupling = unit * unit

    def interference(variance: Tensor) -> Tensor:
        return ops.matmul(ops.concat([d * variance] * 2, -1), coupling)

    # LMMSE lies between the matched filter and the matched-filter bound.
    lowest = d / (1 + interference(1 / prior_precision))
    precision = clip(ops, 1 / variance - prior_precision, lowest, d)
    if plan.series and not plan.boxed:
        precision = _with_exact_weak_streams(ops, plan, system, horizon, precision, lowest)
    gain = (d / precision - 1) / (interference(1 / (precision + prior_precision)) + 1e-12)
    start = (
        _solution(ops, system, series) + system.prior_mean
        if plan.series
        else ops.zeros_like(system.z)
    )
    return Spectrum(bound, precision, coupling, gain, series.mass, series.rate, start)
