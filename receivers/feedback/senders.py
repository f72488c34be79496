"""Tells who sent a word that a decoder has found, where several users could have.

A CRC cannot: users with one code and one scrambling have the same codewords, so a drowned user can
decode to its neighbour's. The received signal can, since each sender adds the word through its own
channel.
"""

from typing import NamedTuple

import numpy as np

from ..interfaces import Observation
from ..layout import Layout
from ..support.arrays import host

_EVIDENCE = 7.0  # log-likelihood ratio that shows a sender
_LEAST_TRUE = 0.25  # share of an estimate's energy that is never put down to its error


class WhitenedSlot(NamedTuple):
    """Holds one slot at one receiver, on the host. Each antenna's noise has unit variance."""

    y: np.ndarray  # [antennas, symbols, subcarriers]
    h_hat: np.ndarray  # [antennas, streams, symbols, subcarriers]
    err_var: np.ndarray  # likewise

    @classmethod
    def of(cls, given: Observation, layout: Layout, slot: int, receiver: int) -> "WhitenedSlot":
        mine = given.with_all_axes().of_slots(np.array([slot]))
        y, h_hat, err_var, no = (host(x[0, receiver % x.shape[1]]) for x in mine)
        y = y[..., layout.subcarriers].astype(complex)
        no = (no + (no.max() * 1e-6 or 1.0)).astype(float).reshape(-1, 1, 1)

        def by_stream(x: np.ndarray) -> np.ndarray:
            x = np.broadcast_to(x, (len(y), *layout.mask.shape))
            return x.reshape(len(y), layout.num_streams, *y.shape[1:])

        h_hat = by_stream(h_hat) / no[:, None] ** 0.5
        err_var = by_stream(err_var) / no[:, None]

        # An RE with NaN or Inf says nothing.
        whole = np.isfinite(y) & np.isfinite(h_hat + err_var).all(1)
        return cls(
            y=np.where(whole, y / no**0.5, 0),
            h_hat=np.where(whole[:, None], h_hat, 0),
            err_var=np.where(whole[:, None], err_var, 0),
        )


class _SenderFit(NamedTuple):
    """Cancelling a set s of candidates takes the energy 2 match's - s' gram s out of y."""

    match: np.ndarray  # [candidates]
    gram: np.ndarray  # [candidates, candidates]

    def gain(self, senders: np.ndarray) -> float:
        return float(2 * self.match @ senders - senders @ self.gram @ senders)

    def marginal_gain(self, senders: np.ndarray) -> np.ndarray:
        """Return the gain with each of them less that without it, as [candidates]."""
        return 2 * (self.match - self.gram @ senders) + self.gram.diagonal() * (2 * senders - 1)

    def climb(self, senders: np.ndarray) -> np.ndarray:
        """Add or remove one candidate at a time, as long as that gains."""
        for _ in range(len(senders) ** 2):
            gains = self.marginal_gain(senders) * (1 - 2 * senders)
            best = gains.argmax()
            if gains[best] <= 0:
                break
            senders[best] = 1 - senders[best]
        return senders


def who_sent(received: WhitenedSlot, known: np.ndarray, words: np.ndarray) -> np.ndarray:
    """Return whether the signal shows that each of them sent its word, as [candidates].

    Args:
        known: [streams, symbols, subcarriers], what others have sent, as far as that is known.
        words: [candidates, streams, symbols, subcarriers], the word in each candidate's place.
    """
    # What is left of y [samples], on the REs of the words
    used = words.any((0, 1))
    left = (received.y - (received.h_hat * known).sum(1))[:, used].ravel()

    # What each candidate would add to it [candidates, samples], and the energy of that one's error
    signals = np.empty((len(words), len(left)), complex)
    errors = np.empty(len(words))
    for i, word in enumerate(words):
        streams = word.any((1, 2))
        signals[i] = (received.h_hat[:, streams] * word[streams]).sum(1)[:, used].ravel()
        errors[i] = (received.err_var[:, streams] * abs(word[streams]) ** 2).sum()

    # An LS estimate's error adds to its energy, but not to its match with y.
    gram = (signals.conj() @ signals.T).real
    np.fill_diagonal(gram, np.maximum(gram.diagonal() - errors, _LEAST_TRUE * gram.diagonal()))
    fit = _SenderFit((signals.conj() @ left).real, gram)

    # The likeliest senders, starting from nobody and from everybody
    senders = max((fit.climb(np.full(len(words), start)) for start in (0.0, 1.0)), key=fit.gain)
    noise = np.mean(abs(left - senders @ signals) ** 2)

    # Each must explain more than nobody would in its place, and more than any other candidate.
    marginal_gain = fit.marginal_gain(senders)
    in_its_place = np.where(senders == 0, marginal_gain + 2 * gram, 0.0)  # [removed, added]
    return (senders == 1) & (marginal_gain - in_its_place.max(1, initial=0.0) > _EVIDENCE * noise)
