"""Detect, decode, cancel what is valid, and go on with the rest."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array, beside, light, of_slots, zeros
from ..estimation.planes import poorly_estimated, reestimated
from ..layout import Layout
from .blocks import Group
from .codec import Decoding


class Remainder(NamedTuple):
    """What a later round detects."""

    inputs: Sequence[Array]  # y, h_hat, err_var and no, with all their axes
    slots: np.ndarray  # those of their batch entries that are wanted
    streams: np.ndarray  # [slots, streams], false where all of a stream is known
    # [3, slots, streams * data symbols]: the real and imaginary mean and the variance of each
    # symbol. The variance is 0 just where it is known.
    moments: Array
    reduced: np.ndarray | None  # the first round's systems, if the CPU kernel has kept them
    origins: np.ndarray  # [slots], their batch entries there; -1 where the estimate is new


Detect = Callable[[Remainder], Sequence[Array]]  # gives each group's LLRs [slots, users, ...]


class Outcome(NamedTuple):
    bits: list[Array]  # for each group [batch, blocks, k]
    valid: np.ndarray  # [batch, blocks of all groups]
    rounds: np.ndarray  # [batch]


class _Part:
    """A group, with the places [blocks, symbols of a block] among its own and among all symbols."""

    def __init__(self, group: Group, layout: Layout, first: int) -> None:
        self.group, self.own = group, group.places.reshape(-1, group.places.shape[-1])
        everyone = np.arange(np.prod(layout.output_shape)).reshape(layout.num_tx, -1)
        self.places = everyone[group.users].ravel()[self.own]
        self.blocks = slice(first, first + len(self.own))
        self.in_order = np.array_equal(self.places.ravel(), everyone.ravel())

    def decode(
        self, decoding: Decoding, llr: Array, slots: np.ndarray, valid: np.ndarray, last: bool
    ) -> None:
        """Those of its blocks that are not `valid` [slots, blocks of all groups]."""
        codec, count = self.group.codec, len(self.own)
        row, block = np.nonzero(~valid[:, self.blocks])
        if not self.in_order:
            llr = llr.reshape(len(slots), -1, codec.bits_per_symbol)[:, self.own.ravel()]
        llr = llr.reshape(-1, count, codec.n)
        if len(row):
            llr = llr.reshape(-1, codec.n) if len(row) == len(slots) * count else llr[row, block]
            decoding.decode(llr, slots[row] * count + block, last)


class Rounds:
    """A receiver cancels its own streams only, so cells do not cooperate.

    Args:
        most: rounds.
        soft: whether the decoder's beliefs about a failed block go back to the detector. None
            means unless a new channel estimate has used them, since they would count twice.
        data_pilots: whether to estimate the channel again, in slots whose estimate is poor.
    """

    def __init__(
        self,
        layout: Layout,
        groups: Sequence[Group],
        most: int,
        soft: bool | None,
        data_pilots: bool,
    ) -> None:
        self._layout, self.most, self._soft, self._data_pilots = layout, most, soft, data_pilots
        self._parts, self._count = list[_Part](), 0
        blocks = np.full(np.prod(layout.output_shape), -1)  # of each data symbol
        for group in groups:
            self._parts.append(part := _Part(group, layout, self._count))
            blocks[part.places] = self._count + np.arange(len(part.own))[:, None]
            self._count += len(part.own)
        blocks = blocks.reshape(-1, layout.output_shape[-1])
        # Spare symbols are never known. Where no block shares their RE, they leave with a stream.
        res = np.flatnonzero(~layout.mask).reshape(blocks.shape) % layout.mask[0, 0].size
        blocks = np.where(np.isin(res, res[blocks >= 0]), blocks, blocks.max(1, keepdims=True))
        self._symbols = blocks.size
        self._carries = np.zeros((self._count + 1, len(blocks)), bool)  # [blocks, streams]
        self._carries[blocks, np.arange(len(blocks))[:, None]] = True

    def __call__(
        self,
        inputs: Sequence[Array],
        llrs: Sequence[Array],
        detect: Detect,
        reduced: np.ndarray | None = None,
        lap: Callable[[], None] = lambda: None,
    ) -> Outcome:
        """Go on from the first round's LLRs. `lap` is called after decoding and before `detect`."""
        y, batch, like = inputs[0], inputs[0].shape[0], light(llrs[0])
        decodings = [part.group.codec.start(like, batch * len(part.own)) for part in self._parts]
        valid = np.zeros((batch, self._count + 1), bool)  # the last stands for spare symbols
        slots, rounds, poor = np.arange(batch), np.ones(batch, int), np.zeros(batch, bool)
        for count in range(1, self.most + 1):
            before = valid[slots]
            for part, decoding, llr in zip(self._parts, decodings, llrs, strict=True):
                part.decode(decoding, light(llr), slots, before, count == self.most)
                valid[:, part.blocks] = decoding.valid.reshape(batch, -1)
            lap()
            if count == self.most:
                break
            now = valid[slots]
            found = now.sum(1)
            going = (found > before.sum(1)) & (found < self._count)
            if not len(slots := slots[going]):
                break
            if count == 1:
                err_var, no = inputs[2:]
                inputs = [
                    *inputs[:2],
                    err_var[(None,) * (7 - err_var.ndim)],
                    no[(..., *[None] * (3 - no.ndim))],
                ]
                if self._data_pilots:
                    poor |= poorly_estimated(self._layout, *inputs[2:])
            rounds[slots] = count + 1
            given, chosen, moments = inputs, slots, self._moments(decodings, slots, batch)
            if (again := poor[slots]).any():
                given = [of_slots(x, slots) for x in inputs]
                given = reestimated(self._layout, given, moments, again)
                chosen = np.arange(len(slots))
            if (hard := again if self._soft is None else np.full_like(again, not self._soft)).any():
                forgotten = (moments[2] != 0) & beside(hard[:, None], moments)
                moments = moments * ~forgotten
                moments[2] += forgotten
            lap()
            left, origins = ~now[going] @ self._carries, np.where(again, -1, slots)
            llrs = detect(Remainder(given, chosen, left, moments, reduced, origins))
        bits = [beside(x.bits[:, : x.codec.k].reshape(batch, -1, x.codec.k), y) for x in decodings]
        return Outcome(bits, valid[:, :-1], rounds)

    def _moments(self, decodings: Sequence[Decoding], slots: np.ndarray, batch: int) -> Array:
        each = [x.moments.reshape(3, batch, -1) for x in decodings]
        each = each if len(slots) == batch else [x[:, slots] for x in each]
        if self._parts[0].in_order:
            return each[0]
        moments = zeros(each[0], 3, len(slots), self._symbols)
        moments[2] = 1
        for part, own in zip(self._parts, each, strict=True):
            moments[:, :, part.places.ravel()] = own
        return moments
