"""Serves the calls of Sionna's `LDPCBPDecoder` with the kernel of `ldpc.edges`."""

import math
from typing import NamedTuple

import numpy as np
import torch
from sionna.phy.fec import ldpc
from torch import Tensor

from ..ldpc.edges import launch
from ..support.arrays import host
from .dispatch import Choice, choose
from .inputs import resolved
from .memory import machine

ONLY_PLAIN_ON_TRITON = (
    "the Triton kernel has only the sum-product rule for 5G codes, flooding or layered, and no "
    "state, callbacks or HARQ"
)


class CheckRule(NamedTuple):
    min_sum: bool
    offset: float = 0.0


_RULES = {
    ldpc.cn_update_phi: CheckRule(False),
    ldpc.cn_update_tanh: CheckRule(False),
    ldpc.cn_update_minsum: CheckRule(True),
    ldpc.cn_update_offset_minsum: CheckRule(True, 0.5),
}


def _propagate(
    llr: Tensor,
    state: Tensor | None,
    edges: list[Tensor],
    num_iter: int,
    layer: int,
    min_sum: bool,
    offset: float,
    hard_out: bool,
    llr_max: float,
    return_state: bool,
) -> tuple[Tensor, Tensor]:
    """Call `launch.propagate`, with the arguments that an operator can take."""
    settings = launch.EdgeSettings(
        num_iter, layer, min_sum, offset, hard_out, llr_max, return_state
    )
    llr = resolved(llr).contiguous()
    state = None if state is None else resolved(state).contiguous()
    return launch.propagate(launch.Edges(*edges), llr, state, settings, machine())


def _shapes(
    llr: Tensor, state: Tensor | None, edges: list[Tensor], *settings: float
) -> tuple[Tensor, Tensor]:
    count = len(launch.Edges(*edges).place) * launch.EdgeSettings(*settings).return_state  # type: ignore[arg-type]
    return llr.new_empty(llr.shape), llr.new_empty((llr.shape[0], count))


_operator = torch.library.custom_op(
    "pjadmm::propagate", _propagate, mutates_args=(), device_types="cpu"
)
_operator.register_fake(_shapes)


def _layer(decoder: ldpc.LDPCBPDecoder) -> int:
    """Count the checks of a step, or give 0 unless they go in order and share no variable."""
    schedule = host(decoder._cn_schedule)
    if not np.array_equal(schedule.ravel(), np.arange(decoder.num_cns)):
        return 0
    steps, size = schedule.shape
    visits = decoder._cn_idx // size * np.int64(decoder.num_vns) + decoder._vn_idx
    return size if steps == 1 or len(np.unique(visits)) == len(visits) else 0


class Propagation:
    """Serves one decoder, which each call names again."""

    def __init__(self, decoder: ldpc.LDPCBPDecoder) -> None:
        self.rule = (
            _RULES.get(decoder._cn_update) if decoder._vn_update is ldpc.vn_update_sum else None
        )
        self.layer = _layer(decoder)
        edges = launch.Edges.of(decoder._cn_idx, decoder._vn_idx, decoder.num_cns)
        self._edges = [torch.from_numpy(x) for x in edges]

    def _why_no_kernel(self, decoder: ldpc.LDPCBPDecoder, num_iter: int) -> str | None:
        if self.rule is None:
            return "cn_update or vn_update is not a sum-product or min-sum rule of Sionna's"
        if not self.layer:
            return "cn_schedule is neither flooding nor layered"
        if decoder._v2c_callbacks or decoder._c2v_callbacks:
            return "it has callbacks"
        if num_iter < 1:
            return "it has no iterations"
        return None

    def choose(
        self,
        asked: str,
        decoder: ldpc.LDPCBPDecoder,
        llr: Tensor,
        num_iter: int,
        state: Tensor | None = None,
        why_altered: str | None = None,
    ) -> Choice:
        """Choose between this kernel and Sionna's code; see `dispatch.choose`."""
        return choose(
            asked,
            [llr] if state is None else [llr, state],
            "sionna",
            why_no_kernel=self._why_no_kernel(decoder, num_iter) or why_altered,
            why_not_triton=ONLY_PLAIN_ON_TRITON,
        )

    def __call__(
        self, decoder: ldpc.LDPCBPDecoder, llr: Tensor, num_iter: int, state: Tensor | None = None
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Do what `LDPCBPDecoder.call` does, for a call that this kernel was chosen for."""
        assert self.rule is not None
        if llr.shape[-1] != decoder.num_vns:
            raise ValueError(
                f"the last dimension of the LLRs must be {decoder.num_vns}; got {list(llr.shape)}"
            )
        rows = llr.reshape(-1, decoder.num_vns).to(decoder.dtype)
        if state is not None and state.shape != (len(rows), decoder.num_edges):
            raise ValueError(
                f"msg_v2c must have shape [codewords, num_edges] = [{len(rows)}, "
                f"{decoder.num_edges}]; got {list(state.shape)}"
            )
        limit = math.inf if decoder.llr_max is None else decoder.llr_max
        settings = launch.EdgeSettings(
            num_iter, self.layer, *self.rule, decoder._hard_out, limit, decoder.return_state
        )
        state = None if state is None else state.to(rows.dtype)
        propagate = _operator if torch.compiler.is_compiling() else _propagate
        values, new_state = propagate(rows, state, self._edges, *settings)
        values = values.reshape(llr.shape)
        return (values, new_state) if decoder.return_state else values
