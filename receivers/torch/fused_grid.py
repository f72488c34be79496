"""Runs the CPU kernel on the tensors of a resource grid, with no copy of any."""

import ctypes
import math
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..cpu.demap import levels
from ..cpu.launch import Launch
from ..layout import Layout
from ..plan import Plan
from .fused import dense_steps, new_job, offsets_of, remembered, steps_of, team


def _prepare_grid(
    layout: Layout, y: Tensor, h: Tensor, err_var: Tensor, no: Tensor, plan: Plan, static: bool
) -> list[Launch]:
    """One launch per receiver. If `static`, a tile follows its subcarriers through the symbols."""
    rows, width = len(layout.symbols), layout.width
    hs, ys, es, ns = steps_of(h, 7), steps_of(y, 5), steps_of(err_var, 7), steps_of(no, 5, True)
    status = dense_steps((len(y), layout.num_rx, 1, rows, width))
    out = dense_steps((len(y), layout.num_rx, layout.num_own, rows, width))
    known = 0, *dense_steps((layout.num_rx, 3, layout.columns.shape[1], rows, width))
    batch, packed, carriers = np.arange(len(y)), np.arange(rows), np.arange(width)

    def table(rx: int, steps: Sequence[int], times: np.ndarray, bins: np.ndarray) -> np.ndarray:
        if static:
            first = offsets_of([batch, bins], [steps[0], steps[-1]])
            return rx * steps[1] + first[:, None] + times * steps[-2]
        return rx * steps[1] + offsets_of([batch, times, bins], [steps[0], *steps[-2:]])[:, None]

    users, layers = np.arange(layout.num_tx), np.arange(layout.num_streams_per_tx)
    err_columns = offsets_of(
        [users[: None if es[3] else 1], layers[: None if es[4] else 1]], es[3:5]
    )
    return [
        Launch(
            no.element_size(),
            [
                table(rx, hs, layout.symbols, carriers),
                table(rx, ys, layout.symbols, layout.subcarriers),
                table(rx, ns, packed, carriers),
                table(rx, es, layout.symbols, carriers),
                *(
                    table(rx, s, packed, carriers)
                    for s in (known, status, out, [2 * o for o in out])
                ),
            ],
            offsets_of([users, layers], hs[3:5])[columns],
            err_columns,
            own_plan,
            torch.get_num_threads(),
            team(),
            rows * width,
            antennas=y.shape[2],
            interferers=layout.num_interferers,
            y_step=ys[2],
            h_step=hs[2],
            no_step=ns[2],
            err_step=es[2],
            known_plane=known[2],
            known_step=known[3],
            out_step=out[2],
            err_times=len(columns) / len(err_columns),
            compare=static,
        )
        for rx, (columns, own_plan) in enumerate(zip(layout.columns, cycle(layout.plans(plan))))
    ]


def _looks_static(h: Tensor, symbols: np.ndarray) -> bool:
    """Guess from one entry whether symbols share a channel. It only orders the work."""
    if len(symbols) < 2 or not h.numel():
        return False
    size = h.element_size()
    step = h.stride(5) * size if h.shape[5] > 1 else 0
    first, second = (h.data_ptr() + int(t) * step for t in symbols[:2])
    return ctypes.string_at(first, size) == ctypes.string_at(second, size)


class GridCall:
    """A prepared call for y, h_hat, err_var and no of one form, none lazily conjugated or negated.

    x_hat and no_eff come in Sionna's shape if the layout needs no reordering, else as
    [batch, num_rx * K * symbols * subcarriers]. With `demapping`, which is the bits per symbol and
    whether to use maxlog, the one output is the LLRs, whose last dimension is that much longer.
    """

    def __init__(
        self, layout: Layout, plan: Plan, *inputs: Tensor, demapping: tuple[int, bool] | None = None
    ) -> None:
        y, h, err_var, no = inputs
        self._symbols = layout.symbols
        self._static = _looks_static(h, layout.symbols)
        self.form = form(*inputs)
        res = len(y), layout.num_rx, len(layout.symbols), layout.width
        each = (
            layout.output_shape if layout.order is None else (layout.num_own * math.prod(res[1:]),)
        )
        self.num_res = math.prod(res)
        shape, self._demapping = (len(y), *each), demapping
        outputs = [(y.dtype, shape), (no.dtype, shape)]
        if demapping:
            outputs = [(no.dtype, (*shape[:-1], shape[-1] * demapping[0]))]
        # Expanded scalars: `empty_like` is the quickest way to a new tensor.
        self._outputs = [
            torch.empty((), dtype=dtype, device="cpu").expand(size)
            for dtype, size in ((torch.int32, res), *outputs)
        ]
        self._launches = remembered(
            (layout, plan, self._static, self.form),
            lambda: _prepare_grid(layout, y, h, err_var, no, plan, self._static) if len(y) else [],
            self.num_res,
        )

    def fits(self, y: Tensor, h: Tensor, err_var: Tensor, no: Tensor) -> bool:
        return (
            form(y, h, err_var, no) == self.form and _looks_static(h, self._symbols) == self._static
        )

    def __call__(
        self,
        y: Tensor,
        h: Tensor,
        err_var: Tensor,
        no: Tensor,
        schedule: Tensor,
        stages: int = 0,
        known: Tensor | None = None,
    ) -> tuple[list[Tensor], Tensor, int]:
        """The outputs, the status words and the kernel's report.

        `known` is [1, num_rx, symbols, subcarriers, 3, columns].
        """
        known = None if known is None else known.permute(0, 1, 4, 5, 2, 3).contiguous()
        status, *outputs = map(torch.empty_like, self._outputs)
        report = 0
        for launch in self._launches:
            job = new_job(launch, schedule, y, h, no, status)
            job.err_var, job.stages = err_var.data_ptr(), stages
            job.known = 0 if known is None else known.data_ptr()
            if self._demapping:
                job.llr, (job.bits, job.maxlog) = outputs[0].data_ptr(), self._demapping
                job.levels = levels(job.bits).address
            else:
                job.x_hat, job.no_eff = map(Tensor.data_ptr, outputs)
            report |= launch(job)
        return outputs, status, report


def form(*tensors: Any) -> tuple[Any, ...]:
    """All that decides how a call is checked and run."""
    facts = [
        (type(x), x.shape, x.stride(), x.dtype, x.is_cpu, x.requires_grad, x.is_conj(), x.is_neg())
        if isinstance(x, Tensor)
        else None
        for x in tensors
    ]
    return *facts, torch.get_num_threads(), torch.is_grad_enabled()
