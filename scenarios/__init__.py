"""Scenario files, sweeps, results and plots; the Python side of the `pjadmm` command."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import ScenarioError

if TYPE_CHECKING:
    from .loading import load
    from .plots import plot
    from .results import Results
    from .runner import run
    from .schema import Scenario

__all__ = ["Results", "Scenario", "ScenarioError", "load", "plot", "run"]

_MODULES = {
    "load": "loading",
    "plot": "plots",
    "Results": "results",
    "run": "runner",
    "Scenario": "schema",
}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command line answers at once.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
