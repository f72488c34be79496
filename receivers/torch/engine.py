"""What the three blocks share: options, learned parameters, backends and statistics."""

from typing import Any

import torch
from torch import Tensor

from ..stats import Reporter, Stats
from .backends import Backend, Call, Result, Setup, backends_for
from .inputs import check_variances


class _Record:
    """What the last call did. It is no part of the block's state, so a copy starts without."""

    def __init__(self) -> None:
        self.reporter = Reporter()
        self.status: Tensor | None = None
        self.backend: str | None = None
        self.route: tuple[Any, Any] = None, None  # a call's signature, and the backend that it took

    def __reduce__(self) -> tuple[Any, ...]:
        return _Record, ()


class Tunable(torch.nn.Module):
    """A call checks its inputs, chooses a backend, solves, and records what happened."""

    def _set_up(self, setup: Setup, device: str | None = None) -> None:
        self._options, self._backends, self._last = setup.options, backends_for(setup), _Record()
        if setup.options.learn:
            self.log_rho = torch.nn.Parameter(torch.zeros(setup.options.max_iter, device=device))
            self.log_tau = torch.nn.Parameter(torch.zeros(setup.options.max_iter, device=device))

    def _factors(self) -> tuple[Tensor, ...]:
        return (self.log_rho, self.log_tau) if self._options.learn else ()

    def _record(self, call: Call, backend: Backend, result: Result) -> None:
        if result.review:
            counts = None if result.counts is None else result.counts.tolist()
            reporter = self._last.reporter
            if counts is None or counts.pop():
                check_variances(
                    no=call.no, **({} if call.err_var is None else {"err_var": call.err_var})
                )
            if counts is None:
                reporter.review(result.status.cpu().numpy(), self._options.should_converge)
            else:
                reporter.tell(counts, result.status.numel(), self._options.should_converge)
        self._last.status, self._last.backend = result.status, backend.name

    @property
    def stats(self) -> Stats | None:
        """What the last call did on each resource element, if there was a call."""
        return None if self._last.status is None else Stats(self._last.status, self._last.backend)

    def extra_repr(self) -> str:
        return self._options.describe()
