"""Decodes the blocks of a call, round after round, and keeps what is believed of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array, zeros
from ..ldpc import framings, graph
from ..ldpc.cpu import kernel

_LLR_MAX = 20.0  # Sionna's
Team = Callable[[], tuple[int, int]]  # gives `threads` and `team` of `cpu.arrays.Machine`


class Codec:
    """For Sionna's `LDPC5GEncoder` or `TBEncoder`. On a GPU, or without a team, Sionna decodes."""

    def __init__(
        self, encoder: Any, bits_per_symbol: int, schedule: str, num_iter: int, team: Team | None
    ) -> None:
        self.k, self.n, self.bits_per_symbol = int(encoder.k), int(encoder.n), bits_per_symbol
        self.code = getattr(encoder, "ldpc_encoder", encoder)
        if self.code is encoder:
            self.framing = framings.of_codeword(encoder, True)
        else:
            self.framing = framings.of_transport_block(
                encoder, np.ones((1, encoder.num_tx, self.n), "f")
            )
        self.schedule, self.num_iter, self.team = schedule, num_iter, team
        self.kept: dict[Any, Any] = {}  # tables and Sionna's blocks, by precision and device

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "kept": {}}

    def start(self, like: Array, blocks: int) -> "Decoding":
        if self.team and isinstance(like, np.ndarray):
            return _Fused(self, like, blocks, *self.team())
        from .stock import Stock

        return Stock(self, like, blocks)


class Decoding(ABC):
    """Of one call. Transport blocks take the users in turn.

    A drowned stream can decode to its stronger neighbour's codeword, and an erased one to equal
    bits. So a block is valid only if its LLRs can also hold half of its information, and else
    nothing is kept of what the decoder believed.

    Attributes:
        bits: [blocks, k or more].
        valid: [blocks], whether each passes its CRC, or without one all of its parity checks.
        moments: [3, blocks, symbols], as in `loop.Remainder`.
    """

    def __init__(self, codec: Codec, like: Array, blocks: int) -> None:
        self.codec, framing = codec, codec.framing
        self.bits = zeros(like, blocks, len(framing.lengths) * (framing.outputs or 0))
        self.moments = zeros(like, 3, blocks, codec.n // codec.bits_per_symbol)
        self.valid = np.zeros(blocks, bool)

    @abstractmethod
    def decode(self, llr: Array, blocks: np.ndarray, last: bool) -> None:
        """Take LLRs [len(blocks), n]: first of all blocks, then of some that are not valid.

        The decoder carries on from its last messages. The `last` call may leave out the moments.
        """


class _Fused(Decoding):
    def __init__(self, codec: Codec, like: np.ndarray, blocks: int, *team: int) -> None:
        super().__init__(codec, like, blocks)
        if like.itemsize not in codec.kept:
            table = graph.tabulate(codec.code, codec.framing, like.itemsize)
            codec.kept[like.itemsize] = table, table.ctypes.data, table[: graph.HEADER].tolist()
        self._table, address, g = codec.kept[like.itemsize]
        self._words, self._run = g[graph.BLOCKS], (like.itemsize, g[graph.SIZE], *team)
        self._crc = np.zeros(blocks, np.int32) if g[graph.SYNDROMES] else None
        self._passed = self.valid if self._crc is None else np.empty((blocks, self._words), bool)
        self._memory = np.empty(
            blocks * self._words * (g[graph.AT_SPARE] - g[graph.AT_MESSAGES]), like.dtype
        )
        job = self._job = kernel.Job(
            address, 0, self.bits.ctypes.data, hard_out=True, llr_max=_LLR_MAX
        )
        job.num_iter, job.layered = codec.num_iter, codec.schedule == "layered"
        job.crc = 0 if self._crc is None else self._crc.ctypes.data
        job.passed, job.memory = self._passed.ctypes.data, self._memory.ctypes.data
        job.moments, job.bits = self.moments.ctypes.data, codec.bits_per_symbol
        job.plane = self.moments.size // 3

    def decode(self, llr: Array, blocks: np.ndarray, last: bool) -> None:
        job, llr, blocks = self._job, np.ascontiguousarray(llr), np.ascontiguousarray(blocks, "i8")
        job.llr = llr.ctypes.data
        job.places = blocks.ctypes.data
        job.codewords = len(blocks) * self._words
        if last:
            job.moments = 0
        if self._crc is not None:
            self._crc[blocks] = 0
        kernel.decode(job, *self._run)
        job.resumes = True
        if self._crc is not None:
            self.valid = self._crc == 0
            self.moments[2, self.valid] = 0
