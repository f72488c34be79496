"""Finds blocks with much the same bits or channel, whose senders must be told apart."""

import numpy as np

from ..layout import Layout
from ..support.arrays import Array, DeviceTable, library, placed_like

_COMPARED = 256  # information bits of a block; the last ones, since the first are not sent
_ALIKE = 0.35  # correlation of two blocks' bits, and
_SIGMAS = 4.0  # standard deviations of it, from which they are not alike by chance
_SAMPLED = 4  # REs of a block at which channels are compared
_FEW_ANTENNAS = 16  # of a first look, since reading h_hat is the cost
_IN_PHASE = 0.8  # real part of two channels' correlation, from which a detector may swap them


def _similar_bits(bits: Array) -> Array:
    """Return which blocks [slots, blocks, blocks] have much the same bits [slots, blocks, k]."""
    halves = bits[..., -_COMPARED:] - 0.5
    count = halves.shape[-1]
    least = min(count, max(_ALIKE * count, _SIGMAS * count**0.5))
    return halves @ halves.swapaxes(1, 2) >= least / 4


class Similarity:
    """Compares the blocks of one group. The results stay on the device of the inputs."""

    def __init__(
        self, cells: np.ndarray, receivers: np.ndarray, mistakable: np.ndarray, layout: Layout
    ) -> None:
        """See `blocks.GroupLayout` for the arguments."""
        sampled = cells[:, :: -(-cells.shape[1] // _SAMPLED)]
        self._samples = np.unravel_index(sampled, layout.mask.shape)
        self._indices: dict[
            tuple[int, ...], list[DeviceTable]
        ] = {}  # by the last two sizes of h_hat
        self._receivers = DeviceTable(receivers)
        self._blocks = DeviceTable(np.arange(len(cells)))
        self._mistakable = DeviceTable(mistakable)

    def _sampled(self, h_hat: Array) -> Array:
        """Sample each block's channel at a few REs, as [batch or 1, num_rx, blocks, numbers]."""
        *_, symbols, subcarriers = h_hat.shape
        if (symbols, subcarriers) not in self._indices:
            user, layer, symbol, subcarrier = self._samples
            index = user, layer, symbol % symbols, subcarrier % subcarriers
            self._indices[symbols, subcarriers] = list(map(DeviceTable, index))
        h = h_hat[
            (..., *(each.on_device_of(h_hat) for each in self._indices[symbols, subcarriers]))
        ]
        return h.swapaxes(2, 3).reshape(*h.shape[:2], h.shape[3], -1)

    def _in_phase(self, h_hat: Array) -> Array:
        """Return which channels [batch or 1, blocks, blocks] are in phase.

        Each pair is compared at the first one's receiver.
        """
        h = self._sampled(h_hat)
        with np.errstate(all="ignore"):  # a silent or broken channel is like no other
            h = h / library(h).linalg.norm(h, None, -1, True)
            correlation = (h @ h.conj().swapaxes(2, 3)).real
        correlation = correlation[:, self._receivers.on_device_of(h), self._blocks.on_device_of(h)]
        return (correlation > _IN_PHASE) & self._mistakable.on_device_of(h)

    def similar_channels(self, h_hat: Array) -> Array:
        """Return which blocks [batch or 1, blocks, blocks] a detector could confuse."""
        if not isinstance(h_hat, np.ndarray):  # on a GPU, a first look would save nothing
            return self._in_phase(h_hat)
        alike = self._in_phase(h_hat[:, :, :_FEW_ANTENNAS])
        if h_hat.shape[2] > _FEW_ANTENNAS and alike.any():
            alike &= self._in_phase(h_hat)
        return alike

    def rivals(self, bits: Array, similar_channels: Array, pending: np.ndarray) -> Array:
        """Return each block's rivals [batch, blocks, blocks].

        A rival has a block's bits, or may have traded words with it.

        Args:
            bits: [batch, blocks, k], as decided.
            pending: [batch, blocks], those that were not valid before this round.
        """
        if not pending.all():
            similar_channels = similar_channels & placed_like(pending[:, None], bits)
        return _similar_bits(bits) & self._mistakable.on_device_of(bits) | similar_channels
