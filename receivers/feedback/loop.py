"""Detect, decode, cancel what is valid, and go on with the rest."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array, beside, light, writable
from ..interfaces import VARIANCE, Detected, Detector, Estimator, Lap, Observation, Remainder
from ..saving import Retired
from .blocks import Blocks

_Part = Retired  # as blocks saved in format 1 name it


class Outcome(NamedTuple):
    bits: list[Array]  # for each group [batch, blocks, k]
    valid: np.ndarray  # [batch, blocks of all groups]
    rounds: np.ndarray  # [batch]
    first: Detected  # what the first round detected


class _Progress:
    """What the decoders believe of one call's blocks."""

    def __init__(self, blocks: Blocks, like: Array) -> None:
        self._blocks = blocks
        self._batch = len(like)
        self._decodings = [
            share.decoder.start(like, self._batch * share.count) for share in blocks.shares
        ]
        self.valid = np.zeros((self._batch, blocks.count), bool)

    def decode(self, llrs: Sequence[Array], slots: np.ndarray, last: bool) -> None:
        """Those blocks of these slots that are not yet valid, given each group's LLRs."""
        for share, decoding, llr in zip(self._blocks.shares, self._decodings, llrs, strict=True):
            row, block = np.nonzero(~self.valid[slots, share.blocks])
            if not len(row):
                continue
            words = share.by_block(light(llr))  # [slots, blocks, n]
            everything = len(row) == len(slots) * share.count
            words = words.reshape(len(row), -1) if everything else words[row, block]
            decoding.decode(words, slots[row] * share.count + block, last)
            self.valid[:, share.blocks] = decoding.valid.reshape(self._batch, -1)

    def moments(self, slots: np.ndarray) -> Array:
        return self._blocks.moments(self._decodings, slots, self._batch)

    def bits(self) -> list[Array]:
        return [
            decoding.bits[:, : share.decoder.k].reshape(self._batch, -1, share.decoder.k)
            for share, decoding in zip(self._blocks.shares, self._decodings, strict=True)
        ]


def _only_known(moments: Array, hard: np.ndarray) -> Array:
    """In the `hard` slots, forget what is believed of symbols that are not known."""
    if not hard.any():
        return moments
    forgotten = (moments[VARIANCE] != 0) & beside(hard[:, None], moments)
    moments = moments * ~forgotten
    moments[VARIANCE] += forgotten
    return moments


class Rounds:
    """A receiver cancels its own streams only, so cells do not cooperate.

    Args:
        estimator: None to keep the first estimate.
        most: rounds.
        soft: whether the decoder's beliefs about a failed block go back to the detector. None
            means unless a new channel estimate has used them, since they would count twice.
    """

    def __init__(
        self,
        detector: Detector,
        blocks: Blocks,
        estimator: Estimator | None,
        most: int,
        soft: bool | None,
    ) -> None:
        self._detector = detector
        self._blocks = blocks
        self._estimator = estimator
        self._most = most
        self._soft = soft

    def __call__(self, given: Observation, lap: Lap = lambda: None) -> Outcome:
        """`lap` is called after each stage: estimating again, detecting, demapping and decoding."""
        first = self._detector.detect_first(given, keep=self._most > 1)
        llrs = self._demapped(first, lap)
        given = Observation(*map(writable, given))
        progress = _Progress(self._blocks, light(llrs[0]))
        slots = np.arange(len(progress.valid))  # those that go on
        rounds = np.ones(len(slots), int)
        poor = None  # [batch], the slots to estimate again
        for count in range(1, self._most + 1):
            before = progress.valid[slots].sum(1)
            progress.decode(llrs, slots, last=count == self._most)
            lap()

            # A slot goes on if it has a new valid block, and one that is not valid.
            after = progress.valid[slots].sum(1)
            slots = slots[(after > before) & (after < self._blocks.count)]
            if count == self._most or not len(slots):
                break
            rounds[slots] += 1

            if poor is None:
                given = given.with_all_axes()
                poor = self._poorly_estimated(given)
            remainder = self._remainder(given, first, progress, slots, poor[slots])
            lap()
            llrs = self._demapped(self._detector.detect_later(remainder), lap)
        bits = [beside(x, given.y) for x in progress.bits()]
        return Outcome(bits, progress.valid, rounds, first)

    def _demapped(self, detected: Detected, lap: Lap) -> Sequence[Array]:
        lap()
        llrs = self._detector.demap(detected)
        lap()
        return llrs

    def _poorly_estimated(self, given: Observation) -> np.ndarray:
        poor = self._estimator is not None and self._estimator.would_gain(given)
        return np.broadcast_to(poor, len(given.y))

    def _remainder(
        self,
        given: Observation,
        first: Detected,
        progress: _Progress,
        slots: np.ndarray,
        again: np.ndarray,
    ) -> Remainder:
        """What is left of these slots, with a new estimate where `again` [slots] is true."""
        moments = progress.moments(slots)
        entries = slots
        if self._estimator and again.any():
            given = self._estimator.estimate_again(given.of_slots(slots), moments, again)
            entries = np.arange(len(slots))
        hard = again if self._soft is None else np.full_like(again, not self._soft)
        return Remainder(
            given=given,
            slots=entries,
            streams=self._blocks.streams_left(progress.valid[slots]),
            moments=_only_known(moments, hard),
            informed=self._soft is not False,
            systems=first.systems,
            origins=np.where(again, -1, slots),
        )
