"""The Triton kernel, between the tensor path's front end and its last step."""

from functools import cache
from importlib.util import find_spec

import torch
from torch import Tensor

from ...options import parse_options
from ...plan import Plan
from ...stats import warn
from ...tensor import solver
from ...tensor.frontend import System, gram_system
from ..ops import TorchOps
from .base import Call
from .tensor import TensorBackend

MAX_STREAMS = {torch.complex64: 64, torch.complex128: 32}  # what fits on chip


@torch.library.custom_op("pjadmm::iterate", mutates_args=())
def _operator(
    gram: Tensor, z: Tensor, schedule: Tensor, plan: list[float]
) -> tuple[Tensor, Tensor]:
    from ...gpu import launch

    return launch.run(gram, z, schedule, Plan.from_floats(plan))


@_operator.register_fake
def _(gram: Tensor, z: Tensor, schedule: Tensor, plan: list[float]) -> tuple[Tensor, Tensor]:
    return z.new_empty((*z.shape[:-2], 9, z.shape[-1])), z.new_empty((*z.shape[:-2], 3, 1))


def run(plan: Plan, schedule: Tensor, system: System) -> solver.Iterated:
    rows, facts = _operator(system.gram, system.z, schedule, plan.to_floats())
    x, estimate, variance, start, precision = rows.split(2, -2)
    iterations, converged, excess = facts.split(1, -2)
    return solver.Iterated(
        x, estimate, variance, start, precision, iterations, converged > 0, excess
    )


@torch.compiler.assume_constant_result
def _obstacle(streams: int, dtype: torch.dtype, device: torch.device) -> str | None:
    if find_spec("triton") is None:
        return "Triton is not installed (install pjadmm[triton])"
    if streams > MAX_STREAMS[dtype]:
        return f"it takes at most {MAX_STREAMS[dtype]} streams in {dtype}, got {streams}"
    from ...gpu.launch import INTERPRETED

    if device.type != "cuda" and not (INTERPRETED and device.type == "cpu"):
        return f"it needs CUDA tensors, or TRITON_INTERPRET=1 on the CPU; got {device}"
    return None


def _disagreement(streams: int, dtype: torch.dtype, device: torch.device) -> str | None:
    """Compare the kernel with the tensor path on a seeded problem, for each prior."""
    generator = torch.Generator().manual_seed(0)
    h, y = (
        torch.randn(8, 4 * streams, *last, dtype=dtype, device="cpu", generator=generator).to(
            device
        )
        for last in ([streams], [])
    )
    ops = TorchOps(True)
    system = gram_system(ops, 0.5 * h.sum(-1) + y, h, torch.ones_like(y.real))
    for prior in ("box", "gaussian", "constellation"):
        options = parse_options(4, {"prior": prior, "max_iter": 10, "tol": 0, "start": "series"})
        schedule = torch.from_numpy(options.schedule()).to(system.z)
        wanted = solver.run_iteration(ops, options.plan(), schedule, system)
        got = run(options.plan(), schedule, system)
        if not all(torch.allclose(got[i], wanted[i], rtol=1e-2, atol=1e-3) for i in range(5)):
            return f"it disagrees with the tensor path for prior={prior!r}"
    return None


@cache
def _check_once(streams: int, dtype: torch.dtype, device: torch.device) -> bool:
    try:
        reason = _obstacle(streams, dtype, device) or _disagreement(streams, dtype, device)
    except Exception as error:  # any fault of the compiler or the driver
        reason = f"it failed with {type(error).__name__}: {error}"
    if reason:
        warn(f"PJADMM uses the tensor path in place of the Triton kernel: {reason}.")
    return reason is None


@torch.compiler.assume_constant_result
def trusted(streams: int, dtype: torch.dtype, device: torch.device) -> bool:
    """Whether "auto" may take the kernel. Checked once per size, dtype and device."""
    return _check_once(streams, dtype, device)


class TritonBackend(TensorBackend):
    def _size(self, call: Call) -> tuple[int, torch.dtype, torch.device]:
        layout = self.setup.layout
        return layout.num_own if layout else call.h.shape[-1], call.y.dtype, call.y.device

    def obstacle(self, call: Call) -> str | None:
        return "it takes no priors" if self.setup.plan.informed else _obstacle(*self._size(call))

    def suits(self, call: Call) -> bool:
        plan = self.setup.plan
        return call.y.is_cuda and not (plan.direct or plan.informed) and trusted(*self._size(call))

    def _iterate(
        self, ops: TorchOps, plan: Plan, schedule: Tensor, system: System
    ) -> solver.Solution:
        if plan.direct:
            return super()._iterate(ops, plan, schedule, system)
        return solver.judge(ops, plan, system, run(plan, schedule, system))
