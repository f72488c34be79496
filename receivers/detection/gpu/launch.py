"""Launches the Triton kernels."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
import triton
from torch import Tensor

from ...alphabet import parts
from ...plan import Plan
from . import tables
from .finish import finish
from .frontend import form
from .solver import solve

INTERPRETED = not isinstance(solve, triton.JITFunction)
# Triton 3.5 cannot compile `solve` for several REs.
_OLD = tuple(map(int, triton.__version__.split(".")[:2])) < (3, 7)
# By the padded number of streams: the REs and the warps of a program
_SHAPES = {
    form: {2: (16, 4), 4: (16, 4), 8: (8, 4), 16: (4, 4), 32: (4, 8), 64: (1, 8)},
    solve: {2: (16, 1), 4: (8, 1), 8: (2, 1), 16: (1, 1), 32: (1, 4), 64: (1, 8)},
    finish: {size: (max(256 // size, 8), 4) for size in (2, 4, 8, 16, 32, 64)},
}
_SOFT, _NEWS, _ROWS = (int(x.value) for x in (tables.SOFT, tables.NEWS, tables.ROWS))


def settings(kernel: Any, size: int, itemsize: int) -> dict[str, Any]:
    """R, K and the compiler's options, for so many streams or columns."""
    padded = max(triton.next_power_of_2(size), 2)
    res, warps = _SHAPES[kernel][padded]
    res = 1 if kernel is solve and _OLD else res
    warps = min(warps * itemsize // 4, 8)
    # Left to itself, the compiler spills to raise the number of programs that run at once.
    return {"R": res, "K": padded, "num_warps": warps, "maxnreg": 255, "enable_fp_fusion": True}


def solving(plan: Plan, fused: bool, again: bool = False) -> dict[str, Any]:
    """The other compile-time arguments of `solve`."""
    side = int(max((parts(code)[0].side for code in plan.codes), default=0))
    switches = {
        name.upper(): getattr(plan, name)
        for name in ("boxed", "discrete", "series", "linear", "informed")
    }
    return {"SIDE": side, **switches, "FUSED": fused, "AGAIN": again}


def finishing(plan: Plan, plans: int, bits: int, maxlog: bool) -> dict[str, Any]:
    """Likewise for `finish`."""
    switches = {
        name.upper(): getattr(plan, name) for name in ("tested", "linear", "raw", "informed")
    }
    return {"PLANS": plans, **switches, "BITS": bits, "MAXLOG": maxlog}


def _launch(kernel: Any, size: int, res: int, *operands: Any, **fixed: Any) -> None:
    chosen, device = settings(kernel, size, operands[0].element_size()), operands[0].device
    if INTERPRETED:  # its cost is per program
        chosen["R"] = min(triton.next_power_of_2(res), 2**18 // max(chosen["K"], 16) ** 2)
    with (
        torch.cuda.device(device) if device.type == "cuda" else nullcontext(),
        np.errstate(all="ignore"),
    ):
        kernel[(triton.cdiv(res, chosen["R"]),)](*operands, **chosen, **fixed)


def run(gram: Tensor, rows: Tensor, schedule: Tensor, plan: Plan) -> tuple[Tensor, Tensor]:
    """The iteration alone, from gram [..., 2 K, K] and rows [..., 2 or 5, K] to soft and news."""
    batch, (pitch, streams) = rows.shape[:-2], rows.shape[-2:]
    soft, news = rows.new_empty((*batch, _SOFT, streams)), rows.new_empty((*batch, _NEWS, 1))
    if res := batch.numel():
        channels = gram.shape[:-2]
        index = torch.arange(channels.numel(), device=rows.device).reshape(channels).expand(batch)
        numbers = tables.numbers(plan, streams, 1, rows.dtype, rows.device)
        inputs = (x.contiguous() for x in (gram, index, rows, schedule))
        sizes = res, streams, pitch, len(schedule), 1
        _launch(
            solve,
            streams,
            res,
            *inputs,
            numbers,
            numbers,
            numbers,
            soft,
            news,
            *sizes,
            **solving(plan, False),
        )
    return soft, news


def _strides(x: Tensor | None, axes: Sequence[int]) -> list[int]:
    """Seven, in real numbers; 0 where it broadcasts."""
    found = [] if x is None else [x.stride(i) * (x.shape[i] > 1) << x.is_complex() for i in axes]
    return found + [0] * (7 - len(found))


def _facts(
    inputs: Sequence[Any], shape: Sequence[int], interferers: int, lists: Sequence[int]
) -> Tensor:
    y, h, no, err_var, known = inputs
    columns, err = h.shape[3] * h.shape[4], (0, 1) if err_var is None else err_var.shape[3:5]
    sizes = [math.prod(shape), *shape[1:], y.shape[2], columns, interferers, h.shape[4]]
    sizes += [err[0] * err[1], err[1], columns // max(err[0] * err[1], 1), bool(lists)]
    for x in (y, h, no, err_var):
        sizes += _strides(x, (0, 1, -2, -1, *range(2, 5 if x is None else x.dim() - 2)))
    return tables.facts((*sizes, *_strides(known, range(6)), *lists), y.device)


def fused(
    inputs: Sequence[Any],
    schedule: Tensor,
    plan: Plan,
    outputs: Sequence[Tensor],
    interferers: int,
    lists: Sequence[int],
    bits: int,
    maxlog: bool,
) -> None:
    """From y, h, no, err_var and `known` to `outputs`, in at most 7 launches and no host read.

    Args:
        inputs: with the axes of a grid's; `no` has five. The last two may be None.
        outputs: zeroed `counts`, the status [slots, cells, symbols, carriers], and x_hat and no_eff
            or LLRs. With `lists` the streams come before a slot's REs, and without them after.
        lists: as in `tables`; a slot of a grid is also judged as a whole.
    """
    (y, h, no, err_var, known), (counts, status, *found) = inputs, outputs
    columns, res, place = h.shape[3] * h.shape[4], status.numel(), (no.dtype, no.device)
    streams, pool = columns - interferers, math.prod(status.shape[2:]) if lists else 1
    gram, rows, soft = (
        no.new_empty((res, count, streams)) for count in (2 * streams, _ROWS, _SOFT)
    )
    news = no.new_empty((res // pool, pool, _NEWS))
    facts = _facts(inputs, status.shape, interferers, lists)
    operands = (
        *map(torch.view_as_real, (y, h)),
        no,
        *(no if x is None else x for x in (err_var, known)),
    )
    limits = tables.limits(y.shape[2], *place)
    _launch(
        form, columns, res, *operands, facts, limits, gram, rows, counts, KNOWN=known is not None
    )

    judged, own = list[Tensor](), plan  # each plan's means and numbers
    while not judged or own.tested:
        numbers = tables.numbers(own, streams, pool, *place)
        sizes = (res, streams, _ROWS, len(schedule), pool)
        operands = gram, facts, rows, schedule, numbers, *(judged or (numbers, numbers)), soft, news
        _launch(solve, streams, res, *operands, *sizes, **solving(own, True, bool(judged)))
        if not (lists and own.tested):
            break
        judged, own = [*judged, news.mean(1), numbers], own.safer()
    x_hat = torch.view_as_real(found[0]) if len(found) == 2 else found[0]
    operands = (
        rows,
        soft,
        news,
        *((judged or [numbers] * 2) * 2)[:4],
        x_hat,
        found[-1],
        status,
        counts,
    )
    _launch(
        finish,
        streams,
        res,
        *operands,
        res,
        streams,
        pool,
        **finishing(plan, len(judged) // 2, bits, maxlog),
    )
