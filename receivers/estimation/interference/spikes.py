"""Fits white noise plus a few interferers to the eigenvalues of a sample covariance.

That is the spiked covariance model. Its rank is chosen by Akaike's criterion, as in Wax and
Kailath, "Detection of Signals by Information Theoretic Criteria".
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .constants import LEAST_FREEDOM, SPARE

TINY = 1e-200  # stands for an energy of 0, in double precision
_ROUNDING = 1e-13  # share of the samples' energy, below which eigenvalues are rounding


class Scatter(NamedTuple):
    """Describes the sum of r r' over some samples r [M], within d directions of the array."""

    values: Tensor  # [..., d or more], its eigenvalues there, falling
    energy: Tensor  # [...], its trace over all M antennas
    num_samples: Tensor  # [...], how many independent samples they are worth
    directions: Tensor | int  # [...], which is d
    antennas: int


class Spikes(NamedTuple):
    """Describes a covariance that has the scatter's eigenvectors."""

    variances: Tensor  # [..., d or more], along those
    level: Tensor  # [...], the variance in all other directions
    rank: Tensor  # [...], how many variances are above the level
    cost: Tensor  # [...], the negative log-likelihood plus the number of real parameters
    gain: Tensor  # [...], by how much white noise alone would cost more


def _shrunk(ratio: Tensor, aspect: Tensor) -> Tensor:
    """Return the variance that whitens best, for a sample eigenvalue. Both are over the level.

    `aspect` is the directions over the samples.
    """
    # A true eigenvalue l appears as ratio = l (1 + aspect / (l - 1)); see Paul, "Asymptotics of
    # Sample Eigenstructure for a Large Dimensional Spiked Covariance Model".
    middle = (ratio + 1 - aspect) / 2
    true = middle + (middle.square() - ratio).clamp(min=0).sqrt()

    # The eigenvector is off as well, so it holds less than l.
    return (true.square() / ratio).clamp(min=1)


def fit_spikes(scatter: Scatter) -> Spikes:
    """Choose the rank with the least cost. All values are in double precision."""
    antennas = scatter.antennas
    count = scatter.num_samples[..., None].clamp(min=1e-6)
    energy = scatter.energy[..., None]
    directions = scatter.directions + torch.zeros_like(scatter.num_samples)
    directions = directions[..., None]
    values = scatter.values.clamp(min=TINY)
    rank = torch.arange(values.shape[-1] + 1, device=values.device)

    # For each rank k, the level is the energy that is left over its degrees of freedom.
    strongest = torch.nn.functional.pad(values.cumsum(-1), (1, 0))
    left = (energy - strongest).maximum(_ROUNDING * energy + TINY)
    freedom = count * (antennas - rank) - rank * (directions - rank)
    level = left / freedom.clamp(min=1e-6)

    # cost = n (sum of log lambda_i + (M - k) log level) + k (2 d - k)
    spiked = torch.nn.functional.pad((values / count).log().cumsum(-1), (1, 0))
    cost = count * (spiked + (antennas - rank) * level.log()) + rank * (2 * directions - rank)

    # Spikes must stand above the level, and leave enough to measure it. Otherwise the least
    # eigenvalues of white noise, which can come out near 0, would be taken for it.
    enough = (LEAST_FREEDOM * count * antennas).clamp(min=1)
    possible = (rank <= directions) & (rank < antennas) & (rank + 1 <= count) & (freedom >= enough)
    possible[..., 1:] &= values / count > level[..., 1:]
    possible[..., 0] = True
    least, best = cost.masked_fill(~possible, math.inf).min(-1, keepdim=True)

    level = level.gather(-1, best)
    ratio = _shrunk(values / count / level, directions / count)
    return Spikes(
        variances=level * ratio.where(rank[1:] <= best, 1.0),
        level=level[..., 0],
        rank=best[..., 0],
        cost=least[..., 0],
        gain=(cost[..., :1] - least)[..., 0],
    )


class Covariance(NamedTuple):
    """Holds a covariance over the antennas."""

    vectors: Tensor  # [B, M, M], its eigenvectors as columns
    variances: Tensor  # [B, M], its eigenvalues


class Fitted(NamedTuple):
    covariance: Covariance  # with falling eigenvalues
    spikes: Spikes


def _over_the_array(values: Tensor, count: Tensor, antennas: int) -> Spikes:
    """Fit spikes to all eigenvalues [B, at most M] of a scatter, which are rising."""
    return fit_spikes(Scatter(values.flip(-1), values.sum(-1), count, antennas, antennas))


def spikes_in(samples: Tensor, count: Tensor) -> Spikes:
    """Fit spikes to samples [B, M, N] that are worth `count` [B], and skip their directions."""
    samples = samples.to(torch.complex128)
    antennas, size = samples.shape[1:]
    smaller = samples @ samples.mH if antennas <= size else samples.mH @ samples
    return _over_the_array(torch.linalg.eigvalsh(smaller), count, antennas)


def covariance_of(samples: Tensor, count: Tensor, everyone: Fitted | None = None) -> Fitted:
    """Fit a covariance to samples [B, M, N] that are worth `count` [B].

    Few samples give poor directions. So the spikes can be sought only among those of `everyone`,
    which is a fit to many samples that hold the interferers and the users alike.
    """
    samples = samples.to(torch.complex128)
    antennas = samples.shape[1]
    if everyone is None:
        values, vectors = torch.linalg.eigh(samples @ samples.mH)
        spikes = _over_the_array(values, count, antennas)
        return Fitted(Covariance(vectors.flip(-1), spikes.variances), spikes)

    # The scatter within those directions. The others get a negative eigenvalue, and so come last.
    basis = everyone.covariance.vectors
    directions = (everyone.spikes.rank + SPARE).clamp(max=antennas)
    is_within = torch.arange(antennas, device=count.device) < directions[:, None]
    energy = samples.abs().square().sum((1, 2))
    within = (basis * is_within[:, None]).mH @ samples
    scatter = within @ within.mH
    scatter.diagonal(0, 1, 2).sub_(~is_within * (energy[:, None] + 1))
    values, vectors = torch.linalg.eigh(scatter)
    spikes = fit_spikes(Scatter(values.flip(-1), energy, count, directions, antennas))
    return Fitted(Covariance(basis @ vectors.flip(-1), spikes.variances), spikes)
