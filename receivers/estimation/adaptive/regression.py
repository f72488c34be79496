"""Regresses y on the streams' modes, for the first estimate and for later ones.

R is the REs that are read, and N the modes of all streams. The noise has unit variance.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...support.arrays import inverse_without_waiting
from .basis import Basis
from .choice import squared
from .tables import Support


class Symbols(NamedTuple):
    """Holds what is believed of the symbols that the streams have sent."""

    mean: Tensor  # [B or 1, K, REs]
    variance: Tensor


class Posterior(NamedTuple):
    """Holds the posterior of the modes' coefficients."""

    mean: Tensor  # [B, K, n, M]
    covariance: Tensor  # [B, K, n, n], for any antenna


def _by_stream(mean: Tensor, covariance: Tensor, used: Tensor) -> Posterior:
    """Split the mean [B, N, M] and the covariance [B, N, N] by stream.

    Modes that are not `used` [B, K, n] keep their prior.
    """
    slots = torch.arange(len(used), device=used.device)[:, None, None]
    rows = (used.flatten(1).cumsum(1) - 1).reshape(used.shape)
    own = covariance[slots[..., None], rows[..., None], rows[:, :, None]]
    own *= used[..., None] & used[:, :, None]
    own.diagonal(0, 2, 3).add_(~used)
    return Posterior(mean[slots, rows] * used[..., None], own)


def regress(y: Tensor, symbols: Symbols, basis: Basis, support: Support) -> Posterior:
    """Return the coefficients' posterior, for y [B, M, T * F] and the symbols on the support."""
    slots = torch.arange(len(y), device=y.device)[:, None]
    work = torch.complex128 if basis.precise else y.dtype

    # Each RE's noise [B, 1, R] is 1 + the sum over the streams of power var(x) + omitted |x|^2.
    unknown = basis.power[..., None] * symbols.variance
    noise = torch.addcmul(unknown, support.read(basis.omitted), squared(symbols.mean))
    weight = (1 + noise.sum(1, keepdim=True)).rsqrt()

    # Each mode that is used, times its stream's symbols: [B, N, R]
    used = basis.used.flatten(1)
    order = used.argsort(dim=1, descending=True, stable=True)[:, : basis.total]
    modes = support.read(basis.modes).flatten(1, 2)[slots, order]
    streams = order // basis.used.shape[-1]
    regressors = (modes * (symbols.mean * weight)[slots, streams]).to(work)

    # All antennas share the posterior covariance. In rows, c = y A' (A A' + I)^-1.
    precision = regressors @ regressors.mH
    precision.diagonal(0, 1, 2).add_(1)
    if precision.is_cpu:
        covariance = torch.cholesky_inverse(torch.linalg.cholesky_ex(precision).L)
    else:
        covariance = inverse_without_waiting(precision)
    mean = (support.read(y) * weight).to(work) @ regressors.mH @ covariance
    return _by_stream(mean.mT.to(y.dtype), covariance.mT.to(y.dtype), basis.used)
