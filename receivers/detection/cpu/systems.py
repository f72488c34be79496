"""The kernel for a batch of MIMO systems, whatever their strides."""

import math
from collections.abc import Sequence

import numpy as np

from ...plan import Plan
from ...simd.arrays import Form, Machine, dense_steps, offsets_of, remembered
from .launch import TABLE_BYTES, Launch


def batch_of(y: Form, h: Form, no: Form) -> tuple[int, ...]:
    return np.broadcast_shapes(y.shape[:-1], h.shape[:-2], no.shape[:-1])


def _prepare(
    forms: tuple[Form, ...], plan: Plan, machine: Machine, interferers: int, pool: int
) -> Launch:
    y, h, no, *known = forms
    batch, (antennas, columns) = batch_of(y, h, no), h.shape[-2:]
    rank = len(batch)
    hs, ys, ns = h.steps(rank + 2), y.steps(rank + 1), no.steps(rank + 1)
    ks = known[0].steps(rank + 2) if known else [0] * (rank + 2)
    status = dense_steps(batch)
    out = [step * (columns - interferers) for step in status]
    repeated = [i for i in range(rank) if not (hs[i] or ns[i])]
    distinct = [i for i in range(rank) if i not in repeated]

    def table(steps: Sequence[int]) -> np.ndarray:
        first, second = (
            offsets_of([np.arange(batch[i]) for i in axes], [steps[i] for i in axes])
            for axes in (distinct, repeated)
        )
        return first[:, None] + second

    return Launch(
        [table(s) for s in (hs, ys, ns, [0] * rank, ks, status, out, [2 * step for step in out])],
        np.arange(columns) * hs[-1],
        np.zeros(0),
        plan,
        machine,
        pool,
        antennas=antennas,
        interferers=interferers,
        y_step=ys[-1],
        h_step=hs[-2],
        no_step=ns[-1],
        known_plane=ks[-2],
        known_step=ks[-1],
        out_step=1,
    )


def launches(
    forms: tuple[Form, ...], plan: Plan, machine: Machine, interferers: int = 0, pool: int = 0
) -> list[Launch]:
    """For y [..., M], h [..., M, I + K], no [..., M or 1] and, if given, `known` [..., 3, I + K].

    They write dense x_hat and no_eff [..., K], and status words [...].
    """
    if not (count := math.prod(batch_of(*forms[:3]))):
        return []
    key = forms, plan, machine, interferers, pool
    return [remembered(key, lambda: _prepare(*key), count * TABLE_BYTES)]
