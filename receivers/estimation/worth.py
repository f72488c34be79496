"""Whether a channel is worth estimating again."""

from ..arrays import Array, compact
from ..interfaces import Observation
from ..layout import Layout

_POOR = 0.05  # error over noise; it costs 0.2 dB, about what soft feedback would gain


def error_matters(given: Observation, layout: Layout) -> Array:
    """[batch or 1], whether the error of all streams' estimates counts beside the noise."""
    error, noise = (compact(x).mean(tuple(range(1, x.ndim))) for x in (given.err_var, given.no))
    return error > noise * (_POOR / layout.num_streams)
