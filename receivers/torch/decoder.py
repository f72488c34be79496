"""Sionna's 5G decoders, with the fused CPU kernel for every call that it can serve."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..generation import part_name, sionna_major, wrong_framework
from ..ldpc import framings
from ..ldpc.cpu import launch
from ..ldpc.cpu.kernel import LARGEST_LLR
from ..ldpc.cpu.launch import Decoded, Settings
from ..ldpc.cpu.table import Sizes
from ..ldpc.framings import SIONNAS_LLR_MAX, Framing, Rule, check_length, is_sum_product
from ..ldpc.options import FLOODING, check_fixed_call, check_fixed_options, schedule_of
from ..ldpc.saving import RebuiltDecoder
from .direct import Direct
from .inputs import resolved
from .memory import machine, unreadable
from .reasons import Explains

if (sionna_major() or 0) < 2:
    raise wrong_framework("torch")

from sionna.phy import nr
from sionna.phy.fec import ldpc

from .propagation import Propagation

Callbacks = Sequence[Callable[..., Tensor]] | None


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


class _Fused:
    """The kernel for one code and framing."""

    def __init__(
        self, encoder: ldpc.LDPC5GEncoder, framing: Framing, dtype: torch.dtype, fixed_point: bool
    ) -> None:
        table = launch.table_for(encoder, framing, dtype.itemsize, fixed_point)
        self._table = torch.from_numpy(table)
        self._outputs = Sizes.of(table).outputs
        self._dtype = dtype
        self._launch: launch.Launch | None = None  # of the last call

    def __call__(self, llr: Tensor, settings: Settings) -> Decoded:
        llr = llr if llr.dtype == self._dtype else llr.to(self._dtype)
        if torch.compiler.is_compiling():
            return Decoded(*_operator(llr, self._table, self._outputs, *settings))
        last = self._launch
        if last is None or last.settings != settings:
            last = self._launch = launch.Launch(self._table.numpy(), settings)
        return last(resolved(llr).contiguous(), machine())


class CodewordKernel(_Fused):
    """Serves one of Sionna's `LDPC5GDecoder`s with a sum-product rule, which each call names."""

    def __init__(
        self, decoder: ldpc.LDPC5GDecoder, layered: bool, fixed_point: bool = False
    ) -> None:
        framing = framings.of_codeword(decoder.encoder, decoder._return_infobits)
        super().__init__(decoder.encoder, framing, decoder.dtype, fixed_point)
        self._layered = layered

    def decode(self, decoder: ldpc.LDPC5GDecoder, llr: Tensor, num_iter: int) -> Tensor | None:
        """None if the call is beyond this kernel."""
        limit = math.inf if decoder.llr_max is None else decoder.llr_max
        if num_iter < 1 or (limit > LARGEST_LLR and not decoder._hard_out) or unreadable(llr):
            return None
        settings = Settings(num_iter, self._layered, decoder._hard_out, min(limit, LARGEST_LLR))
        return self(llr, settings).values


class TransportKernel(_Fused):
    """Descrambles, decodes with the sum-product rule, and checks the CRC."""

    def __init__(
        self, encoder: nr.TBEncoder, dtype: torch.dtype, fixed_point: bool = False
    ) -> None:
        super().__init__(
            encoder.ldpc_encoder, framings.of_transport_block(encoder), dtype, fixed_point
        )
        self._size = encoder.tb_size
        self._padding = encoder.k_padding

    def decode(self, llr: Tensor, num_iter: int, layered: bool) -> tuple[Tensor, Tensor]:
        found = self(llr, Settings(num_iter, layered, True, SIONNAS_LLR_MAX))
        bits = found.values[..., : self._size]
        # The encoder pads or cuts a block that has not one of the standard's sizes.
        if self._padding:
            bits = torch.nn.functional.pad(bits, (0, -self._padding))
        return bits, found.remainders == 0


class _OnEdges(Explains, ldpc.LDPCBPDecoder):
    """Listed after Sionna's 5G decoder, it gets the LLRs once that has undone the rate matching."""

    _propagation: Propagation

    def call(
        self, llr_ch: Tensor, /, *, num_iter: int | None = None, msg_v2c: Tensor | None = None
    ) -> Tensor | tuple[Tensor, Tensor]:
        count = self.num_iter if num_iter is None else int(num_iter)
        if self._is_slow(self._propagation.objection(self, llr_ch, count, msg_v2c)):
            return super().call(llr_ch, num_iter=num_iter, msg_v2c=msg_v2c)
        return self._propagation(self, llr_ch, count, msg_v2c)


class LDPC5GDecoder(RebuiltDecoder, Direct, ldpc.LDPC5GDecoder, _OnEdges):
    """A replacement for `sionna.phy.fec.ldpc.LDPC5GDecoder`, with its arguments and shapes.

    On a CPU, the sum-product and min-sum rules run in a kernel, with `cn_schedule` "flooding" or
    "layered", with the state and with HARQ. A kernel takes a NaN as an erased bit. In a plain
    sum-product call with `hard_out`, each codeword stops as soon as its checks pass. A call that
    needs a GPU, a gradient or callbacks is served by Sionna's code, and `slow_reason` then says so.

    Args:
        fixed_point: whether to decode in 16-bit integers, with the layered schedule. That is
            several times as fast and loses under 0.1 dB, but runs only on a CPU.
    """

    _tables = ("_fused", "_propagation")

    def __init__(
        self,
        encoder: ldpc.LDPC5GEncoder,
        cn_update: Rule = "boxplus-phi",
        vn_update: Rule = "sum",
        cn_schedule: str | Tensor = FLOODING,
        hard_out: bool = True,
        return_infobits: bool = True,
        num_iter: int = 20,
        llr_max: float | None = 20.0,
        v2c_callbacks: Callbacks = None,
        c2v_callbacks: Callbacks = None,
        prune_pcm: bool = True,
        return_state: bool = False,
        harq_mode: bool = False,
        precision: str | None = None,
        device: str | None = None,
        *,
        fixed_point: bool = False,
        **kwargs: object,
    ) -> None:
        if fixed_point or cn_schedule is FLOODING:
            cn_schedule = schedule_of(cn_schedule, fixed_point)
        if fixed_point:
            check_fixed_options(
                num_iter,
                llr_max,
                cn_update,
                vn_update,
                v2c_callbacks=v2c_callbacks,
                c2v_callbacks=c2v_callbacks,
                return_state=return_state,
                harq_mode=harq_mode,
            )
        super().__init__(
            encoder,
            cn_update=cn_update,
            vn_update=vn_update,
            cn_schedule=cn_schedule,
            hard_out=hard_out,
            return_infobits=return_infobits,
            num_iter=num_iter,
            llr_max=llr_max,
            v2c_callbacks=v2c_callbacks,
            c2v_callbacks=c2v_callbacks,
            prune_pcm=prune_pcm,
            return_state=return_state,
            harq_mode=harq_mode,
            precision=precision,
            device=device,
            **kwargs,
        )
        special = v2c_callbacks or c2v_callbacks or return_state or harq_mode
        served = is_sum_product(cn_update, vn_update) and not special
        self._kernel_schedule = cn_schedule if served and isinstance(cn_schedule, str) else None
        self._fixed_point = fixed_point
        self._build_tables()

    def _build_tables(self) -> None:
        self._propagation = Propagation(self)
        self._fused = None
        if self._kernel_schedule:
            self._fused = CodewordKernel(
                self, self._kernel_schedule == "layered", self._fixed_point
            )

    def build(self, input_shape: Sequence[int], **kwargs: object) -> None:
        check_length(input_shape, self.encoder.n)
        super().build(input_shape, **kwargs)

    def call(
        self, llr_ch: Tensor, /, *, num_iter: int | None = None, **kwargs: object
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Decode LLRs log(P(1) / P(0)) [..., n]; `kwargs` are Sionna's `rv` and `msg_v2c`.

        Returns:
            Bits or LLRs [..., k], or [..., n] without `return_infobits`.
        """
        check_length(llr_ch.shape, self.encoder.n)
        count = self.num_iter if num_iter is None else int(num_iter)
        if self._fixed_point:
            llr_ch = llr_ch.detach() if self._hard_out else llr_ch
            check_fixed_call(count, self.llr_max, kwargs, unreadable(llr_ch))
        plain = all(value is None for value in kwargs.values())
        if self._fused and plain and (found := self._fused.decode(self, llr_ch, count)) is not None:
            self._is_slow(None)
            return found
        return ldpc.LDPC5GDecoder.call(self, llr_ch, num_iter=num_iter, **kwargs)


class TBDecoder(RebuiltDecoder, Explains, Direct, nr.TBDecoder):
    """A replacement for `sionna.phy.nr.TBDecoder`, with its arguments and shapes.

    With a sum-product rule, one kernel descrambles, decodes and checks the CRC. Other rules go
    through our `LDPC5GDecoder`. `slow_reason` says why a call did neither.

    Args:
        cn_schedule: "flooding", as in Sionna, or "layered".
        fixed_point: as for `LDPC5GDecoder`.
    """

    def __init__(
        self,
        encoder: nr.TBEncoder,
        num_bp_iter: int = 20,
        cn_update: Rule = "boxplus-phi",
        vn_update: Rule = "sum",
        precision: str | None = None,
        device: str | None = None,
        *,
        cn_schedule: str = FLOODING,
        fixed_point: bool = False,
        **kwargs: object,
    ) -> None:
        cn_schedule = schedule_of(cn_schedule, fixed_point)
        if fixed_point:
            check_fixed_options(num_bp_iter, SIONNAS_LLR_MAX, cn_update, vn_update)
        place = {"precision": precision, "device": device}
        super().__init__(encoder, num_bp_iter, cn_update, vn_update, **place, **kwargs)
        rules = {"cn_update": cn_update, "vn_update": vn_update}
        if is_sum_product(cn_update, vn_update):
            framings.set_schedule(self, encoder, cn_schedule, num_bp_iter, **rules, **place)
        else:
            inner = LDPC5GDecoder(
                encoder.ldpc_encoder,
                cn_update,
                vn_update,
                cn_schedule,
                num_iter=num_bp_iter,
                precision=precision,
                device=device,
            )
            setattr(self, part_name(self, ldpc.LDPC5GDecoder), inner)
        self._iterations = num_bp_iter
        self._users = encoder.num_tx
        served = is_sum_product(cn_update, vn_update) and num_bp_iter
        self._kernel_schedule = cn_schedule if served else None
        self._fixed_point = fixed_point
        self._build_tables()

    def _build_tables(self) -> None:
        self._fused = None
        if self._kernel_schedule:
            self._fused = TransportKernel(self._tb_encoder, self.dtype, self._fixed_point)

    def build(self, input_shape: Sequence[int]) -> None:
        check_length(input_shape, self.n)

    def call(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Decode LLRs [..., num_tx, n] to bits [..., num_tx, k] and CRC status [..., num_tx]."""
        check_length(inputs.shape, self.n)
        if inputs.numel() % (self._users * self.n):
            raise ValueError(
                f"the LLRs must have shape [..., num_tx, n] with the encoder's num_tx = "
                f"{self._users}; got {list(inputs.shape)}"
            )
        if self._fixed_point:
            inputs = inputs.detach()
            check_fixed_call(self._iterations, SIONNAS_LLR_MAX, {}, unreadable(inputs))
        if self._fused and not self._is_slow(unreadable(inputs)):
            return self._fused.decode(inputs, self._iterations, self._kernel_schedule == "layered")
        bits, passed = super().call(inputs)
        if not self._fused:
            self._is_slow(getattr(self._decoder, "slow_reason", "its inner decoder is Sionna's"))
        return bits, passed
