"""Whether a channel is worth estimating again."""

import numpy as np

from ..host import host
from ..interfaces import Observation
from ..layout import Layout

_POOR = 0.05  # error over noise; it costs 0.2 dB, about what soft feedback would gain


def error_matters(given: Observation, layout: Layout) -> np.ndarray:
    """[batch or 1], whether the error of all streams' estimates counts beside the noise."""
    error, noise = (host(x.mean(tuple(range(1, x.ndim)))) for x in (given.err_var, given.no))
    return np.asarray(error * layout.num_streams > _POOR * noise)
