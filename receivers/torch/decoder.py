"""Sionna's 5G decoders, with the fused CPU kernel for every call that it can serve."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..generation import sionna_major, wrong_framework
from ..ldpc import framings, graph
from ..ldpc.cpu import kernel
from ..ldpc.framings import SCHEDULES, Rule, check_length, is_sum_product
from ..options import one_of
from .direct import Direct
from .inputs import resolved
from .memory import kernel_can_read, team

if (sionna_major() or 0) < 2:
    raise wrong_framework("torch")

from sionna.phy import nr
from sionna.phy.fec import ldpc


def _outputs(llr: Tensor, sizes: list[int]) -> list[Tensor]:
    """For bits or LLRs [..., width], and with a CRC its remainders [...]."""
    (width, _, _, has_crc), rows = sizes, llr.shape[:-1]
    out = llr.new_empty((*rows, width))
    return [out, llr.new_zeros(rows, dtype=torch.int32)] if has_crc else [out]


def _run(
    llr: Tensor,
    table: Tensor,
    sizes: list[int],
    num_iter: int,
    layered: bool,
    hard_out: bool,
    llr_max: float,
) -> list[Tensor]:
    llr, outputs = resolved(llr).contiguous(), _outputs(llr, sizes)
    (_, blocks, size, _), rows = sizes, llr.numel() // llr.shape[-1]
    addresses = map(Tensor.data_ptr, (table, llr, outputs[0], outputs[-1]))
    job = kernel.Job(*addresses, rows * blocks, num_iter, layered, hard_out, llr_max)
    kernel.decode(job, llr.element_size(), size, torch.get_num_threads(), team())
    return outputs


_operator = torch.library.custom_op("pjadmm::decode", _run, mutates_args=(), device_types="cpu")
_operator.register_fake(lambda llr, _, sizes, *settings: _outputs(llr, sizes))


class _Fused:
    """The kernel for one code and framing."""

    def __init__(self, encoder: Any, framing: graph.Framing, dtype: Any, schedule: str) -> None:
        table, blocks = graph.tabulate(encoder, framing, dtype.itemsize), len(framing.lengths)
        self._table, self._layered = torch.from_numpy(table), schedule == "layered"
        outputs, size, has_crc = table[[graph.OUTPUTS, graph.SIZE, graph.SYNDROMES]].tolist()
        self._sizes, self._dtype = [blocks * outputs, blocks, size, has_crc], dtype

    def __call__(self, llr: Tensor, num_iter: int, llr_max: float, hard_out: bool) -> list[Tensor]:
        run = _operator if torch.compiler.is_compiling() else _run
        llr = llr if llr.dtype == self._dtype else llr.to(self._dtype)
        return run(llr, self._table, self._sizes, num_iter, self._layered, hard_out, llr_max)


class LDPC5GDecoder(Direct, ldpc.LDPC5GDecoder):
    """A replacement for `sionna.phy.fec.ldpc.LDPC5GDecoder`, with its arguments and shapes.

    On a CPU, the sum-product rules ("boxplus-phi" and "boxplus") run in a fused kernel, with
    `cn_schedule` "flooding" or "layered". With `hard_out`, each codeword stops as soon as its
    checks pass. The kernel takes a NaN as an erased bit. Any other call, such as one that needs a
    GPU, a gradient, callbacks, the state or HARQ, is served by Sionna's own decoder.
    """

    def __init__(
        self,
        encoder: Any,
        cn_update: Rule = "boxplus-phi",
        vn_update: Rule = "sum",
        cn_schedule: Any = "flooding",
        hard_out: bool = True,
        return_infobits: bool = True,
        num_iter: int = 20,
        llr_max: float | None = 20.0,
        v2c_callbacks: Any = None,
        c2v_callbacks: Any = None,
        prune_pcm: bool = True,
        return_state: bool = False,
        harq_mode: bool = False,
        precision: str | None = None,
        device: str | None = None,
        **kwargs: Any,
    ) -> None:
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
        self._fused, self._decides = None, hard_out
        special = v2c_callbacks or c2v_callbacks or return_state or harq_mode
        if is_sum_product(cn_update, vn_update) and isinstance(cn_schedule, str) and not special:
            framing = framings.of_codeword(encoder, return_infobits)
            self._fused = _Fused(encoder, framing, self.dtype, cn_schedule)

    def build(self, input_shape: Sequence[int], **kwargs: Any) -> None:
        check_length(input_shape, self.encoder.n)
        super().build(input_shape, **kwargs)

    def call(self, llr_ch: Tensor, /, *, num_iter: int | None = None, **kwargs: Any) -> Any:
        """Decode LLRs log(P(1) / P(0)) [..., n]; `kwargs` are Sionna's `rv` and `msg_v2c`.

        Returns:
            Bits or LLRs [..., k], or [..., n] without `return_infobits`.
        """
        check_length(llr_ch.shape, self.encoder.n)
        count = self.num_iter if num_iter is None else int(num_iter)
        limit = float("inf") if self.llr_max is None else self.llr_max
        if (
            self._fused is None
            or count < 1
            or any(value is not None for value in kwargs.values())
            or (limit > kernel.LARGEST_LLR and not self._decides)
            or not kernel_can_read(llr_ch)
        ):
            return super().call(llr_ch, num_iter=num_iter, **kwargs)
        return self._fused(llr_ch, count, min(limit, kernel.LARGEST_LLR), self._decides)[0]


class TBDecoder(Direct, nr.TBDecoder):
    """A replacement for `sionna.phy.nr.TBDecoder`, with its arguments and shapes.

    One kernel descrambles, decodes and checks the CRC, wherever `LDPC5GDecoder` would use it.

    Args:
        cn_schedule: "flooding", as in Sionna, or "layered".
    """

    def __init__(
        self,
        encoder: Any,
        num_bp_iter: int = 20,
        cn_update: Rule = "boxplus-phi",
        vn_update: Rule = "sum",
        precision: str | None = None,
        device: str | None = None,
        *,
        cn_schedule: str = "flooding",
        **kwargs: Any,
    ) -> None:
        one_of("cn_schedule", cn_schedule, SCHEDULES)
        place = {"precision": precision, "device": device}
        super().__init__(encoder, num_bp_iter, cn_update, vn_update, **place, **kwargs)
        code = encoder.ldpc_encoder
        rules = {"cn_update": cn_update, "vn_update": vn_update}
        framings.set_schedule(self, encoder, cn_schedule, num_bp_iter, **rules, **place)
        self._fused, self._iterations = None, num_bp_iter
        self._users, self._padding = encoder.num_tx, encoder.k_padding
        if is_sum_product(cn_update, vn_update) and num_bp_iter:
            ones = torch.ones(1, encoder.num_tx, encoder.n, device=encoder.device)
            self._fused = _Fused(
                code, framings.of_transport_block(encoder, ones), self.dtype, cn_schedule
            )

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
        if self._fused is None or not kernel_can_read(inputs):
            return tuple(super().call(inputs))
        bits, crc = self._fused(inputs, self._iterations, 20.0, True)  # Sionna's llr_max
        bits, valid = bits[..., : self.tb_size], crc == 0
        # The encoder pads or cuts a block that has not one of the standard's sizes.
        return torch.nn.functional.pad(bits, (0, -self._padding)) if self._padding else bits, valid
