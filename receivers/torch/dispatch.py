"""Chooses between a stage's kernels and its plain code, and says why.

Every stage goes through `choose`: the detector, the demapper, the decoders, the LS estimators and
the rounds. A reason is a clause that can follow "since", and None stands for no reason.
"""

from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import NamedTuple

import torch
from torch import Tensor

from ..options import BackendError
from .memory import needs_gradient, readable

KERNELS = ("numba", "triton")

# A CUDA graph owns what is allocated while it is recorded, but the kernels keep tables for later
# calls. With this tag, `torch.compile` leaves an operator out of its CUDA graphs.
NOT_IN_CUDA_GRAPHS = (torch.Tag.cudagraph_unsafe,)


class Choice(NamedTuple):
    """Names the backend that serves a call, and why."""

    backend: str  # "numba", "triton", or the stage's plain code: "tensor" or "sionna"
    reason: str

    @property
    def slow_reason(self) -> str | None:
        """Return the reason, if no kernel serves the call."""
        return None if self.backend in KERNELS else self.reason


@torch.compiler.assume_constant_result
def why_no_triton(device: torch.device) -> str | None:
    """Say why no Triton kernel can run on this device."""
    if find_spec("triton") is None:
        return "Triton is not installed; Torch's CUDA builds for Linux bring it"
    try:
        interpreted = import_module("..simt.launching", __package__).INTERPRETED
    except Exception as error:  # a Triton that does not suit these kernels
        return f"importing it failed with {type(error).__name__}: {error}"
    if device.type != "cuda" and not (interpreted and device.type == "cpu"):
        return f"it needs CUDA tensors, or TRITON_INTERPRET=1 on the CPU; got {device}"
    return None


def kernel_for(x: Tensor) -> str:
    """Name the kind of kernel that serves this tensor's device."""
    return "numba" if x.is_cpu else "triton"


def why_not(kernel: str, *tensors: Tensor) -> str | None:
    """Say why no kernel of this kind can take these tensors, whatever it computes."""
    if needs_gradient(*tensors):
        return "a gradient is needed"
    if kernel == "numba" and not all(x.is_cpu for x in tensors):
        return "the tensors are not on the CPU"
    if not readable(*tensors):
        return "a tensor subclass, torch.func or tracing is in use"
    return why_no_triton(tensors[0].device) if kernel == "triton" else None


def choose(
    asked: str,
    tensors: Sequence[Tensor],
    plain: str,
    *,
    why_no_kernel: str | None = None,
    why_not_triton: str | None = None,
    self_test: Callable[[], str | None] | None = None,
    strict: bool = True,
) -> Choice:
    """Take the backend that is asked for, or else the kernel of the tensors' device if it can run.

    Args:
        asked: the option `backend`. A stage without a tensor path of ours takes "tensor" to mean
            anything but Triton.
        tensors: the inputs of the call.
        plain: the name of the code that serves every call.
        why_no_kernel, why_not_triton: what the stage knows against this call.
        self_test: says why the Triton kernel is not to be relied on. Only "auto" asks it.
        strict: whether it is an error that a kernel which is asked for by name cannot run.
    """
    is_named = asked in KERNELS
    kernel = asked if is_named else kernel_for(tensors[0])
    if asked == plain or (asked == "tensor" and kernel == "triton"):
        return Choice(plain, f'it has backend="{asked}"')

    reason = why_no_kernel or why_not(kernel, *tensors)
    if kernel == "triton" and not reason:
        reason = why_not_triton or (self_test() if self_test and not is_named else None)
    if reason and is_named and strict:
        raise BackendError(
            f'backend="{asked}" cannot run: {reason}. Take backend="auto", which leaves such calls '
            "to another backend. A kernel has no gradient, and a block changes its device with "
            ".to(device)."
        )
    if reason:
        return Choice(plain, reason)
    if is_named:
        return Choice(kernel, f'it has backend="{asked}"')
    if kernel == "numba":
        return Choice(kernel, "the tensors are on the CPU")
    return Choice(kernel, "the tensors are on a GPU, and the kernels have passed their self-test")


class Explains:
    """Lets a block say why a call did not take its fast path. List it before the block.

    Attributes:
        slow_reason: why Sionna's own code served the last eager call; None if ours did.
    """

    slow_reason: str | None = None

    def _is_slow(self, reason: str | None) -> bool:
        """Keep the reason, and return whether there is one."""
        if not torch.compiler.is_compiling():
            vars(self)["slow_reason"] = reason  # Sionna's `__setattr__` takes its time
        return reason is not None
