"""Runs Sionna's LMMSE channel estimation, with covariances measured on the link's own channel."""

import math

import numpy as np
from sionna.phy import nr, ofdm

from .channel import Channel
from .config import LinkConfig
from .framework import Tensor, framework
from .mixed import Mixed
from .waveforms import Estimator, Waveform

_USERS = 512
_FEWEST_SLOTS = 8
_SEED = 0


def measure(
    link: LinkConfig, channel: Channel, waveform: Waveform | Mixed
) -> tuple[Tensor, Tensor]:
    """Measure the covariances over symbols and over subcarriers, from draws of their own seed."""
    fw = framework()
    slots = max(math.ceil(_USERS / link.num_tx), _FEWEST_SLOTS)
    size = max(min(slots, 2**12 // (link.num_bs_antennas * link.num_streams)), 1)
    sums = [np.zeros(()), np.zeros(())]
    with fw.seeded(_SEED):
        for _ in range(count := math.ceil(slots / size)):
            x, _ = waveform.transmit(size)
            _, h = channel(x)
            h = fw.numpy(h)
            for i, axis in enumerate((-2, -1)):
                rows = np.moveaxis(h, axis, 0).reshape(h.shape[axis], -1).astype(complex)
                sums[i] = sums[i] + rows @ rows.conj().T / (rows.shape[1] * count)
    time, frequency = (fw.constant(matrix, waveform.grid.pilot_pattern.pilots) for matrix in sums)
    return time, frequency


def lmmse_estimator(
    grid: ofdm.ResourceGrid, covariances: tuple[Tensor, Tensor], dmrs: tuple[int, ...]
) -> Estimator:
    """It filters over subcarriers, then over symbols. `dmrs` is empty but for PUSCH."""
    if hasattr(ofdm, "LMMSEChannelEstimator"):  # from Sionna 2.1 on
        block = nr.PUSCHLMMSEChannelEstimator if dmrs else ofdm.LMMSEChannelEstimator
        return block(grid, *dmrs, *covariances, order="f-t")
    block = nr.PUSCHLSChannelEstimator if dmrs else ofdm.LSChannelEstimator
    filters = ofdm.LMMSEInterpolator(grid.pilot_pattern, *covariances, order="f-t")
    return block(grid, *dmrs, interpolator=filters)
