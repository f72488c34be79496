"""Wraps the Triton kernels as Torch operators, which take only tensors, numbers and lists.

Triton is imported by their first call.
"""

import torch
from torch import Tensor

from ...detection.tensor.frontend import System
from ...detection.tensor.solver import Iterated
from ...interfaces import Detected
from ...plan import Demapping, Plan
from ..dispatch import NOT_IN_CUDA_GRAPHS
from ..inputs import resolved

# The sizes of `gpu.tables`
_SOFT = 9
_PER_RE = 5
_COUNTS = 4


def _new_iterated(
    gram: Tensor, rows: Tensor, schedule: Tensor, plan: list[float]
) -> tuple[Tensor, Tensor]:
    *batch, _, streams = rows.shape
    return rows.new_empty((*batch, _SOFT, streams)), rows.new_empty((*batch, 1, _PER_RE))


@torch.library.custom_op("pjadmm::iterate", mutates_args=(), tags=NOT_IN_CUDA_GRAPHS)
def iterate(
    gram: Tensor, rows: Tensor, schedule: Tensor, plan: list[float]
) -> tuple[Tensor, Tensor]:
    """Return `soft` and `per_re`; see `gpu.launch.iterate`."""
    from ...detection.gpu import launch

    soft, per_re = _new_iterated(gram, rows, schedule, plan)
    launch.iterate(gram, rows, schedule, Plan.from_floats(plan), soft, per_re)
    return soft, per_re


iterate.register_fake(_new_iterated)


def run_iteration(plan: Plan, schedule: Tensor, system: System) -> Iterated:
    """Do what `tensor.solver.run_iteration` does."""
    rows = system.z
    if plan.informed:
        zero = torch.zeros_like(rows)
        rows = torch.cat(
            [rows, zero + system.prior_mean, zero[..., :1, :] + system.prior_precision], -2
        )
    soft, per_re = iterate(system.gram, rows, schedule, plan.to_floats())
    x, estimate, variance, start, precision = soft.split(2, -2)
    iterations, converged, excess, _, _ = per_re.split(1, -1)
    return Iterated(x, estimate, variance, start, precision, iterations, converged > 0, excess)


def _new_outputs(
    y: Tensor,
    h: Tensor,
    no: Tensor,
    err_var: Tensor | None,
    known: Tensor | None,
    schedule: Tensor,
    plan: list[float],
    res: list[int],
    interferers: int,
    lists: list[int],
    bits: int,
    maxlog: bool,
) -> list[Tensor]:
    _, _, _, users, layers, _, _ = h.shape
    slots, cells, symbols, subcarriers = res
    streams = users * layers - interferers
    shape = (slots, cells, streams, symbols, subcarriers) if lists else (*res, streams)
    outputs = [no.new_empty((*shape, bits))] if bits else [y.new_empty(shape), no.new_empty(shape)]
    return [
        no.new_zeros(_COUNTS, dtype=torch.int32),
        no.new_empty(res, dtype=torch.int32),
        *outputs,
    ]


def equalize(
    y: Tensor,
    h: Tensor,
    no: Tensor,
    err_var: Tensor | None,
    known: Tensor | None,
    schedule: Tensor,
    plan: list[float],
    res: list[int],
    interferers: int,
    lists: list[int],
    bits: int,
    maxlog: bool,
) -> list[Tensor]:
    """Return the counts, the status [*res] and the outputs; see `gpu.launch.fused`."""
    from ...detection.gpu import launch

    counts, status, *outputs = _new_outputs(
        y, h, no, err_var, known, schedule, plan, res, interferers, lists, bits, maxlog
    )
    if status.numel():
        optional = [x if x is None else resolved(x) for x in (err_var, known)]
        launch.fused(
            launch.Inputs(resolved(y), resolved(h), resolved(no), *optional),
            schedule.contiguous(),
            Plan.from_floats(plan),
            Demapping(bits, maxlog) if bits else None,
            interferers,
            lists,
            Detected.of(outputs, status),
            counts,
        )
    return [counts, status, *outputs]


equalize_in_a_graph = torch.library.custom_op(
    "pjadmm::equalize", equalize, mutates_args=(), tags=NOT_IN_CUDA_GRAPHS
)
equalize_in_a_graph.register_fake(_new_outputs)
