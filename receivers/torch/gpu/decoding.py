"""Defines the Triton decoder as an operator of Torch, and its self-test against Sionna's."""

import itertools
from functools import partial
from typing import TYPE_CHECKING, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import torch
from sionna.phy import nr
from sionna.phy.fec import ldpc
from torch import Tensor

from ...ldpc.code import Code, Iterations, Settings
from ...ldpc.framings import SIONNAS_LLR_MAX, Framing
from ...ldpc.stock import StockDecoder
from ..dispatch import NOT_IN_CUDA_GRAPHS
from ..inputs import resolved
from ..selftest import SelfTest, normal, precision_of

if TYPE_CHECKING:
    from ...ldpc.gpu.launch import Launch

_numbers = itertools.count()
_codes = WeakValueDictionary[int, "GpuCode"]()  # an operator can take only a code's number
_KEPT = 8  # launches of one code


class GpuCode:
    """Holds a code and its framing, with its tables for each device and setting so far."""

    def __init__(self, encoder: ldpc.LDPC5GEncoder, framing: Framing) -> None:
        self._encoder = encoder
        self._framing = framing
        self._launches: dict[tuple[Settings, torch.device, torch.dtype], Launch] = {}
        self._number = next(_numbers)
        _codes[self._number] = self

    def decode(self, llr: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
        """Turn LLRs [..., n] into bits or LLRs [..., outputs], and say which rows are valid."""
        from ...ldpc.gpu.launch import Launch

        if (key := (settings, llr.device, llr.dtype)) not in self._launches:
            if len(self._launches) == _KEPT:
                self._launches.clear()
            self._launches[key] = Launch(self._encoder, self._framing, settings, llr)
        *rows, length = llr.shape
        values, valid, _ = self._launches[key](resolved(llr).reshape(-1, length).contiguous())
        return values.reshape(*rows, values.shape[-1]), valid.reshape(rows)

    def __call__(self, llr: Tensor, outputs: int, settings: Settings) -> tuple[Tensor, Tensor]:
        """Call `decode`, also within a compiled graph."""
        if torch.compiler.is_compiling():
            return _operator(llr, self._number, outputs, *settings)
        return self.decode(llr, settings)


@torch.library.custom_op("pjadmm::decode_on_gpu", mutates_args=(), tags=NOT_IN_CUDA_GRAPHS)
def _operator(
    llr: Tensor,
    code: int,
    outputs: int,
    num_iter: int,
    layered: bool,
    hard_out: bool,
    llr_max: float,
) -> tuple[Tensor, Tensor]:
    return _codes[code].decode(llr, Settings(num_iter, layered, hard_out, llr_max))


@_operator.register_fake
def _shapes(llr: Tensor, code: int, outputs: int, *settings: float) -> tuple[Tensor, Tensor]:
    rows = llr.shape[:-1]
    return llr.new_empty((*rows, outputs)), llr.new_empty(rows, dtype=torch.bool)


class _Variant(NamedTuple):
    """Holds what decides which kernels a call takes. They read the code at run time."""

    layered: bool
    hard_out: bool
    in_rounds: bool
    dtype: torch.dtype


def _agrees_on(
    encoder: ldpc.LDPC5GEncoder | nr.TBEncoder, variant: _Variant, device: torch.device
) -> bool:
    """Compare on a block that decodes at once, and one that is too weak."""
    from ...ldpc.gpu.launch import TritonDecoder

    code = Code.of(encoder, 4)
    sent = encoder((normal((2, 1, code.k), variant.dtype) > 0).to(variant.dtype))
    strength = torch.tensor([[7.0], [1.0]], dtype=variant.dtype, device="cpu")
    llr = strength * (2 * sent[:, 0] - 1) + 2 * normal((2, code.n), variant.dtype, 1)
    iterations = Iterations("layered" if variant.layered else "flooding", 3)
    settings = Settings(iterations.most, variant.layered, variant.hard_out, SIONNAS_LLR_MAX)
    wanted = StockDecoder(code, iterations).start(llr, 2)
    wanted.decode(llr, np.arange(2))

    if variant.in_rounds:
        got = TritonDecoder(code, iterations).start(llr.to(device), 2)
        got.decode(llr.to(device), np.arange(2))
        pairs = [(got.bits[0], wanted.bits[0]), (got.moments, wanted.moments)]
    elif variant.hard_out:
        bits, valid = GpuCode(code.encoder, code.framing).decode(llr.to(device), settings)
        pairs = [(bits[0], wanted.bits[0]), (valid, torch.as_tensor(wanted.valid, device="cpu"))]
    else:
        soft = GpuCode(code.encoder, code.framing._replace(outputs=None))
        found, _ = soft.decode(llr.to(device), settings)
        pairs = [(torch.tanh(found[1] / -2), wanted.signs[1])]
    return all(torch.allclose(ours.cpu(), theirs, atol=1e-2) for ours, theirs in pairs)


def _compare(variant: _Variant, device: torch.device) -> str | None:
    """Compare on two codes.

    One has fillers and checks of every degree, and the other scrambling and a CRC.
    """
    place = {"precision": precision_of(variant.dtype), "device": "cpu"}
    encoders = [ldpc.LDPC5GEncoder(80, 176, 4, "bg1", **place)]
    if variant.hard_out:
        encoders.append(nr.TBEncoder(40, 160, 0.25, 4, **place))
    agrees = all(_agrees_on(encoder, variant, device) for encoder in encoders)
    return None if agrees else "it disagrees with Sionna's decoder"


def decoder_test(
    device: torch.device, layered: bool, hard_out: bool, in_rounds: bool, dtype: torch.dtype
) -> SelfTest:
    """Compare the decoder with Sionna's. The last arguments are those of a `_Variant`."""
    variant = _Variant(layered, hard_out, in_rounds, dtype)
    warning = "Sionna decodes in place of the Triton kernel"
    return SelfTest(variant, device, partial(_compare, variant, device), warning)
