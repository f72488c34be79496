"""Describes the alphabet of every coordinate, and a symbol's posterior over it."""

from typing import NamedTuple

from ...alphabet import parts
from ...constants import SURE
from ...plan import NO_LIMIT, Plan
from .ops import Ops, Tensor


class Levels(NamedTuple):
    """Holds the fields of `alphabet.Part`: numbers if all coordinates agree, else [2, K or 1]."""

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
    """Return the mean and variance [..., 2, K] of a PAM symbol, seen as r with this precision."""
    uniform = isinstance(levels.side, float)
    side = levels.side if uniform else levels.side[..., None]
    spacing = levels.spacing if uniform else levels.spacing[..., None]

    # Each level a has a probability [..., 2, K, most] in proportion to exp(-P (r - a)^2 / 2).
    # A smaller alphabet lacks the last levels.
    rank = ops.arange(levels.most, r)
    values = (rank - (side - 1) / 2) * spacing
    logits = -precision[..., None] / 2 * (r[..., None] - values) ** 2
    weights = ops.softmax(logits if uniform else ops.where(rank < side, logits, -1e37))

    average = ops.sum(weights * values, [-1])
    variance = ops.sum(weights * (values - average) ** 2, [-1])
    return average[..., 0], variance[..., 0]


def sureness(spacing: Tensor, precision: Tensor) -> Tensor:
    """Return how sure a decision is, from 0 to 1.

    Damping shrinks a sure mean's error, and so its variance twice over.
    """
    return 1 - SURE / (precision * spacing**2 + SURE)
