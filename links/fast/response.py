"""Goes from paths to subcarriers, and from there to the received grid, in few passes over h."""

import math

import torch
from torch import Tensor

from ...receivers.support.arrays import numpy_unless_on_gpu
from .paths import phasor
from .swap import Declined, is_finite

_LONGEST_ROW = 4096
_FEW = 2048  # values of y, below which an operation for each stream costs more


def to_subcarriers(frequencies: Tensor, a: Tensor, tau: Tensor, normalize: bool = False) -> Tensor:
    """Compute Sionna's `cir_to_ofdm_channel`, for delays that all antennas share.

    Args:
        frequencies: [F].
        a: [batch, num_rx, rx antennas, num_tx, tx antennas, paths, T].
        tau: [batch, num_rx, num_tx, paths].

    Returns:
        [batch, num_rx, rx antennas, num_tx, tx antennas, T, F]. It lies in memory as Sionna's
        does, since `randn_like` draws in that order.
    """
    # e = exp(-j 2 pi f tau): [batch, num_rx, num_tx, paths, F]
    e = phasor(-2 * math.pi * frequencies.to(tau) * tau[..., None])
    if a.shape[5] == 1:
        h = a[..., 0, :, None] * e[:, :, None, :, None]
    else:
        # For each link, h = a' e, with a as [batch, num_rx, num_tx, paths, antennas * T]
        by_link = a.permute(0, 1, 3, 5, 4, 2, 6)
        h = by_link.flatten(4).mT @ e
        h = h.unflatten(3, by_link.shape[4:]).permute(0, 1, 4, 2, 3, 5, 6)
    if normalize:
        _normalize(torch.view_as_real(h))
    return h


def _normalize(h: Tensor) -> None:
    """Give each link of h [batch, num_rx, antennas, num_tx, antennas, T, F, 2] a power of 1."""
    # A norm adds its terms one by one, so it gets only short rows. `mean` adds them in pairs.
    steps, subcarriers = h.shape[5:7]
    row = (5, 6, 7) if steps * subcarriers <= _LONGEST_ROW else (6, 7)
    norms = torch.linalg.vector_norm(h, dim=row, keepdim=True)
    size = math.prod(h.shape[axis] for axis in row[:-1])
    power = norms.square().mean((2, 4, 5), keepdim=True) / size
    if not is_finite(numpy_unless_on_gpu(power)):
        raise Declined("a has a NaN or Inf")
    h.mul_(power.where(power > 0, 1).rsqrt())


def received(x: Tensor, h: Tensor) -> Tensor:
    """Compute Sionna's `ApplyOFDMChannel` without noise, and with no temporary of the size of h.

    Args:
        x: [batch, num_tx, tx antennas, T, F].
        h: [batch, num_rx, rx antennas, num_tx, tx antennas, T, F].
    """
    x = x[:, None, None]
    y = h[:, :, :, 0, 0] * x[:, :, :, 0, 0]
    if y.numel() < _FEW:
        return (h * x).sum((3, 4)).contiguous()
    streams = [(user, antenna) for user in range(h.shape[3]) for antenna in range(h.shape[4])]
    for user, antenna in streams[1:]:
        y.addcmul_(h[:, :, :, user, antenna], x[:, :, :, user, antenna])
    return y.contiguous()
