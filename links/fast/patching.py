"""Puts a replacement in the place of one of Sionna's functions or methods, and takes it out again.

Methods change within Sionna's own classes, and what a replacement keeps lies outside the block. So
subclasses, `isinstance` and saving see nothing of it.
"""

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any
from weakref import WeakKeyDictionary

import torch

from ...receivers.torch import selftest
from ..framework import Block
from .report import Report
from .swap import Declined, Function, Swap, decline_if, self_test

_FULL_GRAPH = "torch.compile(fullgraph=True) traces Sionna's code, once for each graph"
_patches: list["Patch"] = []  # all that were made, for `_must_trace`


@torch.compiler.assume_constant_result
def _must_trace(number: int) -> bool:
    """Return whether the compiler may not break its graph. It runs while that traces.

    Torch tells it by private names only. If one is gone, tracing Sionna's code is always safe.
    """
    try:
        from torch._dynamo.symbolic_convert import InstructionTranslator

        tracer = InstructionTranslator.current_tx()
        whole = bool(tracer.one_graph or getattr(tracer, "error_on_graph_break", False))
    except (ImportError, AttributeError):
        whole = True
    if whole:
        patch = _patches[number]
        patch.report.count(patch.swap.title.removesuffix(".call"), _FULL_GRAPH)
    return whole


def _sionnas_name(block: Block) -> str:
    return next(
        kind for kind in type(block).__mro__ if kind.__module__.startswith("sionna")
    ).__name__


class Patch:
    """`prepare` takes the place of the swap's own, if it is given."""

    def __init__(
        self, swap: Swap, report: Report, prepare: Callable[[Block, Function], Function] | None
    ) -> None:
        self.swap = swap
        self.report = report
        self.original = swap.original
        self.active = False
        self._prepare = prepare or swap.prepare
        self._inherited = swap.is_method and swap.name not in vars(swap.owner)
        # By block, or by this patch for a function: what serves it, or why nothing does
        self._prepared = WeakKeyDictionary[object, Function | str]()
        self._replacement = self._wrapper(len(_patches))
        _patches.append(self)

    def _wrapper(self, number: int) -> Function:
        original = self.original
        outside_graphs = torch.compiler.disable(self._serve)

        @wraps(original)
        def replacement(*args: object, **kwargs: object) -> Any:
            if not torch.compiler.is_compiling():
                return self._serve(args, kwargs)
            if _must_trace(number):
                return original(*args, **kwargs)
            return outside_graphs(args, kwargs)

        vars(replacement)["sionnas"] = original
        return replacement

    def _fast(self, block: Block | None) -> Function:
        key = self if block is None else block
        if key not in self._prepared:
            decline_if(self_test(self.swap))
            try:
                with torch.inference_mode(False), torch.no_grad():
                    found: Function | str = self._prepare(block, self.original)
            except Declined as declined:
                found = str(declined)
            self._prepared[key] = found
        if isinstance(found := self._prepared[key], str):
            raise Declined(found)
        return found

    def _serve(self, args: tuple[object, ...], kwargs: dict[str, object]) -> Any:
        if self.active and not selftest.is_running():
            block = args[0] if self.swap.is_method else None
            name = self.swap.name if block is None else _sionnas_name(block)
            try:
                result = self._fast(block)(*args, **kwargs)
            except Declined as declined:
                if reason := str(declined):
                    self.report.count(name, reason)
            else:
                self.report.count(name, None)
                return result
        return self.original(*args, **kwargs)

    def _rebind(self, old: Function, new: Function) -> None:
        """Rebind a function in each of Sionna's modules that has imported it."""
        for name, module in list(sys.modules.items()):
            if name.startswith("sionna.") and vars(module).get(self.swap.name) is old:
                setattr(module, self.swap.name, new)

    def apply(self) -> None:
        self.active = True
        if self.swap.is_method:
            setattr(self.swap.owner, self.swap.name, self._replacement)
        else:
            self._rebind(self.original, self._replacement)

    def undo(self) -> None:
        """Whoever has imported the replacement meanwhile gets Sionna's own code through it."""
        self.active = False
        self._prepared.clear()
        if not self.swap.is_method:
            self._rebind(self._replacement, self.original)
        elif self._inherited:
            delattr(self.swap.owner, self.swap.name)
        else:
            setattr(self.swap.owner, self.swap.name, self.original)
