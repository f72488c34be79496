"""The CPU kernel, which reads Torch's tensors where they lie."""

import math
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from ...host import host
from ...plan import Plan
from ...simd.arrays import Form, Machine
from ...stats import Reporter
from .. import memory
from ..inputs import check_variances, resolved
from .base import Backend, Call, Result, Setup, scaled
from .chunks import Outputs
from .grid import Grid

_SMALL = 2**16  # REs up to which a block keeps its last call's tables
_GRID_INPUTS = ("y", "h", "err_var", "no", "known")
_compiled_reporter = Reporter()


@cache
def _kernel(name: str) -> Any:
    """Importing Numba takes time, so it waits until it is needed."""
    return import_module(f"...detection.cpu.{name}", __package__)


def _forms(*tensors: Tensor) -> tuple[Any, ...]:
    form = Form
    return tuple(
        form(tuple(x.shape), tuple(step * (1 + x.is_complex()) for step in x.stride()))
        for x in tensors
    )


def _machine(no: Tensor) -> Any:
    return Machine(no.element_size(), torch.get_num_threads(), memory.team())


def _run(launches: Sequence[Any], schedule: Tensor, fields: dict[str, Any]) -> bool:
    """Return whether the kernel saw anything to report."""
    plain = {name: x.data_ptr() if isinstance(x, Tensor) else x for name, x in fields.items()}
    plain["schedule"], plain["max_iter"] = schedule.data_ptr(), len(schedule)
    return any([launch(**plain) for launch in launches])


def _outputs(inputs: Sequence[Tensor], interferers: int) -> tuple[Tensor, Tensor, Tensor]:
    y, h, no = inputs[:3]
    batch = torch.broadcast_shapes(y.shape[:-1], h.shape[:-2], no.shape[:-1])
    shape = (*batch, h.shape[-1] - interferers)
    return y.new_empty(shape), no.new_empty(shape), no.new_empty(batch, dtype=torch.int32)


def _systems(
    inputs: Sequence[Tensor], schedule: Tensor, plan: Plan, interferers: int = 0, pool: int = 0
) -> Result:
    given = dict(zip(("y", "h", "no", "known"), map(resolved, inputs), strict=False))
    x_hat, no_eff, status = _outputs(inputs, interferers)
    forms, machine = _forms(*given.values()), _machine(given["no"])
    launches = _kernel("systems").launches(forms, plan, machine, interferers, pool)
    fields = given | {"x_hat": x_hat, "no_eff": no_eff, "status": status}
    return Result([x_hat, no_eff], status, _run(launches, schedule, fields))


@torch.library.custom_op("pjadmm::solve", mutates_args=(), device_types="cpu")
def _operator(
    inputs: list[Tensor], schedule: Tensor, plan: list[float], interferers: int, pool: int
) -> tuple[Tensor, Tensor, Tensor]:
    """`_systems`, as `torch.compile` keeps it in its graph."""
    check_variances(no=inputs[2])
    settings = Plan.from_floats(plan)
    outputs, status, review, *_ = _systems(
        inputs, schedule.contiguous(), settings, interferers, pool
    )
    if review:
        _compiled_reporter.review(status.numpy(), settings.tol > 0)
    return outputs[0], outputs[1], status


_operator.register_fake(lambda inputs, _, __, interferers, pool: _outputs(inputs, interferers))


class _Prepared:
    """The launches and the outputs' shapes for grid calls of one form."""

    def __init__(self, setup: Setup, inputs: Sequence[Tensor]) -> None:
        (y, h, _, no), grids = inputs[:4], _kernel("grids")
        self._layout, self._forms, self._itemsize = setup.layout, _forms(*inputs), no.element_size()
        self.static = self.looks_static(h)
        self.launches = grids.launches(
            self._layout, self._forms, setup.plan, _machine(no), self.static
        )
        res, shape = grids.output_shapes(self._layout, len(y))
        self.num_res, self.fields = math.prod(res), dict[str, int]()
        # Keeping a single receiver's systems pays if they take at most half as much memory as h.
        size = _kernel("reduced").size_of(self.num_res, h.shape[3] * h.shape[4], self._itemsize)
        self.reduced_size = size if res[1] == 1 and size <= h.numel() else 0
        outputs = {"x_hat": (y.dtype, shape), "no_eff": (no.dtype, shape)}
        if setup.demapping:
            outputs = {"llr": (no.dtype, (*shape[:-1], shape[-1] * setup.demapping[0]))}
            self.fields = _kernel("demap").fields(*setup.demapping)
        # Expanded scalars: `empty_like` is the quickest way to a new tensor.
        self.outputs = {
            name: torch.empty((), dtype=dtype, device="cpu").expand(size)
            for name, (dtype, size) in {"status": (torch.int32, res), **outputs}.items()
        }

    def looks_static(self, h: Tensor) -> bool:
        guess = _kernel("grids").looks_static
        return bool(guess(self._layout, self._forms[1], h.data_ptr(), self._itemsize))


class CpuBackend(Backend):
    name = "numba"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._grid: Any = setup.layout and Grid(setup.layout, setup.plan)
        self._last: tuple[Any, Any] = None, None  # a small call's signature, and its `_Prepared`

    def obstacle(self, call: Call) -> str | None:
        return None if call.y.is_cpu else f"it needs tensors on the CPU, got {call.y.device}"

    def solve_systems(self, call: Call) -> Result:
        inputs, schedule = [call.y, call.h, call.no], scaled(self._table, call.factors)
        if not torch.compiler.is_compiling():
            return _systems(inputs, schedule, self.setup.plan)
        x_hat, no_eff, status = _operator(inputs, schedule, self.setup.plan.to_floats(), 0, 0)
        return Result([x_hat, no_eff], status, False)

    def solve_grid(self, call: Call, stages: int = 0) -> Result:
        """`stages` stops the kernel early, to time its front end."""
        schedule = scaled(self._table, call.factors)
        if torch.compiler.is_compiling():
            return self._in_a_graph(call, schedule)
        given = {n: resolved(x) for n in _GRID_INPUTS if (x := getattr(call, n)) is not None}
        signature, ready = self._last
        if (
            not call.signature
            or call.signature != signature
            or ready.looks_static(given["h"]) != ready.static
        ):
            ready = _Prepared(self.setup, list(given.values()))
            self._last = (call.signature, ready) if ready.num_res <= _SMALL else (None, None)
        made = {name: torch.empty_like(like) for name, like in ready.outputs.items()}
        fields, reduced = {**given, **made, **ready.fields, "stages": stages}, None
        if call.keep and ready.reduced_size:
            fields["reduced"] = reduced = call.no.new_empty(ready.reduced_size)
        review = _run(ready.launches, schedule, fields)
        status, *outputs = made.values()
        return Result(outputs, status, review, reduced=reduced)

    def solve_remaining(self, call: Call, remainder: Any) -> list[Tensor]:
        """See `cpu.numpy_calls.solve_remaining`."""
        (_, plan, layout, demapping), solve = self.setup, _kernel("numpy_calls").solve_remaining
        schedule = host(scaled(self._table, call.factors))
        pilots = [] if call.known is None else [host(call.known)]
        found = solve(layout, plan, _machine(call.no), demapping, schedule, remainder, *pilots)
        return [torch.from_numpy(x) for x in found]

    def _in_a_graph(self, call: Call, schedule: Tensor) -> Result:
        grid = self._grid

        def receivers(plan: Plan, inputs: Sequence[Tensor]) -> Outputs:
            systems = list(grid.systems(*inputs))
            return tuple(
                _operator(systems, schedule, plan.to_floats(), grid.interferers, grid.num_res)
            )

        return grid.solve(call, receivers, False)
