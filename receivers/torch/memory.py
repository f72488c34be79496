"""Says when a CPU kernel may read Torch's tensors, and how it sees them."""

import ctypes
from functools import cache

import torch
from torch import Tensor

from ..simd.threads import Machine


def is_transformed() -> bool:
    """Return whether `torch.func`, tracing or forward differentiation must see every operation.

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


def in_memory(*tensors: Tensor) -> bool:
    return not is_transformed() and all(type(x) in (Tensor, torch.nn.Parameter) for x in tensors)


def readable(*tensors: Tensor) -> bool:
    """Return whether a kernel gets their memory: now, or as an operator of a compiled graph."""
    return torch.compiler.is_compiling() or in_memory(*tensors)


def needs_gradient(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any(x.requires_grad for x in tensors)


def signature(*tensors: Tensor) -> object | None:
    """Return all that decides how a call is checked and run, or None if it must not be kept."""
    if torch.compiler.is_compiling() or is_transformed():
        return None
    try:
        facts = [
            (
                type(x),
                x.shape,
                x.stride(),
                x.dtype,
                x.device,
                x.requires_grad,
                x.is_conj(),
                x.is_neg(),
            )
            for x in tensors
        ]
    except AttributeError:  # an array, or a number
        return None
    return facts, torch.get_num_threads(), torch.is_grad_enabled()


@cache
def team() -> int:
    """Find the entry to Torch's OpenMP threads, which would else spin against ours; or give 0."""
    try:
        return ctypes.cast(ctypes.CDLL(torch._C.__file__).GOMP_parallel, ctypes.c_void_p).value or 0
    except (OSError, AttributeError):
        return 0


def machine() -> Machine:
    return Machine(torch.get_num_threads(), team())
