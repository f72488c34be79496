"""Codes a transport block as TS 38.212, 6.2, says: CRCs, code blocks, LDPC and rate matching.

Sionna's `TBEncoder` takes seconds to build, and has neither redundancy versions nor repetition.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from sionna.phy.fec import ldpc

from ..ldpc.code import Code
from ..ldpc.encoding import Encoding
from ..ldpc.framings import Framing, buffer_length, crc_syndromes
from ..ldpc.low_rates import LARGEST_WITH_CRC16

# The exponents of the CRCs' polynomials; see 5.1.
_CRC16 = (16, 12, 5, 0)
_CRC24A = (24, 23, 18, 17, 14, 11, 10, 7, 6, 5, 4, 3, 1, 0)
_CRC24B = (24, 23, 6, 5, 1, 0)


class _BaseGraph(NamedTuple):
    systematic: int  # columns
    sent: int  # columns of the circular buffer
    starts: tuple[int, ...]  # the first column of each redundancy version; see Table 5.4.2.1-2
    largest: int  # bits of a code block


_BASE_GRAPHS = {
    "bg1": _BaseGraph(22, 66, (0, 17, 33, 56), 8448),
    "bg2": _BaseGraph(10, 50, (0, 13, 25, 43), 3840),
}


@lru_cache(maxsize=32)
def _many_syndromes(exponents: tuple[int, ...], count: int) -> np.ndarray:
    polynomial = [power in exponents for power in range(exponents[0], -1, -1)]
    return crc_syndromes(polynomial, count).astype(np.int32)


def _syndromes(exponents: tuple[int, ...], count: int) -> np.ndarray:
    """Return `crc_syndromes`. Those of a shorter word are the last of a longer one's."""
    return _many_syndromes(exponents, 1 << count.bit_length())[-count:]


def _with_crc(bits: np.ndarray, exponents: tuple[int, ...]) -> np.ndarray:
    """Append the CRC to bits [..., count]."""
    length = exponents[0]
    syndromes = _syndromes(exponents, bits.shape[-1] + length)[:-length]
    remainder = np.bitwise_xor.reduce(bits * syndromes, -1, keepdims=True)
    return np.concatenate([bits, (remainder >> np.arange(length)[::-1] & 1).astype(np.uint8)], -1)


@lru_cache(maxsize=16)
def _shifts(base_graph: str, lifting_set: int) -> np.ndarray:
    """Read Sionna's table of the base graph, which has -1 where there is no edge."""
    return np.asarray(ldpc.LDPC5GEncoder._load_basegraph(None, lifting_set, base_graph), int)


@lru_cache(maxsize=128)  # the standard has 102
def _parity_checks(base_graph: str, z: int, lifting_set: int) -> sparse.csr_array:
    shifts = _shifts(base_graph, lifting_set)
    row, column = (x[:, None] for x in np.nonzero(shifts >= 0))
    checks = row * z + np.arange(z)
    bits = column * z + (np.arange(z) + shifts[row, column]) % z
    places = checks.ravel().astype(np.int32), bits.ravel().astype(np.int32)
    shape = len(shifts) * z, shifts.shape[1] * z
    return sparse.csr_array((np.ones(checks.size, np.int8), places), shape)


class CodeBlock(NamedTuple):
    """Describes one LDPC code, with those attributes of Sionna's encoder that our kernels read."""

    base_graph: str
    z: int
    lifting_set: int
    k: int  # with the CRCs, and without the fillers

    @property
    def k_ldpc(self) -> int:
        return _BASE_GRAPHS[self.base_graph].systematic * self.z

    @property
    def n_ldpc(self) -> int:
        return (_BASE_GRAPHS[self.base_graph].sent + 2) * self.z

    @property
    def n(self) -> int:
        """Return the length of the circular buffer, without the fillers."""
        return buffer_length(self)

    @property
    def pcm(self) -> sparse.csr_array:
        return _parity_checks(self.base_graph, self.z, self.lifting_set)

    def start(self, rv: int) -> int:
        """Return where a redundancy version starts in that buffer."""
        k_0 = _BASE_GRAPHS[self.base_graph].starts[rv] * self.z
        fillers_before = np.clip(k_0 - (self.k - 2 * self.z), 0, self.k_ldpc - self.k)
        return k_0 - int(fillers_before)


@lru_cache(maxsize=16)
def _encoding(block: CodeBlock) -> Encoding:
    return Encoding(block, [0], np.arange(block.n))


class TransportCode(NamedTuple):
    """Describes what all transmissions of a transport block share."""

    size: int
    blocks: int  # the number of code blocks
    block: CodeBlock

    @classmethod
    def of(cls, size: int, base_graph: str) -> "TransportCode":
        """Segment it; see 5.2.2."""
        with_crc = size + (16 if size <= LARGEST_WITH_CRC16 else 24)
        largest = _BASE_GRAPHS[base_graph].largest
        blocks = 1 if with_crc <= largest else math.ceil(with_crc / (largest - 24))
        k = with_crc // blocks + 24 * (blocks > 1)
        z, lifting_set, _ = ldpc.LDPC5GEncoder._sel_lifting(None, k, base_graph)
        return cls(size, blocks, CodeBlock(base_graph, int(z), int(lifting_set), k))

    @property
    def _crc(self) -> tuple[int, ...]:
        return _CRC16 if self.size <= LARGEST_WITH_CRC16 else _CRC24A

    def encode(self, bits: np.ndarray) -> np.ndarray:
        """Turn bits [batch, size] into the circular buffers [batch, blocks, block.n], in uint8."""
        parts = _with_crc(bits, self._crc).reshape(-1, (self.size + self._crc[0]) // self.blocks)
        if self.blocks > 1:
            parts = _with_crc(parts, _CRC24B)

        # The fillers are zeros. With them, one table serves every size that has this lifting.
        block = self.block
        filled = np.pad(parts, ((0, 0), (0, block.k_ldpc - block.k)))
        coded = _encoding(block._replace(k=block.k_ldpc))(filled)
        fillers = np.arange(block.k, block.k_ldpc) - 2 * block.z
        return np.delete(coded, fillers, 1).reshape(len(bits), self.blocks, block.n)

    def rate_matching(self, symbols: int, layers: int, bits: int, rv: int) -> list[np.ndarray]:
        """Return, for each code block, the places in its circular buffer of the bits that are sent.

        Each of the `layers` has so many `symbols`, of so many `bits`; see 5.4.2.
        """
        shorter, longer_blocks = divmod(symbols, self.blocks)

        def places(count: int) -> np.ndarray:
            selected = (self.block.start(rv) + np.arange(count * layers * bits)) % self.block.n
            return selected.reshape(bits, -1).T.ravel()  # the interleaver

        first = [places(shorter)] * (self.blocks - longer_blocks)
        return first + [places(shorter + 1)] * longer_blocks

    def of_buffers(self, length: int) -> Code:
        """Describe it for a decoder that takes the first `length` LLRs of each circular buffer."""
        with_crc = self.size + self._crc[0]
        framing = Framing(
            lengths=[length] * self.blocks,
            places=np.tile(np.arange(length), self.blocks),
            outputs=with_crc // self.blocks,
            syndromes=_syndromes(self._crc, with_crc),
        )
        return Code(self.block, framing, self.size, length * self.blocks, 2)
