"""Tracks which of one call's blocks are valid, and which still improve."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..constants import PLAUSIBLE
from ..interfaces import IMAG, REAL, VARIANCE, Decoding, Detected, Observation, SharedPilots
from ..support.arrays import Array, host, library, placed_like
from ..support.transfer import Deferred, HostTransfer
from .blocks import Blocks, GroupLayout
from .contamination import is_plainly_own
from .senders import WhitenedSlot, who_sent

Convert = Callable[[Array], Array]  # gives an array as the decoders are to have it

_IMPROVEMENT = 0.02  # share by which a block's variance must fall, times the number of the round


class Found(NamedTuple):
    """Holds what a round has detected in its slots."""

    detected: Detected
    llrs: Sequence[Array]  # for each group
    soft: np.ndarray  # [slots], whether the decoder's beliefs are to serve as priors


class _Evidence(NamedTuple):
    """The values come with the round's one read."""

    decoded: np.ndarray  # [blocks of this round], among those of the whole batch
    faint: Deferred  # [blocks of this round]
    accepted: Deferred  # [batch, blocks], by the decoder
    variance: Deferred  # [batch, blocks], the mean variance of their symbols
    rivals: Array  # [batch, blocks, blocks], or None if no block can be taken for another
    has_rival: Deferred | None  # [batch, blocks]


def _is_faint(llr: Array, k: int) -> Array:
    """Return whether LLRs [blocks, n] are too weak to hold much over half of k bits, as [blocks].

    A NaN is an erasure.
    """
    if not isinstance(llr, np.ndarray):
        return library(llr).linalg.vector_norm(llr.nan_to_num(), dim=1) <= (PLAUSIBLE * k) ** 0.5
    energy = np.einsum("ij,ij->i", llr, llr)
    if np.isnan(energy).any():
        return _is_faint(np.where(llr == llr, llr, 0), k)
    return energy <= PLAUSIBLE * k


def _rows(x: Array, rows: np.ndarray) -> Array:
    """Return these rows, which are in rising order."""
    return x if len(rows) == len(x) else x[placed_like(rows, x)]


class BlockTracker:
    """A block is valid if its decoder accepts it, and the word is its own user's.

    Where another block has much the same bits or channel, the received signal must show that.
    Elsewhere its LLRs must not be faint, as are those of an erased user, or of one drowned by an
    unknown sender. Nothing is kept of what was believed of a block that fails these tests.

    Args:
        shared: the pilots from which the estimate was made, if streams share them.

    Attributes:
        valid: [batch, blocks of all groups].
    """

    def __init__(
        self,
        blocks: Blocks,
        given: Observation,
        like: Array,
        convert: Convert,
        transfer: HostTransfer,
        shared: SharedPilots | None = None,
    ) -> None:
        self._shared = shared
        self._blocks = blocks
        self._given = given
        self._convert = convert
        self._transfer = transfer
        self._batch = len(like)
        self._decodings = [
            group.decoder.start(convert(like), self._batch * group.count) for group in blocks.groups
        ]
        self.valid = np.zeros((self._batch, blocks.count), bool)
        self._variance = np.ones(self.valid.shape)  # the mean variance of a block's symbols
        self._least_variance = np.ones(self.valid.shape)
        self._similar_channels: dict[GroupLayout, Array] = {}
        self._gained_a_block = np.zeros(self._batch, bool)  # in this round

    def decode(self, found: Found, slots: np.ndarray) -> None:
        """Decode those blocks of these slots that are not yet valid.

        The host reads once for them all.
        """
        self._gained_a_block[:] = False
        requested = [
            (group, decoding, self._decode(group, decoding, self._convert(llr), found, slots))
            for group, decoding, llr in zip(
                self._blocks.groups, self._decodings, found.llrs, strict=True
            )
            if not self.valid[slots, group.blocks].all()
        ]
        for group, decoding, evidence in requested:
            self._review(group, decoding, evidence)

    def _decode(
        self, group: GroupLayout, decoding: Decoding, llr: Array, found: Found, slots: np.ndarray
    ) -> _Evidence:
        rows = np.flatnonzero(~self.valid[slots, group.blocks])  # among slots * blocks
        slot, block = np.divmod(rows, group.count)
        chosen = slots[slot] * group.count + block
        words = _rows(group.by_block(llr), rows)

        # Priors in the demapper are worth their time only where nothing can be cancelled.
        with_priors = (found.soft & ~self.valid[slots].any(1))[slot]
        if group.decoder.bits_per_symbol > 2 and found.detected.llr is None and with_priors.any():
            x_hat, no_eff = (
                _rows(group.symbols(self._convert(x)), rows[with_priors])
                for x in found.detected.outputs
            )
            informed = group.demap(x_hat, no_eff, _rows(decoding.signs, chosen[with_priors]))
            words = words + 0  # it may be a view of the detector's
            words[placed_like(np.flatnonzero(with_priors), words)] = informed
        combined = decoding.decode(words, chosen)

        request = self._transfer.request
        rivals = self._rivals(group, decoding)
        return _Evidence(
            decoded=chosen,
            faint=request(_is_faint(words if combined is None else combined, group.decoder.k)),
            accepted=request(decoding.valid.reshape(self._batch, -1)),
            variance=request(decoding.moments[VARIANCE].mean(-1).reshape(self._batch, -1)),
            rivals=rivals,
            has_rival=None if rivals is None else request(rivals.any(2)),
        )

    def _rivals(self, group: GroupLayout, decoding: Decoding) -> Array:
        """See `_Evidence`."""
        if group.similarity is None:
            return None
        if group not in self._similar_channels:
            self._similar_channels[group] = group.similarity.similar_channels(
                self._convert(self._given.h_hat)
            )
        pending = ~self.valid[:, group.blocks]
        bits = self._bits(group, decoding)
        rivals = group.similarity.rivals(bits, self._similar_channels[group], pending)
        if self._shared is None:
            return rivals
        return rivals & placed_like(~self._contaminating(group), rivals)

    def _contaminating(self, group: GroupLayout) -> np.ndarray:
        """Return which [blocks, blocks] have the same pilots and the same codewords."""
        if self._shared is None:
            return np.zeros_like(group.mistakable)
        return group.mistakable & self._shared.pairs[np.ix_(group.streams, group.streams)]

    def _is_of_its_cell(self, group: GroupLayout, slot: int, block: int) -> bool:
        """Return whether a block whose pilots are shared was sent by its own user."""
        assert self._shared is not None
        layout = self._blocks.layout
        receiver = group.receivers[block]
        others = np.unique(group.receivers[self._contaminating(group)[block]])
        if receiver in others:  # nothing tells two such users of one cell apart
            return False
        moments = host(self.moments(np.array([slot])))[:, 0]
        word = np.zeros(moments.shape[1], complex)
        places = group.places[block]
        word[places] = moments[REAL, places] + 1j * moments[IMAG, places]
        here, *there = (WhitenedSlot.of(self._given, layout, slot, x) for x in (receiver, *others))
        return is_plainly_own(here, there, layout.on_grid(word[None])[0], self._shared.values)

    def _review(self, group: GroupLayout, decoding: Decoding, evidence: _Evidence) -> None:
        """Make final what the decoder has accepted, unless there is reason to reject it."""
        accepted = evidence.accepted()
        rejected = np.zeros(accepted.shape, bool)
        rejected.flat[evidence.decoded] = evidence.faint()
        fresh = accepted & ~self.valid[:, group.blocks]
        self._gained_a_block |= (fresh & ~rejected).any(1)
        self.valid[:, group.blocks] = accepted

        # The received signal settles whose word it is. For that, the host reads the slot.
        if evidence.has_rival:
            suspects = fresh & evidence.has_rival()
            for slot in np.flatnonzero(suspects.any(1)).tolist():
                rivals = host(evidence.rivals[slot])
                own = self._are_own(group, decoding, slot, suspects[slot], rivals)
                rejected[slot, suspects[slot]] = ~own[suspects[slot]]
                self._gained_a_block[slot] |= own.any()

        if self._shared is not None:
            suspects = fresh & ~rejected & self._contaminating(group).any(1)
            for slot, block in np.argwhere(suspects).tolist():
                rejected[slot, block] = not self._is_of_its_cell(group, slot, block)

        if group.count == 1:  # with no neighbour to lean to, even faint beliefs are its own
            rejected &= accepted
        self._variance[:, group.blocks] = np.where(rejected, 1.0, evidence.variance())
        if rejected.any():
            decoding.forget(np.flatnonzero(rejected))
            self.valid[:, group.blocks] &= ~rejected

    def _are_own(
        self,
        group: GroupLayout,
        decoding: Decoding,
        slot: int,
        suspects: np.ndarray,
        rivals: np.ndarray,
    ) -> np.ndarray:
        """Return whether each of a slot's `suspects` was sent by its own user, as [blocks]."""
        layout = self._blocks.layout
        bits = host(self._bits(group, decoding)[slot])
        moments = host(self.moments(np.array([slot])))[:, 0]
        symbols = moments[REAL] + 1j * moments[IMAG]  # [streams * data symbols]
        known = np.where(moments[VARIANCE] == 0, symbols, 0)

        own = np.zeros_like(suspects)
        waiting = suspects.copy()
        while waiting.any():
            # One word, as it would be sent by its block and by each rival
            block = waiting.argmax()
            candidates = np.append(block, np.flatnonzero(rivals[block]))
            places = group.places[candidates]
            words = np.zeros((len(candidates), len(symbols)), complex)
            np.put_along_axis(words, places, symbols[group.places[block]], 1)

            # Its receiver knows the other words that were accepted in its own cell.
            receiver = group.receivers[block]
            others = known.copy()
            same = (bits == bits[block]).all(1)
            others[places[same[candidates]]] = 0
            cell = layout.association[receiver].reshape(-1, 1, 1)
            received = WhitenedSlot.of(self._given, layout, slot, receiver)
            sent = np.zeros_like(suspects)
            sent[candidates] = who_sent(
                received, layout.on_grid(others[None])[0] * cell, layout.on_grid(words)
            )

            # That settles every candidate with this word at this receiver.
            settled = waiting & (group.receivers == receiver) & same
            settled &= np.isin(np.arange(group.count), candidates)
            own |= settled & sent
            waiting &= ~settled
        return own

    def improving(self, slots: np.ndarray, count: int) -> np.ndarray:
        """Return in which [slots] round `count` accepted a block, or was surer than ever."""
        variance = self._variance[slots]
        least = self._least_variance[slots]
        self._least_variance[slots] = np.minimum(variance, least)

        # Beliefs that converge gather speed, while those of a hopeless slot creep or wander.
        one_is_surer = (variance < (1 - _IMPROVEMENT * count) * least).any(1)
        all_are_surer = variance.sum(1) < least.sum(1)
        return self._gained_a_block[slots] | (one_is_surer & all_are_surer)

    def moments(self, slots: np.ndarray) -> Array:
        return self._blocks.moments(self._decodings, slots, self._batch)

    def _bits(self, group: GroupLayout, decoding: Decoding) -> Array:
        return decoding.bits[:, : group.decoder.k].reshape(self._batch, -1, group.decoder.k)

    def bits(self) -> list[Array]:
        """Return the bits [batch, blocks, k] of each group."""
        return list(map(self._bits, self._blocks.groups, self._decodings))
