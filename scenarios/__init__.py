"""Scenario files, sweeps, results and plots; the Python side of the `pjadmm` command."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import ScenarioError
from .moved import MOVED

if TYPE_CHECKING:
    from .files.loading import load
    from .files.schema import Scenario
    from .reports.plots import plot
    from .reports.results import Results
    from .running.runner import run

__all__ = ["Results", "Scenario", "ScenarioError", "load", "plot", "run"]

_MODULES = {
    "load": "files.loading",
    "plot": "reports.plots",
    "Results": "reports.results",
    "run": "running.runner",
    "Scenario": "files.schema",
}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command line answers at once.
    if f"{__name__}.{name}" in MOVED:
        return import_module(f".{name}", __name__)
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
