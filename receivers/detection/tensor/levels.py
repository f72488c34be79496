"""The alphabet of every coordinate, and a symbol's posterior over it."""

from typing import NamedTuple

from ...alphabet import parts
from ...constants import SURE
from ...plan import NO_LIMIT, Plan
from .ops import Ops, Tensor


class Levels(NamedTuple):
    """The fields of `alphabet.Part`: numbers if all coordinates agree, else [2, K or 1]."""

    side: Tensor
    spacing: Tensor
    limit: Tensor
    most: int  # levels of the largest alphabet


def levels_of(ops: Ops, plan: Plan, like: Tensor) -> Levels:
    if not plan.codes:
        return Levels(0.0, 0.0, NO_LIMIT, 0)
    real_parts = [real for real, _ in map(parts, plan.codes)]
    imag_parts = [imag for _, imag in map(parts, plan.codes)]
    most = int(max([part.side for part in real_parts]))
    if len(plan.codes) == 1 and plan.codes[0] > 0:
        return Levels(*real_parts[0], most)
    table = ops.constant([real_parts, imag_parts], like)  # [2, K or 1, 3]
    return Levels(table[..., 0], table[..., 1], table[..., 2], most)


def posterior(ops: Ops, levels: Levels, r: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and variance of a PAM symbol seen as r with the given precision, all [..., 2, K]."""
    uniform = isinstance(levels.side, float)
    side = levels.side if uniform else levels.side[..., None]
    spacing = levels.spacing if uniform else levels.spacing[..., None]

    # Each level's probability [..., 2, K, most]. A smaller alphabet lacks the last ones.
    rank = ops.arange(levels.most, r)
    values = (rank - (side - 1) / 2) * spacing
    logits = -precision[..., None] / 2 * (r[..., None] - values) ** 2
    weights = ops.softmax(logits if uniform else ops.where(rank < side, logits, -1e37))

    average = ops.sum(weights * values, [-1])
    variance = ops.sum(weights * (values - average) ** 2, [-1])
    return average[..., 0], variance[..., 0]


def sureness(spacing: Tensor, precision: Tensor) -> Tensor:
    """From 0 to 1. Damping shrinks a sure mean's error, and so its variance twice over."""
    return 1 - SURE / (precision * spacing**2 + SURE)
