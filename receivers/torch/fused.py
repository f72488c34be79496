"""Runs the CPU kernel on Torch tensors where they lie, whatever their strides."""

import ctypes
import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..cpu.launch import Launch
from ..cpu.workspace import OPERANDS
from ..layout import Layout
from ..options import Plan

Result = tuple[Tensor, Tensor, Tensor, int]  # x_hat, no_eff, status, the kernel's report

_KEPT_BYTES, _KEPT_SHAPES = 2**26, 64
_prepared: dict[Any, tuple[Any, int]] = {}


@cache
def _team() -> Any:
    """Entry to Torch's own OpenMP threads, which would otherwise spin against ours."""
    try:
        start = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    start.argtypes = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    start.restype = None
    return start


def _remembered(key: Any, prepare: Callable[[], Any], num_res: int) -> Any:
    if (found := _prepared.get(key)) is not None:
        return found[0]
    value, size = prepare(), num_res * OPERANDS * 8
    if size <= _KEPT_BYTES:
        kept = [entry[1] for entry in list(_prepared.values())]
        if len(kept) >= _KEPT_SHAPES or sum(kept) + size > _KEPT_BYTES:
            _prepared.clear()
        _prepared[key] = value, size
    return value


def _plain(x: Tensor) -> Tensor:
    return x.resolve_conj().resolve_neg() if x.is_conj() or x.is_neg() else x


def _steps(x: Tensor, rank: int, pad_right: bool = False) -> list[int]:
    """Strides in real numbers, 0 where x broadcasts."""
    unit, padding = 2 if x.is_complex() else 1, [0] * (rank - x.dim())
    steps = [
        0 if size == 1 else unit * step for size, step in zip(x.shape, x.stride(), strict=True)
    ]
    return steps + padding if pad_right else padding + steps


def _offsets(indices: Sequence[np.ndarray], steps: Sequence[int]) -> np.ndarray:
    """Flat offsets of all combinations of the indices."""
    total = np.zeros(1, np.int64)
    for index, step in zip(indices, steps, strict=True):
        total = (total[:, None] + index * step).ravel()
    return total


def _contiguous(shape: Sequence[int]) -> list[int]:
    return [math.prod(shape[i + 1 :]) for i in range(len(shape))]


def _prepare_flat(
    y: Tensor, h: Tensor, no: Tensor, batch: Sequence[int], plan: Plan, **sizes: int
) -> Launch:
    rank, (antennas, columns) = len(batch), h.shape[-2:]
    hs, ys, ns = _steps(h, rank + 2), _steps(y, rank + 1), _steps(no, rank + 1)
    status = _contiguous(batch)
    out = [step * (columns - sizes["interferers"]) for step in status]
    repeated = [i for i in range(rank) if not (hs[i] or ns[i])]
    distinct = [i for i in range(rank) if i not in repeated]

    def table(steps: Sequence[int]) -> np.ndarray:
        first, second = (
            _offsets([np.arange(batch[i]) for i in axes], [steps[i] for i in axes])
            for axes in (distinct, repeated)
        )
        return first[:, None] + second

    return Launch(
        no.element_size(),
        [table(s) for s in (hs, ys, ns, [0] * rank, status, out, [2 * step for step in out])],
        np.arange(columns) * hs[-1],
        np.zeros(0),
        plan,
        torch.get_num_threads(),
        _team(),
        antennas=antennas,
        y_step=ys[-1],
        h_step=hs[-2],
        no_step=ns[-1],
        out_step=1,
        **sizes,
    )


def _execute(launch: Launch, schedule: Tensor, stages: int, *tensors: Tensor) -> int:
    job = launch.new_job()
    job.y, job.h, job.no, job.x_hat, job.no_eff, job.status, *rest = map(Tensor.data_ptr, tensors)
    job.err_var = rest[0] if rest else 0
    job.schedule, job.max_iter, job.stages = schedule.data_ptr(), schedule.shape[0], stages
    return launch(job)


def solve(
    y: Tensor, h: Tensor, no: Tensor, schedule: Tensor, plan: Plan, interferers: int
) -> Result:
    """Solve y [..., M], h [..., M, I + K] and no [..., M or 1]; `schedule` is float64."""
    y, h, no = _plain(y), _plain(h), _plain(no)
    batch = np.broadcast_shapes(y.shape[:-1], h.shape[:-2], no.shape[:-1])
    x_hat = y.new_empty((*batch, h.shape[-1] - interferers))
    no_eff, status = no.new_empty(x_hat.shape), no.new_empty(batch, dtype=torch.int32)
    if not status.numel():
        return x_hat, no_eff, status, 0
    form = (y.shape, y.stride(), h.shape, h.stride(), no.shape, no.stride(), y.dtype)
    launch = _remembered(
        (form, plan, interferers, torch.get_num_threads()),
        lambda: _prepare_flat(y, h, no, batch, plan, interferers=interferers),
        status.numel(),
    )
    return x_hat, no_eff, status, _execute(launch, schedule, 0, y, h, no, x_hat, no_eff, status)


def _prepare_grid(
    layout: Layout, y: Tensor, h: Tensor, err_var: Tensor, no: Tensor, plan: Plan, static: bool
) -> list[Launch]:
    """One launch per receiver. If `static`, a tile follows its subcarriers through the symbols."""
    streams = layout.columns.shape[1] - layout.num_interferers
    rows, width = len(layout.symbols), layout.width
    hs, ys, es, ns = _steps(h, 7), _steps(y, 5), _steps(err_var, 7), _steps(no, 5, True)
    status = _contiguous((len(y), layout.num_rx, 1, rows, width))
    out = _contiguous((len(y), layout.num_rx, streams, rows, width))
    batch, packed, carriers = np.arange(len(y)), np.arange(rows), np.arange(width)

    def table(rx: int, steps: Sequence[int], times: np.ndarray, bins: np.ndarray) -> np.ndarray:
        if static:
            first = _offsets([batch, bins], [steps[0], steps[-1]])
            return rx * steps[1] + first[:, None] + times * steps[-2]
        return rx * steps[1] + _offsets([batch, times, bins], [steps[0], *steps[-2:]])[:, None]

    users, layers = np.arange(layout.num_tx), np.arange(layout.num_streams_per_tx)
    err_columns = _offsets([users[: None if es[3] else 1], layers[: None if es[4] else 1]], es[3:5])
    return [
        Launch(
            no.element_size(),
            [
                table(rx, hs, layout.symbols, carriers),
                table(rx, ys, layout.symbols, layout.subcarriers),
                table(rx, ns, packed, carriers),
                table(rx, es, layout.symbols, carriers),
                *(table(rx, s, packed, carriers) for s in (status, out, [2 * o for o in out])),
            ],
            _offsets([users, layers], hs[3:5])[columns],
            err_columns,
            plan,
            torch.get_num_threads(),
            _team(),
            antennas=y.shape[2],
            interferers=layout.num_interferers,
            y_step=ys[2],
            h_step=hs[2],
            no_step=ns[2],
            err_step=es[2],
            out_step=out[2],
            err_times=len(columns) / len(err_columns),
            compare=static,
        )
        for rx, columns in enumerate(layout.columns)
    ]


def _looks_static(h: Tensor, symbols: np.ndarray) -> bool:
    """Guess from one entry whether symbols share a channel. It only orders the work."""
    if len(symbols) < 2:
        return False
    size = h.element_size()
    step = h.stride(5) * size if h.shape[5] > 1 else 0
    first, second = (h.data_ptr() + int(t) * step for t in symbols[:2])
    return ctypes.string_at(first, size) == ctypes.string_at(second, size)


def solve_grid(
    layout: Layout,
    y: Tensor,
    h: Tensor,
    err_var: Tensor,
    no: Tensor,
    schedule: Tensor,
    plan: Plan,
    stages: int = 0,
) -> Result:
    """Solve an equalizer's inputs. Results are [batch, num_rx, (K,) symbols, subcarriers]."""
    y, h, err_var, no = _plain(y), _plain(h), _plain(err_var), _plain(no)
    size, streams = y.shape[0], layout.columns.shape[1] - layout.num_interferers
    shape = size, layout.num_rx, streams, len(layout.symbols), layout.width
    x_hat, no_eff = y.new_empty(shape), no.new_empty(shape)
    status = no.new_empty(shape[:2] + shape[3:], dtype=torch.int32)
    report = 0
    if num_res := status.numel():
        static = _looks_static(h, layout.symbols)
        form = y.shape, y.stride(), h.shape, h.stride(), err_var.shape, err_var.stride()
        for launch in _remembered(
            (layout, form, no.shape, no.stride(), y.dtype, plan, static, torch.get_num_threads()),
            lambda: _prepare_grid(layout, y, h, err_var, no, plan, static),
            num_res,
        ):
            report |= _execute(launch, schedule, stages, y, h, no, x_hat, no_eff, status, err_var)
    return x_hat, no_eff, status, report
