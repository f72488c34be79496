"""Offers scenario files, sweeps, results and plots.

It is the Python side of the `pjadmm` command.
"""

from typing import TYPE_CHECKING

from ..receivers.support.lazy import lazy_attributes
from .errors import ScenarioError

if TYPE_CHECKING:
    from .files.loading import load
    from .files.schema import Scenario
    from .reports.plots import plot
    from .reports.results import Results
    from .running.runner import run

__all__ = ["Results", "Scenario", "ScenarioError", "load", "plot", "run"]

# Loaded on first use, so that the command line answers at once.
__getattr__, __dir__ = lazy_attributes(
    __name__,
    {
        "load": "files.loading",
        "plot": "reports.plots",
        "Results": "reports.results",
        "run": "running.runner",
        "Scenario": "files.schema",
    },
)
