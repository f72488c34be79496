"""Keeps the import paths of modules that have moved, for programs and for blocks saved whole."""

import sys
from collections.abc import Mapping, Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# By the old name of a module, its present one; None for a package whose modules have all left.
MOVED: dict[str, str | None] = {}


class _Finder(MetaPathFinder, Loader):
    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in MOVED:
            return None
        return ModuleSpec(name, self, is_package=MOVED[name] is None)

    def exec_module(self, module: ModuleType) -> None:
        if present := MOVED[module.__name__]:
            sys.modules[module.__name__] = import_module(present)


def keep_old_paths(package: str, paths: Mapping[str, str | None]) -> None:
    """Add to `MOVED`, given names within a package."""
    for old, new in paths.items():
        MOVED[f"{package}.{old}"] = new and f"{package}.{new}"


def into(folder: str, names: str, source: str = "") -> dict[str, str]:
    """The paths of modules that went from the folder `source` to `folder`, and kept their names."""
    return {f"{source}.{name}".lstrip("."): f"{folder}.{name}" for name in names.split()}


sys.meta_path.append(_Finder())
keep_old_paths(
    __package__,
    {
        "tensor": None,
        **into("detection.tensor", "baselines fit frontend iteration levels lmmse", "tensor"),
        **into("detection.tensor", "ops planes priors soft solver spectrum", "tensor"),
        "cpu": None,
        "cpu.simd": "simd.vector",
        **into("simd", "arrays elementary memory", "cpu"),
        "cpu.native": "simd.compiling",
        **into("detection.cpu", "demap ep fit frontend gram grids iteration kernel launch", "cpu"),
        **into("detection.cpu", "linalg lmmse lookahead reduced soft spectrum", "cpu"),
        **into("detection.cpu", "systems workspace", "cpu"),
        "cpu.numpy_calls": "detection.cpu.grids",
        "gpu": None,
        "gpu.kernel": "detection.gpu.solver",
        **into("detection.gpu", "finish frontend launch resources soft spectrum tables", "gpu"),
        **into("ldpc.cpu", "checks feedback kernel variables", "ldpc"),
        "estimation.kernel": "estimation.ls_kernel",
        "estimation.watch": "estimation.snapshot",
        "estimation.weights": "estimation.ls_weights",
        "feedback.arrays": "arrays",
        "feedback.codec": "saving",
        "feedback.stock": "ldpc.stock",
        "feedback.pilots": "estimation.planes",
    },
)
