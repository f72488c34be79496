"""The fused kernels as custom operators, which `torch.compile` keeps in its graph."""

import torch
from torch import Tensor

from ..plan import Plan
from ..stats import Reporter
from .inputs import check_variances

_reporter = Reporter()


@torch.library.custom_op("pjadmm::solve", mutates_args=(), device_types="cpu")
def cpu_solve(
    y: Tensor,
    h: Tensor,
    no: Tensor,
    schedule: Tensor,
    plan: list[float],
    interferers: int,
    known: Tensor | None,
    pool: int,
) -> tuple[Tensor, Tensor, Tensor]:
    from . import fused

    check_variances(no=no)
    settings = Plan.from_floats(plan)
    x_hat, no_eff, status, report = fused.solve(
        y, h, no, schedule.contiguous(), settings, interferers, known, pool
    )
    if report:
        _reporter.review(status.numpy(), settings.tol > 0)
    return x_hat, no_eff, status


@cpu_solve.register_fake
def _(
    y: Tensor,
    h: Tensor,
    no: Tensor,
    schedule: Tensor,
    plan: list[float],
    interferers: int,
    known: Tensor | None,
    pool: int,
) -> tuple[Tensor, Tensor, Tensor]:
    batch = torch.broadcast_shapes(y.shape[:-1], h.shape[:-2], no.shape[:-1])
    shape = (*batch, h.shape[-1] - interferers)
    return y.new_empty(shape), no.new_empty(shape), no.new_empty(batch, dtype=torch.int32)


@torch.library.custom_op("pjadmm::iterate", mutates_args=())
def triton_solve(
    gram: Tensor, z: Tensor, schedule: Tensor, plan: list[float]
) -> tuple[Tensor, Tensor]:
    from ..gpu.launch import run

    return run(gram, z, schedule, Plan.from_floats(plan))


@triton_solve.register_fake
def _(gram: Tensor, z: Tensor, schedule: Tensor, plan: list[float]) -> tuple[Tensor, Tensor]:
    return z.new_empty((*z.shape[:-2], 9, z.shape[-1])), z.new_empty((*z.shape[:-2], 3, 1))
