"""Arrays of any framework as the kernels see them: an address, a shape and strides."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

_KEPT_BYTES, _KEPT_SHAPES = 2**26, 64


class Form(NamedTuple):
    shape: tuple[int, ...]
    strides: tuple[int, ...]  # in real numbers

    @classmethod
    def of(cls, x: np.ndarray) -> "Form":
        size = x.itemsize >> (x.dtype.kind == "c")
        return cls(x.shape, tuple([stride // size for stride in x.strides]))

    def steps(self, rank: int, pad_right: bool = False) -> list[int]:
        """The strides for `rank` axes, 0 where the array broadcasts."""
        steps = [0 if n == 1 else step for n, step in zip(self.shape, self.strides, strict=True)]
        padding = [0] * (rank - len(steps))
        return steps + padding if pad_right else padding + steps


class Machine(NamedTuple):
    itemsize: int  # of a real number
    threads: int
    team: int  # address of `GOMP_parallel` in the caller's OpenMP runtime; 0 for Python threads


def offsets_of(indices: Sequence[np.ndarray], steps: Sequence[int]) -> np.ndarray:
    """Flat offsets of all combinations of the indices."""
    total = np.zeros(1, np.int64)
    for index, step in zip(indices, steps, strict=True):
        total = (total[:, None] + index * step).ravel()
    return total


def dense_steps(shape: Sequence[int]) -> list[int]:
    return [math.prod(shape[i + 1 :]) for i in range(len(shape))]


_prepared: dict[Any, tuple[Any, int]] = {}


def remembered(key: Any, prepare: Callable[[], Any], size: int) -> Any:
    """`prepare()`, which takes `size` bytes. The latest are kept for calls of the same form."""
    if (found := _prepared.get(key)) is not None:
        return found[0]
    value = prepare()
    if size <= _KEPT_BYTES:
        kept = [entry[1] for entry in list(_prepared.values())]
        if len(kept) >= _KEPT_SHAPES or sum(kept) + size > _KEPT_BYTES:
            _prepared.clear()
        _prepared[key] = value, size
    return value
