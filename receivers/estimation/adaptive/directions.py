"""Sharpens a posterior with the power that each stream has in each direction of the array.

The regression takes a coefficient's prior variance as 1 on every antenna, and finds the posterior
mean m and variance e. For another prior variance v, they are w m and w e, with the Wiener factor

    w = v / (e + v (1 - e)).

Here v is the product of a level for the mode and a profile over the directions. Both are learned by
sparse Bayesian learning, with MacKay's update

    v <- sum of |w m|^2 / sum of gamma,    gamma = 1 - w e / v = (1 - e) w,

over the coefficients that share a value. gamma says how well the data determine a coefficient. See
Tipping, "Sparse Bayesian Learning and the Relevance Vector Machine".
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .choice import squared
from .constants import TO_ALL_STREAMS, TO_EVEN, TO_MODEL, UPDATES
from .regression import Posterior


class Sharpened(NamedTuple):
    """Holds the posterior, in combinations of each stream's modes that have independent errors."""

    combinations: Tensor  # [B, K, n, n], as columns
    mean: Tensor  # [B, K, n, M]
    variance: Tensor  # [B, K, n, M]


def directions_of(y: Tensor) -> Tensor:
    """Return the eigenvectors [B, M, M] of the covariance of y [B, M, REs], as columns."""
    return torch.linalg.eigh(y @ y.mH).eigenvectors


def _wiener(variance: Tensor, error: Tensor) -> Tensor:
    """Return w for the prior variance v and the error e."""
    return variance / torch.addcmul(error, variance, 1 - error)


def _variances(energy: Tensor, error: Tensor, expected: Tensor) -> Tensor:
    """Learn the prior variances v [B, K, n, M] from the energies |m|^2 and the errors e."""
    determined = 1 - error  # gamma / w
    level = expected  # [B, K, n, 1] times that
    factor = _wiener(level, error).expand(energy.shape)
    for update in range(UPDATES):
        # The profile [B, K, 1, M], from sums over each stream's modes. The priors add to both sums.
        power = (energy * factor.square() / level).sum(2, keepdim=True)
        gamma = (determined * factor).sum(2, keepdim=True)
        shared = (power.sum(1, keepdim=True) + TO_EVEN) / (gamma.sum(1, keepdim=True) + TO_EVEN)
        profile = (power + TO_ALL_STREAMS * shared) / (gamma + TO_ALL_STREAMS)
        factor = _wiener(level * profile, error)

        # The levels, from sums over the directions
        if update % 2:
            power = (energy * factor.square() / (expected * profile)).sum(3, keepdim=True)
            gamma = determined * factor.sum(3, keepdim=True)
            level = expected * (power + TO_MODEL) / (gamma + TO_MODEL)
    return level * profile


def sharpen(posterior: Posterior, directions: Tensor, gains: Tensor) -> Sharpened:
    """Learn each coefficient's prior variance, and return the posterior for it.

    `gains` [B, M or 1] is the power that whitening has given each antenna, with mean 1.
    """
    # A combination c has the mean (1 - error) c, plus noise of variance (1 - error) error.
    error, combinations = torch.linalg.eigh(posterior.covariance)
    error = error.clamp(1e-12, 1)[..., None]

    # Its mean m in each direction
    shape = posterior.mean.shape
    mean = ((combinations.mH @ posterior.mean).flatten(1, 2) @ directions.conj()).reshape(shape)

    # The prior variances v, starting from the power that whitening gives each direction
    shares = squared(directions)  # [B, antennas, directions]
    expected = gains if gains.shape[1] == 1 else (gains[:, None] @ shares)[:, 0]
    variances = _variances(squared(mean.detach()), error, expected[:, None, None])

    # The posterior w m and w e, turned back to the antennas
    factor = _wiener(variances, error)
    mean = ((mean * factor).flatten(1, 2) @ directions.mT).reshape(shape)
    variance = ((error * factor).flatten(1, 2) @ shares.mT).reshape(shape)
    return Sharpened(combinations, mean, variance)
