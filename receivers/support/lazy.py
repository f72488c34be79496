"""Lets a package load its parts on first use."""

import sys
from collections.abc import Callable, Collection, Mapping
from importlib import import_module

from .legacy import MOVED


def lazy_attributes(
    package: str, modules: Mapping[str, str], unlisted: Collection[str] = ()
) -> tuple[Callable[[str], object], Callable[[], list[str]]]:
    """Return the package's `__getattr__` and `__dir__`.

    Args:
        modules: by the name of an attribute, the module within the package that defines it.
        unlisted: names that `dir` leaves out, since this environment cannot load them.
    """

    def attribute(name: str) -> object:
        if name in modules:
            return getattr(import_module(f"{package}.{modules[name]}"), name)
        if f"{package}.{name}" in MOVED:
            return import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    def names() -> list[str]:
        return sorted({*vars(sys.modules[package]), *modules} - set(unlisted))

    return attribute, names
