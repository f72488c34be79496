"""Lets the rounds run on Torch's tensors and on NumPy's arrays, whose calls are nearly alike.

What steers them, such as which blocks are left, is always in NumPy on the host.
"""

import sys
from typing import Any

import numpy as np

from .host import host
from .layout import Layout

Array = Any


def library(x: Array) -> Any:
    return np if isinstance(x, np.ndarray) else sys.modules["torch"]


def light(x: Any) -> Array:
    """For many small steps, which NumPy takes faster: all but a tensor on a GPU as an array."""
    return x if getattr(x, "is_cuda", False) else host(x)


def beside(values: Any, like: Array) -> Array:
    """In the library and on the device of `like`. Floats also take its precision."""
    if isinstance(like, np.ndarray):
        values = host(values)
    kind = getattr(values.dtype, "kind", "")
    dtype = like.real.dtype if kind == "f" else like.dtype if kind == "c" else None
    if isinstance(like, np.ndarray):
        return np.asarray(values, dtype)
    return library(like).as_tensor(values, dtype=dtype, device=like.device)


def zeros(like: Array, *shape: int) -> Array:
    return np.zeros(shape, like.dtype) if isinstance(like, np.ndarray) else like.new_zeros(shape)


def of_slots(x: Array, slots: np.ndarray) -> Array:
    """These batch entries, in rising order, of an array that may have one for all."""
    if len(x) == 1:
        return x
    first, last = int(slots[0]), int(slots[-1])
    return x[first : last + 1] if last - first + 1 == len(slots) else x[slots]


def on_grid(layout: Layout, x: Array, fill: float = 0.0) -> Array:
    """From [slots, streams * data symbols] to [slots, streams, symbols, subcarriers]."""
    grid = zeros(x, len(x), layout.mask.size) + fill
    grid[:, layout.cells] = x
    return grid.reshape(len(x), -1, *layout.mask.shape[2:])
