"""Detect, decode, cancel what is valid, and go on with the rest."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..interfaces import (
    VARIANCE,
    Detected,
    Detector,
    EstimateAgain,
    Estimator,
    Lap,
    Observation,
    Remainder,
    SharedPilots,
    Tracker,
)
from ..support.arrays import Array, numpy_unless_on_gpu, placed_like, torch_or_numpy
from ..support.transfer import Deferred, HostTransfer
from .blocks import Blocks
from .progress import BlockTracker, Convert, Found


class Outcome(NamedTuple):
    bits: list[Array]  # for each group [batch, blocks, k]
    valid: np.ndarray  # [batch, blocks of all groups]
    rounds: np.ndarray  # [batch]
    first: Detected  # what the first round detected
    moments: Callable[[np.ndarray], Array] | None = None  # gives the last beliefs of these slots


def only_known(moments: Array, hard: np.ndarray) -> Array:
    """In the `hard` slots, forget what is believed of symbols that are not known."""
    if not hard.any():
        return moments
    forgotten = moments[VARIANCE] != 0
    if not hard.all():
        forgotten &= placed_like(hard[:, None], moments)
    moments = moments * ~forgotten
    moments[VARIANCE] += forgotten
    return moments


class Rounds:
    """A receiver cancels its own streams only, so cells do not cooperate.

    Args:
        estimator: None to keep the first estimate.
        most: rounds.
        soft: whether the decoder's beliefs about a failed block go back to the detector. None
            means unless a new channel estimate has used them, since they would count twice. A slot
            with no valid block has nothing else to cancel, and so gets them even then.
        convert: how the decoders get their arrays. By default, only those on a GPU stay tensors.
    """

    def __init__(
        self,
        detector: Detector,
        blocks: Blocks,
        estimator: Estimator | None,
        most: int,
        soft: bool | None,
        convert: Convert = numpy_unless_on_gpu,
    ) -> None:
        self._detector = detector
        self._blocks = blocks
        self._estimator = estimator
        self._most = most
        self._soft = soft
        self._convert = convert

    def estimating_with(self, estimator: Estimator) -> "Rounds":
        """Return the same rounds with another estimator, if they estimate again at all."""
        estimator_or_none = self._estimator and estimator
        return Rounds(
            self._detector, self._blocks, estimator_or_none, self._most, self._soft, self._convert
        )

    def __call__(
        self,
        given: Observation,
        lap: Lap = lambda: None,
        renew: EstimateAgain | None = None,
        shared: SharedPilots | None = None,
    ) -> Outcome:
        """`lap` is called after each stage: estimating again, detecting, demapping and decoding.

        `renew` takes the place of the estimator, in every slot that goes on. For `shared`, see
        `BlockTracker`.
        """
        first = self._detector.detect_first(given, keep=self._most > 1)
        found = self._demapped(first, np.zeros(len(given.y), bool), lap)
        given = Observation(*map(torch_or_numpy, given)).with_all_axes()

        # The first round's read also brings the detector's counts, and the slots to estimate again.
        transfer = HostTransfer()
        counts = first.pending and transfer.request(first.pending.counts)
        is_poor = self._poorly_estimated(given, transfer, always=renew is not None)
        tracker = BlockTracker(self._blocks, given, found.llrs[0], self._convert, transfer, shared)
        slots = np.arange(len(tracker.valid))  # those that go on
        tracker.decode(found, slots)
        if first.pending and counts:
            first.pending.review(counts())
        lap()
        poor = np.broadcast_to(is_poor(), len(slots))

        rounds = np.ones(len(slots), int)
        for count in range(1, self._most):
            # A slot goes on while its beliefs improve. A poor estimate improves at least once.
            slots = slots[~tracker.valid[slots].all(1)]
            slots = slots[tracker.improving(slots, count) | (poor[slots] & (count == 1))]
            if not len(slots):
                break
            rounds[slots] += 1

            soft = self._are_soft(poor[slots], tracker.valid[slots])
            remainder = self._remainder(given, first, tracker, slots, poor[slots], soft, renew)
            lap()
            found = self._demapped(self._detector.detect_later(remainder), soft, lap)
            tracker.decode(found, slots)
            lap()
        bits = [placed_like(x, given.y) for x in tracker.bits()]
        return Outcome(bits, tracker.valid, rounds, first, tracker.moments)

    def _demapped(self, detected: Detected, soft: np.ndarray, lap: Lap) -> Found:
        lap()
        llrs = self._detector.demap(detected)
        lap()
        return Found(detected, llrs, soft)

    def _are_soft(self, again: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """Return which [slots] get soft feedback.

        `again` [slots] says which are estimated again, and `valid` is [slots, blocks].
        """
        if self._soft is None:
            return ~(again & valid.any(1))
        return np.full_like(again, self._soft)

    def _poorly_estimated(
        self, given: Observation, transfer: HostTransfer, always: bool
    ) -> Deferred:
        """Request which slots [batch or 1] are worth estimating again."""
        if always or self._estimator is None or self._most == 1:
            return transfer.request(np.full(1, always))
        return transfer.request(self._convert(self._estimator.would_gain(given)))

    def _remainder(
        self,
        given: Observation,
        first: Detected,
        tracker: BlockTracker,
        slots: np.ndarray,
        again: np.ndarray,
        soft: np.ndarray,
        renew: EstimateAgain | None,
    ) -> Remainder:
        """Return what is left of these slots, with a new estimate where `again` [slots] is true."""
        moments = tracker.moments(slots)
        streams = self._blocks.streams_left(tracker.valid[slots])
        entries = slots
        if renew:
            given = renew(slots, moments)
            entries = np.arange(len(slots))
        elif self._estimator and again.any():
            given = self._estimator.estimate_again(given.of_slots(slots), moments, again)
            if isinstance(self._estimator, Tracker):
                given = self._estimator.tracked(given, moments, streams)
            entries = np.arange(len(slots))
        return Remainder(
            given=given,
            slots=entries,
            streams=streams,
            moments=only_known(moments, ~soft),
            informed=self._soft is not False,
            systems=first.systems,
            origins=np.where(again, -1, slots),
        )
