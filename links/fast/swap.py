"""Defines what a replacement for one of Sionna's functions or methods is."""

import cmath
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ...receivers.support.arrays import Array
from ...receivers.torch.inspection import ORIGINALS, Scope
from ...receivers.torch.selftest import normal
from ..framework import Block

Function = Callable[..., Any]  # with whatever arguments and results Sionna's has
Prepare = Callable[[Block, Function], Function]
Result = Tensor | tuple[Tensor, ...]
Record = TypeVar("Record")


class Declined(Exception):
    """A replacement leaves a call to Sionna, and gives the reason."""


def decline_if(reason: str | None) -> None:
    if reason:
        raise Declined(reason)


class Trial(NamedTuple):
    """Describes a small call. For a method, the first argument is the block."""

    args: tuple[object, ...]
    kwargs: Mapping[str, object] = {}


class Swap(NamedTuple):
    """Describes a replacement. `serving.Replacement` applies the rules that all of them obey.

    Attributes:
        scope: the function or method, and what of a block is read anew on each call.
        prepare: goes from a block, or None, and Sionna's own function to a function with the same
            arguments. That is kept as long as the block, so it must not hold the block. It is made
            again whenever a value of the block changes. Either function may raise `Declined`.
        trials: goes from the arguments of a call to small ones for the same block and device.
        tolerance: the error that a trial may have, as a share of its largest result.
        then: finishes the result, given that and the arguments. Whatever draws belongs here.
        checked_as: the `prepare` that is tried, if the results are meant to differ from Sionna's.
        since: the first release of Sionna that it suits.
        has_inner: whether another replacement, within the same block, reports what this declines.
        keeps_strides: whether it lays out its result as Sionna does. Others become contiguous.
        why_traced: why `torch.compile` gets Sionna's code. A swap that draws must have one.
    """

    scope: Scope
    prepare: Prepare
    trials: Callable[..., list[Trial]]
    tolerance: float = 1e-4
    then: Function | None = None
    checked_as: Prepare | None = None
    since: tuple[int, int] = (2, 0)
    has_inner: bool = False
    keeps_strides: bool = False
    why_traced: str | None = None

    @property
    def is_method(self) -> bool:
        return isinstance(self.scope.owner, type)

    @property
    def title(self) -> str:
        owner, name, *_ = self.scope
        return f"{owner.__name__}.{name}" if self.is_method else name

    @property
    def original(self) -> Function:
        """Return the function as it is without `accelerate`."""
        found = getattr(self.scope.owner, self.scope.name)
        return ORIGINALS.get(found, found) if callable(found) else found


def tensors_of(result: Result) -> tuple[Tensor, ...]:
    return (result,) if isinstance(result, Tensor) else tuple(result)


def is_finite(x: Array) -> bool:
    with np.errstate(all="ignore"):
        return cmath.isfinite(complex(x.sum()))


def noise(dtype: torch.dtype, device: torch.device | str, *shape: int) -> Tensor:
    """Draw an input for a trial, from a generator of its own."""
    return normal(shape, dtype, seed=len(shape)).to(device)


def with_values(record: Record, **values: object) -> Record:
    """Return a shallow copy for a trial, with some other attributes. It runs no code of theirs."""
    copy = object.__new__(type(record))
    vars(copy).update(vars(record) | values)
    return copy
