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
from ..cpu.workspace import OPERANDS, Job
from ..plan import Plan
from .inputs import resolved

Result = tuple[Tensor, Tensor, Tensor, int]  # x_hat, no_eff, status, the kernel's report

_KEPT_BYTES, _KEPT_SHAPES = 2**26, 64
_prepared: dict[Any, tuple[Any, int]] = {}


@cache
def team() -> Any:
    """Entry to Torch's own OpenMP threads, which would otherwise spin against ours."""
    try:
        start = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    start.argtypes = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    start.restype = None
    return start


def remembered(key: Any, prepare: Callable[[], Any], num_res: int) -> Any:
    if (found := _prepared.get(key)) is not None:
        return found[0]
    value, size = prepare(), num_res * OPERANDS * 8
    if size <= _KEPT_BYTES:
        kept = [entry[1] for entry in list(_prepared.values())]
        if len(kept) >= _KEPT_SHAPES or sum(kept) + size > _KEPT_BYTES:
            _prepared.clear()
        _prepared[key] = value, size
    return value


def steps_of(x: Tensor, rank: int, pad_right: bool = False) -> list[int]:
    """Strides in real numbers, 0 where x broadcasts."""
    unit, padding = 2 if x.is_complex() else 1, [0] * (rank - x.dim())
    steps = [
        0 if size == 1 else unit * step for size, step in zip(x.shape, x.stride(), strict=True)
    ]
    return steps + padding if pad_right else padding + steps


def offsets_of(indices: Sequence[np.ndarray], steps: Sequence[int]) -> np.ndarray:
    """Flat offsets of all combinations of the indices."""
    total = np.zeros(1, np.int64)
    for index, step in zip(indices, steps, strict=True):
        total = (total[:, None] + index * step).ravel()
    return total


def dense_steps(shape: Sequence[int]) -> list[int]:
    return [math.prod(shape[i + 1 :]) for i in range(len(shape))]


def _prepare_flat(
    y: Tensor,
    h: Tensor,
    no: Tensor,
    known: Tensor | None,
    batch: Sequence[int],
    plan: Plan,
    **sizes: int,
) -> Launch:
    rank, (antennas, columns) = len(batch), h.shape[-2:]
    hs, ys, ns = steps_of(h, rank + 2), steps_of(y, rank + 1), steps_of(no, rank + 1)
    ks = [0] * (rank + 2) if known is None else steps_of(known, rank + 2)
    status = dense_steps(batch)
    out = [step * (columns - sizes["interferers"]) for step in status]
    repeated = [i for i in range(rank) if not (hs[i] or ns[i])]
    distinct = [i for i in range(rank) if i not in repeated]

    def table(steps: Sequence[int]) -> np.ndarray:
        first, second = (
            offsets_of([np.arange(batch[i]) for i in axes], [steps[i] for i in axes])
            for axes in (distinct, repeated)
        )
        return first[:, None] + second

    return Launch(
        no.element_size(),
        [table(s) for s in (hs, ys, ns, [0] * rank, ks, status, out, [2 * step for step in out])],
        np.arange(columns) * hs[-1],
        np.zeros(0),
        plan,
        torch.get_num_threads(),
        team(),
        antennas=antennas,
        y_step=ys[-1],
        h_step=hs[-2],
        no_step=ns[-1],
        known_plane=ks[-2],
        known_step=ks[-1],
        out_step=1,
        **sizes,
    )


def new_job(launch: Launch, schedule: Tensor, *tensors: Tensor) -> Job:
    """A job for y, h, no and the status words, which lacks its other outputs."""
    job = launch.new_job()
    job.y, job.h, job.no, job.status = map(Tensor.data_ptr, tensors)
    job.schedule, job.max_iter = schedule.data_ptr(), schedule.shape[0]
    return job


def solve(
    y: Tensor,
    h: Tensor,
    no: Tensor,
    schedule: Tensor,
    plan: Plan,
    interferers: int = 0,
    known: Tensor | None = None,
    pool: int = 0,
) -> Result:
    """Solve y [..., M], h [..., M, I + K] and no [..., M or 1]; `schedule` is float64.

    `known` is as for `tensor.frontend.gram_system`, and `pool` as for `Launch`.
    """
    y, h, no = resolved(y), resolved(h), resolved(no)
    batch = np.broadcast_shapes(y.shape[:-1], h.shape[:-2], no.shape[:-1])
    x_hat = y.new_empty((*batch, h.shape[-1] - interferers))
    no_eff, status = no.new_empty(x_hat.shape), no.new_empty(batch, dtype=torch.int32)
    if not status.numel():
        return x_hat, no_eff, status, 0
    form = (y.shape, y.stride(), h.shape, h.stride(), no.shape, no.stride(), y.dtype)
    launch = remembered(
        (
            form,
            known is None or (known.shape, known.stride()),
            plan,
            interferers,
            pool,
            torch.get_num_threads(),
        ),
        lambda: _prepare_flat(y, h, no, known, batch, plan, interferers=interferers, pool=pool),
        status.numel(),
    )
    job = new_job(launch, schedule, y, h, no, status)
    job.x_hat, job.no_eff = x_hat.data_ptr(), no_eff.data_ptr()
    job.known = 0 if known is None else known.data_ptr()
    return x_hat, no_eff, status, launch(job)
