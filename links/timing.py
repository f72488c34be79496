"""Measures the wall time of a receive chain, by stage. It imports no framework until it runs."""

from collections.abc import Callable
from time import perf_counter

import numpy as np

from .framework import Tensor, framework

STAGES = ("estimation", "equalizer", "demapper", "decoder")


def time_stages(receive: Callable[..., object], device: str, *inputs: Tensor) -> np.ndarray:
    """Return the seconds of each of `STAGES` over the rounds of a call.

    A GPU is waited for after each.
    """
    wait = framework().wait
    marks = []

    def lap() -> None:
        wait(device)
        marks.append(perf_counter())

    lap()
    receive(*inputs, lap)
    return np.diff(marks).reshape(-1, len(STAGES)).sum(0)
