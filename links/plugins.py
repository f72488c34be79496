"""Finds users' own receivers and channels, named "module:function". Naming one imports nothing."""

import importlib
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any, cast

from pydantic import BeforeValidator

from .fields import spelled

Maker = Callable[..., Any]
_NAME = re.compile(r"[^\W\d][\w.]*:[\w.<>]+(#\d+)?")
_unnamed: dict[str, Maker] = {}  # callables that cannot be imported by their name
_beside: set[str] = set()  # modules that came from beside a scenario


class PluginError(RuntimeError):
    """Reports an error in a user's own code. Its cause has their traceback."""


def is_plugin(name: str) -> bool:
    return ":" in name


def _name_of(make: Maker) -> str:
    """Return its import name, numbered if another callable has it, as two lambdas do."""
    inner = getattr(make, "func", make)  # of a `functools.partial`
    inner = inner if hasattr(inner, "__qualname__") else type(inner)
    name = base = f"{inner.__module__ or '__main__'}:{inner.__qualname__}"
    module = sys.modules.get(inner.__module__)
    count = 1
    if inner.__module__ != "__main__" and getattr(module, inner.__qualname__, None) is make:
        return name
    while _unnamed.setdefault(name, make) is not make:
        count += 1
        name = f"{base}#{count}"
    return name


def built_in_or_plugin(names: Iterable[str], aliases: Mapping[str, str]) -> BeforeValidator:
    """Accept what `spelled` does, a plug-in's name, or the callable itself."""
    choose = cast(Callable[[object], str], spelled(names, aliases).func)

    def check(value: object) -> str:
        if callable(value):
            return _name_of(value)
        if not is_plugin(str(value)):
            return choose(value)
        if not _NAME.fullmatch(name := str(value).strip()):
            raise ValueError(f'a plug-in is named "module:function", got {value!r}')
        return name

    return BeforeValidator(check)


@contextmanager
def theirs(name: str) -> Iterator[None]:
    """Keeps an error in their code from passing for a mistake in the scenario."""
    try:
        yield
    except Exception as error:
        raise PluginError(f"{name} raised {type(error).__name__}: {error}") from error


def _import(name: str, folder: str | None) -> ModuleType:
    module = name.partition(":")[0]
    top = module.partition(".")[0]
    loaded = getattr(sys.modules.get(top), "__file__", None)
    if folder and top in _beside and not Path(loaded or "").is_relative_to(folder):
        for known in [key for key in sys.modules if key.partition(".")[0] == top]:
            del sys.modules[known]  # another scenario's module of the same name
    if folder and top not in sys.modules and any(Path(folder).glob(f"{top}*")):
        _beside.add(top)
    before = list(sys.path)
    sys.path[:0] = [folder] if folder else []
    try:
        importlib.invalidate_caches()
        with theirs(name):
            return importlib.import_module(module)
    except PluginError as error:
        cause = error.__cause__
        if isinstance(cause, ModuleNotFoundError) and f"{module}.".startswith(f"{cause.name}."):
            places = f"in {folder} or " if folder else ""
            raise ValueError(f"{name}: no module {module!r} {places}on Python's path") from None
        raise
    finally:
        sys.path[:] = before


def find(name: str, folder: str | None = None) -> Maker:
    """Return the callable. Its module is looked for in `folder` first, and then on the path.

    Once it has been found, it is found without `folder` too.
    """
    if name in _unnamed:
        return _unnamed[name]
    found: object = _import(name, folder)
    for part in name.partition(":")[2].split("."):
        found = getattr(found, part, None)
    if not callable(found):
        raise ValueError(f"{name}: that module has no such function or class")
    return found


def unnamed(names: list[str]) -> dict[str, Maker]:
    """Return those among `names` that another process could not import."""
    return {name: _unnamed[name] for name in names if name in _unnamed}


def adopt(makers: Mapping[str, Maker]) -> None:
    """Take the `unnamed` ones of another process."""
    _unnamed.update(makers)
