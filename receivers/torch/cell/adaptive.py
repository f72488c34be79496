"""Estimates and detects a segment with the estimator and the equalizer of `PJADMMReceiver`."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...estimation.adaptive.estimator import SlotEstimator
from ...estimation.adaptive.tables import ModelTables
from ...estimation.interference.estimator import RejectingEstimator
from ...interfaces import VARIANCE, Detected, Remainder
from ...nr.schedule import Segment
from ...support.arrays import placed_like
from ...support.recent import Recent
from ..grid import GridBlock
from .segment import Placed, SegmentDetector


class Parts(NamedTuple):
    """Holds what the segments of all slots share."""

    equalizer_for: Callable[[np.ndarray, tuple[int, ...]], GridBlock]  # a mask [T, F], bits [K]
    tables: Recent[ModelTables]
    rejects: bool


class AdaptiveSegment(SegmentDetector):
    """Takes y [batch, 1, M, T, F]."""

    def __init__(
        self, segment: Segment, users: Sequence[Placed], y: Tensor, no: Tensor | None, parts: Parts
    ) -> None:
        super().__init__(segment, users)
        bits = tuple(grant.num_bits_per_symbol for grant in self.grants)
        self._equalizer = parts.equalizer_for(~self.is_solved, bits)
        estimator = SlotEstimator(self.pilots, self.is_data, parts.tables)
        rejecting = RejectingEstimator(estimator, self._equalizer.layout, None)
        self._estimates = rejecting(y, no, parts.rejects)
        self._given = self._estimates.first
        self._slots = np.arange(len(y))  # those that `_given` has

    def estimate_again(self, slots: np.ndarray, moments: np.ndarray) -> None:
        self._given = self._estimates.again(slots, placed_like(moments, self._given.no))
        self._slots = slots

    def equalize(self, slots: np.ndarray, moments: np.ndarray, informed: bool) -> Detected:
        given = self._given.with_all_axes()

        # The error of a layer's estimate must not count on symbols in which it is silent.
        if not self.is_sent.all():
            is_sent = placed_like(self.is_sent[:, None], given.y)
            given = given._replace(err_var=given.err_var * is_sent)
        remainder = Remainder(
            given=given,
            slots=np.searchsorted(self._slots, slots),
            streams=np.asarray(moments[VARIANCE].reshape(len(slots), len(self.grants), -1).any(2)),
            moments=moments,
            informed=informed,
            systems=None,
            origins=np.full(len(slots), -1),
        )
        return self._equalizer.detect_later(remainder)
