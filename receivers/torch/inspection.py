"""Finds all code and all values on which one of Sionna's functions depends.

A function's code object lists the names that it uses. Each name is looked up in the function's
module, in the block, and in every part of the block that a name has led to. The functions that are
found add their own names, until none is new. That finds more than a call uses, but never less, and
it needs no list that a new release of Sionna could outdate.
"""

from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch.nn.modules import module as torch_module

from .state import State

# What `accelerate` has put in a function's place, and the function as it was
ORIGINALS = WeakKeyDictionary[FunctionType, FunctionType]()

_LIBRARIES = ("torch", "numpy", "scipy", "builtins", "math", "abc", "typing")
_CALLING = frozenset({"__call__", "forward", "call", "build"})  # what a call of a block runs
_LOOKING_UP = frozenset({"__getattr__", "__getattribute__"})
_GENERATORS = frozenset({"torch_rng", "np_rng", "py_rng"})
_WITHOUT_EFFECT = frozenset({"_built", "_device_str"})  # on a result
_STORES = ("_parameters", "_buffers", "_modules")  # where Torch keeps some attributes
_HOOKS = ("_forward_hooks", "_forward_pre_hooks")


class Scope(NamedTuple):
    """Names the code of Sionna's for which a fast path stands in."""

    owner: type | ModuleType
    name: str
    # Attributes, of the block or of a part, that are not inspected. The fast path reads or calls
    # them anew each time, or else Sionna only keeps a cache in them.
    live: tuple[str, ...] = ()
    only_read: tuple[type, ...] = ()  # parts that Sionna's code asks for values, but never calls


WHOLE_BLOCK = Scope(
    torch.nn.Module, ""
)  # the block is not called at all, so not even its hooks run


class _Part(NamedTuple):
    path: str  # from the block, such as "_detector._demapper."
    value: object
    is_called: bool
    visited: set[str]


def package_of(x: object) -> str:
    """Name the package that defines it. Unlike `__module__`, a function's globals cannot lie."""
    name = x.__globals__.get("__name__") if isinstance(x, FunctionType) else None
    return str(name or getattr(x, "__module__", None) or type(x).__module__).partition(".")[0]


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _undecorated(x: object) -> object:
    """Take off `accelerate`, descriptors, and decorators such as `torch.compiler.disable`."""
    if isinstance(x, property):
        return _undecorated(x.fget)
    if isinstance(x, staticmethod | classmethod | MethodType):
        return _undecorated(x.__func__)
    if isinstance(x, FunctionType) and x in ORIGINALS:
        return _undecorated(ORIGINALS[x])
    if package_of(x) == "torch" and hasattr(x, "__wrapped__"):
        return _undecorated(x.__wrapped__)
    return x


class Inspection:
    """Inspects a block, or with None a function.

    Attributes:
        foreign: why Sionna's own code is not all that would run; None if it is.
        names: those of all attributes that the code may read.
        state: the values that were found, and whether all is still as it was.
    """

    def __init__(self, scope: Scope, block: object | None, function: object = None) -> None:
        """`function` is the one to start from, if `scope` no longer leads to it."""
        self.foreign: str | None = None
        self.state = State(block)
        self._scope = scope
        self._block = block
        self._names = set(_LOOKING_UP)
        self._functions: set[FunctionType] = set()
        self._parts: list[_Part] = []

        if scope is WHOLE_BLOCK:
            self._add_part(type(block).__name__, block)
        else:
            self._start(function)
        while pending := [part for part in self._parts if self._new_names(part)]:
            for part in pending:
                self._visit(part)
        for part in self._parts:
            self.state.watch_for_new(part.value, part.visited)
        if self._names & _GENERATORS:
            self._refuse("it draws random numbers")
        self.state.complete(block)
        self.names = (self._names - _WITHOUT_EFFECT).union(scope.live)

    def _refuse(self, reason: str) -> None:
        self.foreign = self.foreign or reason

    def _start(self, function: object) -> None:
        """A subclass may override the method itself, since that then runs around the fast path."""
        owner, name, *_ = self._scope
        if function is not None:
            self._follow(name, function)
        if isinstance(owner, type):
            block = _Part("", self._block, False, set())
            self._parts.append(block)
            classes = type(self._block).__mro__
            if function is None:
                self._visit_classes(block, name, classes[classes.index(owner) :])
            elif "super" in self._names:
                self._visit_classes(block, name, classes[classes.index(owner) + 1 :])

    def _new_names(self, part: _Part) -> set[str]:
        names = self._names | _CALLING if part.is_called else self._names - _CALLING
        if part.value is self._block:
            names.discard(self._scope.name)
        return names - part.visited - _WITHOUT_EFFECT - set(self._scope.live)

    def _visit(self, part: _Part) -> None:
        names = self._new_names(part)
        part.visited.update(names)
        attributes = vars(part.value)
        for store in (attributes, *(attributes.get(name, {}) for name in _STORES)):
            for name in sorted(names.intersection(store)):
                self.state.watch(store, name)
                self._visit_value(part, part.path + name, store[name])

        classes = type(part.value).__mro__
        for name in sorted(set().union(*(names.intersection(vars(kind)) for kind in classes))):
            self._visit_classes(part, name, classes)

    def _visit_classes(self, part: _Part, name: str, classes: tuple[type, ...]) -> None:
        """Follow the first class that defines the name, and the next ones if it calls `super`."""
        for kind in classes:
            if package_of(kind) in _LIBRARIES:
                continue
            self.state.watch_size(vars(kind), kind)
            if name not in vars(kind):
                continue
            self.state.watch(vars(kind), name)
            found = _undecorated(vars(kind)[name])
            if part.value is self._block and package_of(found) == "pjadmm":
                continue  # one of our blocks knows its own methods
            self._visit_value(part, f"{part.path}{name}", found)
            if not isinstance(found, FunctionType) or "super" not in found.__code__.co_names:
                return

    def _visit_value(self, part: _Part, path: str, value: object) -> None:
        if any(package_of(kind) == "sionna" for kind in type(value).__mro__):
            self._add_part(path, value)
        elif isinstance(value, MethodType) and value.__self__ is not part.value:
            self._refuse(f"{path} is replaced")
        elif callable(value) or hasattr(value, "__get__"):
            self._follow(path, value)
        else:
            self.state.keep(path, value)

    def _add_part(self, path: str, value: object) -> None:
        self.state.keep(path, type(value))
        if any(part.value is value for part in self._parts):
            return
        is_called = not isinstance(value, self._scope.only_read)
        self._parts.append(_Part(f"{path}.", value, is_called, set()))
        if is_called and isinstance(value, torch.nn.Module):
            for name in _HOOKS:
                self._check_hooks(getattr(value, name), f"{path} has a hook")
                everywhere = getattr(torch_module, f"_global{name}", {})
                self._check_hooks(everywhere, "a hook is registered for all modules")

    def _check_hooks(self, hooks: Mapping[int, object], reason: str) -> None:
        self.state.watch_size(hooks, hooks)
        if hooks:
            self._refuse(reason)

    def _follow(self, path: str, value: object) -> None:
        function = _undecorated(value)
        if not isinstance(function, FunctionType) or package_of(function) != "sionna":
            self._refuse(f"{path} is overridden or replaced")
            return
        self.state.keep(f"{path}: {function.__qualname__}", function.__code__)
        if function in self._functions:
            return
        self._functions.add(function)
        names = set(_names_in(function.__code__))
        self._names |= names

        module = function.__globals__
        for name in sorted(names.intersection(module)):
            self.state.watch(module, name)
            found = module[name]
            if isinstance(found, int | float):
                self.state.keep(f"{function.__module__}.{name}", found)
            is_function = callable(found) and not isinstance(found, type)
            if is_function and package_of(_undecorated(found)) not in _LIBRARIES:
                self._follow(name, found)
