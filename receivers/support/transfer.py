"""Brings small arrays to the host together, since each read waits for a GPU."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .arrays import Array, host, library

Deferred = Callable[[], np.ndarray]


class Pending(NamedTuple):
    """Holds counts that are still on the device, and what must be done with them."""

    counts: Array
    review: Callable[[np.ndarray], None]


class HostTransfer:
    """Brings small tensors to the host in one read, when the first of their values is needed."""

    def __init__(self) -> None:
        self._waiting: list[Array] = []
        self._values: list[np.ndarray] = []

    def request(self, x: Array) -> Deferred:
        """Request flags, counts or single-precision numbers, as they are when first needed."""
        if isinstance(x, np.ndarray):
            return lambda: x
        self._waiting.append(x)
        return partial(self._value, len(self._values) + len(self._waiting) - 1)

    def _value(self, number: int) -> np.ndarray:
        if number >= len(self._values):
            self._fetch()
        return self._values[number]

    def _fetch(self) -> None:
        waiting = self._waiting
        self._waiting = []
        torch = library(waiting[0])
        values = host(torch.cat([x.reshape(-1) for x in waiting]))
        parts = np.split(values, np.cumsum([x.numel() for x in waiting[:-1]], dtype=int))
        for x, part in zip(waiting, parts, strict=True):
            kind = bool if x.dtype == torch.bool else float if x.is_floating_point() else int
            self._values.append(part.reshape(x.shape).astype(kind))
