"""Builds Sionna's PUSCH receiver from our parts."""

from collections.abc import Callable

from torch import Tensor

from ..support.keywords import strict_keywords
from .decoder import TBDecoder  # explains a wrong Sionna before the imports below fail
from .estimator import PUSCHLSChannelEstimator
from .ofdm import PJADMMDetector

# isort: split
import numpy as np
from sionna.phy import nr
from sionna.phy.mimo import StreamManagement

from ..feedback.wiring import bits_per_symbol_of, encoder_of


@strict_keywords
class PUSCHReceiver(nr.PUSCHReceiver):
    """Replaces `sionna.phy.nr.PUSCHReceiver`, with its arguments, defaults and results.

    Each part that is left out is ours: LS estimation with linear interpolation, LMMSE with max-log
    demapping, and the transport block decoder. For fewer errors, pass a
    `PUSCHAdaptiveChannelEstimator` and a `PJADMMDetector`.
    """

    def __init__(
        self,
        pusch_transmitter: nr.PUSCHTransmitter,
        channel_estimator: Callable[..., tuple[Tensor, Tensor]] | str | None = None,
        mimo_detector: Callable[..., Tensor] | None = None,
        tb_decoder: Callable[..., tuple[Tensor, Tensor]] | None = None,
        return_tb_crc_status: bool = False,
        stream_management: StreamManagement | None = None,
        input_domain: str = "freq",
        l_min: int | None = None,
        precision: str | None = None,
        device: str | None = None,
        **kwargs: object,
    ) -> None:
        sender = pusch_transmitter
        if not isinstance(sender, nr.PUSCHTransmitter):
            raise TypeError(
                f"pusch_transmitter must be Sionna's PUSCHTransmitter, got {type(sender).__name__}"
            )
        grid = sender.resource_grid
        if stream_management is None:
            association = np.ones((1, grid.num_tx), bool)
            stream_management = StreamManagement(association, grid.num_streams_per_tx)
        if channel_estimator is None:
            channel_estimator = PUSCHLSChannelEstimator(
                grid,
                sender._dmrs_length,
                sender._dmrs_additional_position,
                sender._num_cdm_groups_without_data,
                "lin",
                precision=precision,
                device=device,
            )
        if mimo_detector is None:
            mimo_detector = PJADMMDetector(
                "bit",
                "maxlog",
                grid,
                stream_management,
                "qam",
                bits_per_symbol_of(sender),
                precision=precision,
                device=device,
                prior="gaussian",
                fallback="always",
            )
        if tb_decoder is None:
            tb_decoder = TBDecoder(encoder_of(sender), precision=precision, device=device)
        super().__init__(
            sender,
            channel_estimator,
            mimo_detector,
            tb_decoder,
            return_tb_crc_status,
            stream_management,
            input_domain,
            l_min,
            precision,
            device,
            **kwargs,
        )
