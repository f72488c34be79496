"""Describes a block's code as the rounds see it, and what every decoder of theirs keeps."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..interfaces import VARIANCE
from ..support.arrays import Array, empty, placed_like, zeros
from . import framings
from .framings import SIONNAS_LLR_MAX, Framing

if TYPE_CHECKING:
    from sionna.phy.fec.ldpc import LDPC5GEncoder
    from sionna.phy.nr import TBEncoder

# A check's message is at most 16.6, and a parity bit beyond the code's core has one check only.
# Its LLR is clipped well below that, or it could never be overturned when it is sure and wrong.
_SUREST_PARITY = 12.0
_CORE_ROWS = 4  # of the base graph; their parity bits come first
_PUNCTURED = 2  # columns of information bits that are never sent


class Code(NamedTuple):
    """A block is one codeword, or a transport block of one or more."""

    encoder: LDPC5GEncoder  # of a codeword
    framing: Framing
    k: int  # information bits of a block
    n: int  # coded bits
    bits_per_symbol: int  # of a square QAM

    @classmethod
    def of(cls, encoder: LDPC5GEncoder | TBEncoder, bits_per_symbol: int) -> Code:
        sizes = int(encoder.k), int(encoder.n), bits_per_symbol
        if hasattr(encoder, "ldpc_encoder"):
            return cls(encoder.ldpc_encoder, framings.of_transport_block(encoder), *sizes)
        return cls(encoder, framings.of_codeword(encoder, return_infobits=True), *sizes)

    @property
    def has_crc(self) -> bool:
        return self.framing.syndromes is not None

    @property
    def codewords(self) -> int:
        """Count those of a block."""
        return len(self.framing.lengths)

    def places_among(self, length: int) -> np.ndarray:
        """Return each LLR's place [n] if the codewords lie end to end, with this length each."""
        codeword = np.repeat(np.arange(self.codewords), self.framing.lengths)
        return np.asarray(self.framing.places + length * codeword)

    def llr_limits(self) -> np.ndarray:
        """Return the largest |LLR| [n] with which each coded bit enters the rounds' decoders."""
        first_single = self.encoder.k + (_CORE_ROWS - _PUNCTURED) * self.encoder.z
        return np.where(self.framing.places < first_single, SIONNAS_LLR_MAX, _SUREST_PARITY)


class Iterations(NamedTuple):
    """Describes the belief propagation of each round."""

    schedule: str  # one of `framings.SCHEDULES`
    most: int
    fixed_point: bool = False


class Settings(NamedTuple):
    """Holds the settings of one call of a kernel."""

    num_iter: int
    layered: bool
    hard_out: bool
    llr_max: float  # at most `cpu.kernel.LARGEST_LLR`


def _pam_moments(signs: Array, part: int) -> tuple[Array, Array]:
    """Return the mean and variance of one real dimension, for levels at the odd integers."""
    mean = signs[..., part - 2]
    square = 1.0
    # A level is a sign times 2^i less the level of the later bits.
    for i in range(1, signs.shape[-1] // 2):
        square = square + 4**i - 2 ** (i + 1) * mean
        mean = signs[..., part - 2 - 2 * i] * (2**i - mean)
    return mean, square - mean * mean


def qam_moments(signs: Array) -> tuple[Array, Array, Array]:
    """Return the real mean, the imaginary mean and the variance of Sionna's QAM.

    `signs` [..., bits] has the means of 1 - 2 b.
    """
    real, real_variance = _pam_moments(signs, 0)
    imag, imag_variance = _pam_moments(signs, 1)
    energy = 2 * (2 ** signs.shape[-1] - 1) / 3
    return real * energy**-0.5, imag * energy**-0.5, (real_variance + imag_variance) / energy


class Beliefs:
    """Holds the attributes of `interfaces.Decoding`."""

    def __init__(self, code: Code, like: Array, blocks: int) -> None:
        self.bits = zeros(like, blocks, code.codewords * (code.framing.outputs or 0))
        self.moments = zeros(like, 3, blocks, code.n // code.bits_per_symbol)
        self.signs = empty(like, (blocks, code.n))
        self.valid = placed_like(np.zeros(blocks, bool), like)

    def forget(self, blocks: np.ndarray) -> None:
        self.valid[blocks] = False
        self.signs[blocks] = 0
        self.moments[:, blocks] = 0
        self.moments[VARIANCE, blocks] = 1
