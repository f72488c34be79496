"""Goes from each stream's covariance to the few modes that carry its channel."""

from typing import NamedTuple

import torch
from torch import Tensor

from .choice import Along, Statistics, squared, turned
from .constants import WEAKEST
from .tables import Modes, Support

SINGLE = 1e4  # such power, up to which the regression can be solved in single precision


class Basis(NamedTuple):
    """A stream's channel is a sum of n modes, whose coefficients have unit variance."""

    modes: Tensor  # [B, K, n, T * F], the strongest first; zeros pad them
    used: Tensor  # [B, K, n], false on the padding
    omitted: Tensor  # [B, K, T * F], the variance of what they leave out
    excess: Tensor  # [B, K], the part of that which is white
    power: Tensor  # [B, K], of the whole channel
    total: int  # the most modes that all streams of a slot use
    precise: bool  # whether the regression needs double precision


def _eigenvalues(axis: Modes, along: Along) -> Tensor:
    """Return the eigenvalues [B, K, modes of the axis] on its support."""
    streams = torch.arange(len(axis.real), device=along.shape.device)
    floor = along.floor[..., None]
    return torch.addcmul(floor, 1 - floor, axis.values[streams, along.shape]) * axis.real


def _modes(axis: Modes, along: Along, values: Tensor, chosen: Tensor) -> Tensor:
    """Return the modes [B, K, n, T or F] of the `chosen` [B, K, n] among the eigenvalues."""
    streams = torch.arange(len(axis.real), device=chosen.device)[:, None]
    vectors = axis.vectors[streams, along.shape[..., None], chosen]
    deviation = values.gather(-1, chosen).clamp(min=1e-12).sqrt()[..., None]

    # On the support a mode is sqrt(lambda) u. Off it, it is the channel's conditional mean
    # R u / sqrt(lambda), which is Nystrom's extension. No floor reaches there.
    shaped = 1 - along.floor[..., None, None]
    scale = deviation.where(axis.support[:, None], shaped / deviation)
    return vectors * scale * turned(along.ramp, axis.places)[:, :, None]


def basis_of(statistics: Statistics, support: Support, gain: Tensor | float, most: int) -> Basis:
    """Keep at `most` so many modes in a slot. `gain` [B or 1, K] is an observed symbol's power."""
    time_values = _eigenvalues(support.in_time, statistics.in_time)
    band_values = _eigenvalues(support.in_band, statistics.in_band)

    # The SNR of each product of two modes, snr lambda_t lambda_f: [B, K, products]
    snr = statistics.power * gain / (1 + statistics.excess * gain)
    strength = ((snr[..., None] * time_values)[..., None] * band_values[:, :, None]).flatten(2)

    # Each stream keeps those that stand out of the noise, and at least one.
    kept = strength > WEAKEST
    may_be_too_many = strength[0].numel() > most
    if may_be_too_many and strength.is_cpu:  # looking is cheaper than sorting, but not on a GPU
        may_be_too_many = bool(kept.sum((1, 2)).max() > most)
    if may_be_too_many:
        kept &= strength > strength.flatten(1).topk(most + 1).values[:, -1:, None]
    count = kept.sum(-1, keepdim=True).clamp(min=1)
    size, total, peak = torch.stack([count.max(), count.sum(1).max(), strength.max()]).tolist()
    chosen = strength.topk(int(size)).indices
    used = torch.arange(int(size), device=count.device) < count

    # A mode is the product of one over time and one over the band. What the sum of their
    # |mode|^2 lacks of the power is omitted.
    width = band_values.shape[-1]
    over_time = _modes(support.in_time, statistics.in_time, time_values, chosen // width)
    over_time = over_time * (statistics.power.sqrt()[..., None] * used)[..., None]
    over_band = _modes(support.in_band, statistics.in_band, band_values, chosen % width)
    held = (squared(over_time).mT @ squared(over_band)).flatten(2)
    return Basis(
        modes=(over_time[..., None] * over_band[:, :, :, None]).flatten(3),
        used=used,
        omitted=(statistics.power[..., None] - held).clamp(min=0) + statistics.excess[..., None],
        excess=statistics.excess,
        power=statistics.whole,
        total=int(total),
        precise=peak > SINGLE,
    )
