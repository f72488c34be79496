"""Tests fast code on a small case before its first use, and remembers the verdict."""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from ..stats import BackendWarning, warn

Verdicts = dict[Hashable, str | None]  # by a test's key, why it failed; None if it passed

OUT_OF_MEMORY = "its self-test ran out of memory, and runs again with the next call"
_SIGNS_OF_NO_MEMORY = ("out of memory", "alloc_failed", "can't allocate memory")

_verdicts: Verdicts = {}
_local = threading.local()


class SelfTest(NamedTuple):
    """Describes a comparison of fast code with the code that it replaces."""

    key: Hashable  # all that decides which kernels it runs
    device: torch.device
    compare: Callable[[], str | None]  # it says what is wrong
    warning: str | None  # how the warning of a failure starts; None to give none


def is_running() -> bool:
    """Say whether this thread is in a self-test, so that `accelerate` leaves it Sionna's code."""
    return getattr(_local, "is_running", False)


@contextmanager
def running(device: torch.device) -> Iterator[None]:
    """Run a self-test: without gradients or autocast, and with Sionna's own code."""
    before = is_running()
    _local.is_running = True
    try:
        with (
            torch.inference_mode(False),
            torch.no_grad(),
            torch.autocast(device.type, enabled=False),
        ):
            yield
    finally:
        _local.is_running = before


def _is_out_of_memory(error: Exception) -> bool:
    """Triton's driver and cuBLAS raise a plain RuntimeError for it."""
    said = str(error).lower()
    by_type = isinstance(error, torch.OutOfMemoryError | MemoryError)
    return by_type or any(sign in said for sign in _SIGNS_OF_NO_MEMORY)


def verdict(test: SelfTest, verdicts: Verdicts | None = None, may_wait: bool = True) -> str | None:
    """Say why the fast code must not be used. The test runs once, and warns if it fails.

    Args:
        verdicts: where the result is kept; by default, for the whole process.
        may_wait: whether a lack of memory can put the test off until the next call. If not, the
            error is raised.
    """
    verdicts = _verdicts if verdicts is None else verdicts
    key = test.key, test.device
    if key not in verdicts:
        try:
            with running(test.device):
                failure = test.compare()
        except Exception as error:  # any fault of a compiler or a driver, or a changed Sionna
            if _is_out_of_memory(error) and not may_wait:
                raise
            if _is_out_of_memory(error):
                return OUT_OF_MEMORY
            failure = f"it failed with {type(error).__name__}: {error}"
        verdicts[key] = failure
        if failure and test.warning:
            warn(f"{test.warning}: {failure}.", BackendWarning)
    return verdicts[key]


@torch.compiler.assume_constant_result
def _constant_verdict(
    make: Callable[..., SelfTest], is_tracing: bool, *arguments: object
) -> str | None:
    # A compiled graph keeps its choice of a kernel, so it cannot wait for memory.
    return verdict(make(*arguments), may_wait=not is_tracing)


def verdict_of(make: Callable[..., SelfTest], *arguments: object) -> str | None:
    """Give the `verdict` of `make(*arguments)`, also while `torch.compile` traces the caller."""
    return _constant_verdict(make, torch.compiler.is_compiling(), *arguments)


def normal(shape: tuple[int, ...], dtype: torch.dtype, seed: int = 0) -> Tensor:
    """Draw an input for a self-test, on the CPU. The user's random numbers stay as they are."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, dtype=dtype, device="cpu", generator=generator)


def precision_of(dtype: torch.dtype) -> str:
    """Give Sionna's name for the precision of a real or complex type."""
    return "single" if dtype.to_real() == torch.float32 else "double"
