"""What the decoders believe of one call's blocks: which are valid, and which still improve."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..constants import PLAUSIBLE
from ..interfaces import IMAG, REAL, VARIANCE, Decoding, Detected, Observation
from ..support.arrays import Array, beside, host, library
from ..support.transfer import Answer, Reads
from .blocks import Blocks, Share
from .senders import Heard, who_sent

Hold = Callable[[Array], Array]  # gives an array as the decoders are to have it

_IMPROVEMENT = 0.02  # share by which a block's doubt must fall, times the number of the round


class Found(NamedTuple):
    """What a round has detected in its slots."""

    detected: Detected
    llrs: Sequence[Array]  # for each group
    soft: np.ndarray  # [slots], whether the decoder's beliefs are to serve as priors


class _Evidence(NamedTuple):
    """The answers come with the round's one read."""

    decoded: np.ndarray  # [blocks of this round], among those of the whole batch
    faint: Answer  # [blocks of this round]
    accepted: Answer  # [batch, blocks], by the decoder
    doubt: Answer  # [batch, blocks], the mean variance of their symbols
    rivals: Array  # [batch, blocks, blocks], or None if no block can be taken for another
    has_rival: Answer | None  # [batch, blocks]


def _is_faint(llr: Array, k: int) -> Array:
    """[blocks], whether LLRs [blocks, n] are too weak to hold much over half of k bits.

    A NaN is an erasure.
    """
    if not isinstance(llr, np.ndarray):
        return library(llr).linalg.vector_norm(llr.nan_to_num(), dim=1) <= (PLAUSIBLE * k) ** 0.5
    energy = np.einsum("ij,ij->i", llr, llr)
    if np.isnan(energy).any():
        return _is_faint(np.where(llr == llr, llr, 0), k)
    return energy <= PLAUSIBLE * k


def _rows(x: Array, rows: np.ndarray) -> Array:
    """These, in rising order."""
    return x if len(rows) == len(x) else x[beside(rows, x)]


class Progress:
    """A block is valid if its decoder accepts it, and the word is its own user's.

    Where another block has much the same bits or channel, the received signal must show that.
    Elsewhere its LLRs must not be faint, as are those of an erased user, or of one drowned by an
    unknown sender. Nothing is kept of what was believed of a block that fails these tests.

    Attributes:
        valid: [batch, blocks of all groups].
    """

    def __init__(
        self, blocks: Blocks, given: Observation, like: Array, hold: Hold, reads: Reads
    ) -> None:
        self._blocks = blocks
        self._given = given
        self._hold = hold
        self._reads = reads
        self._batch = len(like)
        self._decodings = [
            share.decoder.start(hold(like), self._batch * share.count) for share in blocks.shares
        ]
        self.valid = np.zeros((self._batch, blocks.count), bool)
        self._doubt = np.ones(self.valid.shape)  # the mean variance of a block's symbols
        self._least_doubt = np.ones(self.valid.shape)
        self._alike_channels: dict[Share, Array] = {}
        self._news = np.zeros(self._batch, bool)  # whether a block was accepted in this round

    def decode(self, found: Found, slots: np.ndarray) -> None:
        """Those blocks of these slots that are not yet valid. The host reads once for them all."""
        self._news[:] = False
        asked = [
            (share, decoding, self._decode(share, decoding, self._hold(llr), found, slots))
            for share, decoding, llr in zip(
                self._blocks.shares, self._decodings, found.llrs, strict=True
            )
            if not self.valid[slots, share.blocks].all()
        ]
        for share, decoding, evidence in asked:
            self._review(share, decoding, evidence)

    def _decode(
        self, share: Share, decoding: Decoding, llr: Array, found: Found, slots: np.ndarray
    ) -> _Evidence:
        rows = np.flatnonzero(~self.valid[slots, share.blocks])  # among slots * blocks
        slot, block = np.divmod(rows, share.count)
        chosen = slots[slot] * share.count + block
        words = _rows(share.by_block(llr), rows)

        # Priors in the demapper are worth their time only where nothing can be cancelled.
        with_priors = (found.soft & ~self.valid[slots].any(1))[slot]
        if share.decoder.bits_per_symbol > 2 and found.detected.llr is None and with_priors.any():
            x_hat, no_eff = (
                _rows(share.symbols(self._hold(x)), rows[with_priors])
                for x in found.detected.outputs
            )
            informed = share.demap(x_hat, no_eff, _rows(decoding.signs, chosen[with_priors]))
            words = words + 0  # it may be a view of the detector's
            words[beside(np.flatnonzero(with_priors), words)] = informed
        decoding.decode(words, chosen)

        ask = self._reads.ask
        rivals = self._rivals(share, decoding)
        return _Evidence(
            decoded=chosen,
            faint=ask(_is_faint(words, share.decoder.k)),
            accepted=ask(decoding.valid.reshape(self._batch, -1)),
            doubt=ask(decoding.moments[VARIANCE].mean(-1).reshape(self._batch, -1)),
            rivals=rivals,
            has_rival=None if rivals is None else ask(rivals.any(2)),
        )

    def _rivals(self, share: Share, decoding: Decoding) -> Array:
        """See `_Evidence`."""
        if share.likeness is None:
            return None
        if share not in self._alike_channels:
            self._alike_channels[share] = share.likeness.sound_alike(self._hold(self._given.h_hat))
        pending = ~self.valid[:, share.blocks]
        bits = self._bits(share, decoding)
        return share.likeness.rivals(bits, self._alike_channels[share], pending)

    def _review(self, share: Share, decoding: Decoding, evidence: _Evidence) -> None:
        """Make final what the decoder has accepted, unless there is reason to doubt it."""
        accepted = evidence.accepted()
        doubted = np.zeros(accepted.shape, bool)
        doubted.flat[evidence.decoded] = evidence.faint()
        fresh = accepted & ~self.valid[:, share.blocks]
        self._news |= (fresh & ~doubted).any(1)
        self.valid[:, share.blocks] = accepted

        # The received signal settles whose word it is. For that, the host reads the slot.
        if evidence.has_rival:
            suspects = fresh & evidence.has_rival()
            for slot in np.flatnonzero(suspects.any(1)).tolist():
                rivals = host(evidence.rivals[slot])
                own = self._are_own(share, decoding, slot, suspects[slot], rivals)
                doubted[slot, suspects[slot]] = ~own[suspects[slot]]
                self._news[slot] |= own.any()

        if share.count == 1:  # with no neighbour to lean to, even faint beliefs are its own
            doubted &= accepted
        self._doubt[:, share.blocks] = np.where(doubted, 1.0, evidence.doubt())
        if doubted.any():
            decoding.forget(np.flatnonzero(doubted))
            self.valid[:, share.blocks] &= ~doubted

    def _are_own(
        self, share: Share, decoding: Decoding, slot: int, suspects: np.ndarray, rivals: np.ndarray
    ) -> np.ndarray:
        """[blocks], whether each of a slot's `suspects` was sent by its own user."""
        layout = self._blocks.layout
        bits = host(self._bits(share, decoding)[slot])
        moments = host(self.moments(np.array([slot])))[:, 0]
        symbols = moments[REAL] + 1j * moments[IMAG]  # [streams * data symbols]
        known = np.where(moments[VARIANCE] == 0, symbols, 0)

        own = np.zeros_like(suspects)
        waiting = suspects.copy()
        while waiting.any():
            # One word, as it would be sent by its block and by each rival
            block = waiting.argmax()
            candidates = np.append(block, np.flatnonzero(rivals[block]))
            places = share.places[candidates]
            words = np.zeros((len(candidates), len(symbols)), complex)
            np.put_along_axis(words, places, symbols[share.places[block]], 1)

            # Its receiver knows the other words that were accepted in its own cell.
            receiver = share.receivers[block]
            others = known.copy()
            same = (bits == bits[block]).all(1)
            others[places[same[candidates]]] = 0
            cell = layout.association[receiver].reshape(-1, 1, 1)
            heard = Heard.of(self._given, layout, slot, receiver)
            sent = np.zeros_like(suspects)
            sent[candidates] = who_sent(
                heard, layout.on_grid(others[None])[0] * cell, layout.on_grid(words)
            )

            # That settles every candidate with this word at this receiver.
            settled = waiting & (share.receivers == receiver) & same
            settled &= np.isin(np.arange(share.count), candidates)
            own |= settled & sent
            waiting &= ~settled
        return own

    def improving(self, slots: np.ndarray, count: int) -> np.ndarray:
        """[slots], whether round `count` accepted a block, or made the beliefs surer than ever."""
        doubt = self._doubt[slots]
        least = self._least_doubt[slots]
        self._least_doubt[slots] = np.minimum(doubt, least)

        # Beliefs that converge gather speed, while those of a hopeless slot creep or wander.
        one_is_surer = (doubt < (1 - _IMPROVEMENT * count) * least).any(1)
        all_are_surer = doubt.sum(1) < least.sum(1)
        return self._news[slots] | (one_is_surer & all_are_surer)

    def moments(self, slots: np.ndarray) -> Array:
        return self._blocks.moments(self._decodings, slots, self._batch)

    def _bits(self, share: Share, decoding: Decoding) -> Array:
        return decoding.bits[:, : share.decoder.k].reshape(self._batch, -1, share.decoder.k)

    def bits(self) -> list[Array]:
        """For each group, [batch, blocks, k]."""
        return list(map(self._bits, self._blocks.shares, self._decodings))
