"""Holds the backends, and the choice between them."""

from typing import NamedTuple

from ...options import FUSED
from ..dispatch import Choice, choose
from ..memory import needs_gradient, readable
from .base import Backend, Call, GridSolver, Result, Setup
from .cpu import CpuBackend
from .tensor import TensorBackend
from .triton import TritonBackend

__all__ = [
    "Backend",
    "Backends",
    "Call",
    "GridSolver",
    "Result",
    "Setup",
    "backends_for",
]


class Backends(NamedTuple):
    """Holds a block's own backends, fastest first, by the names that its option `backend` takes."""

    numba: CpuBackend
    triton: TritonBackend
    tensor: TensorBackend

    @property
    def setup(self) -> Setup:
        return self.tensor.setup

    def choose(self, call: Call, asked: str | None = None) -> Choice:
        """Take the one that is asked for, by default in the options, or the fastest that suits."""
        options = self.setup.options
        asked = asked or options.backend
        tensors = call.tensors()
        has_kernel = options.method in FUSED
        return choose(
            asked,
            tensors,
            "tensor",
            why_no_kernel=None if has_kernel else f"{options.method} has no kernel",
            why_not_triton=self.triton.why_not(call, asked),
            self_test=lambda: self.triton.self_test(call),
            # Under `torch.func` even a named kernel gives way, since Torch must see each operation.
            strict=has_kernel and (readable(*tensors) or needs_gradient(*tensors)),
        )

    def named(self, choice: Choice) -> Backend:
        """Return the one that a choice names."""
        return getattr(self, choice.backend)


def backends_for(setup: Setup) -> Backends:
    return Backends(CpuBackend(setup), TritonBackend(setup), TensorBackend(setup))
