"""Joins the segments of a slot into one `interfaces.Detector`, for the rounds."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ...feedback.loop import only_known
from ...interfaces import VARIANCE, Detected, Observation, Remainder
from ...nr.grant import Carrier, Grant
from ...nr.schedule import Segment, segments_of
from ...support.arrays import host
from .segment import Placed, SegmentDetector


class SlotDetector:
    """Serves one call. What it gives to the rounds is on the host, where the decoders are.

    Args:
        y: [batch, 1, M, symbols, subcarriers], the carrier's grid.
        detector_for: gives the detector of a segment, from its users and its part of y.
        demapper_for: gives the demapper for so many bits per symbol.

    Attributes:
        rows: where each grant's symbols lie in the slot's row.
        latest: x_hat and no_eff [batch, row], as each symbol was last detected.
    """

    def __init__(
        self,
        grants: Sequence[Grant],
        carrier: Carrier,
        detector_for: Callable[[Segment, Sequence[Placed], Tensor], SegmentDetector],
        demapper_for: Callable[[int], Callable[[Tensor, Tensor], Tensor]],
        y: Tensor,
    ) -> None:
        ends = np.cumsum([x.num_data_symbols * x.num_layers for x in grants]).tolist()
        self.rows = list(map(slice, [0, *ends], ends))
        self._demappers = [demapper_for(grant.num_bits_per_symbol) for grant in grants]
        placed = [
            Placed.of(x, carrier, row.start) for x, row in zip(grants, self.rows, strict=True)
        ]
        self._segments = []
        for segment in segments_of(grants):
            symbols = slice(segment.symbols.start, segment.symbols.stop)
            own = y[..., symbols, carrier.subcarriers(segment.resource_blocks)].contiguous()
            users = [placed[index] for index in segment.grants]
            self._segments.append(detector_for(segment, users, own))

        x_hat = torch.zeros(len(y), ends[-1], dtype=y.dtype, device="cpu").numpy()
        self.latest = Detected(x_hat, np.ones_like(x_hat.real))
        self._slots = np.arange(len(y))  # of the present round

    def _left(self, moments: np.ndarray) -> list[tuple[SegmentDetector, np.ndarray, np.ndarray]]:
        """List the segments that have unknown symbols, each with those slots and their moments."""
        left = []
        for segment in self._segments:
            own = segment.own(moments)
            if (is_left := own[VARIANCE].any(1)).any():
                left.append((segment, self._slots[is_left], own[:, is_left]))
        return left

    def _detected(self) -> Detected:
        return Detected(self.latest.x_hat[self._slots], self.latest.no_eff[self._slots])

    def detect_first(self, given: Observation, keep: bool) -> Detected:
        unknown = np.zeros((3, *self.latest.no_eff.shape), self.latest.no_eff.dtype)
        unknown[VARIANCE] = 1
        for segment, slots, moments in self._left(unknown):
            segment.detect(slots, moments, False, self.latest)
        self._first = self._detected()
        return self._first

    def renew(self, slots: np.ndarray, moments: np.ndarray) -> Observation:
        """Estimate again; see `EstimateAgain`. The segments keep their observations."""
        self._slots = slots
        for segment, own_slots, own in self._left(moments):
            segment.estimate_again(own_slots, own)
        return self.observation()

    def observation(self) -> Observation:
        """Return a stand-in, from which the rounds read only the number of slots and the type."""
        return Observation(*[self.latest.no_eff[self._slots, :1]] * 4)

    def detect_later(self, remainder: Remainder) -> Detected:
        for segment, slots, moments in self._left(remainder.moments):
            # Where a block can be cancelled, beliefs serve only the estimate, or they count twice.
            segment.detect(slots, only_known(moments, segment.cancels(moments)), True, self.latest)
        return self._detected()

    def detect_without_beliefs(self, slots: np.ndarray, moments: np.ndarray) -> None:
        """Detect the failed blocks of these slots anew, from the pilots and the valid blocks alone.

        An estimate that has used a block's own beliefs confirms them, even on pure noise. LLRs from
        it would be too sure for a soft buffer, and its SINR too high for link adaptation.
        """
        self._slots = slots
        moments = only_known(moments, np.ones(len(slots), bool))
        for latest, first in zip(self.latest.outputs, self._first.outputs, strict=True):
            latest[slots] = np.where(moments[VARIANCE] > 0, first[slots], latest[slots])
        for segment, own_slots, own in self._left(moments):
            if (cancels := segment.cancels(own)).any():
                segment.estimate_again(own_slots[cancels], own[:, cancels])
                segment.detect(own_slots[cancels], own[:, cancels], False, self.latest)

    def demap(self, detected: Detected) -> list[np.ndarray]:
        """Return the LLRs [slots, coded bits] of each grant."""
        x_hat, no_eff = map(torch.from_numpy, detected.outputs)
        return [
            host(demapper(x_hat[:, row].contiguous(), no_eff[:, row].contiguous()))
            for demapper, row in zip(self._demappers, self.rows, strict=True)
        ]
