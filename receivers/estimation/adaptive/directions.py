"""Sharpens a posterior with the power that each stream has in each direction of the array.

The regression takes a coefficient's variance as 1 on every antenna. Here it is the product of a
level for its mode and a profile over the directions, and both are learned from the coefficients.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .choice import squared
from .regression import Posterior

UPDATES = 4
# Weights of the priors, as numbers of coefficients
TO_ALL_STREAMS = 4.0  # a stream's profile leans to that of all streams,
TO_EVEN = 0.05  # which leans to an even one;
TO_MODEL = 4.0  # and a level leans to 1


class Sharpened(NamedTuple):
    """In combinations of each stream's modes that have independent errors."""

    combinations: Tensor  # [B, K, n, n], as columns
    mean: Tensor  # [B, K, n, M]
    variance: Tensor  # [B, K, n, M]


def directions_of(y: Tensor) -> Tensor:
    """[B, M, M], as columns: the eigenvectors of the covariance of y [B, M, REs]."""
    return torch.linalg.eigh(y @ y.mH).eigenvectors


def _wiener(variance: Tensor, error: Tensor) -> Tensor:
    """What turns a mean for a prior variance of 1 into that for this `variance`."""
    return variance / torch.addcmul(error, variance, 1 - error)


def _variances(energy: Tensor, error: Tensor, expected: Tensor) -> Tensor:
    """[B, K, n, M], by MacKay's updates: the energy found, over the coefficients that are seen."""
    seen = 1 - error
    level = expected  # [B, K, n, 1] times that
    factor = _wiener(level, error).expand(energy.shape)
    for update in range(UPDATES):
        found = (energy * factor.square() / level).sum(2, keepdim=True)
        count = (seen * factor).sum(2, keepdim=True)
        shared = (found.sum(1, keepdim=True) + TO_EVEN) / (count.sum(1, keepdim=True) + TO_EVEN)
        profile = (found + TO_ALL_STREAMS * shared) / (count + TO_ALL_STREAMS)  # [B, K, 1, M]
        factor = _wiener(level * profile, error)
        if update % 2:
            found = (energy * factor.square() / (expected * profile)).sum(3, keepdim=True)
            count = seen * factor.sum(3, keepdim=True)
            level = expected * (found + TO_MODEL) / (count + TO_MODEL)
    return level * profile


def sharpen(posterior: Posterior, directions: Tensor, gains: Tensor) -> Sharpened:
    """`gains` [B, M or 1] is the power that whitening has given each antenna, with mean 1."""
    # A combination c has the mean (1 - error) c, plus noise of variance (1 - error) error.
    error, combinations = torch.linalg.eigh(posterior.covariance)
    error = error.clamp(1e-12, 1)[..., None]
    shape = posterior.mean.shape
    mean = ((combinations.mH @ posterior.mean).flatten(1, 2) @ directions.conj()).reshape(shape)

    shares = squared(directions)  # [B, antennas, directions]
    expected = gains if gains.shape[1] == 1 else (gains[:, None] @ shares)[:, 0]
    variances = _variances(squared(mean.detach()), error, expected[:, None, None])
    factor = _wiener(variances, error)
    mean = ((mean * factor).flatten(1, 2) @ directions.mT).reshape(shape)
    variance = ((error * factor).flatten(1, 2) @ shares.mT).reshape(shape)
    return Sharpened(combinations, mean, variance)
