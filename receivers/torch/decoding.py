"""Chooses among the decoders' kernels, and runs the sum-product ones on Torch's tensors."""

import math
from typing import NamedTuple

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
from ..options import BackendError
from .gpu import trust
from .gpu.decoding import GpuCode, doubt
from .inputs import resolved
from .memory import machine, unreadable

BACKENDS = ("auto", "numba", "triton", "sionna")


class DecoderStats(NamedTuple):
    """Which backend decoded a call, and why."""

    backend: str  # "numba", "triton" or "sionna"
    reason: str

    @property
    def slow_reason(self) -> str | None:
        return self.reason if self.backend == "sionna" else None


def choose(asked: str, llr: Tensor, objection: str | None) -> DecoderStats:
    """The kernel that is `asked` for, or that of the LLRs' device, unless it has an `objection`."""
    if asked == "sionna" or (asked != "auto" and not objection):
        return DecoderStats(asked, f'it has backend="{asked}"')
    if objection and asked != "auto":
        raise BackendError(
            f'backend="{asked}" cannot run: {objection}. Take backend="auto", which leaves such '
            "calls to another backend; a decoder changes its device with .to(device)."
        )
    if objection:
        return DecoderStats("sionna", objection)
    if llr.is_cpu:
        return DecoderStats("numba", "the LLRs are on the CPU")
    return DecoderStats("triton", "the LLRs are on a GPU, and the kernels have passed their trial")


def wants_triton(asked: str, llr: Tensor) -> bool:
    return asked == "triton" or (asked == "auto" and not llr.is_cpu)


def _decode(
    llr: Tensor,
    table: Tensor,
    outputs: int,
    num_iter: int,
    layered: bool,
    hard_out: bool,
    llr_max: float,
) -> tuple[Tensor, Tensor]:
    """`launch.decode`, with the arguments that an operator can take."""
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
    """The sum-product kernels for one code and framing."""

    def __init__(
        self, encoder: ldpc.LDPC5GEncoder, framing: Framing, dtype: torch.dtype, fixed_point: bool
    ) -> None:
        table = launch.table_for(encoder, framing, dtype.itemsize, fixed_point)
        self._table = torch.from_numpy(table)
        self._outputs = Sizes.of(table).outputs
        self._dtype = dtype
        self._launch: launch.Launch | None = None  # of the last call
        self._gpu = GpuCode(encoder, framing)

    def objection(self, asked: str, llr: Tensor, settings: Settings) -> str | None:
        """Why the kernel that is `asked` for cannot serve a call, if it cannot."""
        if settings.num_iter < 1:
            return "it has no iterations"
        if settings.llr_max > LARGEST_LLR and not settings.hard_out:
            return f"soft output needs an llr_max of at most {LARGEST_LLR:g}"
        if not wants_triton(asked, llr):
            return unreadable(llr)
        if (reason := trust.obstacle(llr)) or asked == "triton":
            return reason
        return doubt(settings.layered, settings.hard_out, False, self._dtype, llr.device)

    def _run(self, backend: str, llr: Tensor, settings: Settings) -> tuple[Tensor, Tensor | None]:
        """Bits or LLRs [..., outputs], and for a block with a CRC whether that holds."""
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
