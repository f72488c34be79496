"""Describes arrays and tensors as the kernels see them: an address, a shape and strides."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..support.arrays import Array

Value = TypeVar("Value")
_KEPT_BYTES = 2**26
_KEPT_SHAPES = 64


def address(x: Array) -> int:
    return int(x.ctypes.data if isinstance(x, np.ndarray) else x.data_ptr())


def batch_step(x: Array) -> int:
    """Return the step from one batch entry to the next, or 0 if one serves all."""
    if len(x) == 1:
        return 0
    return int(x.strides[0] if isinstance(x, np.ndarray) else x.stride(0) * x.itemsize)


class Form(NamedTuple):
    shape: tuple[int, ...]
    strides: tuple[int, ...]  # in real numbers

    @classmethod
    def of(cls, x: Array) -> "Form":
        if isinstance(x, np.ndarray):
            real_bytes = x.itemsize // 2 if x.dtype.kind == "c" else x.itemsize
            return cls(x.shape, tuple([stride // real_bytes for stride in x.strides]))
        parts = 2 if x.is_complex() else 1
        return cls(tuple(x.shape), tuple([stride * parts for stride in x.stride()]))

    def steps(self, rank: int, pad_right: bool = False) -> list[int]:
        """Return the strides for `rank` axes, 0 where the array broadcasts."""
        steps = [0 if n == 1 else step for n, step in zip(self.shape, self.strides, strict=True)]
        padding = [0] * (rank - len(steps))
        return steps + padding if pad_right else padding + steps


def offsets_of(indices: Sequence[np.ndarray], steps: Sequence[int]) -> np.ndarray:
    """Return the flat offsets of all combinations of the indices."""
    total = np.zeros(1, np.int64)
    for index, step in zip(indices, steps, strict=True):
        total = (total[:, None] + index * step).ravel()
    return total


def dense_steps(shape: Sequence[int]) -> list[int]:
    return [math.prod(shape[i + 1 :]) for i in range(len(shape))]


class _Kept(NamedTuple, Generic[Value]):
    value: Value
    size: int


_prepared: dict[Hashable, _Kept] = {}


def remembered(key: Hashable, prepare: Callable[[], Value], size: int) -> Value:
    """Return `prepare()`, which takes `size` bytes.

    The latest are kept for calls of the same form.
    """
    if (found := _prepared.get(key)) is not None:
        return found.value
    value = prepare()
    if size <= _KEPT_BYTES:
        sizes = [entry.size for entry in list(_prepared.values())]
        if len(sizes) >= _KEPT_SHAPES or sum(sizes) + size > _KEPT_BYTES:
            _prepared.clear()
        _prepared[key] = _Kept(value, size)
    return value
