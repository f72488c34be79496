"""Brings small arrays to the host together, since each read waits for a GPU."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .arrays import Array, host, library

Answer = Callable[[], np.ndarray]


class Pending(NamedTuple):
    """Counts that are still on the device, and what must be done with them."""

    counts: Array
    review: Callable[[np.ndarray], None]


class Reads:
    """The first answer that is needed brings all that have been asked for."""

    def __init__(self) -> None:
        self._waiting: list[Array] = []
        self._answers: list[np.ndarray] = []

    def ask(self, x: Array) -> Answer:
        """For flags, counts or single-precision numbers, as they are when the answer is needed."""
        if isinstance(x, np.ndarray):
            return lambda: x
        self._waiting.append(x)
        return partial(self._answer, len(self._answers) + len(self._waiting) - 1)

    def _answer(self, number: int) -> np.ndarray:
        if number >= len(self._answers):
            self._fetch()
        return self._answers[number]

    def _fetch(self) -> None:
        waiting = self._waiting
        self._waiting = []
        torch = library(waiting[0])
        values = host(torch.cat([x.reshape(-1) for x in waiting]))
        parts = np.split(values, np.cumsum([x.numel() for x in waiting[:-1]], dtype=int))
        for x, part in zip(waiting, parts, strict=True):
            kind = bool if x.dtype == torch.bool else float if x.is_floating_point() else int
            self._answers.append(part.reshape(x.shape).astype(kind))
