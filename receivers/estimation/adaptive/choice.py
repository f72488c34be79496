"""Chooses each stream's likeliest covariance, with the antennas as independent samples of it.

The covariance is `power * (R_t (x) R_f) + excess * I`. Along each axis, R is one of the shapes,
turned by a phase ramp, and mixed with a white floor. Powers are in units of the noise.

In the eigenvectors u of a candidate, the samples z are independent complex Gaussians. If a mode's
variance is s, the negative log-likelihood of one antenna is the sum over the modes of

    log s + mean(|u' z|^2) / s.
"""

import cmath
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...support.arrays import placed_like
from .constants import FLOORS, OPTIONS, PENALTY, PENALTY_PER_ANTENNA, ROUNDING, TIE
from .tables import Axes, Sampled


class Along(NamedTuple):
    """Holds each stream's R along one axis. All are [B, K]."""

    shape: Tensor
    ramp: Tensor  # radians from one symbol or subcarrier to the next
    floor: Tensor


class Statistics(NamedTuple):
    whole: Tensor  # [B, K], the power that the samples have
    power: Tensor  # [B, K], the likeliest factor of the shapes
    excess: Tensor  # [B, K]
    in_time: Along
    in_band: Along


class _Samples(NamedTuple):
    """Holds the samples along one axis, for each of J modes of the other."""

    z: Tensor  # [B, K, J, P, M]
    powers: Tensor  # [B, K, J], each mode's, with the excess
    real: Tensor  # [K, J], 0 on the padding


class _Options(NamedTuple):
    """Holds what is tried with every shape. All are [B or 1, K or 1, O]."""

    floor: Tensor
    share: Tensor  # of the excess
    white: Tensor  # the power of the noise and the excess


class _Chosen(NamedTuple):
    along: Along
    share: Tensor  # [B, K]


def squared(x: Tensor) -> Tensor:
    return torch.addcmul(x.real.square(), x.imag, x.imag)


def turned(ramp: Tensor, places: Tensor) -> Tensor:
    """Return the phase [B, K, places] of ramps [B, K] at places [K, places] or [places]."""
    return torch.exp(1j * (ramp[..., None] * places))


def _times_own(rows: Tensor, vectors: Tensor) -> Tensor:
    """Multiply rows [B, K, ..., P] by each stream's vectors [K, P, P, C], to [B, K, ..., P, C]."""
    rows = rows.transpose(0, 1)
    product = rows.flatten(1, -2) @ vectors.flatten(2)
    return product.reshape(*rows.shape, -1).transpose(0, 1)


def _energies(z: Tensor, axis: Sampled) -> tuple[Tensor, Tensor]:
    """Return the mean of |u' z|^2 over the antennas [B, K, J, P, C], and the ramp [B, K] of z."""
    size, antennas = z.shape[-2:]
    scatter = z @ z.mH / antennas  # [B, K, J, P, P]

    # The ramp is the phase between neighbours. The shifted shapes see z without it.
    correlation = (scatter.diagonal(-1, 3, 4) * axis.neighbours[:, None]).sum((2, 3))
    late = axis.shapes.late
    ramp = ((correlation * cmath.exp(1j * late)).angle() - late) / axis.step
    phase = turned(ramp, axis.places)[:, :, None, None]

    if antennas <= size:
        rows = z.mH
        parts = _times_own(rows, axis.anchored), _times_own(rows * phase, axis.shifted)
        return torch.cat([squared(x).mean(3) for x in parts], -1), ramp
    straight = phase.mH * scatter * phase
    pairs = (scatter, axis.anchored), (straight, axis.shifted)
    energies = [(_times_own(s, u) * u[:, None].conj()).sum(3).real for s, u in pairs]
    return torch.cat(energies, -1), ramp


def _resolvable(options: Sequence[tuple[float, float]], axis: Sampled) -> tuple[Tensor, Tensor]:
    """Return the floors and excesses [1, 1, O] of the options that the samples can resolve."""
    if axis.real.shape[-1] < axis.shapes.shows_a_floor:
        options = [(floor, excess) for floor, excess in options if not floor]
    floors, shares = placed_like(np.array(options), axis.real).T[:, None, None]
    return floors, shares


def _choose(samples: _Samples, axis: Sampled, options: _Options) -> _Chosen:
    """Choose the likeliest of all shapes with all options."""
    energy, ramp = _energies(samples.z, axis)
    antennas = samples.z.shape[-1]

    # Each mode's expected energy is slope * eigenvalue + offset: [B, K, O, J, P, C]
    shaped = (1 - options.share[..., None]) * samples.powers[:, :, None]
    offset = torch.addcmul(options.white[..., None], shaped, options.floor[..., None])
    slope = shaped * (1 - options.floor[..., None])
    expected = slope[..., None, None] * axis.values[:, None, None]
    expected += offset[..., None, None]

    # The negative log-likelihood of one antenna: [B, K, O, C]
    terms = expected.log().addcdiv_(energy[:, :, None], expected)
    real = samples.real[..., None] * axis.real[:, None]
    cost = terms.mul_(real[:, None, ..., None]).sum((3, 4))

    # The negative log-prior: a floor, an excess and a shift each cost a penalty.
    count = cost.shape[-1]
    anchored = axis.anchored.shape[-1]
    penalty = PENALTY / antennas + PENALTY_PER_ANTENNA
    cost[:, :, 1:] += penalty
    cost[..., anchored:] += penalty
    cost += torch.arange(count, device=cost.device) * (TIE / antennas)
    cost += axis.prior[:, None] / antennas

    best = cost.flatten(2).argmin(-1, keepdim=True)
    option = best // count
    shape = best[..., 0] % count
    floor = options.floor.take_along_dim(option, -1)[..., 0]
    share = options.share.take_along_dim(option, -1)[..., 0]
    return _Chosen(Along(shape, ramp * (shape >= anchored), floor), share)


def _in_modes(z: Tensor, axis: Sampled, along: Along) -> tuple[Tensor, Tensor]:
    """Express z [B, K, J, P, M] in the chosen modes, as [B, K, P, J, M].

    Return their eigenvalues too.
    """
    streams = torch.arange(len(axis.places), device=z.device)
    floor = along.floor[..., None]
    values = ((1 - floor) * axis.values[streams, :, along.shape] + floor) * axis.real
    vectors = axis.vectors[streams, along.shape] * turned(along.ramp, axis.places)[:, :, None]
    z = z.transpose(2, 3)
    return (vectors.conj() @ z.flatten(3)).reshape(z.shape), values


def likeliest_power(
    energy: Tensor, antennas: int, values: Tensor, power: Tensor, white: Tensor
) -> Tensor:
    """Return the power [B, K] after a step of Fisher scoring.

    `energy` [B, K, modes] is the mean of |u' z|^2 over the antennas, and `values` the eigenvalues.
    """
    # With s = white + power value, the step is sum(a (|z|^2 - white)) / sum(a value), where
    # a = value / s^2. The denominator is the Fisher information of one antenna.
    weights = values / torch.addcmul(white[..., None], power[..., None], values).square()
    information = (weights * values).sum(-1)
    score = (weights * (energy - white[..., None])).sum(-1)

    # A power is never put far below its own standard deviation.
    return (score / information).maximum(0.5 * (antennas * information).rsqrt())


def statistics_of(z: Tensor, noise: Tensor, axes: Axes) -> Statistics:
    """Choose each stream's covariance from its samples z [B, K, J, P, M].

    Their noise has the variances [B or 1, K].
    """
    in_time = axes.in_time
    in_band = axes.in_band
    count = in_band.real.sum(-1, keepdim=True) * z.shape[-1]  # [K, 1], in one symbol

    # Until a shape over time is chosen, its modes are those that the samples show.
    rows = z.flatten(3)
    energies, vectors = torch.linalg.eigh(rows @ rows.mH)
    rotation = vectors.flip(-1).mH
    rotated = (rotation @ rows).reshape(z.shape)
    least = noise[..., None] / count.sqrt()
    powers = (energies.flip(-1) / count - noise[..., None]).maximum(least) * in_time.real
    power = powers.sum(-1) / in_time.real.sum(-1)
    noise = noise + ROUNDING * power

    # The shape over the band, with a floor or an excess
    floors, shares = _resolvable(OPTIONS, in_band)
    options = _Options(floors, shares, noise[..., None] + power[..., None] * shares)
    band, share = _choose(_Samples(rotated, powers, in_time.real), in_band, options)
    if z.shape[2] == 1 and floors.shape[-1] == len(OPTIONS):
        # One symbol cannot tell an excess from a floor. As a floor, it is estimated, as LS does.
        band = band._replace(floor=(band.floor + share).clamp(max=1))
        share = torch.zeros_like(share)
    white = noise + power * share

    # The power of that shape
    z, band_values = _in_modes(z, in_band, band)
    values = band_values[..., None] * (powers / power[..., None])[:, :, None]
    in_both = (rotation[:, :, None] @ z).flatten(2, 3)
    shaped = likeliest_power(
        squared(in_both).mean(-1), z.shape[-1], values.flatten(2), power, white
    )

    # The shape over time, given those
    options = _Options(*_resolvable(FLOORS, in_time), white[..., None])
    samples = _Samples(z, shaped[..., None] * band_values, in_band.real)
    return Statistics(power, shaped, power * share, _choose(samples, in_time, options).along, band)
