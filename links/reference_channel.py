"""Sends a fixed reference channel of TS 38.104 with HARQ, and counts what a receiver gets."""

from typing import NamedTuple

import numpy as np
import torch
from sionna.phy import channel, config, nr, utils
from torch import Tensor

from ..receivers.support.arrays import host
from ..receivers.torch.cell.grant import Grant
from ..receivers.torch.cell.receiver import CellReceiver
from .cell_transmitter import CellTransmitter

VERSIONS = (0, 2, 3, 1)  # the redundancy version of each transmission
ROUND_TRIP = 8  # slots from one transmission of a block to the next
_RESOURCE_BLOCKS = 24
_SPACING = 30e3
_SLOT = 0.5e-3  # seconds
_SYMBOLS = 14
_CARRIER_FREQUENCY = 3.5e9  # it only turns the Doppler frequency into Sionna's speed
_SPEED_OF_LIGHT = 299_792_458


class ReferenceChannel(NamedTuple):
    name: str
    mcs_index: int  # of table 1
    layers: int
    model: str  # one of Sionna's TDL models with fixed delays, such as "B100"
    doppler: float  # the largest, in Hz
    antennas: int


class Draws(NamedTuple):
    bits: Tensor  # [blocks, tb_size]
    signal: Tensor  # [blocks, transmissions, 1, antennas, symbols, subcarriers]
    noise: Tensor  # likewise, of variance 1


class Delivery(NamedTuple):
    """Holds the fate of each block."""

    is_delivered: np.ndarray  # [blocks], whether it became valid with the right bits
    transmissions: np.ndarray  # [blocks]


class HarqLink:
    """Has one user on 24 resource blocks at 30 kHz, with two DMRS symbols and no data beside them.

    The SNR is the power of all layers on one antenna, over the noise.
    """

    def __init__(self, reference: ReferenceChannel) -> None:
        self.carrier = nr.CarrierConfig(n_size_grid=_RESOURCE_BLOCKS, subcarrier_spacing=30)
        user = nr.PUSCHConfig(self.carrier)
        user.tb.mcs_index = reference.mcs_index
        user.dmrs.additional_position = 1
        user.dmrs.num_cdm_groups_without_data = 2
        user.num_layers = user.num_antenna_ports = reference.layers
        if reference.layers > 1:
            user.precoding = "codebook"  # TPMI 0 shares the power among the ports
        self.grants = [Grant(user, rv, new_data=not turn) for turn, rv in enumerate(VERSIONS)]
        self._transmitter = CellTransmitter(self.carrier)
        self._tdl = channel.tr38901.TDL(
            reference.model,
            delay_spread=float(f"{reference.model[1:]}e-9"),  # or else Sionna prints a warning
            carrier_frequency=_CARRIER_FREQUENCY,
            min_speed=reference.doppler * _SPEED_OF_LIGHT / _CARRIER_FREQUENCY,
            num_rx_ant=reference.antennas,
            num_tx_ant=reference.layers,
        )

    def draw(self, blocks: int, seed: int) -> Draws:
        """Draw every transmission of so many blocks. The channel fades on between them."""
        config.seed = seed
        rng = np.random.default_rng(seed)
        bits = torch.as_tensor(rng.integers(2, size=(blocks, self.grants[0].tb_size)))
        steps = ((len(VERSIONS) - 1) * ROUND_TRIP + 1) * _SYMBOLS
        gains, delays = self._tdl(blocks, steps, _SYMBOLS / _SLOT)
        frequencies = channel.subcarrier_frequencies(12 * _RESOURCE_BLOCKS, _SPACING)
        signals = []
        for turn, grant in enumerate(self.grants):
            first = turn * ROUND_TRIP * _SYMBOLS
            h = channel.cir_to_ofdm_channel(
                frequencies, gains[..., first : first + _SYMBOLS], delays
            )
            (grid,) = self._transmitter([grant], [bits], turn * ROUND_TRIP)
            signals.append((h[:, :, :, 0] * grid[:, None, None]).sum(3))
        signal = torch.stack(signals, 1)
        return Draws(bits.to(signal.device), signal, utils.complex_normal(signal.shape))

    def deliver(
        self, receiver: CellReceiver, draws: Draws, snr_db: float, knows_no: bool
    ) -> Delivery:
        """Send each block until it is valid, but at most four times."""
        no = 10 ** (-snr_db / 10)
        blocks = len(draws.bits)
        found = Delivery(np.zeros(blocks, bool), np.zeros(blocks, int))
        is_waiting = np.ones(blocks, bool)
        for turn, grant in enumerate(self.grants):
            y = draws.signal[:, turn] + no**0.5 * draws.noise[:, turn]
            (block,) = receiver(y, [grant], no if knows_no else None, turn * ROUND_TRIP)
            is_done = is_waiting & host(block.valid)
            found.transmissions[is_waiting] += 1
            found.is_delivered[is_done] = host((block.bits == draws.bits).all(1))[is_done]
            is_waiting &= ~is_done
            if not is_waiting.any():
                break
        return found
