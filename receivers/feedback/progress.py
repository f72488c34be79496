"""What the decoders believe of one call's blocks: which are valid, and which still improve."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array, library, light
from ..constants import PLAUSIBLE
from ..host import host
from ..interfaces import IMAG, REAL, VARIANCE, Decoding, Detected, Observation
from .blocks import Blocks, Share
from .demap import demap_with_prior
from .senders import Heard, look_alike, sound_alike, who_sent

_IMPROVEMENT = 0.02  # share by which a block's doubt must fall, times the number of the round


class Found(NamedTuple):
    """What a round has detected in its slots."""

    detected: Detected
    llrs: Sequence[Array]  # for each group
    soft: np.ndarray  # [slots], whether the decoder's beliefs are to serve as priors


def _is_faint(llr: Array, k: int) -> np.ndarray:
    """[blocks], whether LLRs [blocks, n] are too weak to hold much over half of k bits."""
    xp = library(llr)
    energy = host(xp.einsum("ij,ij->i", llr, llr))
    if np.isnan(energy).any():  # a NaN is an erasure
        return _is_faint(xp.where(llr == llr, llr, 0), k)
    return energy <= PLAUSIBLE * k


class Progress:
    """A block is valid if its decoder accepts it, and the word is its own user's.

    Where another block has much the same bits or channel, the received signal must show that.
    Elsewhere its LLRs must not be faint, as are those of an erased user, or of one drowned by an
    unknown sender. Nothing is kept of what was believed of a block that fails these tests.

    Attributes:
        valid: [batch, blocks of all groups].
    """

    def __init__(self, blocks: Blocks, given: Observation, like: Array) -> None:
        self._blocks = blocks
        self._given = given
        self._batch = len(like)
        self._decodings = [
            share.decoder.start(like, self._batch * share.count) for share in blocks.shares
        ]
        self.valid = np.zeros((self._batch, blocks.count), bool)
        self._least_doubt = np.ones(self.valid.shape)  # the mean variance of a block's symbols
        self._alike_channels: dict[Share, np.ndarray] = {}
        self._news = np.zeros(self._batch, bool)  # whether a block was accepted in this round

    def decode(self, found: Found, slots: np.ndarray) -> None:
        """Those blocks of these slots that are not yet valid."""
        self._news[:] = False

        # Priors in the demapper are worth their time only where nothing can be cancelled.
        with_priors = found.soft & ~self.valid[slots].any(1) & (found.detected.llr is None)
        shares = self._blocks.shares
        for share, decoding, llr in zip(shares, self._decodings, found.llrs, strict=True):
            row, block = np.nonzero(~self.valid[slots, share.blocks])
            if not len(row):
                continue
            words = share.by_block(light(llr))  # [slots, blocks, n]
            everything = len(row) == len(slots) * share.count
            words = words.reshape(len(row), -1) if everything else words[row, block]
            chosen = slots[row] * share.count + block
            if share.decoder.bits_per_symbol > 2 and (rows := with_priors[row]).any():
                places = row[rows, None], share.places[block[rows]]
                x_hat, no_eff = (
                    light(x).reshape(len(slots), -1)[places] for x in found.detected.outputs
                )
                words = words + 0  # it may be a view of the detector's
                words[rows] = demap_with_prior(x_hat, no_eff, decoding.signs[chosen[rows]])
            decoding.decode(words, chosen)

            doubted = np.zeros(self._batch * share.count, bool)
            doubted[chosen] = _is_faint(words, share.decoder.k)
            self._review(share, decoding, doubted.reshape(self._batch, -1))

    def _review(self, share: Share, decoding: Decoding, doubted: np.ndarray) -> None:
        """Make final what the decoder has accepted, unless it is `doubted` [batch, blocks]."""
        accepted = decoding.valid.reshape(self._batch, -1)
        fresh = accepted & ~self.valid[:, share.blocks]
        self._news |= (fresh & ~doubted).any(1)
        pending = ~self.valid[:, share.blocks]
        self.valid[:, share.blocks] = accepted

        # A rival [batch, blocks, blocks] has the block's bits, or may have traded words with it.
        if share.mistakable.any() and fresh.any():
            rivals = look_alike(self._bits(share, decoding))
            rivals |= self._sound_alike(share) & pending[:, None]
            rivals &= share.mistakable
            suspects = fresh & rivals.any(2)
            for slot in np.flatnonzero(suspects.any(1)).tolist():
                own = self._are_own(share, decoding, slot, suspects[slot], rivals[slot])
                doubted[slot, suspects[slot]] = ~own[suspects[slot]]
                self._news[slot] |= own.any()

        if share.count == 1:  # with no neighbour to lean to, even faint beliefs are its own
            doubted &= accepted
        if doubted.any():
            decoding.forget(np.flatnonzero(doubted))
            self.valid[:, share.blocks] &= ~doubted

    def _sound_alike(self, share: Share) -> np.ndarray:
        if share not in self._alike_channels:
            self._alike_channels[share] = sound_alike(self._given.h_hat, share, self._blocks.layout)
        return self._alike_channels[share]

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
        doubt = np.empty((len(slots), self._blocks.count))
        for share, decoding in zip(self._blocks.shares, self._decodings, strict=True):
            variance = decoding.moments[VARIANCE].reshape(self._batch, share.count, -1)
            doubt[:, share.blocks] = host(variance[slots].mean(-1))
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
