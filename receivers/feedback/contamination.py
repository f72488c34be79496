"""Tells whose word a receiver has decoded, where users share their pilots and their codewords.

Their estimates are then all one channel g, the sum of theirs, and y fits a word in any of their
places alike. What is left to go by is that a user is heard best in its own cell.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .senders import WhitenedSlot

# A word's share of g must be larger in its own cell by more than fading would make it. That is
# this over the root of the number of antennas, within these limits.
_CLEARLY_MORE = 2.0
_LIMITS = 0.2, 0.7
_MUCH_STRONGER = 10.0  # or else the factor, by which its power must be larger


class _Arrival(NamedTuple):
    """Says how a word arrives at one receiver."""

    share: float  # of the power of g
    power: float  # over the noise


def _fit(received: WhitenedSlot, sent: np.ndarray) -> tuple[float, float]:
    """Return the factor that best fits the estimate times `sent` to y, and their energy."""
    signal = (received.h_hat * sent).sum(1)
    energy = np.vdot(signal, signal).real + np.finfo(float).tiny
    return np.vdot(signal, received.y).real / energy, energy


def _arrival(received: WhitenedSlot, word: np.ndarray, pilots: np.ndarray) -> _Arrival:
    """Compare how y fits a word and its streams' pilots, both [streams, symbols, subcarriers]."""
    # The estimate is a multiple of g. The pilots come through g, and the word through its sender's
    # channel h, for which Re(g' h) is |h|^2 on average.
    of_word, energy = _fit(received, word)
    of_pilots, _ = _fit(received, pilots * word.any((1, 2), keepdims=True))
    return _Arrival(of_word / max(of_pilots, 1e-6), of_word * of_pilots * energy)


def is_plainly_own(
    own: WhitenedSlot, others: Sequence[WhitenedSlot], word: np.ndarray, pilots: np.ndarray
) -> bool:
    """Return whether a word comes from the cell that has decoded it.

    Args:
        own, others: the slot at that receiver, and at those whose users have the same pilots.
        word, pilots: [streams, symbols, subcarriers].
    """
    here = _arrival(own, word, pilots)
    margin = np.clip(_CLEARLY_MORE / len(own.y) ** 0.5, *_LIMITS)
    for other in others:
        there = _arrival(other, word, pilots)
        leads_only_here = there.share < min(0.5, here.share - margin)
        if not (leads_only_here or here.power > _MUCH_STRONGER * there.power):
            return False
    return here.share > 0.5
