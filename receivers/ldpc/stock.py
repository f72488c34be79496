"""Implements a decoder for the rounds that is made of Sionna's own, and so runs on any device."""

from typing import NamedTuple

import numpy as np
from sionna.phy.fec import ldpc

from ..constants import MIN_PRIOR_VARIANCE
from ..interfaces import Decoding
from ..support.arrays import Array, library, placed_like, zeros
from ..support.installed import sionna_major
from .code import Beliefs, Code, Iterations, qam_moments
from .framings import SIONNAS_LLR_MAX, buffer_length, signs_of
from .low_rates import AnyRateEncoder
from .options import check_fixed_call

_CRC_BITS = 24  # of the longest


class _Recording(ldpc.LDPCBPDecoder):
    """The 5G decoder returns the information bits or the sent ones, but its base has both."""

    seen: list[Array]

    def call(self, *args: object, **kwargs: object) -> tuple[Array, Array]:
        every, state = super().call(*args, **kwargs)
        self.seen.append(every)
        return every, state


class _SoftDecoder(ldpc.LDPC5GDecoder, _Recording):
    """After a call, `seen` has the LLRs of all bits."""


class _Blocks(NamedTuple):
    encoder: ldpc.LDPC5GEncoder  # without the interleaver and without repetition
    decoder: _SoftDecoder


class StockDecoder:
    """Decodes with Sionna's blocks, as an `interfaces.Decoder`."""

    def __init__(self, code: Code, iterations: Iterations) -> None:
        self.k = code.k
        self.n = code.n
        self.bits_per_symbol = code.bits_per_symbol
        self._code = code
        self._iterations = iterations
        self._blocks: dict[tuple[str, ...], _Blocks] = {}  # by precision and device

    def _build(self, **place: str) -> _Blocks:
        given = self._code.encoder
        base_graph = "bg1" if given.k_ldpc == 22 * given.z else "bg2"
        n = min(given.n, buffer_length(given))
        encoder = AnyRateEncoder(given.k, n, None, base_graph, **place)
        decoder = _SoftDecoder(
            encoder,
            cn_schedule=self._iterations.schedule,
            num_iter=self._iterations.most,
            hard_out=False,
            return_infobits=False,
            return_state=True,
            **place,
        )
        decoder.seen = []
        return _Blocks(encoder, decoder)

    def start(self, like: Array, blocks: int) -> Decoding:
        if self._iterations.fixed_point:
            check_fixed_call(self._iterations.most, SIONNAS_LLR_MAX, {}, "the LLRs are on a GPU")
        place = {"precision": "single" if like.dtype.itemsize == 4 else "double"}
        if sionna_major() == 2:
            place["device"] = str(getattr(like, "device", "cpu"))
        if (key := tuple(place.values())) not in self._blocks:
            self._blocks[key] = self._build(**place)
        return _Decoding(self._code, self._blocks[key], like, blocks)


class _Decoding(Beliefs):
    def __init__(self, code: Code, sionnas: _Blocks, like: Array, blocks: int) -> None:
        super().__init__(code, like, blocks)
        self._code = code
        self._sionnas = sionnas
        self._limits = placed_like(code.llr_limits(), like)
        self._messages: Array = None  # [codewords, edges]
        self._places = code.places_among(sionnas.encoder.n)

    def _rows(self, blocks: np.ndarray) -> np.ndarray:
        """Return their codewords."""
        return (blocks[:, None] * self._code.codewords + np.arange(self._code.codewords)).ravel()

    def forget(self, blocks: np.ndarray) -> None:
        super().forget(blocks)
        self._messages[self._rows(blocks)] = 0

    def _propagate(self, llr: Array, rows: np.ndarray) -> tuple[Array, Array]:
        """Turn LLRs [len(rows), n] into those of all bits, and of the sent ones."""
        turned = (lambda x: x) if sionna_major() == 2 else np.transpose
        before = None if self._messages is None else turned(self._messages[rows])
        sent, state = self._sionnas.decoder(llr, msg_v2c=before)
        if before is None:
            self._messages = turned(placed_like(state, llr)) + 0
        else:
            self._messages[rows] = turned(placed_like(state, llr))
        return placed_like(self._sionnas.decoder.seen.pop(), llr), placed_like(sent, llr)

    def _passes(self, bits: Array, sent: Array) -> Array:
        """Return which [blocks] pass their CRC, or without one have decided for a codeword."""
        syndromes = self._code.framing.syndromes
        if syndromes is None:
            wrong = (placed_like(self._sionnas.encoder(bits), bits) > 0) != (sent > 0)
        else:
            matrix = (syndromes[:, None] >> np.arange(_CRC_BITS) & 1) * 1.0
            wrong = bits @ placed_like(matrix, bits) % 2 > 0
        return ~wrong.any(-1)

    def decode(self, llr: Array, blocks: np.ndarray) -> None:
        code = self._code
        xp = library(llr)

        # Undo the scrambling and the interleaver: [blocks * codewords, n].
        n = self._sionnas.encoder.n
        flips = signs_of(code.framing.signs, blocks, llr)
        llr = xp.nan_to_num(llr).clip(-self._limits, self._limits) * flips
        words = zeros(llr, len(llr), code.codewords * n)
        words[:, self._places] = llr
        every, sent = self._propagate(words.reshape(-1, n), self._rows(blocks))

        # Decide, and judge each block.
        bits = (every[:, : code.framing.outputs] > 0).reshape(len(llr), -1) + zeros(llr)
        valid = self._passes(bits, sent)
        self.bits[blocks] = bits
        self.valid[blocks] = valid

        # The mean of 1 - 2 b [blocks, n] for each bit as it was sent, and from those the moments
        means = xp.tanh(sent.reshape(len(llr), -1)[:, self._places] / -2) * flips
        means = xp.where(valid[:, None], xp.sign(means), means)
        self.signs[blocks] = means
        real, imag, variance = qam_moments(means.reshape(len(llr), -1, code.bits_per_symbol))
        variance = variance.clip(MIN_PRIOR_VARIANCE) * ~valid[:, None]
        self.moments[:, blocks] = xp.stack([real, imag, variance])
