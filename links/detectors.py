"""A named receiver's equalizer and demapper, from Sionna's blocks or ours."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sionna.phy import ofdm

from .config import LinkConfig
from .framework import Tensor, framework
from .receiver_config import SIONNA, ReceiverConfig

_LINEAR = {"lmmse": ofdm.LMMSEEqualizer, "zf": ofdm.ZFEqualizer, "mf": ofdm.MFEqualizer}


class Detector(NamedTuple):
    """`equalize(y, h_hat, err_var, no)` gives (x_hat, no_eff), then a status word if it is ours.

    Sionna's non-linear detectors give (llr,) instead, and have no `demap`.
    """

    equalize: Callable[..., tuple[Tensor, ...]]
    demap: Callable[[Tensor, Tensor], Tensor] | None


def _ours(receiver: ReceiverConfig, grid: Any, streams: Any, bits: Any) -> Callable[..., Any]:
    fw = framework()
    block = fw.blocks().PJADMMEqualizer(grid, streams)
    block._configure(receiver.options(bits))

    def equalize(y: Tensor, h_hat: Tensor, err_var: Tensor, no: Tensor) -> tuple[Tensor, ...]:
        # The authors' rho and tau refer to the raw channel, which no = 2 leaves unscaled.
        x_hat, no_eff = block(y, h_hat, err_var, 2.0 if receiver.literal else no)
        return x_hat, no_eff, block.stats.status

    return equalize


def _nonlinear(
    receiver: ReceiverConfig, link: LinkConfig, grid: Any, streams: Any, bits: int
) -> Callable[..., Any]:
    if receiver.name == "ep":
        block = ofdm.EPDetector("bit", grid, streams, bits, l=receiver.max_iter or 10)
    elif receiver.name == "kbest":
        count = link.num_users * link.streams_per_user
        paths = min(receiver.k or 64, 2 ** (bits * count))
        block = ofdm.KBestDetector("bit", count, paths, grid, streams, "qam", bits)
    else:
        iterations = receiver.max_iter or 4
        pic = ofdm.MMSEPICDetector("bit", link.demapping, grid, streams, iterations, "qam", bits)
        shape = link.num_tx, link.streams_per_user, int(grid.num_data_symbols) * bits

        def block(y: Tensor, h_hat: Tensor, err_var: Tensor, no: Tensor) -> Tensor:
            prior = framework().constant(np.zeros((y.shape[0], *shape)), no)
            return pic(y, h_hat, prior, err_var, no)

    return lambda *inputs: (block(*inputs),)


def detector(receiver: ReceiverConfig, link: LinkConfig, waveform: Any, streams: Any) -> Detector:
    grid, bits = waveform.grid, waveform.num_bits_per_symbol
    if receiver.name in _LINEAR:
        return Detector(
            _LINEAR[receiver.name](grid, streams), waveform.demapper(link.demapping, True)
        )
    if receiver.name in SIONNA:
        return Detector(_nonlinear(receiver, link, grid, streams, bits), None)
    return Detector(_ours(receiver, grid, streams, bits), waveform.demapper(link.demapping, False))
