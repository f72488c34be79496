"""Keeps a fast path from serving a block that a researcher has changed."""

from typing import ClassVar
from weakref import WeakValueDictionary

import torch

from ..support.legacy import State as SavedState
from ..support.saving import Rebuilt
from .inspection import Inspection, Scope
from .state import State

_blocks = WeakValueDictionary[int, "Guarded"]()  # by their `id`, which a graph takes as a constant


class Guard:
    """Watches one block, which each call names again, or with None a function.

    Attributes:
        names: those of all attributes that Sionna's code may read.
        changed: after `why_not`, an attribute whose value is no longer the accepted one.
    """

    def __init__(self, scope: Scope, block: object | None, function: object = None) -> None:
        self._scope = scope
        self._function = function
        self._inspect(block)
        self.accept()

    def _inspect(self, block: object | None) -> None:
        try:
            found = Inspection(self._scope, block, self._function)
        except (TypeError, RuntimeError) as error:  # such as a tensor that NumPy cannot hold
            self._foreign: str | None = f"an attribute cannot be read: {error}"
            self._state = State(block)  # it is never current
            self.names: set[str] = set()
            return
        self._foreign = found.foreign
        self._state = found.state
        self.names = found.names

    def accept(self) -> None:
        """Take the values that were last seen as those which the fast path assumes."""
        self._accepted = self._state.values
        self.changed: str | None = None

    def why_not(self, block: object | None) -> str | None:
        """Say why no fast path may stand in for Sionna's code, whatever the values are."""
        if not self._state.is_current(block):
            self._inspect(block)
            self.changed = self._state.first_change(self._accepted)
        if self._state.has_gradient and torch.is_grad_enabled():
            return self._foreign or "a gradient is needed"
        return self._foreign


@torch.compiler.assume_constant_result
def _while_tracing(block: int) -> str | None:
    return _blocks[block]._check()


class Guarded(Rebuilt):
    """Lets one of our blocks notice what its tables do not know. List it before the block."""

    _scope: ClassVar[Scope]
    _tables: tuple[str, ...] = ("_guard",)
    _saved_change: str | None = None  # what had changed before the block was saved or copied

    def _watched(self) -> object:
        return self

    def _start_guard(self) -> None:
        """Call it last in `_build_tables`."""
        self._guard = Guard(self._scope, self._watched())
        _blocks[id(self)] = self

    def _change(self) -> str | None:
        return self._saved_change or self._guard.changed

    def _check(self) -> str | None:
        reason = self._guard.why_not(self._watched())
        change = self._change()
        return reason or (change and f"{change} has changed since the block was built")

    def _why_altered(self) -> str | None:
        """Say why Sionna's code must run. A compiled graph keeps the answer that it was given."""
        return _while_tracing(id(self)) if torch.compiler.is_compiling() else self._check()

    def __getstate__(self) -> SavedState:
        self._guard.why_not(self._watched())
        change = self._change()
        return super().__getstate__() | ({"_saved_change": change} if change else {})
