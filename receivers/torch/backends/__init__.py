"""The backends, and the choice between them."""

from typing import NamedTuple

from ...options import FUSED, BackendError
from ..memory import needs_gradient, readable, unreadable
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
    "choose",
    "why_not_fused",
]


class Backends(NamedTuple):
    """A block's own, fastest first, by the names that its option `backend` takes."""

    numba: CpuBackend
    triton: TritonBackend
    tensor: TensorBackend

    @property
    def setup(self) -> Setup:
        return self.tensor.setup


def backends_for(setup: Setup) -> Backends:
    return Backends(CpuBackend(setup), TritonBackend(setup), TensorBackend(setup))


def choose(backends: Backends, call: Call) -> Backend:
    """The one that was asked for, or else the fastest that suits the call."""
    options = backends.tensor.setup.options
    if options.backend == "tensor" or options.method not in FUSED:
        return backends.tensor

    tensors = call.tensors()
    tracked = needs_gradient(*tensors)
    kernels: list[Backend] = [backends.numba, backends.triton]
    named = [backend for backend in kernels if backend.name == options.backend]
    if named and tracked:
        raise BackendError(
            f"backend={options.backend!r} has no gradient, but an input or parameter requires one; "
            "use backend='auto' or 'tensor', or call under torch.no_grad()"
        )
    if named and (reason := named[0].obstacle(call)):
        raise BackendError(f"backend={options.backend!r} cannot run: {reason}")

    if tracked or not readable(*tensors):  # Torch must see every operation
        return backends.tensor
    if named:
        return named[0]
    for backend in kernels:
        if backend.objection(call) is None:
            return backend
    return backends.tensor


def why_not_fused(backends: Backends, call: Call) -> str | None:
    """Why `choose` took the tensor path for this call."""
    options = backends.setup.options
    if options.backend == "tensor":
        return 'it has backend="tensor"'
    if options.method not in FUSED:
        return f"{options.method} has no kernel"
    if call.y.is_cpu:
        return unreadable(*call.tensors())
    if needs_gradient(*call.tensors()) or not readable(*call.tensors()):
        return "a gradient is needed, or Torch must see every operation"
    return f"Triton stands aside: {backends.triton.objection(call)}"
