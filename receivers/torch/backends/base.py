"""Defines the interface between a block and a backend."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...interfaces import Detected, Observation
from ...layout import Layout
from ...options import Options
from ...plan import Demapping, Plan
from ..memory import in_memory


class Setup(NamedTuple):
    """Holds what is fixed when a block is built."""

    options: Options
    plan: Plan
    layout: Layout | None = None
    demapping: Demapping | None = None  # for a backend that can


class Call(NamedTuple):
    """Holds the checked inputs: those of `PJADMM`, or with `err_var` those of a grid block."""

    y: Tensor
    h: Tensor
    no: Tensor
    factors: tuple[Tensor, ...]  # the learned log_rho and log_tau, if any
    err_var: Tensor | None = None
    known: Tensor | None = None  # [batch or 1, num_rx, symbols, subcarriers, 3, columns]
    keep: bool = False  # whether later rounds may follow, which can use `Detected.systems`
    s: Tensor | None = None  # a covariance that the CPU kernel's operator is to whiten itself

    def observation(self) -> Observation:
        return Observation(self.y, self.h, self.err_var, self.no)

    def tensors(self) -> list[Tensor]:
        optional = [x for x in (self.err_var, self.known, self.s) if x is not None]
        return [self.y, self.h, self.no, *self.factors, *optional]


class Result(NamedTuple):
    found: Detected  # a grid's outputs are in the order that `Layout.order` indexes
    review: bool  # whether to read the status and the variances on the host, to warn or to raise
    counts: Tensor | None = None  # see `gpu.tables`
    arranged: bool = False  # whether a grid's outputs are known to have Sionna's shape already


GridSolver = Callable[[Call], Result]


class Backend(ABC):
    """Solves in one way. A block has its own instance of each, which owns whatever it caches."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self._table = torch.from_numpy(setup.options.schedule())

    @property
    def layout(self) -> Layout:
        assert self.setup.layout is not None, "only a grid block has one"
        return self.setup.layout

    def __reduce__(self) -> tuple[type, tuple[Setup]]:
        return type(self), (self.setup,)  # a copy starts without caches

    def why_too_large(self, call: Call) -> str | None:
        """Say so if the call's systems do not fit its kernels."""
        return None

    @abstractmethod
    def solve_systems(self, call: Call) -> Result:
        """Solve y [..., M] with the full batch shape, for h [..., M, K] and no [..., M or 1]."""

    @abstractmethod
    def solve_grid(self, call: Call) -> Result:
        """Solve Sionna's OFDM tensors."""

    def solver_like(self, call: Call) -> GridSolver:
        """Return `solve_grid` for eager calls with this one's `memory.signature`."""
        return self.solve_grid

    def may_wait(self, like: Tensor) -> bool:
        """Return whether values may be read on the host: never on a GPU with tol=0."""
        if torch.compiler.is_compiling() or like.is_meta or not in_memory(like):
            return False
        return like.is_cpu or self.setup.plan.tol > 0


def scaled(table: Tensor, factors: tuple[Tensor, ...]) -> Tensor:
    """Return the schedule [max_iter, 4] with its learned factors."""
    if not factors:
        return table
    rho, tau = (factor.to(table.device, table.dtype).exp() for factor in factors)
    return table * torch.stack([rho, rho, tau, tau], -1)
