"""Defines what a replacement for one of Sionna's functions or methods is, and how it is tested."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from sionna.phy import config
from torch import Tensor

from ...receivers.torch.selftest import OUT_OF_MEMORY, SelfTest, verdict
from ..framework import Block, framework

Function = Callable[..., Any]  # with whatever arguments and results Sionna's has


class Declined(Exception):
    """A replacement leaves a call to Sionna. Without a reason, the call is none of its business."""


def decline_if(reason: str | None) -> None:
    if reason:
        raise Declined(reason)


class Trial(NamedTuple):
    """Describes a small call. For a method, the first argument is the block."""

    args: tuple[object, ...]
    kwargs: Mapping[str, object] = {}


class Swap(NamedTuple):
    owner: Any  # one of Sionna's classes, or the module that defines a function
    name: str
    # From a block, or from None, and Sionna's own function, to a function with the same arguments.
    # That is kept as long as the block, and so must not hold it.
    prepare: Callable[[Block, Function], Function]
    trials: Callable[[], list[Trial]]
    tolerance: float = 1e-4  # of the largest result

    @property
    def is_method(self) -> bool:
        return isinstance(self.owner, type)

    @property
    def title(self) -> str:
        return f"{self.owner.__name__}.{self.name}" if self.is_method else self.name

    @property
    def original(self) -> Function:
        found = getattr(self.owner, self.name)
        return getattr(found, "sionnas", found)


@contextmanager
def _aside() -> Iterator[None]:
    """Run on the CPU, and leave the user's random numbers as they are."""
    generator = config.torch_rng("cpu")
    state = generator.get_state()
    try:
        with (
            framework().on("cpu", "single"),
            torch.random.fork_rng([]),
        ):
            generator.manual_seed(0)
            yield
    finally:
        generator.set_state(state)


def _tensors(result: Tensor | tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return (result,) if isinstance(result, Tensor) else tuple(result)


def _disagreement(swap: Swap, trial: Trial) -> str | None:
    original = swap.original
    wanted = original(*trial.args, **trial.kwargs)
    fast = swap.prepare(trial.args[0] if swap.is_method else None, original)
    for ours, theirs in zip(
        _tensors(fast(*trial.args, **trial.kwargs)), _tensors(wanted), strict=True
    ):
        if (ours.shape, ours.dtype) != (theirs.shape, theirs.dtype):
            return (
                f"it gives {ours.dtype} {list(ours.shape)} for {theirs.dtype} {list(theirs.shape)}"
            )
        error = float((1.0 * ours - 1.0 * theirs).abs().max())
        if not error <= swap.tolerance * float((1.0 * theirs).abs().max()):
            return f"its results differ by {error:.2g}"
    return None


def _compare(swap: Swap) -> str | None:
    with _aside():
        return next(filter(None, (_disagreement(swap, x) for x in swap.trials())), None)


@torch.compiler.disable
def self_test(swap: Swap) -> str | None:
    """Say why it must not be used with the installed Sionna. The first call may warn."""
    failed = "it failed its check against this Sionna"
    warning = f"The fast {swap.title} steps aside, since {failed}"
    failure = verdict(SelfTest(swap, torch.device("cpu"), partial(_compare, swap), warning))
    return failure if failure in (None, OUT_OF_MEMORY) else f"{failed}: {failure}"


def noise(*shape: int, real: bool = False) -> Tensor:
    """Draw an input for a trial."""
    dtype = torch.float32 if real else torch.complex64
    return torch.randn(shape, dtype=dtype, device="cpu", generator=config.torch_rng("cpu"))
