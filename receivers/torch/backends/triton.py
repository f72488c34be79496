"""Runs the Triton kernels: for the whole call, or else between the tensor path's ends."""

import math

import torch
from torch import Tensor

from ...detection.tensor import solver
from ...detection.tensor.frontend import System
from ...interfaces import Detected
from ...plan import Plan
from ..inputs import compact
from ..ops import TorchOps
from ..selftest import verdict_of
from . import triton_operators as operators
from .base import Call, Result, Setup
from .tensor import TensorBackend
from .triton_selftest import detector_test

MAX_STREAMS = {torch.complex64: 64, torch.complex128: 32}  # what fits on chip
_BATCH_AXES = 4  # as many as a grid has


def _as_grid(x: Tensor, own_axes: int) -> Tensor:
    """Its batch axes become slots, cells, symbols and subcarriers, around its own."""
    x = x[(None,) * (_BATCH_AXES + own_axes - x.dim())]
    return x.permute(0, 1, *range(_BATCH_AXES, x.dim()), 2, 3)


class TritonBackend(TensorBackend):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._plans = [setup.plan]
        self._lists: list[int] = []  # see `gpu.tables.LISTS`
        if layout := setup.layout:
            self._plans = layout.plans(setup.plan)
            for indices in (layout.symbols, layout.subcarriers, layout.columns):
                self._lists += indices.ravel().tolist()

    def _streams(self, call: Call) -> int:
        return self.setup.layout.num_own if self.setup.layout else call.h.shape[-1]

    def why_too_large(self, call: Call) -> str | None:
        streams = self._streams(call)
        most = MAX_STREAMS[call.y.dtype]
        if streams > most:
            return f"it takes at most {most} streams in {call.y.dtype}, got {streams}"
        return None

    def why_not(self, call: Call, asked: str) -> str | None:
        """Say what speaks against these kernels. For "auto", the self-test warns of the size."""
        if asked == "triton":
            return self.why_too_large(call)
        return "Triton has no Cholesky factor" if self.setup.plan.direct else None

    def self_test(self, call: Call) -> str | None:
        """Say why the kernels that this call would take are not to be relied on."""
        variant = self._streams(call), self._fuses(call), call.known is not None, call.y.dtype
        return verdict_of(detector_test, self, call.y.device, *variant)

    def _fuses(self, call: Call) -> bool:
        """Return whether the kernels take the call from y to the outputs."""
        plan = self.setup.plan
        if plan.fallback or plan.direct or len(self._plans) > 1:
            return False
        if self.setup.layout:
            return self.setup.layout.num_streams <= MAX_STREAMS[call.y.dtype]
        # The tensor path forms the Gram matrix of a shared channel once.
        batch = call.y.shape[:-1]
        channels = compact(call.h, range(call.h.dim() - 2)).shape[:-2]
        return len(batch) <= _BATCH_AXES and math.prod(channels) == math.prod(batch)

    def _fused(self, call: Call, res: list[int], interferers: int) -> Result:
        """Solve a call whose tensors have all the axes of a grid's, and REs of the shape `res`."""
        equalize = (
            operators.equalize_in_a_graph if torch.compiler.is_compiling() else operators.equalize
        )
        bits, maxlog = self.setup.demapping or (0, False)
        counts, status, *outputs = equalize(
            call.y,
            call.h,
            call.no,
            call.err_var,
            call.known,
            self._schedule(call),
            self._plans[0].to_floats(),
            res,
            interferers,
            self._lists,
            bits,
            maxlog,
        )
        return Result(Detected.of(outputs, status), self.may_wait(call.y), counts)

    def solve_systems(self, call: Call) -> Result:
        if not self._fuses(call):
            return super().solve_systems(call)
        y = _as_grid(call.y, 1)
        grid = call._replace(y=y, h=_as_grid(call.h[..., None], 3), no=_as_grid(call.no, 1))
        slots, cells, _, symbols, subcarriers = y.shape
        result = self._fused(grid, [slots, cells, symbols, subcarriers], interferers=0)

        batch = call.y.shape[:-1]
        found = result.found.mapped(lambda x: x.reshape(*batch, x.shape[-1]))
        return result._replace(found=found._replace(status=found.status.reshape(batch)))

    def solve_grid(self, call: Call) -> Result:
        if not self._fuses(call):
            return super().solve_grid(call)
        layout = self.layout
        given = call.observation().with_all_axes()
        grid = call._replace(no=given.no[..., None, None], err_var=compact(given.err_var))
        res = [call.y.shape[0], layout.num_rx, len(layout.symbols), layout.width]
        return self._fused(grid, res, layout.num_interferers)

    def _iterate(
        self, ops: TorchOps, plan: Plan, schedule: Tensor, system: System
    ) -> solver.Solution:
        if plan.direct:
            return super()._iterate(ops, plan, schedule, system)
        return solver.judge(ops, plan, system, operators.run_iteration(plan, schedule, system))
