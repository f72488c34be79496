"""Measures a slot's noise, and finds whether there is more in it than white noise."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..adaptive.choice import squared
from ..adaptive.estimator import CLEAREST
from .null_space import RESOURCE_BLOCK, NullSpace
from .spikes import TINY, spikes_in

_EVIDENCE = 4.0  # nats that a window's interferers must gain, beyond their parameters
_UNEVEN = 6.0  # nats that a power for each resource block must gain, likewise
_APART = 5.0  # standard errors, from which a window's noise is not the slot's
_AGREES = 2.0  # standard errors, within which a given `no` is taken as it is
_ENOUGH = 200  # samples, which give the noise to 0.3 dB
_ALIKE = 0.05  # relative difference of two variances that never matters


class WindowNoise(NamedTuple):
    """Holds what windows show. All are [B, windows], or [B * windows]."""

    level: Tensor  # the variance of the white noise
    freedom: Tensor  # how many samples it comes from; 0 if it is only an upper bound
    on_pilots: Tensor  # how many of those lie on the pilots, where interference does most harm
    is_interfered: Tensor


class Noise(NamedTuple):
    no: Tensor  # [B, M or 1]
    is_interfered: Tensor  # [B]
    is_rough: Tensor  # [B], whether it has too few samples to rule interference out


def profile_of(no: Tensor | None, like: Tensor) -> Tensor:
    """Return each antenna's share [B or 1, M or 1, 1, 1] of a given no [B, M or 1], with mean 1."""
    if no is None or no.shape[1] == 1:
        return like.real.new_ones(1, 1, 1, 1)
    shares = (no / no.mean(1, keepdim=True)).nan_to_num(1, 1, 1).clamp(min=1e-12)
    return shares[..., None, None]


def window_noise(y: Tensor, null_space: NullSpace) -> WindowNoise:
    """Measure the noise of windows y [B * windows, M, T * F]."""
    antennas = y.shape[1]
    if not null_space.exists:
        # The weakest directions of y itself hold at least the noise.
        count = y.new_full((len(y),), y.shape[-1], dtype=torch.float64)
        level = spikes_in(y, count).level
        none = torch.zeros_like(level)
        return WindowNoise(level, freedom=none, on_pilots=none, is_interfered=none.bool())
    samples = null_space.samples(y)
    spikes = spikes_in(samples.values, samples.num_samples)
    freedom = (samples.num_samples - spikes.rank) * (antennas - spikes.rank)
    own = samples.on_pilots or samples
    return WindowNoise(
        level=spikes.level,
        freedom=freedom,
        on_pilots=freedom.minimum(own.num_samples * antennas),
        is_interfered=(spikes.gain > _EVIDENCE) | (samples.unevenness > _UNEVEN),
    )


def _differ(a: Tensor, b: Tensor, freedom: Tensor, errors: float) -> Tensor:
    """Return whether two variances are apart by so many standard errors, or one is a NaN."""
    # The logarithm of a variance from n complex samples has the standard error 1 / sqrt(n).
    return ~((a / b).log().abs() <= errors * freedom.rsqrt() + _ALIKE)


def slot_noise(parts: Sequence[WindowNoise], y: Tensor, no: Tensor | None) -> Noise:
    """Pool the windows of y [B, M, T, F], which has been whitened by the profile of `no`."""
    level, freedom, on_pilots, is_interfered = (torch.cat(x, 1) for x in zip(*parts, strict=True))

    # Rounding is noise too, and a slot of zeros gets the least that can be divided by.
    largest = squared(y.to(torch.complex128)).flatten(1).amax(1, keepdim=True)
    level = level.maximum(CLEAREST**2 * largest).clamp(min=1e-30)

    # The noise is the mean over the windows that agree with their median.
    is_apart = _differ(level, level.median(1, keepdim=True).values, freedom / 2, _APART)
    is_interfered = (is_interfered | is_apart).any(1)
    weights = (freedom + TINY) * ~is_apart
    total = weights.sum(1, keepdim=True)
    pooled = (level * (weights / total)).sum(1, keepdim=True)

    # From few samples it is too rough, and the residual of a fit has to measure it again.
    is_rough = (total[:, 0] >= 1) & (on_pilots.sum(1) < _ENOUGH)
    if no is None:
        return Noise(pooled.to(y.real.dtype), is_interfered, is_rough)

    # A `no` that the slot bears out is better than the measurement.
    given = no.mean(1, keepdim=True)
    is_wrong = _differ(given, pooled, total, _AGREES).where(total >= 1, ~(given <= pooled))
    is_wrong |= given == 0
    chosen = pooled.where(is_wrong, given) * profile_of(no, y)[..., 0, 0]
    return Noise(chosen.where(is_wrong | (no == 0), no), is_interfered, is_rough)


def holds_more(residual: Tensor, expected: Tensor) -> Tensor:
    """Return whether a resource block of a residual [B, M, T, F] has more power than expected.

    `expected` is [B, T, F], and the result [B].
    """
    _, antennas, symbols, width = residual.shape
    block = min(RESOURCE_BLOCK, width)
    found, allowed = (
        torch.nn.functional.avg_pool1d(x.mean(1), block)
        for x in (squared(residual).mean(1), expected)
    )
    margin = _APART / (antennas * symbols * block) ** 0.5 + _ALIKE
    return (found > (1 + margin) * allowed).any(1)
