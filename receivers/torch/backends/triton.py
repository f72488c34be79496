"""The Triton kernels: for the whole call, or else between the tensor path's ends."""

import math
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

from ...detection.tensor import solver
from ...detection.tensor.frontend import System
from ...plan import Plan
from ..inputs import compact, resolved
from ..ops import TorchOps
from . import trust
from .base import Call, Result, Setup
from .tensor import TensorBackend

MAX_STREAMS = {torch.complex64: 64, torch.complex128: 32}  # what fits on chip
_BATCH_AXES = 4  # as many as a grid has


@cache
def _launch() -> Any:
    return import_module("...detection.gpu.launch", __package__)


@torch.library.custom_op("pjadmm::iterate", mutates_args=())
def _iteration(
    gram: Tensor, rows: Tensor, schedule: Tensor, plan: list[float]
) -> tuple[Tensor, Tensor]:
    return _launch().run(gram, rows, schedule, Plan.from_floats(plan))


@_iteration.register_fake
def _(gram: Tensor, rows: Tensor, schedule: Tensor, plan: list[float]) -> tuple[Tensor, Tensor]:
    return rows.new_empty((*rows.shape[:-2], 9, rows.shape[-1])), rows.new_empty(
        (*rows.shape[:-2], 5, 1)
    )


def _outputs(inputs: list[Tensor], sizes: list[int], lists: list[int]) -> list[Tensor]:
    (y, h, no), (interferers, bits, _, *res) = inputs[:3], sizes
    streams = h.shape[3] * h.shape[4] - interferers
    shape = (*res[:2], streams, *res[2:]) if lists else (*res, streams)
    found = [no.new_empty((*shape, bits))] if bits else [y.new_empty(shape), no.new_empty(shape)]
    return [no.new_zeros(4, dtype=torch.int32), no.new_empty(res, dtype=torch.int32), *found]


def _whole(
    inputs: list[Tensor], schedule: Tensor, plan: list[float], sizes: list[int], lists: list[int]
) -> list[Tensor]:
    """See `gpu.launch.fused`. `sizes` has the interferers, bits and maxlog, and the REs' shape."""
    outputs, given = _outputs(inputs, sizes, lists), [*map(resolved, inputs), None, None][:5]
    if math.prod(sizes[3:]):
        settings = sizes[0], lists, sizes[1], bool(sizes[2])
        _launch().fused(given, schedule.contiguous(), Plan.from_floats(plan), outputs, *settings)
    return outputs


_operator = torch.library.custom_op("pjadmm::equalize", _whole, mutates_args=())
_operator.register_fake(lambda inputs, _, __, sizes, lists: _outputs(inputs, sizes, lists))


@torch.compiler.assume_constant_result
def _obstacle(streams: int, dtype: torch.dtype, device: torch.device) -> str | None:
    if find_spec("triton") is None:
        return "Triton is not installed; Torch's CUDA builds for Linux bring it"
    if streams > MAX_STREAMS[dtype]:
        return f"it takes at most {MAX_STREAMS[dtype]} streams in {dtype}, got {streams}"
    try:
        interpreted = _launch().INTERPRETED
    except Exception as error:  # a Triton that does not suit these kernels
        return f"importing it failed with {type(error).__name__}: {error}"
    if device.type != "cuda" and not (interpreted and device.type == "cpu"):
        return f"it needs CUDA tensors, or TRITON_INTERPRET=1 on the CPU; got {device}"
    return None


class TritonBackend(TensorBackend):
    name = "triton"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._plans, self._lists = [setup.plan], list[int]()
        if layout := setup.layout:
            self._plans = layout.plans(setup.plan)
            self._lists = [
                *layout.symbols.tolist(),
                *layout.subcarriers.tolist(),
                *layout.columns.ravel().tolist(),
            ]

    def _streams(self, call: Call) -> int:
        return self.setup.layout.num_own if self.setup.layout else call.h.shape[-1]

    def obstacle(self, call: Call) -> str | None:
        return _obstacle(self._streams(call), call.y.dtype, call.y.device)

    def objection(self, call: Call) -> str | None:
        if not call.y.is_cuda:
            return f"it needs CUDA tensors, got {call.y.device}"
        if self.setup.plan.direct:
            return "it has no Cholesky factor"
        variant = self._streams(call), self._fuses(call), call.known is not None
        return trust.doubt(self, *variant, call.y.dtype, call.y.device)

    def _fuses(self, call: Call) -> bool:
        """Whether the kernels take the call from y to the outputs."""
        plan, layout, rank = self.setup.plan, self.setup.layout, call.y.dim() - 1
        if plan.fallback or plan.direct or len(self._plans) > 1:
            return False
        if layout:
            return layout.columns.shape[1] <= MAX_STREAMS[call.y.dtype]
        # The tensor path forms the Gram matrix of a shared channel once.
        channels = compact(call.h, range(call.h.dim() - 2)).shape[:-2]
        return rank <= _BATCH_AXES and math.prod(channels) == math.prod(call.y.shape[:-1])

    def _run(self, call: Call, inputs: Sequence[Tensor], sizes: list[int]) -> Result:
        run = _operator if torch.compiler.is_compiling() else _whole
        plan = self._plans[0].to_floats()
        counts, status, *outputs = run(list(inputs), self._schedule(call), plan, sizes, self._lists)
        return Result(outputs, status, self.may_wait(call.y), counts)

    def solve_systems(self, call: Call) -> Result:
        if not self._fuses(call):
            return super().solve_systems(call)

        def as_grid(x: Tensor, own: int) -> Tensor:
            x = x[(None,) * (_BATCH_AXES + own - x.dim())]
            return x.permute(0, 1, *range(_BATCH_AXES, x.dim()), 2, 3)

        y, batch = as_grid(call.y, 1), call.y.shape[:-1]
        inputs = y, as_grid(call.h[..., None], 3), as_grid(call.no, 1)
        found = self._run(call, inputs, [0, 0, 0, *y.shape[:2], *y.shape[3:]])
        outputs = [x.reshape(*batch, x.shape[-1]) for x in found.outputs]
        return Result(outputs, found.status.reshape(batch), found.review, found.counts)

    def solve_grid(self, call: Call) -> Result:
        if not ((layout := self.setup.layout) and self._fuses(call)):
            return super().solve_grid(call)
        no, err_var = call.no[(..., *[None] * (5 - call.no.dim()))], compact(call.err_var)
        inputs = [call.y, call.h, no, err_var[(None,) * (7 - err_var.dim())]]
        bits, maxlog = self.setup.demapping or (0, False)
        res = call.y.shape[0], layout.num_rx, len(layout.symbols), layout.width
        sizes = [layout.num_interferers, bits, int(maxlog), *res]
        return self._run(call, inputs if call.known is None else [*inputs, call.known], sizes)

    def _iterate(
        self, ops: TorchOps, plan: Plan, schedule: Tensor, system: System
    ) -> solver.Solution:
        if plan.direct:
            return super()._iterate(ops, plan, schedule, system)
        rows = system.z
        if plan.informed:
            zero = torch.zeros_like(rows)
            rows = torch.cat([rows, zero + system.centre, zero[..., :1, :] + system.trust], -2)
        soft, news = _iteration(system.gram, rows, schedule, plan.to_floats())
        x, estimate, variance, start, precision = soft.split(2, -2)
        iterations, converged, excess = news.split(1, -2)[:3]
        found = solver.Iterated(
            x, estimate, variance, start, precision, iterations, converged > 0, excess
        )
        return solver.judge(ops, plan, system, found)
