"""A `Decoding` by Sionna's own decoder, on any device."""

from typing import Any

import numpy as np
from sionna.phy.fec import ldpc

from ..arrays import Array, beside, library, zeros
from ..constants import LEAST_DOUBT, PLAUSIBLE
from ..generation import sionna_major
from ..host import host
from .codec import Codec, Decoding


def qam_moments(signs: Array) -> tuple[Array, Array, Array]:
    """Real and imaginary mean and variance of Sionna's QAM, for means of 1 - 2 b [..., bits]."""
    count, found = signs.shape[-1] // 2, []
    for part in (0, 1):
        mean, square = signs[..., part - 2], 1.0
        for i in range(1, count):  # a level is a sign times 2^i less the level of the later bits
            square = square + 4**i - 2 ** (i + 1) * mean
            mean = signs[..., part - 2 - 2 * i] * (2**i - mean)
        found.append((mean, square - mean * mean))
    energy = 2 * (4**count - 1) / 3
    return (
        found[0][0] * energy**-0.5,
        found[1][0] * energy**-0.5,
        (found[0][1] + found[1][1]) / energy,
    )


def _blocks(codec: Codec, **place: str) -> tuple[Any, Any, list[Any]]:
    """An encoder without interleaver, its decoder, and where that leaves every bit's LLR."""
    seen, code = list[Any](), codec.code

    # The 5G decoder returns the information bits or the sent ones, but its base has both.
    class Watched(ldpc.LDPCBPDecoder):
        def call(self, *args: Any, **kwargs: Any) -> Any:
            seen.append(super().call(*args, **kwargs))
            return seen[-1]

    class Decoder(ldpc.LDPC5GDecoder, Watched):
        pass

    base_graph = "bg1" if code.k_ldpc == 22 * code.z else "bg2"
    encoder = ldpc.LDPC5GEncoder(code.k, code.n, None, base_graph, **place)
    options = {"cn_schedule": codec.schedule, "num_iter": codec.num_iter, "return_state": True}
    return (
        encoder,
        Decoder(encoder, hard_out=False, return_infobits=False, **options, **place),
        seen,
    )


class Stock(Decoding):
    def __init__(self, codec: Codec, like: Array, blocks: int) -> None:
        super().__init__(codec, like, blocks)
        place = {"precision": "single" if like.dtype.itemsize == 4 else "double"}
        place |= {"device": str(getattr(like, "device", "cpu"))} if sionna_major() == 2 else {}
        if (key := tuple(place.values())) not in codec.kept:
            codec.kept[key] = _blocks(codec, **place)
        self._encoder, self._decoder, self._seen = codec.kept[key]
        self._messages: Array = None  # [codewords, edges]

    def _codewords(self, llr: Array, rows: np.ndarray) -> tuple[Array, Array]:
        """The LLRs of all bits, and of the sent ones."""
        turned = (lambda x: x) if sionna_major() == 2 else np.transpose
        before = None if self._messages is None else turned(self._messages[rows])
        sent, state = self._decoder(llr, msg_v2c=before)
        if before is None:
            self._messages = turned(beside(state, llr)) + 0
        else:
            self._messages[rows] = turned(beside(state, llr))
        return beside(self._seen.pop()[0], llr), beside(sent, llr)

    def decode(self, llr: Array, blocks: np.ndarray, last: bool) -> None:
        codec, xp, n = self.codec, library(llr), self.codec.code.n
        lengths, places, outputs, signs, syndromes = codec.framing
        flips = 1 if signs is None else beside(signs[blocks % len(signs)], llr)
        count, llr = len(lengths), xp.nan_to_num(llr).clip(-1e4, 1e4) * flips
        places = places + n * np.repeat(np.arange(count), lengths)
        words = zeros(llr, len(llr), count * n)
        words[:, places] = llr
        rows = (blocks[:, None] * count + np.arange(count)).ravel()
        every, sent = self._codewords(words.reshape(-1, n), rows)
        bits = self.bits[blocks] = (every[:, :outputs] > 0).reshape(len(llr), -1) + zeros(llr)
        if syndromes is None:
            wrong = (beside(self._encoder(bits), llr) > 0) != (sent > 0)
        else:
            wrong = bits @ beside((syndromes[:, None] >> np.arange(24) & 1) * 1.0, llr) % 2 > 0
        plausible = (llr * llr).sum(-1) > PLAUSIBLE * codec.k
        valid = ~wrong.any(-1) & plausible
        self._messages[rows[~host(plausible).repeat(count)]] = 0
        self.valid[blocks] = host(valid)
        if not last:
            means = xp.tanh(sent.reshape(len(llr), -1)[:, places] / -2) * flips
            means = xp.where(valid[:, None], xp.sign(means), means * plausible[:, None])
            real, imag, variance = qam_moments(means.reshape(len(llr), -1, codec.bits_per_symbol))
            self.moments[:, blocks] = xp.stack(
                [real, imag, variance.clip(LEAST_DOUBT) * ~valid[:, None]]
            )
