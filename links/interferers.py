"""Draws the signal of senders of whom no receiver knows anything."""

import warnings

from sionna.phy import mapping, ofdm

from .channel import Channel
from .config import LinkConfig
from .framework import Tensor, reshape
from .waveforms import pusch_config, transmitter_of

_BITS_PER_SYMBOL = 4  # of their data on plain OFDM
_FIRST_CELL_ID = 77  # the link's own users have Sionna's default of 1


class Interferers:
    """Call it with a batch size, for their signal [batch, num_cells, M, symbols, subcarriers].

    Each base station hears interferers of its own, through the link's channel model. One interferer
    has the power `inr_db` on one antenna, over noise of unit variance.
    """

    def __init__(self, link: LinkConfig, grid: ofdm.ResourceGrid) -> None:
        self._link = link
        theirs = link.groups[0][1].model_copy(
            update={
                "num_users": link.interferers,
                "streams_per_user": 1,
                "num_cells": 1,
                "power_control": link.normalized if link.channel == "rayleigh" else True,
            }
        )
        self._channel = Channel(theirs, grid)
        self._symbols = mapping.QAMSource(_BITS_PER_SYMBOL)
        self._pusch = None
        if link.waveform == "pusch":
            # Each is a user of another cell, whose DMRS lies on our DMRS symbols with other values.
            configs = [pusch_config(theirs, index, link.dmrs) for index in range(link.interferers)]
            for index, user in enumerate(configs):
                user.carrier.n_cell_id = _FIRST_CELL_ID + index
            # Sionna warns, whatever the filters say, of DMRS ports that several cells share.
            with warnings.catch_warnings(record=True):
                self._pusch = transmitter_of(configs)

    def _sent(self, batch: int) -> Tensor:
        """Draw their grids [batch, interferers, 1, symbols, subcarriers]."""
        link = self._link
        if self._pusch is None:
            grid = link.num_ofdm_symbols, link.num_subcarriers
            return self._symbols([batch, link.interferers, 1, *grid])
        x, _ = self._pusch(batch)
        return x

    def __call__(self, batch: int) -> Tensor:
        link = self._link
        signal, _ = self._channel(self._sent(batch * link.num_cells))
        return 10 ** (link.inr_db / 20) * reshape(signal, batch, link.num_cells, *signal.shape[2:])
