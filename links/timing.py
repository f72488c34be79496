"""Wall time of a receive chain, by stage. It imports no framework until it runs."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from .framework import framework

STAGES = ("estimation", "equalizer", "demapper", "decoder")


def time_stages(receive: Callable[..., Any], device: str, *inputs: Any) -> np.ndarray:
    """Seconds of each of `STAGES` over the rounds of a call. A GPU is waited for after each."""
    wait, marks = framework().wait, []

    def lap() -> None:
        wait(device)
        marks.append(perf_counter())

    lap()
    receive(*inputs, lap)
    return np.diff(marks).reshape(-1, len(STAGES)).sum(0)
