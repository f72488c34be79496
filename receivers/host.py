"""Tensors of either framework on the host."""

from typing import Any

import numpy as np


def host(x: Any) -> np.ndarray:
    """A view where that is possible. It waits for a GPU."""
    return x.numpy(force=True) if hasattr(x, "is_cuda") else np.asarray(x)
