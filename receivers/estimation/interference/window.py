"""Estimates the channel in a window with interference, and whitens the window for the detector.

Everything is in units of the slot's noise.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..adaptive.choice import squared
from ..adaptive.regression import Symbols
from ..adaptive.window import WindowEstimate, WindowEstimator
from .constants import LOADING
from .local import LocalCovariance, local_covariance, on_subcarriers
from .null_space import PilotSamples, Samples
from .spikes import Covariance, covariance_of

_CLEARLY_SIGNAL = 4.0  # power of y in a whitened direction, above which the users must be there
_LOWEST = 1e-3  # variance of a window in any direction


class Cleaned(NamedTuple):
    """Holds a window whose noise and interference have become white, with unit variance."""

    y: Tensor  # [B, 1, M, T, F]
    h: Tensor  # [B, K, M, T, F]
    err_var: Tensor  # [B, K, 1, T, F]
    received_h: Tensor  # [B, K, M, T, F], the channel before whitening
    covariance: LocalCovariance


class Residual(NamedTuple):
    """Holds y less the signal of the streams, as far as that is known."""

    values: Tensor  # [B, M, T, F]
    counts: Tensor  # [B, T, F], the share of the noise that the fit has left on each RE


class _Estimate(NamedTuple):
    h: Tensor  # [B, K, M, T, F]
    error: Tensor  # [B, K, M, T, F], its variance along the eigenvectors of `noise`, over theirs
    noise: Covariance


def _gains(white: Tensor, variances: Tensor) -> Tensor:
    """Return the users' power [B, M] in each direction of `white` [B, M, REs], with mean 1."""
    # Users that come from all directions alike keep what whitening leaves of them.
    gains = (variances.amin(1, keepdim=True) / variances).clamp(min=1e-12)

    # y shows if they have more: a spike may be a user's own leakage, or the level a dead antenna.
    power = squared(white).mean(-1)
    shown = (power - _CLEARLY_SIGNAL) / (power - 1).mean(1, keepdim=True).clamp(min=1)
    gains = gains.maximum(shown.clamp(max=1))
    return gains / gains.mean(1, keepdim=True)


def _estimate(
    fit: Callable[[Tensor, Tensor], WindowEstimate], y: Tensor, noise: Covariance
) -> _Estimate:
    """Fit the channel to y [B, M, T, F] along the noise's eigenvectors.

    One whitener serves the whole window, since the channel must stay smooth.
    """
    noise = noise._replace(variances=noise.variances.clamp(min=_LOWEST))
    deviation = noise.variances.sqrt()[:, None]
    white = (noise.vectors / deviation).mH.to(y.dtype) @ y.flatten(2)
    found = fit(white, _gains(white, noise.variances.to(y.real.dtype)))
    coefficients = (noise.vectors * deviation).to(y.dtype)[:, None] @ found.coefficients

    # The excess stays in the residual, and so joins the interference.
    return _Estimate(
        h=(coefficients @ found.modes).unflatten(3, y.shape[2:]),
        error=(found.err_var - found.excess).clamp(min=0).unflatten(3, y.shape[2:]),
        noise=noise,
    )


def _cleaned(y: Tensor, found: _Estimate, covariance: LocalCovariance) -> Cleaned:
    """Multiply y and the estimate by R(f)^-1/2."""
    whitener = covariance.power(-0.5)

    # An error of variance e along u becomes e u' R(f)^-1 u, which the antennas share.
    passed = covariance.power(-1).along(found.noise.vectors) * found.noise.variances[:, None]
    passed = on_subcarriers(passed.to(found.error.dtype), y.shape[-1]).mT
    return Cleaned(
        y=whitener.times(y[:, None]),
        h=whitener.times(found.h),
        err_var=(found.error * passed[:, None, :, None]).mean(2, keepdim=True),
        received_h=found.h,
        covariance=covariance,
    )


class Pilots(NamedTuple):
    values: Tensor  # [B, K, T, F]
    is_free: Tensor  # [B, T, F], true where no stream has data
    symbols: Tensor  # those that have such REs


def _cautious(samples: PilotSamples, everyone: Covariance) -> Covariance:
    """Measure the pilots' noise along the eigenvectors of all of y, and rather overstate it.

    In a direction whose noise is understated, the estimator takes interference for a rough channel.
    """
    directions = everyone.vectors
    antennas = directions.shape[1]
    count = samples.num_samples[:, None]
    powers = squared(directions.mH @ samples.values.to(directions.dtype)).sum(-1) / count

    # The diagonal loading follows the geometric mean, which a strong interferer hardly raises.
    typical = powers.clamp(min=_LOWEST).log().mean(1, keepdim=True).exp()
    loading = LOADING * antennas / (antennas + count) * typical

    # A direction in which y has nothing, such as a dead antenna's, must stay empty.
    return Covariance(directions, powers + loading.minimum(LOADING * everyone.variances))


def from_pilots(estimator: WindowEstimator, y: Tensor, pilots: Pilots, null: Samples) -> Cleaned:
    """Clean y [B, M, T, F] with what its REs without data show."""
    everyone = covariance_of(y.flatten(2), torch.full_like(null.num_samples, y[0, 0].numel()))
    if null.on_pilots is None:
        noise, _ = covariance_of(null.values, null.num_samples, everyone)
    else:
        noise = _cautious(null.on_pilots, everyone.covariance)
    found = _estimate(estimator.from_pilots, y, noise)

    # The fit leaves more samples than the null space has, and each at its own subcarrier.
    rows = pilots.symbols
    sent = pilots.values[:, :, rows]
    is_free = pilots.is_free[:, rows]
    residual = y[:, :, rows] - (found.h[:, :, :, rows] * sent[:, :, None]).sum(1)

    # It has absorbed a share of each RE's noise: the leverage, which is the sum of |x|^2 err_var.
    leverage = (squared(sent) * found.error[:, :, :, rows].mean(2)).sum(1)
    counts = (1 - leverage).clamp(min=0) * is_free
    return _cleaned(y, found, local_covariance(residual * is_free[:, None], counts, everyone))


def with_data(estimator: WindowEstimator, y: Tensor, data: Symbols, left: Residual) -> Cleaned:
    """Clean y [B, M, T, F] with what the last round has left of it. `data` is [B, K, T * F]."""
    covariance = local_covariance(*left)

    # The estimator sees the last round's signal, plus a residual with little interference.
    weighted = covariance.weights().times(left.values[:, None])[:, 0]
    fit = partial(estimator.with_data, data=data)
    found = _estimate(fit, y - left.values + weighted, covariance.harmonic_mean())
    return _cleaned(y, found, covariance)
