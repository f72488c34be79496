"""Lays out one segment of a slot: neighbouring resource blocks with the same users.

The rounds see all data symbols of a slot in one row, grant after grant, each in the order of its
coded bits. K is a segment's layers, T its symbols and F its subcarriers.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...interfaces import IMAG, REAL, VARIANCE, Detected
from ...nr.grant import RESOURCE_BLOCK, Carrier, Grant
from ...nr.schedule import Segment
from ...support.arrays import host


class Placed(NamedTuple):
    """Holds a grant, and what it has on the REs of its allocation."""

    grant: Grant
    pilots: np.ndarray  # [layers, symbols, subcarriers]
    places: np.ndarray  # likewise, each data symbol's place in the slot's row; -1 elsewhere

    @classmethod
    def of(cls, grant: Grant, carrier: Carrier, first: int) -> "Placed":
        """Place its symbols from the `first` on. They take the layers in turn."""
        is_data = grant.is_data()
        places = np.full((grant.num_layers, *is_data.shape), -1)
        count = grant.num_data_symbols * grant.num_layers
        places[:, is_data] = first + np.arange(count).reshape(-1, grant.num_layers).T
        return cls(grant, grant.pilots(carrier), places)

    def within(self, x: np.ndarray, segment: Segment, fill: float) -> np.ndarray:
        """Cut x [layers, symbols, subcarriers] of its allocation to [layers, T, F]."""
        first = RESOURCE_BLOCK * (segment.resource_blocks.start - self.grant.resource_blocks.start)
        width = RESOURCE_BLOCK * len(segment.resource_blocks)
        cut = np.full((len(x), len(segment.symbols), width), fill, x.dtype)
        start = self.grant.symbols.start - segment.symbols.start
        cut[:, start : start + x.shape[1]] = x[..., first : first + width]
        return cut


class SegmentDetector(ABC):
    """Serves one call. It solves every RE on which any layer has data.

    Where a layer has none there, its symbol is known: a pilot, or 0.

    Attributes:
        pilots, is_data: [K, T, F].
        is_solved: [T, F].
        is_sent: [K, T, 1], false in the symbols in which a layer is silent.
        grants: that of each layer.
    """

    def __init__(self, segment: Segment, users: Sequence[Placed]) -> None:
        places = np.concatenate([x.within(x.places, segment, -1) for x in users])
        self.pilots = np.concatenate([x.within(x.pilots, segment, 0) for x in users])
        self.is_data = places >= 0
        self.is_solved = np.asarray(self.is_data.any(0))
        self.is_sent = (self.is_data | (self.pilots != 0)).any(2, keepdims=True)
        self.grants = [x.grant for x in users for _ in x.pilots]
        self._places = places[:, self.is_solved].ravel()
        self._known = self.pilots[:, self.is_solved].ravel()

    @abstractmethod
    def estimate_again(self, slots: np.ndarray, moments: np.ndarray) -> None:
        """Renew the estimate of these slots, given their `own` moments."""

    @abstractmethod
    def equalize(self, slots: np.ndarray, moments: np.ndarray, informed: bool) -> Detected:
        """Detect the unknown symbols, given the moments [3, slots, K * solved REs] of all."""

    def own(self, moments: np.ndarray) -> np.ndarray:
        """Pick its moments [3, slots, K * solved REs] out of the row's, with 0 where no data is."""
        return moments[:, :, self._places] * (self._places >= 0)

    def detect(self, slots: np.ndarray, moments: np.ndarray, informed: bool, row: Detected) -> None:
        """Detect these slots, given their `own` moments, and write the results into the `row`."""
        moments = moments.copy()
        moments[REAL] += self._known.real
        moments[IMAG] += self._known.imag
        found = self.equalize(slots, moments, informed)

        # What it gives for known symbols means nothing, so they keep their last values.
        is_new = moments[VARIANCE] > 0
        slot, symbol = np.nonzero(is_new)
        for target, values in zip(row.outputs, found.outputs, strict=True):
            target[slots[slot], self._places[symbol]] = host(values).reshape(is_new.shape)[is_new]

    def cancels(self, moments: np.ndarray) -> np.ndarray:
        """Return in which [slots] its `own` moments hold symbols of a valid block."""
        return np.asarray(((moments[VARIANCE] == 0) & (self._places >= 0)).any(1))
