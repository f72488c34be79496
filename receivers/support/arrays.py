"""Lets one piece of code run on Torch's tensors and on NumPy's arrays, which are nearly alike.

What steers such code, such as which blocks are left, is always in NumPy on the host.
"""

import sys
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

# A NumPy array or a Torch tensor. mypy cannot follow code that takes either, so it is only a name.
Array = Any


def host(x: object) -> np.ndarray:
    """Return x as a NumPy array, which is a view where that is possible. It waits for a GPU."""
    if hasattr(x, "is_cuda") and hasattr(x, "numpy"):
        return x.numpy(force=True)
    return np.asarray(x)


def library(x: Array) -> ModuleType:
    return np if isinstance(x, np.ndarray) else sys.modules["torch"]


def allows_tf32() -> bool:
    """Return whether Torch may do float32 products in TF32 or bfloat16."""
    backends = sys.modules["torch"].backends
    matmuls = backends.cuda.matmul, backends.mkldnn.matmul
    return any(matmul.fp32_precision in ("tf32", "bf16") for matmul in matmuls)


def torch_or_numpy(x: object) -> Array:
    """Return a tensor of Torch as it is, and one of TensorFlow as an array."""
    return x if hasattr(x, "is_cuda") else np.asarray(x)


def numpy_unless_on_gpu(x: object) -> Array:
    """Return all but a GPU's tensors as arrays, since NumPy takes many small steps faster."""
    return x if getattr(x, "is_cuda", False) else host(x)


def placed_like(values: Array, like: Array) -> Array:
    """Return the values in the library and on the device of `like`.

    Floats also take its precision.
    """
    if isinstance(like, np.ndarray):
        values = host(values)
    kind = getattr(values.dtype, "kind", "")
    dtype = like.real.dtype if kind == "f" else like.dtype if kind == "c" else None
    if isinstance(like, np.ndarray):
        return np.asarray(values, dtype)
    torch = library(like)
    if isinstance(values, torch.Tensor):
        return values.to(like.device, dtype)
    # A plain copy would wait until the device has done all of its work.
    return torch.as_tensor(values, dtype=dtype, device="cpu").to(like.device, non_blocking=True)


class DeviceTable:
    """Holds a table of the host's, which goes to each device once."""

    def __init__(self, values: np.ndarray) -> None:
        self._values = values
        self._copies: dict[object, Array] = {}

    def on_device_of(self, like: Array) -> Array:
        """Return these whole numbers or flags in the library and on the device of `like`."""
        if isinstance(like, np.ndarray):
            return self._values
        if like.device not in self._copies:
            with library(like).inference_mode(False):
                self._copies[like.device] = placed_like(self._values, like)
        return self._copies[like.device]


def inverse_without_waiting(matrix: Array) -> Array:
    """Invert positive definite tensors [..., N, N] on a GPU, as L^-H L^-1 for their Cholesky L.

    Torch's `inv`, `inv_ex` and `cholesky_inverse` would make the host wait for the device.
    """
    torch = library(matrix)
    factor = torch.linalg.cholesky_ex(matrix).L
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    root = torch.linalg.solve_triangular(factor, identity, upper=False)
    return root.mH @ root


def compact(x: Array) -> Array:
    """Return a view with size 1 along each axis that was only broadcast."""
    strides = x.strides if isinstance(x, np.ndarray) else x.stride()
    return x[tuple(slice(None if stride else 1) for stride in strides)]


def complex_of(real: Array, imag: Array) -> Array:
    return real + 1j * imag if isinstance(real, np.ndarray) else library(real).complex(real, imag)


def zeros(like: Array, *shape: int) -> Array:
    return np.zeros(shape, like.dtype) if isinstance(like, np.ndarray) else like.new_zeros(shape)


def empty(like: Array, shape: Sequence[int], dtype: str | None = None) -> Array:
    """Make room in the library and on the device of `like`, by default of its type."""
    if isinstance(like, np.ndarray):
        return np.empty(shape, dtype or like.dtype)
    return like.new_empty(shape, dtype=dtype and getattr(library(like), dtype))


def of_slots(x: Array, slots: np.ndarray) -> Array:
    """Return these batch entries, in rising order, of an array that may have one for all."""
    if len(x) == 1:
        return x
    first = int(slots[0])
    last = int(slots[-1])
    return x[first : last + 1] if last - first + 1 == len(slots) else x[placed_like(slots, x)]
