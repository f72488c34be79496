"""A block's code as the rounds see it, and what every decoder of theirs keeps."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..arrays import Array, zeros
from . import framings
from .framings import Framing

if TYPE_CHECKING:
    from sionna.phy.fec.ldpc import LDPC5GEncoder
    from sionna.phy.nr import TBEncoder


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
        """Of a block."""
        return len(self.framing.lengths)


class Iterations(NamedTuple):
    """Of belief propagation, in each round."""

    schedule: str  # one of `framings.SCHEDULES`
    most: int


class Beliefs:
    """The attributes of `interfaces.Decoding`.

    A block is valid if it passes its CRC, or without one all of its parity checks. A drowned stream
    can decode to its stronger neighbour's codeword, and an erased one to equal bits. So its LLRs
    must also be able to hold half of its information, and else nothing is kept of what the decoder
    believed.
    """

    def __init__(self, code: Code, like: Array, blocks: int) -> None:
        self.bits = zeros(like, blocks, code.codewords * (code.framing.outputs or 0))
        self.moments = zeros(like, 3, blocks, code.n // code.bits_per_symbol)
        self.valid = np.zeros(blocks, bool)
