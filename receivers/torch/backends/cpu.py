"""Runs the CPU kernel, which reads Torch's tensors where they lie.

Importing Numba takes time, so the kernel's modules wait until they are needed.
"""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ...interfaces import Detected, Observation, Remainder
from ...plan import Plan
from ...stats import Reporter, Troubles
from ...support.arrays import host
from .. import memory
from ..inputs import check_variances, resolved, whiten
from .base import Backend, Call, GridSolver, Result, Setup, scaled
from .chunks import Outputs
from .grid import ByRe, Grid

if TYPE_CHECKING:
    from ...detection.cpu.grids import GridKernel, GridSetup

_SMALL = 2**16  # REs up to which a block keeps its last call's tables
_compiled_reporter = Reporter()


def _resolved(x: Tensor | None) -> Tensor | None:
    return None if x is None else resolved(x)


def _systems(
    y: Tensor,
    h: Tensor,
    no: Tensor,
    known: Tensor | None,
    schedule: Tensor,
    plan: Plan,
    interferers: int = 0,
    pool: int = 0,
) -> Result:
    from ...detection.cpu.systems import solve_systems

    y, h, no = map(resolved, (y, h, no))
    machine = memory.machine()
    return Result(
        *solve_systems(plan, machine, schedule, y, h, no, _resolved(known), interferers, pool)
    )


@torch.library.custom_op("pjadmm::solve", mutates_args=(), device_types="cpu")
def _operator(
    y: Tensor,
    h: Tensor,
    no: Tensor,
    known: Tensor | None,
    schedule: Tensor,
    plan: list[float],
    interferers: int,
    pool: int,
    s: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Run `_systems`, as `torch.compile` keeps it in its graph. Any covariance s replaces `no`."""
    if s is not None:
        y, h, no = whiten(y, h, s, may_wait=True)
    check_variances(no=no)
    settings = Plan.from_floats(plan)
    result = _systems(y, h, no, known, schedule.contiguous(), settings, interferers, pool)
    found = result.found
    if result.review:
        _compiled_reporter.tell(Troubles.among(found.status.numpy()), settings.tol > 0)
    return found.x_hat, found.no_eff, found.status


@_operator.register_fake
def _shapes(
    y: Tensor,
    h: Tensor,
    no: Tensor,
    known: Tensor | None,
    schedule: Tensor,
    plan: list[float],
    interferers: int,
    pool: int,
    s: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    batch = torch.broadcast_shapes(y.shape[:-1], h.shape[:-2], no.shape[:-1])
    shape = (*batch, h.shape[-1] - interferers)
    return y.new_empty(shape), no.new_empty(shape), no.new_empty(batch, dtype=torch.int32)


class CpuBackend(Backend):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        if setup.layout:
            self._grid = Grid(setup.layout, setup.plan)

    def solve_systems(self, call: Call) -> Result:
        plan = self.setup.plan
        schedule = scaled(self._table, call.factors)
        if not torch.compiler.is_compiling():
            return _systems(call.y, call.h, call.no, None, schedule, plan)
        x_hat, no_eff, status = _operator(
            call.y, call.h, call.no, None, schedule, plan.to_floats(), 0, 0, call.s
        )
        return Result(Detected(x_hat, no_eff, status=status), review=False)

    def solve_grid(self, call: Call, stages: int = 0) -> Result:
        """Solve Sionna's OFDM tensors. `stages` stops the kernel early, to time its stages."""
        schedule = scaled(self._table, call.factors)
        if torch.compiler.is_compiling():
            return self._in_a_graph(call, schedule)
        given = Observation(*map(resolved, call.observation()))
        known = _resolved(call.known)
        return Result(*self._kernel_for(given, known)(given, known, schedule, call.keep, stages))

    def solver_like(self, call: Call) -> GridSolver:
        """For a small call, it keeps the kernel's tables."""
        small = call.y.numel() <= _SMALL * call.y.shape[2]
        if not small or any(resolved(x) is not x for x in call.tensors()):
            return self.solve_grid
        kept = self._kernel_for(call.observation(), call.known)
        in_order = self.layout.order is None

        def solve(call: Call) -> Result:
            nonlocal kept
            given = call.observation()
            if not (kernel := kept).suits(call.h):
                kept = kernel = self._kernel_for(given, call.known)
            schedule = scaled(self._table, call.factors) if call.factors else self._table
            found, review = kernel(given, call.known, schedule, call.keep)
            return Result(found, review, None, in_order)

        return solve

    def solve_remaining(self, call: Call, remainder: Remainder) -> Detected:
        """Solve a later round.

        The call has all of the remainder's batch entries, and `known` for its slots.
        """
        from ...detection.cpu.grids import solve_remaining

        # NumPy takes the small steps from slot to slot faster.
        remainder = remainder._replace(given=Observation(*map(host, remainder.given)))
        schedule = scaled(self._table, call.factors)
        found = solve_remaining(
            self._task(), memory.machine(), remainder, host(call.known), schedule
        )
        return Detected.of(
            list(map(torch.from_numpy, found.outputs)), torch.from_numpy(found.status)
        )

    def _task(self) -> "GridSetup":
        from ...detection.cpu.grids import GridSetup

        return GridSetup(self.layout, self.setup.plan, self.setup.demapping)

    def _kernel_for(self, given: Observation, known: Tensor | None) -> "GridKernel":
        from ...detection.cpu.grids import GridKernel

        return GridKernel(self._task(), memory.machine(), given, known)

    def _in_a_graph(self, call: Call, schedule: Tensor) -> Result:
        grid = self._grid

        def solve(plan: Plan, inputs: ByRe) -> Outputs:
            y, h, no = grid.systems(inputs)
            sizes = grid.interferers, grid.num_res
            return tuple(_operator(y, h, no, inputs.known, schedule, plan.to_floats(), *sizes))

        return grid.solve(call, solve, review=False)
