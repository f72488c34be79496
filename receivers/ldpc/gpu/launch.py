"""Runs the decoder's Triton kernels: once, or round after round. The host reads nothing."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...interfaces import VARIANCE
from ...simt.launching import launch, tile
from ...support.arrays import placed_like
from ..code import Code, Iterations, Settings
from ..framings import SIONNAS_LLR_MAX, Framing
from ..graph import Graph
from .kernels import Feedback, deliver, propagate
from .nodes import Messages
from .tables import FEW, MANY, tabulate

if TYPE_CHECKING:
    from sionna.phy.fec.ldpc import LDPC5GEncoder

_TILE = 1024  # edges, which is eight for each thread
# By the bytes of a real number. As in Sionna's phi rule, a message is at most 16.6 or 28.3.
_STRONGEST = {4: 24 * math.log(2), 8: math.log(2e12)}
_LEAST = {4: 2e-12, 8: 2e-30}


class DecodedBlocks(NamedTuple):
    """Holds the results of all blocks."""

    values: Tensor  # [blocks, outputs], bits or LLRs
    valid: Tensor  # [blocks], by the CRC, or without one by the parity checks
    feedback: Feedback | None = None


class Launch:
    """Decodes one code with one set of settings, for LLRs like those that it is given.

    `bounds` [LLRs of a row] is the largest |LLR| with which each enters; by default `llr_max`.
    """

    def __init__(
        self,
        encoder: LDPC5GEncoder,
        framing: Framing,
        settings: Settings,
        like: Tensor,
        bounds: np.ndarray | None = None,
    ) -> None:
        graph = Graph.of(encoder, framing)
        self.settings = settings
        self._has_crc = framing.syndromes is not None
        self._tile = tile(_TILE, graph.z * (FEW.value if settings.layered else 4 * MANY.value))
        self._tile = max(self._tile, MANY.value)
        self._tables = tabulate(graph, framing, settings.layered, self._tile, like)

        limit = settings.llr_max
        numbers = limit, min(limit, _STRONGEST[like.itemsize]), _LEAST[like.itemsize]
        with torch.inference_mode(False):
            self._numbers = placed_like(np.array(numbers, float), like)
            self._bounds = placed_like(
                np.full(len(graph.sent), limit if bounds is None else bounds), like
            )

    def new_messages(self, blocks: int) -> Tensor:
        """Return messages [blocks, codewords, entries] that know nothing."""
        tables = self._tables
        return tables.signs.new_zeros(blocks, len(tables.sources), len(tables.checks.neighbours))

    def new_outputs(self, blocks: int) -> DecodedBlocks:
        like = self._numbers
        values = like.new_empty(blocks, len(self._tables.picks))
        return DecodedBlocks(values, like.new_empty(blocks, dtype=torch.bool))

    def __call__(self, llr: Tensor) -> DecodedBlocks:
        """Decode contiguous LLRs [blocks, length]."""
        outputs = self.new_outputs(len(llr))
        self.resume(llr, None, self.new_messages(len(llr)), outputs)
        return outputs

    def resume(
        self, llr: Tensor, chosen: Tensor | None, messages: Tensor, outputs: DecodedBlocks
    ) -> None:
        """Renew the messages and the outputs of the `chosen` blocks, given their LLRs."""
        tables = self._tables
        settings = self.settings
        rows, length = llr.shape
        codewords, variables = tables.sources.shape
        channel, posteriors = (llr.new_empty(rows, codewords, variables) for _ in range(2))
        passed = llr.new_empty(rows, codewords, dtype=torch.bool)
        sizes = {
            "codewords": codewords,
            "variables": variables,
            "length": length,
            "users": len(tables.signs),
            "TILE": self._tile,
        }
        launch(
            propagate,
            rows * codewords,
            self._tile,
            llr,
            chosen,
            tables,
            self._bounds,
            self._numbers,
            Messages(channel, posteriors, messages),
            passed,
            entries=messages.shape[-1],
            num_iter=settings.num_iter,
            LAYERED=settings.layered,
            STOPS=settings.hard_out,  # soft values keep growing after the checks pass
            **sizes,
        )
        launch(
            deliver,
            rows,
            self._tile,
            chosen,
            tables,
            self._numbers,
            posteriors,
            passed,
            *outputs,
            blocks=len(messages),
            outputs=len(tables.picks),
            bits=length // outputs.feedback.moments.shape[-1] if outputs.feedback else 0,
            has_crc=int(self._has_crc),
            HARD=settings.hard_out,
            **sizes,
        )


class TritonDecoder:
    """Implements an `interfaces.Decoder` for Torch's tensors."""

    def __init__(self, code: Code, iterations: Iterations) -> None:
        self.k = code.k
        self.n = code.n
        self.bits_per_symbol = code.bits_per_symbol
        self._code = code
        layered = iterations.schedule == "layered"
        self._settings = Settings(iterations.most, layered, hard_out=True, llr_max=SIONNAS_LLR_MAX)
        self._launches: dict[tuple[torch.device, torch.dtype], Launch] = {}

    def start(self, like: Tensor, blocks: int) -> _Decoding:
        code = self._code
        if (key := (like.device, like.dtype)) not in self._launches:
            bounds = code.llr_limits()
            self._launches[key] = Launch(code.encoder, code.framing, self._settings, like, bounds)
        return _Decoding(code, self._launches[key], like, blocks)


class _Decoding:
    """Implements an `interfaces.Decoding`.

    Its attributes hold from the first call of `decode` on.
    """

    def __init__(self, code: Code, decoder: Launch, like: Tensor, blocks: int) -> None:
        self._launch = decoder
        self._messages = decoder.new_messages(blocks)
        self.bits, self.valid, _ = decoder.new_outputs(blocks)
        self.moments = like.new_empty(3, blocks, code.n // code.bits_per_symbol)
        self.signs = like.new_empty(blocks, code.n)

    def decode(self, llr: Tensor, blocks: np.ndarray) -> None:
        outputs = DecodedBlocks(self.bits, self.valid, Feedback(self.moments, self.signs))
        self._launch.resume(llr.contiguous(), placed_like(blocks, llr), self._messages, outputs)

    def forget(self, blocks: np.ndarray) -> None:
        chosen = placed_like(blocks, self.signs)
        for beliefs in (self.valid, self.signs, self._messages):
            beliefs.index_fill_(0, chosen, 0)
        self.moments.index_fill_(1, chosen, 0)
        self.moments[VARIANCE].index_fill_(0, chosen, 1)
