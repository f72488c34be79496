"""The equalizer's kernel on NumPy arrays, which may be views of another framework's memory."""

from collections.abc import Sequence

import numpy as np

from ..layout import Layout
from ..plan import Plan
from . import demap, grids, systems
from .arrays import Form, Machine
from .launch import Launch


def _run(
    launches: Sequence[Launch], schedule: np.ndarray, arrays: dict[str, np.ndarray], **fields: int
) -> None:
    table = np.ascontiguousarray(schedule, np.float64)
    fields |= {name: x.ctypes.data for name, x in (arrays | {"schedule": table}).items()}
    for launch in launches:
        launch(max_iter=len(table), **fields)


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


def solve_grid(
    layout: Layout,
    plan: Plan,
    threads: int,
    demapping: tuple[int, bool] | None,
    schedule: np.ndarray,
    *inputs: np.ndarray,
) -> list[np.ndarray]:
    """From y, h_hat, err_var, no and any known symbols to x_hat and no_eff or LLRs, and status.

    The outputs are in Sionna's shape. `known` is [1, num_rx, symbols, subcarriers, 3, columns].
    """
    y, h, _, no, *known = inputs
    forms, each = tuple(map(Form.of, inputs[:4])), demapping[0] if demapping else 1
    static = grids.looks_static(layout, forms[1], h.ctypes.data, no.itemsize)
    launches = grids.launches(layout, forms, plan, Machine(no.itemsize, threads, 0), static)
    res, shape = grids.output_shapes(layout, len(y))
    kinds = {"llr": no.dtype} if demapping else {"x_hat": y.dtype, "no_eff": no.dtype}
    made = {name: np.empty((*shape, each), dtype) for name, dtype in kinds.items()}
    arrays = dict(zip(("y", "h", "err_var", "no"), inputs, strict=False))
    arrays["status"] = np.empty(res, np.int32)
    if known:
        arrays["known"] = np.ascontiguousarray(known[0].transpose(0, 1, 4, 5, 2, 3))
    _run(launches, schedule, arrays | made, **(demap.fields(*demapping) if demapping else {}))
    *streams, symbols = layout.output_shape
    outputs = (x if layout.order is None else x[:, layout.order] for x in made.values())
    return [*(x.reshape(len(y), *streams, symbols * each) for x in outputs), arrays["status"]]
