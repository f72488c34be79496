"""Applies the rules by which no replacement changes what a script computes.

A call is left to Sionna if it needs a gradient, if any code that it would skip is not Sionna's own,
if the block as it is now fails a small trial against Sionna, or if our code raises anything at all.
"""

from collections.abc import Hashable, Iterator, Mapping
from functools import partial

import torch
from torch import Tensor

from ...receivers.support.installed import sionna_release, sionna_version
from ...receivers.torch.guard import Guard
from ...receivers.torch.inspection import package_of
from ...receivers.torch.memory import in_memory, needs_gradient
from ...receivers.torch.selftest import OUT_OF_MEMORY, SelfTest, Verdicts, verdict
from ..framework import Block
from .swap import Declined, Function, Result, Swap, Trial, decline_if, tensors_of

_FAILED = "it failed its check against Sionna"
_TIES = 0.02  # of the tolerance: the share of hard decisions that rounding may tip in a trial
# Preparing takes longer than a small call of Sionna's. So a block that has changed before this
# many calls in a row is left to Sionna for some calls.
_MOST_CHANGES = 3
_PAUSE = 16


def _tensors_in(*values: object) -> Iterator[Tensor]:
    """Also look into Sionna's records, such as a `Topology`."""
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif hasattr(value, "__dict__") and any(
            package_of(kind) == "sionna" for kind in type(value).__mro__
        ):
            yield from (x for x in vars(value).values() if isinstance(x, Tensor))


def _why_not_plain(inputs: list[Tensor]) -> str | None:
    """Say why these need Sionna's own operations, whatever is computed from them."""
    if needs_gradient(*inputs):
        return "a gradient is needed"
    if not in_memory(*inputs):
        return "a tensor subclass, torch.func or tracing is in use"
    if not inputs or not all(x.numel() for x in inputs):
        return "an input is empty, or is no tensor"
    if inputs[0].is_meta or torch.is_autocast_enabled(inputs[0].device.type):
        return "torch.autocast or the meta device is in use"
    return None


def _disagreement(ours: Tensor, theirs: Tensor, tolerance: float) -> str | None:
    if (ours.shape, ours.dtype) != (theirs.shape, theirs.dtype):
        return f"it gives {ours.dtype} {list(ours.shape)} for {theirs.dtype} {list(theirs.shape)}"
    is_soft = theirs.is_complex() or (theirs.is_floating_point() and theirs.frac().any())
    if not is_soft:
        wrong = int((ours != theirs).sum())
        return f"{wrong} decisions differ" if wrong > _TIES * tolerance * ours.numel() else None
    error = float((ours - theirs).abs().max() / theirs.abs().max().clamp_min(1e-30))
    return None if error <= tolerance else f"its results differ by {error:.2g} of the largest"


class Replacement:
    """Serves one block, which each call names again, or one function."""

    def __init__(self, swap: Swap, original: Function, block: Block | None) -> None:
        self._swap = swap
        self._original = original
        self._guard = Guard(swap.scope, block, original)
        self._verdicts: Verdicts = {}
        self._prepared: dict[Hashable, Function | str] = {}  # or why it was declined
        self._has_changed = False
        self._changes = 0  # in a row
        self._pause = 0

    def __call__(self, *args: object, **kwargs: object) -> Result:
        """Return the result before `Swap.then`, or raise `Declined`."""
        try:
            block = args[0] if self._swap.is_method else None
            inputs = list(_tensors_in(*args[block is not None :], *kwargs.values()))
            decline_if(_why_not_plain(inputs) or self.why_not(block))
            result = self.prepared_for(args, kwargs, inputs[0])(*args, **kwargs)
        except Declined:
            raise
        except Exception as error:  # Sionna may serve it, or else has an error of its own
            cause = str(error).partition("\n")[0]
            raise Declined(f"our code refuses it with {type(error).__name__}: {cause}") from None
        if self._swap.keeps_strides:
            return result
        if isinstance(result, Tensor):
            return result.contiguous()
        return tuple(x.contiguous() for x in result)

    def why_not(self, block: Block | None) -> str | None:
        """Say what there is against the block. If its values have changed, prepare it anew."""
        if sionna_release() < self._swap.since:
            needed = ".".join(map(str, self._swap.since))
            return f"it needs Sionna {needed} or later, and this is {sionna_version()}"
        if self._pause:
            self._pause -= 1
            return "its attributes change from call to call"

        reason = self._guard.why_not(block)
        self._changes = self._changes + 1 if self._guard.changed else 0
        if self._guard.changed:
            self._guard.accept()
            self._verdicts.clear()
            self._has_changed = True
        if self._changes >= _MOST_CHANGES:
            self._pause = _PAUSE
            return self.why_not(block)
        return reason

    @property
    def names(self) -> set[str]:
        """Return the names of all attributes that Sionna's code may read."""
        return self._guard.names

    def prepared_for(
        self, args: tuple[object, ...], kwargs: Mapping[str, object], like: Tensor
    ) -> Function:
        """Return the fast function for a call whose first tensor is `like`, or raise `Declined`.

        A block has one device and precision, but a function is tried for each that it meets.
        """
        block = args[0] if self._swap.is_method else None
        key = (like.device, like.dtype) if block is None else None
        warning = f"The fast {self._swap.title} steps aside, since {_FAILED}"
        compare = partial(self._prepare, key, block, Trial(args, kwargs))
        test = SelfTest(key, like.device, compare, None if self._has_changed else warning)
        if failure := verdict(test, self._verdicts):
            raise Declined(failure if failure == OUT_OF_MEMORY else f"{_FAILED}: {failure}")
        if isinstance(found := self._prepared[key], str):
            raise Declined(found)
        return found

    def _prepare(self, key: Hashable, block: Block | None, call: Trial) -> str | None:
        """Prepare the fast function, and say how it differs from Sionna's in a trial."""
        swap = self._swap
        try:
            fast = self._prepared[key] = swap.prepare(block, self._original)
            tried = swap.checked_as(block, self._original) if swap.checked_as else fast
            for args, kwargs in swap.trials(*call.args, **call.kwargs):
                ours = tensors_of(tried(*args, **kwargs))
                theirs = tensors_of(self._original(*args, **kwargs))
                if swap.keeps_strides and ours[0].stride() != theirs[0].stride():
                    return "its result lies otherwise in memory"
                for pair in zip(ours, theirs, strict=True):
                    if difference := _disagreement(*pair, swap.tolerance):
                        return difference
        except Declined as declined:
            self._prepared[key] = str(declined)
        return None
