"""The kernel for the tensors of a resource grid, with no copy of any."""

import ctypes
import math
from collections.abc import Sequence
from itertools import cycle

import numpy as np

from ...layout import Layout
from ...plan import Plan
from ...simd.arrays import Form, Machine, dense_steps, offsets_of, remembered
from .launch import TABLE_BYTES, Launch


def _prepare(
    layout: Layout, forms: tuple[Form, ...], plan: Plan, machine: Machine, static: bool
) -> list[Launch]:
    y, h, err_var, no, *priors = forms
    slots, rows, width = y.shape[0], len(layout.symbols), layout.width
    hs, ys, es, ns = h.steps(7), y.steps(5), err_var.steps(7), no.steps(5, True)
    status = dense_steps((slots, layout.num_rx, 1, rows, width))
    out = dense_steps((slots, layout.num_rx, layout.num_own, rows, width))
    known = [priors[0].steps(6)[i] for i in (0, 1, 4, 5, 2, 3)] if priors else [0] * 6
    batch, packed, carriers = np.arange(slots), np.arange(rows), np.arange(width)

    def table(rx: int, steps: Sequence[int], times: np.ndarray, bins: np.ndarray) -> np.ndarray:
        if static:
            first = offsets_of([batch, bins], [steps[0], steps[-1]])
            return rx * steps[1] + first[:, None] + times * steps[-2]
        return rx * steps[1] + offsets_of([batch, times, bins], [steps[0], *steps[-2:]])[:, None]

    users, layers = np.arange(layout.num_tx), np.arange(layout.num_streams_per_tx)
    err_columns = offsets_of(
        [users[: None if es[3] else 1], layers[: None if es[4] else 1]], es[3:5]
    )
    dense = known, status, out, [2 * step for step in out]
    return [
        Launch(
            [
                table(rx, hs, layout.symbols, carriers),
                table(rx, ys, layout.symbols, layout.subcarriers),
                table(rx, ns, packed, carriers),
                table(rx, es, layout.symbols, carriers),
                *(table(rx, steps, packed, carriers) for steps in dense),
            ],
            offsets_of([users, layers], hs[3:5])[columns],
            err_columns,
            own_plan,
            machine,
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


def looks_static(layout: Layout, h: Form, address: int, itemsize: int) -> bool:
    """Guess from one entry of h whether symbols share a channel. It only orders the work."""
    if len(layout.symbols) < 2 or not h.shape[0]:
        return False
    step = h.strides[5] * itemsize if h.shape[5] > 1 else 0
    first, second = (address + t * step for t in layout.symbols[:2].tolist())
    return ctypes.string_at(first, 2 * itemsize) == ctypes.string_at(second, 2 * itemsize)


def output_shapes(layout: Layout, slots: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Of the status words, and of x_hat and no_eff.

    Those are in Sionna's shape if `layout.order` is None, and else in the shape that it indexes.
    """
    res = layout.num_rx, len(layout.symbols), layout.width
    each = layout.output_shape if layout.order is None else (layout.num_own * math.prod(res),)
    return (slots, *res), (slots, *each)


def launches(
    layout: Layout, forms: tuple[Form, ...], plan: Plan, machine: Machine, static: bool
) -> list[Launch]:
    """One for each receiver, given the forms of y, h_hat, err_var, no and any `known`.

    If `static`, a tile follows its subcarriers through the symbols.
    """
    if not (count := math.prod(output_shapes(layout, forms[0].shape[0])[0])):
        return []
    key = layout, forms, plan, machine, static
    return list(remembered(key, lambda: _prepare(*key), count * TABLE_BYTES))
