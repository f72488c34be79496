"""Implements the test of fit on chip; see `tensor.fit`."""

import triton
import triton.language as tl

from ... import constants
from ...simt.elementary import minimum
from ...simt.pairs import Pair
from . import tables as at
from .linalg import clip, product, total
from .records import Part, Soft, Spectrum, System

SILENT = tl.constexpr(constants.SILENT)
UNFINISHED_OVERSHOOT = tl.constexpr(constants.UNFINISHED_OVERSHOOT)


@triton.jit
def measure(
    system: System, spectrum: Spectrum, x: Pair, live: tl.tensor, numbers: tl.tensor
) -> tl.tuple:
    """Return the misfit and the shortfall [R, 1]; 0 for an RE whose streams are all silent."""
    # What the move from the LMMSE estimate costs in fit, over what it should cost
    start = spectrum.start
    move = Pair(x.real - start.real, x.imag - start.imag)
    image = product(system.off, system.energy + system.prior_precision / 2, move)
    misfit = total(move.real * image.real + move.imag * image.imag, live)
    misfit = misfit / tl.load(numbers + at.FREEDOM)

    # The share of its expected energy that the LMMSE estimate lacks
    expected = total(1 - 2 / (spectrum.precision + system.prior_precision), live)
    energy = total(start.real * start.real + start.imag * start.imag, live)
    shortfall = (expected - energy) / (expected + 1e-6)

    # Both are bounded, so that one wild RE cannot condemn its slot.
    most = 2 * tl.load(numbers + at.LIMIT)
    misfit = tl.where(misfit < most, misfit, most)
    shortfall = tl.where(shortfall > -20, shortfall, -20.0)
    lost = total(tl.where(system.energy < SILENT, 0.0, 1.0), live) == 0
    return tl.where(lost, 0.0, misfit), tl.where(lost, 0.0, shortfall)


@triton.jit
def _held(estimate: tl.tensor, part: Part, converged: tl.tensor) -> tl.tensor:
    reach = part.limit + UNFINISHED_OVERSHOOT * part.spacing
    return tl.where(converged, estimate, clip(estimate, reach))


@triton.jit
def hold_near_the_box(estimate: Pair, alphabet: Pair, converged: tl.tensor) -> Pair:
    """See `tensor.solver._tested`."""
    real = _held(estimate.real, alphabet.real, converged)
    imag = _held(estimate.imag, alphabet.imag, converged)
    return Pair(real, imag)


@triton.jit
def _strayed(
    estimate: tl.tensor,
    variance: tl.tensor,
    start: tl.tensor,
    prior_mean: tl.tensor,
    prior_precision: tl.tensor,
    precision: tl.tensor,
) -> tl.tensor:
    away = estimate - start - (start - prior_mean) * prior_precision / precision
    away = away * minimum(variance * precision, 1.0)
    return away * away


@triton.jit
def allow_for_straying(
    system: System, spectrum: Spectrum, soft: Soft, converged: tl.tensor
) -> Pair:
    """Return the variance; see `tensor.solver._tested`."""
    estimate = soft.estimate
    variance = soft.variance
    start = spectrum.start
    prior_mean = system.prior_mean
    precision = spectrum.precision
    real = _strayed(
        estimate.real, variance.real, start.real, prior_mean.real, system.prior_precision, precision
    )
    imag = _strayed(
        estimate.imag, variance.imag, start.imag, prior_mean.imag, system.prior_precision, precision
    )
    return Pair(
        variance.real + tl.where(converged, 0.0, real),
        variance.imag + tl.where(converged, 0.0, imag),
    )


@triton.jit
def contradicted(
    means: tl.tensor, numbers: tl.tensor, pool: tl.tensor, inside: tl.tensor
) -> tl.tensor:
    """Return whether each RE's pool contradicts the prior, given the pools' means of `per_re`."""
    misfit = tl.load(means + pool * at.PER_RE + at.MISFIT, inside, 0.0)
    shortfall = tl.load(means + pool * at.PER_RE + at.SHORTFALL, inside, 0.0)
    too_far = misfit > tl.load(numbers + at.POOL_MISFIT)
    return too_far | (shortfall > tl.load(numbers + at.POOL_SHORTFALL))
