"""Sionna's LMMSE channel estimation, with covariances measured on the link's own channel."""

import math
from typing import Any

import numpy as np
from sionna.phy import nr, ofdm

from .channel import Channel
from .config import LinkConfig
from .framework import Tensor, framework

_USERS, _FEWEST_SLOTS, _SEED = 512, 8, 0


def measure(link: LinkConfig, channel: Channel, waveform: Any) -> tuple[Tensor, Tensor]:
    """The covariance over symbols and that over subcarriers, from draws of their own seed."""
    fw, slots = framework(), max(math.ceil(_USERS / link.num_tx), _FEWEST_SLOTS)
    size = max(min(slots, 2**12 // (link.num_bs_antennas * link.num_streams)), 1)
    sums: list[Any] = [0, 0]
    with fw.seeded(_SEED):
        for _ in range(count := math.ceil(slots / size)):
            h = fw.numpy(channel(waveform.transmit(size)[0])[1])
            for i, axis in enumerate((-2, -1)):
                rows = np.moveaxis(h, axis, 0).reshape(h.shape[axis], -1).astype(complex)
                sums[i] = sums[i] + rows @ rows.conj().T / (rows.shape[1] * count)
    time, frequency = (fw.constant(matrix, waveform.grid.pilot_pattern.pilots) for matrix in sums)
    return time, frequency


def lmmse_estimator(grid: Any, covariances: tuple[Tensor, Tensor], dmrs: tuple[int, ...]) -> Any:
    """It filters over subcarriers, then over symbols. `dmrs` is empty but for PUSCH."""
    if hasattr(ofdm, "LMMSEChannelEstimator"):  # from Sionna 2.1 on
        block = nr.PUSCHLMMSEChannelEstimator if dmrs else ofdm.LMMSEChannelEstimator
        return block(grid, *dmrs, *covariances, order="f-t")
    block = nr.PUSCHLSChannelEstimator if dmrs else ofdm.LSChannelEstimator
    filters = ofdm.LMMSEInterpolator(grid.pilot_pattern, *covariances, order="f-t")
    return block(grid, *dmrs, interpolator=filters)
