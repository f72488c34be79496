"""Detect, decode, cancel what is valid, and go on with the rest."""

from typing import NamedTuple

import numpy as np

from ..interfaces import VARIANCE, Detected, Detector, Estimator, Lap, Observation, Remainder
from ..support.arrays import Array, beside, light, writable
from ..support.transfer import Answer, Reads
from .blocks import Blocks
from .progress import Found, Hold, Progress


class Outcome(NamedTuple):
    bits: list[Array]  # for each group [batch, blocks, k]
    valid: np.ndarray  # [batch, blocks of all groups]
    rounds: np.ndarray  # [batch]
    first: Detected  # what the first round detected


def _only_known(moments: Array, hard: np.ndarray) -> Array:
    """In the `hard` slots, forget what is believed of symbols that are not known."""
    if not hard.any():
        return moments
    forgotten = moments[VARIANCE] != 0
    if not hard.all():
        forgotten &= beside(hard[:, None], moments)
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
        hold: how the decoders get their arrays. By default, only those on a GPU stay tensors.
    """

    def __init__(
        self,
        detector: Detector,
        blocks: Blocks,
        estimator: Estimator | None,
        most: int,
        soft: bool | None,
        hold: Hold = light,
    ) -> None:
        self._detector = detector
        self._blocks = blocks
        self._estimator = estimator
        self._most = most
        self._soft = soft
        self._hold = hold

    def estimating_with(self, estimator: Estimator) -> "Rounds":
        """The same rounds with another estimator, if they estimate again at all."""
        estimator_or_none = self._estimator and estimator
        return Rounds(
            self._detector, self._blocks, estimator_or_none, self._most, self._soft, self._hold
        )

    def __call__(self, given: Observation, lap: Lap = lambda: None) -> Outcome:
        """`lap` is called after each stage: estimating again, detecting, demapping and decoding."""
        first = self._detector.detect_first(given, keep=self._most > 1)
        found = self._demapped(first, np.zeros(len(given.y), bool), lap)
        given = Observation(*map(writable, given)).with_all_axes()

        # The first round's read also brings the detector's counts, and the slots to estimate again.
        reads = Reads()
        counts = first.pending and reads.ask(first.pending.counts)
        is_poor = self._poorly_estimated(given, reads)
        progress = Progress(self._blocks, given, found.llrs[0], self._hold, reads)
        slots = np.arange(len(progress.valid))  # those that go on
        progress.decode(found, slots)
        if first.pending and counts:
            first.pending.review(counts())
        lap()
        poor = np.broadcast_to(is_poor(), len(slots))

        rounds = np.ones(len(slots), int)
        for count in range(1, self._most):
            # A slot goes on while its beliefs improve. A poor estimate improves at least once.
            slots = slots[~progress.valid[slots].all(1)]
            slots = slots[progress.improving(slots, count) | (poor[slots] & (count == 1))]
            if not len(slots):
                break
            rounds[slots] += 1

            soft = self._are_soft(poor[slots], progress.valid[slots])
            remainder = self._remainder(given, first, progress, slots, poor[slots], soft)
            lap()
            found = self._demapped(self._detector.detect_later(remainder), soft, lap)
            progress.decode(found, slots)
            lap()
        bits = [beside(x, given.y) for x in progress.bits()]
        return Outcome(bits, progress.valid, rounds, first)

    def _demapped(self, detected: Detected, soft: np.ndarray, lap: Lap) -> Found:
        lap()
        llrs = self._detector.demap(detected)
        lap()
        return Found(detected, llrs, soft)

    def _are_soft(self, again: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """[slots], given which are estimated `again`, and their valid [slots, blocks]."""
        if self._soft is None:
            return ~(again & valid.any(1))
        return np.full_like(again, self._soft)

    def _poorly_estimated(self, given: Observation, reads: Reads) -> Answer:
        """[batch or 1]."""
        if self._estimator is None or self._most == 1:
            return reads.ask(np.zeros(1, bool))
        return reads.ask(self._hold(self._estimator.would_gain(given)))

    def _remainder(
        self,
        given: Observation,
        first: Detected,
        progress: Progress,
        slots: np.ndarray,
        again: np.ndarray,
        soft: np.ndarray,
    ) -> Remainder:
        """What is left of these slots, with a new estimate where `again` [slots] is true."""
        moments = progress.moments(slots)
        entries = slots
        if self._estimator and again.any():
            given = self._estimator.estimate_again(given.of_slots(slots), moments, again)
            entries = np.arange(len(slots))
        return Remainder(
            given=given,
            slots=entries,
            streams=self._blocks.streams_left(progress.valid[slots]),
            moments=_only_known(moments, ~soft),
            informed=self._soft is not False,
            systems=first.systems,
            origins=np.where(again, -1, slots),
        )
