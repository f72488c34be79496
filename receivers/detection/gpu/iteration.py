"""Implements the PJADMM iteration on chip; see `tensor.iteration`."""

from typing import NamedTuple

import triton
import triton.language as tl

from ... import constants
from ...simt.pairs import Pair, either
from . import tables as at
from .linalg import clip, how_many, residual_of, total
from .records import Belief, Iterated, Spectrum, System
from .soft import distance, refresh

CHECK_EVERY = tl.constexpr(constants.CHECK_EVERY)
LAST_REFRESH = tl.constexpr(constants.REFRESH_AT[-1])
REFRESH_BITS = tl.constexpr(sum(1 << t // constants.CHECK_EVERY for t in constants.REFRESH_AT))


class Iterate(NamedTuple):
    """Holds the state of the real or of the imaginary parts."""

    x: tl.tensor
    a: tl.tensor
    u: tl.tensor
    lam: tl.tensor


class Weights(NamedTuple):
    last_rho: tl.tensor  # of the iteration before
    rho: tl.tensor
    tau: tl.tensor


@triton.jit
def _start(x: tl.tensor, prior_mean: tl.tensor, weight: tl.tensor, n: tl.tensor) -> Iterate:
    """The LMMSE estimate with this u and lambda is a fixed point where nothing is clipped."""
    u = (x - prior_mean) * weight / n
    return Iterate(x, x, u, 2 * u)


@triton.jit
def _step(
    s: Iterate,
    belief: Belief,
    residual: tl.tensor,
    d: tl.tensor,
    n: tl.tensor,
    weights: Weights,
    limit: tl.tensor,
) -> Iterate:
    """Run one iteration. It first finishes the last one's update of lambda."""
    tau = weights.tau
    sigma = weights.rho + tau
    c = 2 + sigma
    inertia = sigma / c * d
    gap = residual - n * s.u
    lam = s.lam + weights.last_rho * gap
    u = (lam + weights.rho * gap + sigma * s.u) / c
    pull = u + inertia * s.a + tau / 2 * s.x + belief.shift / n
    x = clip(pull / (inertia + tau / 2 + belief.weight / n), limit)
    return Iterate(x, (2 * x + sigma * s.a) / c, u, lam)


@triton.jit
def iterate(
    system: System,
    spectrum: Spectrum,
    alphabet: Pair,
    schedule: tl.tensor,
    numbers: tl.tensor,
    max_iter: tl.int32,
    n: tl.tensor,
    inside: tl.tensor,
    live: tl.tensor,
    SIDE: tl.constexpr,
    DISCRETE: tl.constexpr,
    SERIES: tl.constexpr,
    LINEAR: tl.constexpr,
) -> Iterated:
    """Run on n coordinates until every RE has stopped."""
    tol = tl.load(numbers + at.TOL)
    weight = tl.zeros_like(system.d) + tl.load(numbers + at.RIDGE) * system.prior_precision / 2
    beliefs = Pair(
        Belief(weight, weight * system.prior_mean.real, spectrum.precision),
        Belief(weight, weight * system.prior_mean.imag, spectrum.precision),
    )
    result = Pair(
        clip(spectrum.start.real, alphabet.real.limit),
        clip(spectrum.start.imag, alphabet.imag.limit),
    )
    real = _start(result.real, system.prior_mean.real, weight, n)
    imag = _start(result.imag, system.prior_mean.imag, weight, n)
    residual = residual_of(system.off, system.energy, system.z, result)

    count = tl.zeros_like(spectrum.bound)
    done = spectrum.bound < 0
    last_rho = tl.zeros_like(tol)
    t = tl.full([], 0, tl.int32)
    going = t < (0 if LINEAR else max_iter)
    while going:
        # One iteration, for a row of `Options.schedule`
        row = schedule + 4 * t
        rho = tl.load(row) + tl.load(row + 1) / n
        tau = tl.load(row + 2) + tl.load(row + 3) * rho * (spectrum.bound - 1)
        weights = Weights(last_rho, rho, tau)
        real = _step(real, beliefs.real, residual.real, system.d, n, weights, alphabet.real.limit)
        imag = _step(imag, beliefs.imag, residual.imag, system.d, n, weights, alphabet.imag.limit)
        a = Pair(real.a, imag.a)
        residual = residual_of(system.off, system.energy, system.z, a)
        result = either(done, result, Pair(real.x, imag.x))
        count = tl.where(done, count, count + 1)
        last_rho = rho
        t = t + 1
        going = t < max_iter

        # The stopping test, and the constellation's factors
        if t % CHECK_EVERY == 0:
            if (tol > 0) & (t > (LAST_REFRESH if DISCRETE else 0)):
                left = distance(beliefs, a, residual, alphabet)
                done = done | ~(total(left.real + left.imag, live) / n >= tol)
                going = going & (how_many(inside & ~done) > 0)
            if DISCRETE:
                due = (tl.full([], REFRESH_BITS, tl.int32) >> (t // CHECK_EVERY % 31)) & 1
                if going & (t <= LAST_REFRESH) & (due > 0):
                    beliefs = refresh(
                        system, spectrum, beliefs, a, residual, count, alphabet, SIDE, SERIES
                    )
    return Iterated(result, beliefs, count, done)
