"""Launches the Triton kernels: `form`, `solve` and `finish`."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import triton
from torch import Tensor

from ...alphabet import parts
from ...interfaces import Detected
from ...plan import Demapping, Plan
from ...simt.launching import INTERPRETED, all_registers, run
from . import tables
from .finish import finish
from .frontend import form
from .solver import solve

# Triton 3.5 cannot compile `solve` for several REs.
_OLD = tuple(map(int, triton.__version__.split(".")[:2])) < (3, 7)


class _Program(NamedTuple):
    res: int
    warps: int


_PROGRAMS = {  # by the padded number of streams
    form: {2: (16, 4), 4: (16, 4), 8: (8, 4), 16: (4, 4), 32: (4, 8), 64: (1, 8)},
    solve: {2: (16, 1), 4: (8, 1), 8: (2, 1), 16: (1, 1), 32: (1, 4), 64: (1, 8)},
    finish: {size: (max(256 // size, 8), 4) for size in (2, 4, 8, 16, 32, 64)},
}


class Inputs(NamedTuple):
    """Holds the inputs, with the axes of a grid's."""

    y: Tensor
    h: Tensor
    no: Tensor  # with five axes
    err_var: Tensor | None = None
    known: Tensor | None = None


class _Scratch(NamedTuple):
    """Holds what the kernels hand on; see `tables`."""

    gram: Tensor  # [REs, 2 streams, streams]
    rows: Tensor
    soft: Tensor
    per_re: Tensor  # [pools, pool, PER_RE]


class _PoolFit(NamedTuple):
    """Tells the kernels which pools contradict a plan."""

    means: Tensor  # [pools, PER_RE]
    numbers: Tensor


def settings(kernel: triton.JITFunction, size: int, itemsize: int) -> dict[str, int]:
    """Return R, K and the compiler's options, for so many streams or columns."""
    padded = max(triton.next_power_of_2(size), 2)
    program = _Program(*_PROGRAMS[kernel][padded])
    return {
        "R": 1 if kernel is solve and _OLD else program.res,
        "K": padded,
        "num_warps": min(program.warps * itemsize // 4, 8),
        "enable_fp_fusion": True,
        **all_registers(),
    }


def solving(plan: Plan, fused: bool, again: bool = False) -> dict[str, int]:
    """Return the other compile-time arguments of `solve`."""
    return {
        "SIDE": int(max((real.side for real, _ in map(parts, plan.codes)), default=0)),
        "BOXED": plan.boxed,
        "DISCRETE": plan.discrete,
        "SERIES": plan.series,
        "LINEAR": plan.linear,
        "INFORMED": plan.informed,
        "FUSED": fused,
        "AGAIN": again,
    }


def finishing(plan: Plan, plans: int, demapping: Demapping | None) -> dict[str, int]:
    """Return the other compile-time arguments of `finish`."""
    return {
        "PLANS": plans,
        "TESTED": plan.tested,
        "LINEAR": plan.linear,
        "RAW": plan.raw,
        "INFORMED": plan.informed,
        "BITS": demapping.bits if demapping else 0,
        "MAXLOG": demapping.maxlog if demapping else False,
    }


def _launch(
    kernel: triton.JITFunction, size: int, res: int, *operands: Tensor | int, **fixed: int
) -> None:
    """Launch a kernel for so many REs, with `size` streams or columns.

    The first operand is a real tensor.
    """
    like = next(x for x in operands if isinstance(x, Tensor))
    chosen = settings(kernel, size, like.element_size())
    if INTERPRETED:  # its cost is per program
        chosen["R"] = min(triton.next_power_of_2(res), 2**18 // max(chosen["K"], 16) ** 2)
    run(kernel, triton.cdiv(res, chosen["R"]), like.device, *operands, **chosen, **fixed)


def _launch_solve(
    scratch: _Scratch,
    gram_index: Tensor,
    schedule: Tensor,
    numbers: Tensor,
    bolder: _PoolFit | None,
    **fixed: int,
) -> None:
    *batch, pitch, streams = scratch.rows.shape
    res = math.prod(batch)
    unused = _PoolFit(numbers, numbers)
    inputs = scratch.gram, gram_index, scratch.rows, schedule, numbers, *(bolder or unused)
    sizes = res, streams, pitch, len(schedule), scratch.per_re.shape[-2]
    _launch(solve, streams, res, *inputs, scratch.soft, scratch.per_re, *sizes, **fixed)


def iterate(
    gram: Tensor, rows: Tensor, schedule: Tensor, plan: Plan, soft: Tensor, per_re: Tensor
) -> None:
    """Run the iteration alone. It fills soft [..., SOFT, K] and per_re [..., 1, PER_RE].

    gram is [..., 2 K, K], and `rows` has only the first 2 or 5 of its rows.
    """
    if rows.numel():
        channels = gram.shape[:-2]
        index = torch.arange(channels.numel(), device=rows.device).reshape(channels)
        index = index.expand(rows.shape[:-2]).contiguous()
        scratch = _Scratch(gram.contiguous(), rows.contiguous(), soft, per_re)
        numbers = _numbers(plan, scratch)
        _launch_solve(scratch, index, schedule.contiguous(), numbers, None, **solving(plan, False))


def _strides(x: Tensor | None, axes: Sequence[int]) -> list[int]:
    """Return the strides in real numbers, with 0 where it broadcasts."""
    found = [] if x is None else [x.stride(i) * (x.shape[i] > 1) << x.is_complex() for i in axes]
    return found + [0] * (tables.AXES - len(found))


def _facts(inputs: Inputs, res: Sequence[int], interferers: int, lists: Sequence[int]) -> Tensor:
    """List the sizes and strides in the order of `tables`.

    The REs have the shape [slots, cells, symbols, subcarriers].
    """
    _, cells, height, width = res
    _, _, antennas, users, layers, _, _ = inputs.h.shape
    err_users, err_layers = (0, 1) if inputs.err_var is None else inputs.err_var.shape[3:5]
    columns = users * layers
    err_columns = err_users * err_layers
    geometry = [math.prod(res), cells, height, width, antennas, columns, interferers, layers]
    geometry += [err_columns, err_layers, columns // max(err_columns, 1), bool(lists)]
    like_y = 0, 1, 3, 4, 2
    like_h = 0, 1, 5, 6, 2, 3, 4
    geometry += _strides(inputs.y, like_y)
    geometry += _strides(inputs.h, like_h)
    geometry += _strides(inputs.no, like_y)
    geometry += _strides(inputs.err_var, like_h)
    geometry += _strides(inputs.known, range(6))
    return tables.geometry((*geometry, *lists), inputs.y.device)


def _form(inputs: Inputs, geometry: Tensor, scratch: _Scratch, counts: Tensor) -> None:
    """Form the Gram systems."""
    y, h, no, err_var, known = inputs
    _, _, antennas, users, layers, _, _ = h.shape
    _launch(
        form,
        users * layers,
        len(scratch.rows),
        torch.view_as_real(y),
        torch.view_as_real(h),
        no,
        no if err_var is None else err_var,  # an absent tensor is not read
        no if known is None else known,
        geometry,
        tables.limits(antennas, no.dtype, no.device),
        scratch.gram,
        scratch.rows,
        counts,
        KNOWN=known is not None,
    )


def _numbers(plan: Plan, scratch: _Scratch) -> Tensor:
    rows = scratch.rows
    return tables.numbers(plan, rows.shape[-1], scratch.per_re.shape[-2], rows.dtype, rows.device)


def _solve(
    plan: Plan, schedule: Tensor, geometry: Tensor, scratch: _Scratch, pooled: bool
) -> list[_PoolFit]:
    """Solve, and again with each safer plan for the pools that contradict the last one."""
    pool_fits: list[_PoolFit] = []
    while not pool_fits or plan.tested:
        numbers = _numbers(plan, scratch)
        bolder = pool_fits[0] if pool_fits else None
        fixed = solving(plan, fused=True, again=bool(pool_fits))
        _launch_solve(scratch, geometry, schedule, numbers, bolder, **fixed)  # it reads no index
        if not (pooled and plan.tested):
            break
        pool_fits.append(_PoolFit(scratch.per_re.mean(1), numbers))
        plan = plan.safer()
    return pool_fits


def _finish(
    plan: Plan,
    demapping: Demapping | None,
    scratch: _Scratch,
    pool_fits: Sequence[_PoolFit],
    found: Detected,
    counts: Tensor,
) -> None:
    res, _, streams = scratch.rows.shape
    numbers = _numbers(plan, scratch)
    first = pool_fits[0] if pool_fits else _PoolFit(numbers, numbers)
    second = pool_fits[-1] if pool_fits else first
    _launch(
        finish,
        streams,
        res,
        scratch.rows,
        scratch.soft,
        scratch.per_re,
        *first,
        *second,
        found.llr if demapping else torch.view_as_real(found.x_hat),
        found.llr if demapping else found.no_eff,
        found.status,
        counts,
        res,
        streams,
        scratch.per_re.shape[-2],
        **finishing(plan, len(pool_fits), demapping),
    )


def fused(
    inputs: Inputs,
    schedule: Tensor,
    plan: Plan,
    demapping: Demapping | None,
    interferers: int,
    lists: Sequence[int],
    found: Detected,
    counts: Tensor,
) -> None:
    """Go from the inputs to `found`, in at most 7 launches and no host read.

    Args:
        lists: as in `tables`, for a grid. Its slots are also judged as wholes.
        found: its status is [slots, cells, symbols, subcarriers]. With `lists` the outputs have
            the streams before a slot's REs, and without them after.
        counts: zeros; see `tables`.
    """
    _, _, _, users, layers, _, _ = inputs.h.shape
    _, _, height, width = found.status.shape
    streams = users * layers - interferers
    res = found.status.numel()
    pool = height * width if lists else 1
    scratch = _Scratch(
        gram=inputs.no.new_empty((res, 2 * streams, streams)),
        rows=inputs.no.new_empty((res, tables.ROWS.value, streams)),
        soft=inputs.no.new_empty((res, tables.SOFT.value, streams)),
        per_re=inputs.no.new_empty((res // pool, pool, tables.PER_RE.value)),
    )
    geometry = _facts(inputs, found.status.shape, interferers, lists)
    _form(inputs, geometry, scratch, counts)
    pool_fits = _solve(plan, schedule, geometry, scratch, pooled=bool(lists))
    _finish(plan, demapping, scratch, pool_fits, found, counts)
