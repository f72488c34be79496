"""Carries a transmitted grid to the antennas, in the frequency or the time domain."""

import numpy as np
from sionna.phy import channel, config, ofdm

from .channel_file import load_channels
from .config import LinkConfig
from .fading import source
from .framework import Tensor, framework, reshape


class Channel:
    """Call it with x [batch, num_tx, streams, symbols, subcarriers].

    It returns the noiseless y [batch, num_cells, M, symbols, subcarriers] and the true
    h [batch, num_cells, M, num_tx, streams, symbols, subcarriers].
    """

    def __init__(self, link: LinkConfig, grid: ofdm.ResourceGrid) -> None:
        self._link = link
        self._grid = grid
        if link.channel == "file":
            self._stored = load_channels(link)
        else:
            self._source = source(link)
        self._apply = channel.ApplyOFDMChannel()
        self._to_subcarriers = channel.cir_to_ofdm_channel
        if framework().name == "torch":
            from .fast import drawing, response

            self._apply = response.received
            self._to_subcarriers = drawing.to_subcarriers
        if link.domain == "time":
            first, last = link.lags
            prefix = int(grid.cyclic_prefix_length)
            self._modulate = ofdm.OFDMModulator(prefix)
            self._filter = channel.ApplyTimeChannel(int(grid.num_time_samples), last - first + 1)
            self._demodulate = ofdm.OFDMDemodulator(link.num_subcarriers, first, prefix)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        link = self._link
        fw = framework()
        if link.domain == "time":
            return self._in_time(x)
        h = self._from_file(x) if link.channel == "file" else self._response(x.shape[0])
        shape = (*h.shape[:5], link.num_ofdm_symbols, link.num_subcarriers)
        if tuple(h.shape[5:]) == (1, 1):
            flat = reshape(h, x.shape[0], -1, link.num_streams)
            y = flat @ reshape(x, x.shape[0], link.num_streams, -1)
            return reshape(y, *shape[:3], *shape[5:]), fw.broadcast_to(h, shape)
        # A full tensor, as Sionna's channel blocks give it.
        repeats = tuple(full // size for full, size in zip(shape, h.shape, strict=True))
        return self._apply(x, h), fw.tile(h, repeats)

    def _from_file(self, x: Tensor) -> Tensor:
        h = np.asarray(
            self._stored[config.np_rng.integers(len(self._stored), size=x.shape[0])], complex
        )
        if self._link.normalized:
            power = np.mean(np.abs(h) ** 2, (2, 4, 5, 6), keepdims=True)
            h = h / np.sqrt(np.where(power > 0, power, 1))
        return framework().constant(h, x)

    def _paths(self, batch: int, steps: int, rate: float) -> tuple[Tensor, Tensor]:
        """Make an independent draw for each cell; a channel that stands still has one time step."""
        return self._source(batch * self._link.num_cells, steps if self._link.speed else 1, rate)

    def _by_cell(self, h: Tensor) -> Tensor:
        """Split the cells from the batch, and weaken the users of other cells."""
        link = self._link
        if link.num_cells == 1:
            return h
        own = np.repeat(np.eye(link.num_cells), link.num_users, 1)
        gain = np.where(own, 1.0, 10 ** (link.interference_db / 20))[:, None, :, None, None, None]
        return reshape(h, -1, link.num_cells, *h.shape[2:]) * framework().constant(gain + 0j, h)

    def _response(self, batch: int) -> Tensor:
        link = self._link
        a, tau = self._paths(
            batch, link.num_ofdm_symbols, 1 / float(self._grid.ofdm_symbol_duration)
        )
        width = 1 if link.channel == "rayleigh" else link.num_subcarriers
        frequencies = channel.subcarrier_frequencies(width, link.subcarrier_spacing)
        return self._by_cell(self._to_subcarriers(frequencies, a, tau, link.normalized))

    def _in_time(self, x: Tensor) -> tuple[Tensor, Tensor]:
        link = self._link
        first, last = self._link.lags
        bandwidth = link.num_subcarriers * link.subcarrier_spacing
        steps = int(self._grid.num_time_samples) + last - first
        a, tau = self._paths(x.shape[0], steps, bandwidth)
        taps = self._by_cell(
            channel.cir_to_time_channel(bandwidth, a, tau, first, last, link.normalized)
        )
        taps = framework().broadcast_to(taps, (*taps.shape[:5], steps, taps.shape[6]))
        y = self._demodulate(self._filter(self._modulate(x), taps))
        return y[..., : link.num_ofdm_symbols, :], channel.time_to_ofdm_channel(
            taps, self._grid, first
        )
