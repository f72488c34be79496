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
    pairs = [parts(code) for code in plan.codes]
    most = int(max([real.side for real, _ in pairs]))
    if len(pairs) == 1 and plan.codes[0] > 0:
        return Levels(*pairs[0][0], most)
    table = ops.constant(
        [[[p[i][field] for p in pairs] for i in (0, 1)] for field in range(3)], like
    )
    return Levels(table[0], table[1], table[2], most)


def posterior(ops: Ops, levels: Levels, r: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and variance of a PAM symbol seen as r with the given precision."""
    side, spacing, rank = levels.side, levels.spacing, ops.arange(levels.most, r)
    if not isinstance(side, float):
        side, spacing = side[..., None], spacing[..., None]
    values = (rank - (side - 1) / 2) * spacing
    logits = -precision[..., None] / 2 * (r[..., None] - values) ** 2
    weights = ops.softmax(
        logits if isinstance(side, float) else ops.where(rank < side, logits, -1e37)
    )
    average = ops.sum(weights * values, [-1])
    return average[..., 0], ops.sum(weights * (values - average) ** 2, [-1])[..., 0]


def sureness(spacing: Tensor, precision: Tensor) -> Tensor:
    """From 0 to 1. Damping shrinks a sure mean's error, and so its variance twice over."""
    return 1 - SURE / (precision * spacing**2 + SURE)
