"""The tensor path: differentiable, and on any device."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from ...detection.tensor import fit, solver
from ...detection.tensor.frontend import System, gram_system, inform
from ...plan import Plan
from ..inputs import compact
from ..memory import is_transformed, needs_gradient
from ..ops import TorchOps
from .base import Backend, Call, Result, Setup, scaled
from .chunks import Outputs, in_chunks, largest_chunk
from .grid import Grid


class TensorBackend(Backend):
    name = "tensor"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._tables: dict[tuple[torch.device, torch.dtype], Tensor] = {}
        self._grid: Any = setup.layout and Grid(setup.layout, setup.plan)

    def obstacle(self, call: Call) -> str | None:
        return None

    def _schedule(self, call: Call) -> Tensor:
        key = call.no.device, call.no.dtype
        if torch.compiler.is_compiling() or is_transformed():  # their tensors must not be kept
            return scaled(self._table.to(*key), call.factors)
        if key not in self._tables:
            with torch.inference_mode(False):
                self._tables[key] = self._table.to(*key, non_blocking=True)
        return scaled(self._tables[key], call.factors)

    def _iterate(
        self, ops: TorchOps, plan: Plan, schedule: Tensor, system: System
    ) -> solver.Solution:
        return solver.solve(ops, plan, schedule, system, self.setup.options.method)

    def _solver(self, call: Call, plan: Plan, interferers: int = 0) -> Callable[..., Outputs]:
        """From y [..., M], h [..., M, I + K], no and `known` to the fields of `fit.Outputs`."""
        schedule, rolled = self._schedule(call), not needs_gradient(*call.tensors())
        ops = TorchOps(self.may_wait(call.y), torch.compiler.is_compiling() and rolled)

        def run(y: Tensor, h: Tensor, no: Tensor, known: Tensor | None = None) -> Outputs:
            with nullcontext() if y.is_meta else torch.autocast(y.device.type, enabled=False):
                system = gram_system(ops, y, h, no, interferers, known)
                system = inform(ops, system, known) if plan.informed else system
                solution = self._iterate(ops, plan, schedule, system)
                return solver.finish(ops, plan, system, solution, known)

        return run

    def solve_systems(self, call: Call) -> Result:
        batch, rank = call.y.shape[:-1], call.y.dim() - 1
        h = compact(call.h[(None,) * (rank + 2 - call.h.dim())], range(rank))
        no = compact(call.no)[(None,) * (rank + 1 - call.no.dim())]
        # Split where the channel differs first, so that a shared one is formed once.
        axes = [i for shared in (False, True) for i in range(rank) if (h.shape[i] == 1) == shared]
        limit = largest_chunk(h, h.shape[-2], h.shape[-1])
        solve = self._solver(call, self.setup.plan)
        x_hat, no_eff, status, _ = in_chunks(solve, (call.y, h, no), batch, axes, limit)
        return Result([x_hat, no_eff], status, self.may_wait(call.y))

    def solve_grid(self, call: Call) -> Result:
        grid, may_wait = self._grid, self.may_wait(call.y)

        def receivers(plan: Plan, inputs: Sequence[Tensor]) -> Outputs:
            y, h = inputs[:2]
            limit = largest_chunk(h, h.shape[4], h.shape[5] * h.shape[6])

            def run(plan: Plan) -> fit.Outputs:
                solve = self._solver(call, plan, grid.interferers)

                def chunk(*part: Tensor) -> Outputs:
                    return solve(*grid.systems(*part))

                return fit.Outputs(*in_chunks(chunk, inputs, y.shape[:4], (0, 1, 3), limit))

            return fit.pooled(TorchOps(may_wait), plan, grid.streams, run)[:3]

        return grid.solve(call, receivers, may_wait)
