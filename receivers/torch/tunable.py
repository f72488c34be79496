"""Holds what the detector blocks share: options, learned parameters, backends and statistics."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ..options import Options
from ..stats import Reporter, Stats, Troubles
from ..support.saving import Rebuilt
from .backends import Call, GridSolver, Result, Setup, backends_for
from .dispatch import Choice
from .inputs import check_variances


class Route(NamedTuple):
    """Holds a call's `memory.signature`, and the backend that it took."""

    signature: object
    choice: Choice
    solve: GridSolver


class _Record:
    """Records what the last call did."""

    def __init__(self) -> None:
        self.reporter = Reporter()
        self.status: Tensor | None = None
        self.backend: str | None = None
        self.route: Route | None = None
        self.slow_reason: str | None = None


class Tunable(Rebuilt, torch.nn.Module):
    """A call checks its inputs, chooses a backend, solves, and records what happened."""

    _tables: tuple[str, ...] = ("_backends", "_last")

    def _set_up(self, options: Options, device: str | None = None) -> None:
        self._options = options
        if options.learn:
            self.log_rho = torch.nn.Parameter(torch.zeros(options.max_iter, device=device))
            self.log_tau = torch.nn.Parameter(torch.zeros(options.max_iter, device=device))
        self._build_tables()

    def _setup(self) -> Setup:
        return Setup(self._options, self._options.plan())

    def _build_tables(self) -> None:
        self._backends = backends_for(self._setup())
        self._last = _Record()

    def _factors(self) -> tuple[Tensor, ...]:
        return (self.log_rho, self.log_tau) if self._options.learn else ()

    def _record(self, call: Call, choice: Choice, result: Result) -> None:
        if result.review:
            counts = None if result.counts is None else result.counts.tolist()
            self._review(call, result.found.status, counts)
        self._last.status = result.found.status
        self._last.backend = choice.backend
        self._last.slow_reason = None if torch.compiler.is_compiling() else choice.slow_reason

    def _review(self, call: Call, status: Tensor, counts: Iterable[int] | None) -> None:
        """Refuse a negative variance, and warn. Given `Result.counts`, it reads no device."""
        if counts is None:
            troubles = Troubles.among(status.cpu().numpy())
            suspect = 1
        else:
            erased, backed_off, unfinished, suspect = map(int, counts)
            troubles = Troubles(erased, backed_off, unfinished, status.numel())
        if suspect:
            check_variances(no=call.no)
            if call.err_var is not None:
                check_variances(err_var=call.err_var)
        self._last.reporter.tell(troubles, self._options.should_converge)

    @property
    def stats(self) -> Stats | None:
        """Return what the last call did on each resource element, if there was a call."""
        return None if self._last.status is None else Stats(self._last.status, self._last.backend)

    @property
    def slow_reason(self) -> str | None:
        """Say why the last eager call took the tensor path, or give None if it did not."""
        return self._last.slow_reason

    def extra_repr(self) -> str:
        return self._options.describe()
