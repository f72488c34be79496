"""Puts a replacement in the place of one of Sionna's functions or methods, and takes it out again.

A method changes within Sionna's own class, and a function keeps its identity and gets other code.
What a replacement keeps lies outside the block. So subclasses, `isinstance`, saving and earlier
imports see nothing of it.
"""

import inspect
from collections.abc import Hashable, Mapping
from functools import update_wrapper
from types import CodeType, FunctionType
from typing import Any
from weakref import WeakKeyDictionary

import torch

from ...receivers.torch import selftest
from ...receivers.torch.inspection import ORIGINALS, package_of
from ..framework import Block
from . import graphs
from .report import Report
from .serving import Replacement
from .swap import Declined, Function, Result, Swap


def _calling(target: str, function: FunctionType) -> CodeType:
    """Compile code for the function that passes its arguments on to the global name `target`.

    It has the same parameters, since `torch.compile` remembers those of each function.
    """
    parameters = ", ".join(inspect.signature(function).parameters)
    source = f"def {function.__name__}({parameters}): return {target}({parameters})"
    module = compile(source, "<accelerate>", "exec")
    return next(x for x in module.co_consts if isinstance(x, CodeType))


def _can_redirect(function: FunctionType) -> bool:
    """A function that a script has put in the place of Sionna's stays as it is."""
    parameters = inspect.signature(function).parameters.values()
    is_plain = all(x.kind is x.POSITIONAL_OR_KEYWORD for x in parameters)
    return package_of(function) == "sionna" and is_plain and not function.__closure__


def _copy_of(function: FunctionType) -> FunctionType:
    return FunctionType(function.__code__, function.__globals__, None, function.__defaults__)


class Patch:
    """Holds one swap, and the replacement of each block that it has met."""

    original: Function  # Sionna's own code
    function: Function  # what runs in its place

    def __init__(self, swap: Swap, report: Report) -> None:
        self.swap = swap
        self._report = report
        self._replacements = WeakKeyDictionary[object, Replacement]()  # a function's, by this patch
        self._placed: FunctionType | None = None  # what Sionna's class or module has, while it acts

    def replacement(self, block: Block | None) -> Replacement:
        key = self if block is None else block
        if key not in self._replacements:
            self._replacements[key] = Replacement(self.swap, self.original, block)
        return self._replacements[key]

    def serves(self, block: Block | None) -> bool:
        """A method that is replaced in a base class also gets the calls of its other heirs."""
        owner = self.swap.scope.owner
        is_meant = not isinstance(owner, type) or (
            isinstance(block, owner) and isinstance(block, Hashable)
        )
        return is_meant and self._placed is not None and not selftest.is_running()

    def count(self, block: Block | None, reason: str | None) -> None:
        """Enter a call in the report, under the name of the block's class in Sionna."""
        if reason and self.swap.has_inner:
            return
        kinds = (kind for kind in type(block).__mro__ if package_of(kind) == "sionna")
        self._report.count(self.swap.title if block is None else next(kinds).__name__, reason)

    @torch.compiler.disable
    def _fast_result(self, args: tuple[object, ...], kwargs: Mapping[str, object]) -> Result | None:
        block = args[0] if self.swap.is_method else None
        if not self.serves(block):
            return None
        try:
            result = self.replacement(block)(*args, **kwargs)
        except Declined as declined:
            self.count(block, str(declined))
            return None
        self.count(block, None)
        return result

    def _new_function(self, original: Function) -> FunctionType:
        number = graphs.register(self)
        is_method = self.swap.is_method
        may_leave_graph = self.swap.why_traced is None
        then = self.swap.then

        def replacement(*args: object, **kwargs: object) -> Any:
            if torch.compiler.is_dynamo_compiling():
                result = graphs.as_operator(number, is_method, may_leave_graph, args, kwargs)
                return original(*args, **kwargs) if result is None else result
            result = self._fast_result(args, kwargs)
            if result is None:
                return original(*args, **kwargs)
            return result if then is None else then(result, *args, **kwargs)

        assert isinstance(replacement, FunctionType)
        # The compiler allows each code object only a few graphs.
        replacement.__code__ = replacement.__code__.replace(co_name=self.swap.title)
        update_wrapper(replacement, original)
        return replacement

    def apply(self) -> None:
        owner, name, *_ = self.swap.scope
        found = self.swap.original
        if not isinstance(found, FunctionType):
            return
        if isinstance(owner, type):
            self.original = found
            self._class = next(kind for kind in owner.__mro__ if name in vars(kind))
            self._placed = self.function = self._new_function(found)
            setattr(self._class, name, self._placed)
        elif _can_redirect(found):
            self.original = _copy_of(found)
            self.function = self._new_function(self.original)
            found.__globals__[f"_accelerated_{name}"] = self.function
            found.__code__ = _calling(f"_accelerated_{name}", found)
            self._placed = found
        else:
            return
        ORIGINALS[self._placed] = self.original

    def undo(self) -> None:
        """If a script has wrapped the replacement meanwhile, that now runs Sionna's own code."""
        placed, self._placed = self._placed, None
        self._replacements.clear()
        if placed is None:
            return
        name = self.swap.scope.name
        if not self.swap.is_method:
            placed.__code__ = self.original.__code__
            del placed.__globals__[f"_accelerated_{name}"], ORIGINALS[placed]
        elif vars(self._class).get(name) is placed:
            setattr(self._class, name, self.original)
