"""Implements Sionna's 5G LDPC encoder, on bytes in place of floating-point numbers."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..ldpc.encoding import Encoding
from ..ldpc.framings import repeats
from ..support.arrays import host
from ..support.installed import sionna_major, wrong_framework
from ..support.keywords import strict_keywords
from .block import Direct
from .dispatch import Explains, why_not
from .guard import Guarded
from .inspection import Scope

if (sionna_major() or 0) < 2:
    raise wrong_framework("torch")

from sionna.phy.fec import ldpc

from ..ldpc.low_rates import AnyRateEncoder

Versions = Sequence[int] | None  # Sionna's `rv`
ENCODING = Scope(ldpc.LDPC5GEncoder, "call")


class FastEncoder:
    """Serves the calls of one of Sionna's encoders."""

    def __init__(self) -> None:
        self._encodings: dict[tuple[int, ...], Encoding] = {}  # by the starts in the buffer

    @staticmethod
    def why_not(encoder: ldpc.LDPC5GEncoder, bits: Tensor) -> str | None:
        """Say why Sionna must encode. Like a Numba kernel, NumPy reads only a CPU's tensors."""
        if torch.compiler.is_compiling():
            return "torch.compile traces Sionna's encoder"
        if reason := why_not("numba", bits):
            return reason
        if bits.shape[-1:] != (encoder.k,) or not bits.numel():
            return "the bits have not the shape [..., k]"
        if bits.is_complex() or not bits.eq(bits.bool()).all():
            return "the input is not binary"
        return None

    def __call__(self, encoder: ldpc.LDPC5GEncoder, bits: Tensor, rv: Versions) -> Tensor:
        starts = (0,) if rv is None else tuple(encoder.get_start_positions_comp(list(rv)))
        if starts not in self._encodings:
            interleaved = encoder.num_bits_per_symbol is not None
            order = host(encoder.out_int) if interleaved else np.arange(encoder.n)
            self._encodings[starts] = Encoding(encoder, list(starts), order)
        sent = self._encodings[starts](bits.detach().to(torch.uint8).reshape(-1, encoder.k).numpy())
        versions = () if rv is None else (len(starts),)
        return torch.from_numpy(sent).to(bits.dtype).reshape(*bits.shape[:-1], *versions, -1)


@strict_keywords
class LDPC5GEncoder(Guarded, Explains, Direct, AnyRateEncoder):
    """Replaces `sionna.phy.fec.ldpc.LDPC5GEncoder`, with its arguments and its bits.

    It also takes the rates below 1/5, and below 1/3 on base graph 1, for which it repeats bits as
    the standard says. Those need our decoders.

    A call on a GPU, with a gradient or under `torch.compile` is served by Sionna's code, and
    `slow_reason` then says so.
    """

    _scope = ENCODING
    _tables = (*Guarded._tables, "_fast")

    def __init__(
        self,
        k: int,
        n: int,
        num_bits_per_symbol: int | None = None,
        bg: str | None = None,
        *args: object,
        **kwargs: object,
    ) -> None:
        super().__init__(k, n, num_bits_per_symbol, bg, *args, **kwargs)
        self._build_tables()

    def _build_tables(self) -> None:
        self._fast = FastEncoder()
        self._start_guard()

    def call(self, bits: Tensor, /, **kwargs: Versions) -> Tensor:
        """Encode [..., k] to [..., n], or with Sionna's `rv` to [..., len(rv), n]."""
        reason = self._fast.why_not(self, bits) or self._why_altered()
        if self._is_slow(reason) or kwargs.keys() - {"rv"}:
            return self._by_sionna(bits, **kwargs)
        return self._fast(self, bits, kwargs.get("rv"))

    def _by_sionna(self, bits: Tensor, **kwargs: Versions) -> Tensor:
        """Sionna cannot stack versions that go round the buffer more than once."""
        encode = super().call
        if (versions := kwargs.get("rv")) and repeats(self):
            return torch.cat([encode(bits, rv=[version]) for version in versions], -2)
        return encode(bits, **kwargs)
