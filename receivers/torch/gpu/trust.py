"""Whether Triton can serve a call, and whether its kernels have passed their trial."""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec

import torch
from torch import Tensor

from ...stats import BackendWarning, warn
from ..memory import needs_gradient, readable, unreadable

# A CUDA graph owns what is allocated while it is recorded, but the kernels keep tables for later
# calls. With this tag, `torch.compile` leaves an operator out of its CUDA graphs.
TAGS = (torch.Tag.cudagraph_unsafe,)

_verdicts: dict[Hashable, str | None] = {}
_local = threading.local()


def is_on_trial() -> bool:
    """Whether this thread is running a trial, and so `accelerate` must leave it Sionna's code."""
    return getattr(_local, "on_trial", False)


@contextmanager
def on_trial() -> Iterator[None]:
    before = is_on_trial()
    _local.on_trial = True
    try:
        yield
    finally:
        _local.on_trial = before


@torch.compiler.assume_constant_result
def missing(device: torch.device) -> str | None:
    """Why no Triton kernel can run on this device, if none can."""
    if find_spec("triton") is None:
        return "Triton is not installed; Torch's CUDA builds for Linux bring it"
    try:
        interpreted = import_module("...simt.launching", __package__).INTERPRETED
    except Exception as error:  # a Triton that does not suit these kernels
        return f"importing it failed with {type(error).__name__}: {error}"
    if device.type != "cuda" and not (interpreted and device.type == "cpu"):
        return f"it needs CUDA tensors, or TRITON_INTERPRET=1 on the CPU; got {device}"
    return None


def obstacle(*tensors: Tensor) -> str | None:
    """Why no Triton kernel can take these, if none can."""
    if needs_gradient(*tensors):
        return "a gradient is needed"
    if not readable(*tensors):
        return "a tensor subclass, torch.func or tracing is in use"
    return missing(tensors[0].device)


def unfit(*tensors: Tensor) -> str | None:
    """Why no kernel of their own device can take these, if none can."""
    return unreadable(*tensors) if tensors[0].is_cpu else obstacle(*tensors)


def attempt(device: torch.device, trial: Callable[[], str | None], instead: str) -> str | None:
    """Why not to use some kernels, if there is a reason. It then warns.

    Args:
        trial: runs the kernels on a small case, and says what is wrong.
        instead: what the warning says is done in their place.
    """
    try:
        with on_trial(), torch.no_grad(), torch.autocast(device.type, enabled=False):
            verdict = trial()
    except Exception as error:  # any fault of the compiler or the driver
        verdict = f"it failed with {type(error).__name__}: {error}"
    if verdict:
        warn(f"{instead} in place of the Triton kernel: {verdict}.", BackendWarning)
    return verdict


def tried(
    key: Hashable, device: torch.device, trial: Callable[[], str | None], instead: str
) -> str | None:
    """`attempt`, but only once for each key and device."""
    if (key, device) not in _verdicts:
        _verdicts[key, device] = attempt(device, trial, instead)
    return _verdicts[key, device]


def normal(shape: tuple[int, ...], dtype: torch.dtype, seed: int = 0) -> Tensor:
    """An input for a trial, on the CPU. The user's random numbers stay as they are."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, dtype=dtype, device="cpu", generator=generator)


def precision_of(dtype: torch.dtype) -> str:
    return "single" if dtype.to_real() == torch.float32 else "double"
