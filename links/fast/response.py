"""Goes from paths to subcarriers, and from there to the received grid, in few passes over h."""

import math

import torch
from torch import Tensor

from .paths import phasor


def to_subcarriers(frequencies: Tensor, a: Tensor, tau: Tensor, normalize: bool = False) -> Tensor:
    """Compute Sionna's `cir_to_ofdm_channel`, for delays that all antennas share.

    Args:
        frequencies: [F].
        a: [batch, num_rx, rx antennas, num_tx, tx antennas, paths, T].
        tau: [batch, num_rx, num_tx, paths].

    Returns:
        [batch, num_rx, rx antennas, num_tx, tx antennas, T, F], with each link together in memory.
    """
    # For each link, h = a' e: [batch, num_tx, num_rx, paths, antennas * T] and [..., paths, F]
    by_link = a.permute(0, 3, 1, 5, 2, 4, 6)
    rows = by_link.flatten(4)
    e = phasor(-2 * math.pi * frequencies.to(tau) * tau.transpose(1, 2)[..., None])
    h = rows.mT @ e

    if normalize:
        parts = torch.view_as_real(h).flatten(3)
        size = parts.shape[-1] / 2
        deviation = torch.linalg.vector_norm(parts, dim=-1, keepdim=True) / math.sqrt(size)
        scale = deviation.where(deviation > 0, 1).reciprocal()
        parts = parts * scale if parts.requires_grad else parts.mul_(scale)
        h = torch.view_as_complex(parts.unflatten(-1, (-1, 2)))
    return h.reshape(*by_link.shape[:3], *by_link.shape[4:], -1).permute(0, 2, 3, 1, 4, 5, 6)


def received(x: Tensor, h: Tensor) -> Tensor:
    """Compute Sionna's `ApplyOFDMChannel` without noise, and with no temporary of the size of h.

    Args:
        x: [batch, num_tx, tx antennas, T, F].
        h: [batch, num_rx, rx antennas, num_tx, tx antennas, T, F].
    """
    streams = [(user, antenna) for user in range(h.shape[3]) for antenna in range(h.shape[4])]
    x = x[:, None, None]
    y = h[:, :, :, 0, 0] * x[:, :, :, 0, 0]
    for user, antenna in streams[1:]:
        y.addcmul_(h[:, :, :, user, antenna], x[:, :, :, user, antenna])
    return y.contiguous()
