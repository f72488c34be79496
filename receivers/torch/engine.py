"""Picks a backend for each call, runs it, and keeps what the call did."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import cache
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from ..layout import Layout
from ..options import DIRECT, BackendError, Options
from ..plan import Plan
from ..stats import Reporter, Stats
from ..tensor.frontend import gram_system
from ..tensor.solver import finish, judge, solve
from . import triton_backend
from .chunks import Outputs
from .compiled import cpu_solve
from .inputs import check_variances
from .ops import TorchOps

_SMALL = 2**16  # REs


@cache
def fused() -> ModuleType:
    """The CPU kernel's module. Importing Numba takes time, so it waits until it is needed."""
    from . import fused as module

    return module


class Engine:
    """The state behind one block."""

    def __init__(self, options: Options, streams: Sequence[int] | None) -> None:
        self.options, self.plan = options, options.plan(streams)
        self.reporter = Reporter()
        self.status: Tensor | None = None
        self.table = torch.from_numpy(options.schedule())
        self._tables: dict[tuple[torch.device, torch.dtype], Tensor] = {}
        self.repeatable: Any = None  # the last `GridCall`, if small

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "repeatable": None, "status": None, "_tables": {}}

    def grid_call(self, layout: Layout, *inputs: Tensor, demapping: Any = None) -> Any:
        from .fused_grid import GridCall

        call = GridCall(layout, self.plan, *inputs, demapping=demapping)
        self.repeatable = call if call.num_res <= _SMALL and not self.options.learn else None
        return call

    def backend(self, streams: int, y: Tensor, *others: Tensor) -> str:
        """The backend for a call with these tensors."""
        wanted = self.options.backend
        if wanted == "tensor" or self.options.method not in ("pjadmm", *DIRECT):
            return "tensor"
        if _needs_gradient(y, *others):
            if wanted != "auto":
                raise BackendError(
                    f"backend={wanted!r} has no gradient, but an input or parameter requires "
                    "one; use backend='auto' or 'tensor', or call under torch.no_grad()"
                )
            return "tensor"
        if wanted == "triton":
            triton_backend.require(streams, y)
            return "tensor" if self.plan.direct else "triton"
        if y.is_cpu:
            return "numba" if _readable(y, *others) else "tensor"
        if wanted == "numba":
            raise BackendError(f"backend='numba' needs tensors on the CPU, got {y.device}")
        if y.is_cuda and not self.plan.direct:
            return "triton" if triton_backend.trusted(streams, y.dtype, y.device) else "tensor"
        return "tensor"

    def may_wait(self, like: Tensor) -> bool:
        """Whether values may be read on the host: never on a GPU with tol=0."""
        if torch.compiler.is_compiling() or like.is_meta or not _in_memory(like):
            return False
        return like.is_cpu or self.plan.tol > 0

    def schedule(self, like: Tensor, factors: tuple[Tensor, ...]) -> Tensor:
        """[max_iter, 4] for the real `like`; `factors` are the learned log_rho and log_tau."""
        key = like.device, like.dtype
        if torch.compiler.is_compiling() or is_transformed():  # their tensors must not be kept
            table = self.table.to(*key)
        elif (table := self._tables.get(key)) is None:  # type: ignore[assignment]
            with torch.inference_mode(False):
                table = self._tables[key] = self.table.to(*key, non_blocking=True)
        if not factors:
            return table
        rho, tau = (factor.to(*key).exp() for factor in factors)
        return table * torch.stack([rho, rho, tau, tau], -1)

    def kernel_schedule(self, factors: tuple[Tensor, ...]) -> Tensor:
        return self.schedule(self.table, factors) if factors else self.table

    def solver(
        self,
        backend: str,
        plan: Plan,
        no: Tensor,
        factors: tuple[Tensor, ...],
        interferers: int = 0,
        pool: int = 0,
    ) -> Callable[..., Outputs]:
        """A function from y [..., M], h [..., M, I + K], no and `known` to x_hat, no_eff, status.

        The CPU kernel judges each `pool` of REs itself; the others also return each RE's fit.
        """
        if backend == "numba":
            table, numbers = self.kernel_schedule(factors), plan.to_floats()
            return lambda y, h, no, known=None: cpu_solve(
                y, h, no, table, numbers, interferers, known, pool
            )
        schedule = self.schedule(no, factors)

        def run(y: Tensor, h: Tensor, no: Tensor, known: Tensor | None = None) -> Outputs:
            tracked = _needs_gradient(y, h, no, schedule, y if known is None else known)
            ops = TorchOps(self.may_wait(y), torch.compiler.is_compiling() and not tracked)
            with nullcontext() if y.is_meta else torch.autocast(y.device.type, enabled=False):
                system = gram_system(ops, y, h, no, interferers, known)
                if backend == "triton":
                    solution = judge(ops, plan, system, triton_backend.run(plan, schedule, system))
                else:
                    solution = solve(ops, plan, schedule, system, self.options.method)
                return finish(ops, plan, system, solution, known)

        return run

    def record(self, status: Tensor, review: bool) -> None:
        self.status = status
        if review and status.numel():
            self.reporter.review(status.cpu().numpy(), self.options.should_converge)

    def record_kernel(self, status: Tensor, report: int, **variances: Tensor) -> None:
        if report:
            check_variances(**variances)
        self.record(status, report > 0)


def is_transformed() -> bool:
    """Whether `torch.func`, tracing or forward differentiation must see every operation.

    Torch tells that by private names only. If one is gone, the tensor path is always safe.
    """
    try:
        return bool(
            torch._C._are_functorch_transforms_active()
            or torch.jit.is_tracing()
            or torch.autograd.forward_ad._current_level >= 0
        )
    except AttributeError:
        return True


def _in_memory(*tensors: Tensor) -> bool:
    return not is_transformed() and all(type(x) in (Tensor, torch.nn.Parameter) for x in tensors)


def _readable(*tensors: Tensor) -> bool:
    """Whether a kernel gets their memory: now, or as an operator of a compiled graph."""
    return torch.compiler.is_compiling() or _in_memory(*tensors)


def _needs_gradient(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any(x.requires_grad for x in tensors)


def kernel_can_read(*tensors: Tensor) -> bool:
    """Whether these lie on the CPU and need no gradient, so that a CPU kernel may take them."""
    return all(x.is_cpu for x in tensors) and not _needs_gradient(*tensors) and _readable(*tensors)


class Tunable(torch.nn.Module):
    """What the three blocks share: options, learned parameters and statistics."""

    _streams: tuple[int, ...] | None = None  # their shape, if it is known before a call

    def _configure(self, options: Options, device: str | None = None) -> None:
        self._engine = Engine(options, self._streams)
        if options.learn:
            self.log_rho = torch.nn.Parameter(torch.zeros(options.max_iter, device=device))
            self.log_tau = torch.nn.Parameter(torch.zeros(options.max_iter, device=device))

    def _factors(self) -> tuple[Tensor, ...]:
        return (self.log_rho, self.log_tau) if self._engine.options.learn else ()

    @property
    def stats(self) -> Stats | None:
        """Iterations, convergence, erasures and fallbacks per RE of the last call, if any."""
        return None if self._engine.status is None else Stats(self._engine.status)

    def extra_repr(self) -> str:
        options = self._engine.options
        shown = options.keywords()
        return ", ".join(f"{name}={value!r}" for name, value in shown.items())
