"""Runs the kernel for a batch of MIMO systems, whatever their strides."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...interfaces import Detected
from ...plan import Plan
from ...simd.arrays import Form, dense_steps, offsets_of, remembered
from ...simd.threads import Machine
from ...support.arrays import Array, empty
from .job import Offsets
from .launch import TABLE_BYTES, Batch, Launch


class _SystemForms(NamedTuple):
    """Holds all that a launch depends on."""

    y: Form
    h: Form
    no: Form
    known: Form | None
    batch: tuple[int, ...]
    itemsize: int
    interferers: int
    pool: int
    plan: Plan
    machine: Machine


def _prepare(order: _SystemForms) -> Launch:
    batch = order.batch
    rank = len(batch)
    antennas, columns = order.h.shape[-2:]
    h = order.h.steps(rank + 2)
    y = order.y.steps(rank + 1)
    no = order.no.steps(rank + 1)
    known = order.known.steps(rank + 2) if order.known else [0] * (rank + 2)
    status = dense_steps(batch)
    out = [step * (columns - order.interferers) for step in status]

    # Along some axes, the systems share their channel and their noise.
    repeated = [i for i in range(rank) if not (h[i] or no[i])]
    distinct = [i for i in range(rank) if i not in repeated]

    def table(steps: Sequence[int]) -> np.ndarray:
        channels, repeats = (
            offsets_of([np.arange(batch[i]) for i in axes], [steps[i] for i in axes])
            for axes in (distinct, repeated)
        )
        return channels[:, None] + repeats

    offsets = Offsets(
        h=table(h),
        y=table(y),
        no=table(no),
        err_var=table([0] * rank),
        known=table(known),
        status=table(status),
        no_eff=table(out),
        x_hat=2 * table(out),
    )
    return Launch(
        Batch(offsets, np.arange(columns) * h[-1], np.zeros(0), order.pool, order.itemsize),
        order.plan,
        order.machine,
        antennas=antennas,
        interferers=order.interferers,
        y_step=y[-1],
        h_step=h[-2],
        no_step=no[-1],
        known_plane=known[-2],
        known_step=known[-1],
        out_step=1,
        compare=bool(repeated),
    )


def solve_systems(
    plan: Plan,
    machine: Machine,
    schedule: Array,
    y: Array,
    h: Array,
    no: Array,
    known: Array | None = None,
    interferers: int = 0,
    pool: int = 0,
) -> tuple[Detected, bool]:
    """Return dense x_hat, no_eff [..., K] and status [...], and whether anything is amiss.

    Args:
        schedule: contiguous float64 [max_iter, 4].
        y, h, no, known: [..., M], [..., M, I + K], [..., M or 1] and [..., 3, I + K].
        pool: as in `Batch`.
    """
    batch = np.broadcast_shapes(y.shape[:-1], h.shape[:-2], no.shape[:-1])
    shape = (*batch, h.shape[-1] - interferers)
    found = Detected(empty(y, shape), empty(no, shape), status=empty(no, batch, "int32"))
    if not (count := math.prod(batch)):
        return found, False

    forms = Form.of(y), Form.of(h), Form.of(no), None if known is None else Form.of(known)
    order = _SystemForms(*forms, batch, no.itemsize, interferers, pool, plan, machine)
    launch = remembered(order, lambda: _prepare(order), count * TABLE_BYTES)
    report = launch(
        y=y,
        h=h,
        no=no,
        known=known,
        schedule=schedule,
        max_iter=len(schedule),
        x_hat=found.x_hat,
        no_eff=found.no_eff,
        status=found.status,
    )
    return found, bool(report)
