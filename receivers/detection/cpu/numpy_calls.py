"""The equalizer's kernel on NumPy arrays, which may be views of another framework's memory."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...host import host
from ...layout import Layout
from ...plan import Plan
from ...simd.arrays import Form, Machine
from . import demap, grids, systems
from .launch import Launch

Demapping = tuple[int, bool] | None  # bits per symbol and maxlog, if the kernel is to demap
_INPUTS = ("y", "h", "err_var", "no", "known")


def _run(
    launches: Sequence[Launch], schedule: np.ndarray, arrays: dict[str, np.ndarray], **fields: int
) -> None:
    table = np.ascontiguousarray(schedule, np.float64)
    fields |= {name: x.ctypes.data for name, x in (arrays | {"schedule": table}).items()}
    for launch in launches:
        launch(None, max_iter=len(table), **fields)


def solve_systems(
    plan: Plan, threads: int, schedule: np.ndarray, y: np.ndarray, h: np.ndarray, no: np.ndarray
) -> list[np.ndarray]:
    """x_hat, no_eff and the status words; see `systems.launches`."""
    forms = tuple(map(Form.of, (y, h, no)))
    batch = systems.batch_of(*forms)
    made = {
        name: np.empty((*batch, h.shape[-1]), x.dtype) for name, x in (("x_hat", y), ("no_eff", no))
    }
    made["status"] = np.empty(batch, np.int32)
    launches = systems.launches(forms, plan, Machine(no.itemsize, threads, 0))
    _run(launches, schedule, {"y": y, "h": h, "no": no, **made})
    return list(made.values())


def _outputs(
    layout: Layout, demapping: Demapping, y: np.ndarray, slots: int, make: Any
) -> dict[str, np.ndarray]:
    res, shape = grids.output_shapes(layout, slots)
    kinds = {"llr": y.real.dtype} if demapping else {"x_hat": y.dtype, "no_eff": y.real.dtype}
    each = demapping[0] if demapping else 1
    made = {name: make((*shape, each), dtype) for name, dtype in kinds.items()}
    return made | {"status": np.empty(res, np.int32)}


def _arranged(layout: Layout, made: dict[str, np.ndarray]) -> list[np.ndarray]:
    (*outputs, status), (*streams, symbols) = made.values(), layout.output_shape
    outputs = [x if layout.order is None else x[:, layout.order] for x in outputs]
    return [*(x.reshape(len(x), *streams, symbols * x.shape[-1]) for x in outputs), status]


def solve_grid(
    layout: Layout,
    plan: Plan,
    threads: int,
    demapping: Demapping,
    schedule: np.ndarray,
    *inputs: np.ndarray,
) -> list[np.ndarray]:
    """From y, h_hat, err_var, no and any `known` to x_hat and no_eff or LLRs, and the status.

    The outputs are in Sionna's shape. `known` is [batch or 1, num_rx, symbols, subcarriers, 3,
    columns].
    """
    forms, machine = tuple(map(Form.of, inputs)), Machine(inputs[3].itemsize, threads, 0)
    static = grids.looks_static(layout, forms[1], inputs[1].ctypes.data, machine.itemsize)
    launches = grids.launches(layout, forms, plan, machine, static)
    made = _outputs(layout, demapping, inputs[0], len(inputs[0]), np.empty)
    arrays = dict(zip(_INPUTS, inputs, strict=False)) | made
    _run(launches, schedule, arrays, **(demap.fields(*demapping) if demapping else {}))
    return _arranged(layout, made)


def _known(layout: Layout, moments: np.ndarray, pilots: Sequence[np.ndarray]) -> np.ndarray:
    """From the moments [3, slots, streams * data symbols] and any `known` of the pilots."""
    index = layout.data_index
    if layout.order is not None or layout.num_interferers:
        unit = np.zeros_like(moments[..., :1])
        unit[2] = 1
        moments = np.concatenate([moments, unit], -1).take(index.ravel(), -1)
    known = moments.reshape(*moments.shape[:2], *index.shape).transpose(1, 2, 4, 5, 0, 3)
    return np.where(pilots[0][..., 2:, :] == 0, pilots[0], known) if pilots else known


def solve_remaining(
    layout: Layout,
    plan: Plan,
    machine: Machine,
    demapping: Demapping,
    schedule: np.ndarray,
    remainder: Any,
    *pilots: np.ndarray,
) -> list[np.ndarray]:
    """x_hat and no_eff or LLRs for a `feedback.loop.Remainder`. It solves only the streams left."""
    inputs, slots, left, moments, reduced, origins = remainder
    inputs, known = list(map(host, inputs)), _known(layout, moments, pilots)
    made = _outputs(layout, demapping, inputs[0], len(slots), np.zeros)
    given = [x[:1] for x in (*inputs, known)]  # every slot has these forms
    # A prior makes each symbol's system its own, so the order of the work does not matter.
    launches = grids.launches(layout, tuple(map(Form.of, given)), plan, machine, False)
    table = np.ascontiguousarray(schedule, np.float64)
    fields = {"schedule": table.ctypes.data, "max_iter": len(table)}
    fields |= demap.fields(*demapping) if demapping else {}
    arrays = zip((*_INPUTS, *made), (*inputs, known, *made.values()), strict=True)
    starts = [(name, x.ctypes.data, x.strides[0] * (len(x) > 1)) for name, x in arrays]
    wanted = left[:, layout.columns[:, layout.num_interferers :]].tolist()
    for i, (slot, origin) in enumerate(zip(slots.tolist(), origins.tolist(), strict=True)):
        fields["restores"] = restores = reduced is not None and origin >= 0
        fields["reduced"] = reduced.ctypes.data if restores else 0
        fields["first_re"] = origin * len(layout.symbols) * layout.width
        for k, (name, address, step) in enumerate(starts):
            fields[name] = address + step * (slot if k < len(inputs) else i)
        for launch, streams in zip(launches, wanted[i], strict=True):
            if any(streams):
                launch(streams, **fields)
    return _arranged(layout, made)[:-1]
