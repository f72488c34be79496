"""Runs the sum-product decoders' kernels on Torch's tensors."""

import math

import torch
from sionna.phy import nr
from sionna.phy.fec import ldpc
from torch import Tensor

from ..ldpc import framings
from ..ldpc.code import Settings
from ..ldpc.cpu import launch
from ..ldpc.cpu.kernel import LARGEST_LLR
from ..ldpc.cpu.table import Sizes
from ..ldpc.framings import SIONNAS_LLR_MAX, Framing
from .dispatch import Choice, choose
from .gpu.decoding import GpuCode, decoder_test
from .inputs import resolved
from .inspection import Scope
from .memory import machine
from .selftest import verdict_of

_ENCODERS = ldpc.LDPC5GEncoder, nr.TBEncoder
# What the CRCs, the scrambler and the inner decoder set on their first call
_CACHES = "_bit_shape", "_input_shape", "_old_shape_5g", "_g_mat_crc", "_k", "_n"
CODEWORDS = Scope(ldpc.LDPC5GDecoder, "call", ("_num_iter",), _ENCODERS)
TRANSPORT_BLOCKS = Scope(nr.TBDecoder, "call", ("_num_iter", *_CACHES), _ENCODERS)


def _decode(
    llr: Tensor,
    table: Tensor,
    outputs: int,
    num_iter: int,
    layered: bool,
    hard_out: bool,
    llr_max: float,
) -> tuple[Tensor, Tensor]:
    """Call `launch.decode`, with the arguments that an operator can take."""
    settings = Settings(num_iter, layered, hard_out, llr_max)
    found = launch.decode(table.numpy(), resolved(llr).contiguous(), settings, machine())
    if found.remainders is None:
        return found.values, llr.new_zeros(llr.shape[:-1], dtype=torch.int32)
    return found.values, found.remainders


def _shapes(llr: Tensor, table: Tensor, outputs: int, *settings: float) -> tuple[Tensor, Tensor]:
    rows = llr.shape[:-1]
    return llr.new_empty((*rows, outputs)), llr.new_empty(rows, dtype=torch.int32)


_operator = torch.library.custom_op("pjadmm::decode", _decode, mutates_args=(), device_types="cpu")
_operator.register_fake(_shapes)


class Fused:
    """Runs the sum-product kernels for one code and framing."""

    def __init__(
        self, encoder: ldpc.LDPC5GEncoder, framing: Framing, dtype: torch.dtype, fixed_point: bool
    ) -> None:
        table = launch.table_for(encoder, framing, dtype.itemsize, fixed_point)
        self._table = torch.from_numpy(table)
        self._outputs = Sizes.of(table).outputs
        self._dtype = dtype
        self._launch: launch.Launch | None = None  # of the last call
        self._gpu = GpuCode(encoder, framing)

    def choose(
        self,
        asked: str,
        llr: Tensor,
        settings: Settings,
        strict: bool = True,
        why_altered: str | None = None,
    ) -> Choice:
        """Choose between these kernels and Sionna's code; see `dispatch.choose`."""
        why_no_kernel = None
        if settings.num_iter < 1:
            why_no_kernel = "it has no iterations"
        elif settings.llr_max > LARGEST_LLR and not settings.hard_out:
            why_no_kernel = f"soft output needs an llr_max of at most {LARGEST_LLR:g}"
        variant = settings.layered, settings.hard_out, False, self._dtype
        return choose(
            asked,
            [llr],
            "sionna",
            why_no_kernel=why_altered or why_no_kernel,
            self_test=lambda: verdict_of(decoder_test, llr.device, *variant),
            strict=strict,
        )

    def _run(self, backend: str, llr: Tensor, settings: Settings) -> tuple[Tensor, Tensor | None]:
        """Return bits or LLRs [..., outputs], and for a block with a CRC whether that holds."""
        llr = llr if llr.dtype == self._dtype else llr.to(self._dtype)
        if settings.llr_max > LARGEST_LLR:
            settings = settings._replace(llr_max=LARGEST_LLR)
        if backend == "triton":
            return self._gpu(llr, self._outputs, settings)
        if torch.compiler.is_compiling():
            values, remainders = _operator(llr, self._table, self._outputs, *settings)
        else:
            last = self._launch
            if last is None or last.settings != settings:
                last = self._launch = launch.Launch(self._table.numpy(), settings)
            values, remainders = last(resolved(llr).contiguous(), machine())
        return values, None if remainders is None else remainders == 0


class CodewordKernel(Fused):
    """Serves one of Sionna's `LDPC5GDecoder`s with a sum-product rule."""

    def __init__(
        self, decoder: ldpc.LDPC5GDecoder, layered: bool, fixed_point: bool = False
    ) -> None:
        framing = framings.of_codeword(decoder.encoder, decoder._return_infobits)
        super().__init__(decoder.encoder, framing, decoder.dtype, fixed_point)
        self._layered = layered

    def settings(self, decoder: ldpc.LDPC5GDecoder, num_iter: int) -> Settings:
        limit = math.inf if decoder.llr_max is None else decoder.llr_max
        return Settings(num_iter, self._layered, decoder._hard_out, limit)

    def decode(self, backend: str, llr: Tensor, settings: Settings) -> Tensor:
        values, _ = self._run(backend, llr, settings)
        return values


class TransportKernel(Fused):
    """Descrambles, decodes with the sum-product rule, and checks the CRC."""

    def __init__(
        self, encoder: nr.TBEncoder, dtype: torch.dtype, layered: bool, fixed_point: bool = False
    ) -> None:
        framing = framings.of_transport_block(encoder)
        super().__init__(encoder.ldpc_encoder, framing, dtype, fixed_point)
        self._layered = layered
        self._size = encoder.tb_size
        self._padding = encoder.k_padding

    def settings(self, num_iter: int) -> Settings:
        return Settings(num_iter, self._layered, True, SIONNAS_LLR_MAX)

    def decode(self, backend: str, llr: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
        values, passed = self._run(backend, llr, settings)
        assert passed is not None
        bits = values[..., : self._size]
        # The encoder pads or cuts a block that has not one of the standard's sizes.
        if self._padding:
            bits = torch.nn.functional.pad(bits, (0, -self._padding))
        return bits, passed
