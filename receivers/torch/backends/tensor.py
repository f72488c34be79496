"""Runs the tensor path, which is differentiable and serves any device."""

from collections.abc import Callable
from contextlib import nullcontext

import torch
from torch import Tensor

from ...detection.tensor import fit, solver
from ...detection.tensor.finish import finish
from ...detection.tensor.frontend import System, gram_system, inform
from ...interfaces import Detected
from ...plan import Plan
from ..inputs import compact
from ..memory import is_transformed, needs_gradient
from ..ops import TorchOps
from .base import Backend, Call, Result, Setup, scaled
from .chunks import Outputs, in_chunks, largest_chunk
from .grid import ByRe, Grid

_SPLIT_AXES = (0, 1, 3)  # of a grid: slots, receivers and subcarriers


class TensorBackend(Backend):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._tables: dict[tuple[torch.device, torch.dtype], Tensor] = {}
        if setup.layout:
            self._grid = Grid(setup.layout, setup.plan)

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
        """Make a function that gives the fields of `fit.Outputs`.

        It takes y [..., M], h [..., M, I + K], no and `known`.
        """
        schedule = self._schedule(call)
        rolled = torch.compiler.is_compiling() and not needs_gradient(*call.tensors())
        ops = TorchOps(self.may_wait(call.y), rolled)

        def run(y: Tensor, h: Tensor, no: Tensor, known: Tensor | None = None) -> Outputs:
            with nullcontext() if y.is_meta else torch.autocast(y.device.type, enabled=False):
                system = gram_system(ops, y, h, no, interferers, known)
                if plan.informed:
                    system = inform(ops, system, known)
                return finish(ops, plan, system, self._iterate(ops, plan, schedule, system), known)

        return run

    def solve_systems(self, call: Call) -> Result:
        batch = call.y.shape[:-1]
        rank = len(batch)
        h = compact(call.h[(None,) * (rank + 2 - call.h.dim())], range(rank))
        no = compact(call.no)[(None,) * (rank + 1 - call.no.dim())]

        # Split where the channel differs first, so that a shared one is formed once.
        axes = [i for shared in (False, True) for i in range(rank) if (h.shape[i] == 1) == shared]
        limit = largest_chunk(h, h.shape[-2], h.shape[-1])
        solve = self._solver(call, self.setup.plan)
        found = fit.Outputs(*in_chunks(solve, (call.y, h, no), batch, axes, limit))
        return Result(
            Detected(found.x_hat, found.no_eff, status=found.status), self.may_wait(call.y)
        )

    def _solve_res(self, call: Call, plan: Plan, inputs: ByRe) -> fit.Outputs:
        solve = self._solver(call, plan, self._grid.interferers)

        def chunk(*tensors: Tensor) -> Outputs:
            part = ByRe(*tensors)
            return solve(*self._grid.systems(part), part.known)

        *_, antennas, users, layers = inputs.h.shape
        limit = largest_chunk(inputs.h, antennas, users * layers)
        batch = inputs.y.shape[:-1]
        return fit.Outputs(*in_chunks(chunk, inputs.tensors(), batch, _SPLIT_AXES, limit))

    def solve_grid(self, call: Call) -> Result:
        may_wait = self.may_wait(call.y)

        def solve(plan: Plan, inputs: ByRe) -> Outputs:
            found = fit.pooled(
                TorchOps(may_wait),
                plan,
                self._grid.streams,
                lambda each: self._solve_res(call, each, inputs),
            )
            return found.x_hat, found.no_eff, found.status

        return self._grid.solve(call, solve, may_wait)
