"""The backends, and the choice between them."""

from ...options import FUSED, BackendError
from ..memory import needs_gradient, readable
from .base import Backend, Call, Result, Setup
from .cpu import CpuBackend
from .tensor import TensorBackend
from .triton import TritonBackend

__all__ = ["Backend", "Call", "Result", "Setup", "backends_for", "choose"]


def backends_for(setup: Setup) -> dict[str, Backend]:
    """A block's backends, by the names that its option `backend` takes."""
    return {kind.name: kind(setup) for kind in (CpuBackend, TritonBackend, TensorBackend)}


def choose(backends: dict[str, Backend], call: Call) -> Backend:
    """The one that was asked for, or else the fastest that suits the call."""
    options, tensors = backends["tensor"].setup.options, call.tensors()
    wanted, tracked = options.backend, needs_gradient(*tensors)
    if wanted == "tensor" or options.method not in FUSED:
        return backends["tensor"]
    if tracked and wanted != "auto":
        raise BackendError(
            f"backend={wanted!r} has no gradient, but an input or parameter requires one; use "
            "backend='auto' or 'tensor', or call under torch.no_grad()"
        )
    if wanted != "auto" and (reason := backends[wanted].obstacle(call)):
        raise BackendError(f"backend={wanted!r} cannot run: {reason}")
    if tracked or not readable(*tensors):  # Torch must see every operation
        return backends["tensor"]
    if wanted != "auto":
        return backends[wanted]
    for name in ("numba", "triton"):
        if backends[name].objection(call) is None:
            return backends[name]
    return backends["tensor"]
