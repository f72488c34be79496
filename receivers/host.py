"""Tensors of either framework on the host."""

import numpy as np


def host(x: object) -> np.ndarray:
    """A view where that is possible. It waits for a GPU."""
    if hasattr(x, "is_cuda") and hasattr(x, "numpy"):
        return x.numpy(force=True)
    return np.asarray(x)
