"""Adds up the LLRs of bits that were sent more than once: by repetition, or in HARQ."""

from typing import NamedTuple

import numpy as np

from ..constants import MIN_PRIOR_VARIANCE
from ..interfaces import IMAG, REAL, VARIANCE, Decoder, Decoding
from ..support.arrays import Array, empty, library, placed_like, zeros
from .code import Code, qam_moments
from .framings import SIONNAS_LLR_MAX, buffer_length, signs_of


def folded(llr: Array, places: Array, length: int) -> Array:
    """Add LLRs [rows, n] at their `places` [n] in a buffer [rows, length]. A NaN is an erasure."""
    llr = library(llr).where(llr == llr, llr, 0)
    if isinstance(llr, np.ndarray):
        return np.array([np.bincount(places, row, length) for row in llr], llr.dtype)
    return zeros(llr, len(llr), length).index_add(1, placed_like(places, llr), llr)


def summed(llr: Array, places: Array, length: int) -> Array:
    """Give every copy of a repeated bit the sum of their LLRs [rows, n]; see `folded`."""
    return folded(llr, places, length)[:, placed_like(places, llr)]


class SummingDecoder:
    """Implements an `interfaces.Decoder` for a code that repeats bits.

    The `inner` one keeps a single LLR for each bit, whichever copy it takes that from.
    """

    def __init__(self, inner: Decoder, code: Code) -> None:
        self.k = inner.k
        self.n = inner.n
        self.bits_per_symbol = inner.bits_per_symbol
        self._inner = inner
        self._code = code

    def start(self, like: Array, blocks: int) -> Decoding:
        return _Summing(self._inner.start(like, blocks), self._code)


class _Summing:
    def __init__(self, inner: Decoding, code: Code) -> None:
        self._inner = inner
        self._code = code
        self.bits = inner.bits
        self.valid = inner.valid
        self.moments = inner.moments
        self.signs = inner.signs

    def decode(self, llr: Array, blocks: np.ndarray) -> None:
        code = self._code
        length = buffer_length(code.encoder)
        flips = signs_of(code.framing.signs, blocks, llr)
        total = summed(llr * flips, code.places_among(length), code.codewords * length)
        self._inner.decode(total * flips, blocks)

    def forget(self, blocks: np.ndarray) -> None:
        self._inner.forget(blocks)


class Transmission(NamedTuple):
    """Says what a block's n coded bits are, among those of a decoder of circular buffers."""

    places: np.ndarray  # [n]
    signs: np.ndarray | None  # [users, n], the scrambling as +-1; blocks take the users in turn
    bits_per_symbol: int


class CombiningDecoder:
    """Implements an `interfaces.Decoder` around one of circular buffers, whose symbols are QPSK.

    Every round replaces this transmission's LLRs, so none counts twice.

    Args:
        earlier: [blocks, inner.n], the LLRs of earlier transmissions, if there were any.
    """

    def __init__(self, inner: Decoder, sent: Transmission, earlier: Array = None) -> None:
        self.k = inner.k
        self.n = len(sent.places)
        self.bits_per_symbol = sent.bits_per_symbol
        self.inner = inner
        self.sent = sent
        self.earlier = earlier

    def combined(self, llr: Array, blocks: np.ndarray) -> Array:
        """Return the buffers [blocks, inner.n] of these blocks, with their LLRs [blocks, n]."""
        llr = llr.clip(-SIONNAS_LLR_MAX, SIONNAS_LLR_MAX) * signs_of(self.sent.signs, blocks, llr)
        total = folded(llr, self.sent.places, self.inner.n)
        return total if self.earlier is None else total + self.earlier[blocks]

    def start(self, like: Array, blocks: int) -> "_Decoding":
        return _Decoding(self, like, blocks)


class _Decoding:
    def __init__(self, decoder: CombiningDecoder, like: Array, blocks: int) -> None:
        self._decoder = decoder
        self._inner = decoder.inner.start(like, blocks)
        self.bits = self._inner.bits
        self.valid = self._inner.valid
        self.moments = zeros(like, 3, blocks, decoder.n // decoder.bits_per_symbol)
        self.signs = empty(like, (blocks, decoder.n))

    def decode(self, llr: Array, blocks: np.ndarray) -> Array:
        total = self._decoder.combined(llr, blocks)
        self._inner.decode(total, blocks)

        # The inner decoder's QPSK has each bit's mean of 1 - 2 b, over the root of 2.
        xp = library(llr)
        rows = placed_like(blocks, llr)
        pairs = xp.stack([self._inner.moments[part, rows] for part in (REAL, IMAG)], -1)
        places = placed_like(self._decoder.sent.places, llr)
        signs = 2**0.5 * pairs.reshape(len(blocks), -1)[:, places]
        signs = signs * signs_of(self._decoder.sent.signs, blocks, llr)
        self.signs[rows] = signs

        by_symbol = signs.reshape(len(blocks), -1, self._decoder.bits_per_symbol)
        real, imag, variance = qam_moments(by_symbol)
        variance = variance.clip(MIN_PRIOR_VARIANCE) * ~self.valid[rows, None]
        self.moments[:, rows] = xp.stack([real, imag, variance])
        return total

    def forget(self, blocks: np.ndarray) -> None:
        self._inner.forget(blocks)
        self.signs[blocks] = 0
        self.moments[:, blocks] = 0
        self.moments[VARIANCE, blocks] = 1
