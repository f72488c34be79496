"""The test of fit: whether the data contradict the prior, in one RE or over a slot."""

from collections.abc import Callable
from typing import NamedTuple

from ...constants import BACKED_OFF, LOST
from ...plan import Plan, misfit_limit
from .frontend import System
from .ops import Ops, Tensor
from .planes import BOTH, times


class Checked(NamedTuple):
    """A soft output that has passed the test, or else is the LMMSE result."""

    estimate: Tensor  # [..., 2, K]
    variance: Tensor  # [..., 2, K]
    backed_off: Tensor  # [..., 1, 1]
    fit: Tensor  # [..., 1, 2], misfit and shortfall; 0 is no evidence against the prior


class Outputs(NamedTuple):
    x_hat: Tensor
    no_eff: Tensor
    status: Tensor
    fit: Tensor


def unchecked(ops: Ops, estimate: Tensor, variance: Tensor) -> Checked:
    zero = ops.zeros_like(estimate)
    none = zero[..., :1, :1]
    return Checked(estimate, variance + zero, none > 0, ops.concat([none, none], -1))


def check(
    ops: Ops,
    plan: Plan,
    system: System,
    ours: tuple[Tensor, Tensor, Tensor],
    linear: tuple[Tensor, Tensor, Tensor],
) -> Checked:
    """Test our point, estimate and variance against those of LMMSE."""
    freedom = plan.freedom(system.gram.shape[-1])
    limit, move = misfit_limit(freedom), ours[0] - linear[0]
    misfit = (
        ops.sum(move * (times(ops, move, system.gram) + system.trust / 2 * move), BOTH) / freedom
    )
    good = misfit < limit
    kept = good & (ops.sum(ours[2], [-2]) < 2 * LOST * linear[2])
    expected = ops.sum(1 - 2 * linear[2] / (1 + system.trust * linear[2]), [-1])
    shortfall = (expected - ops.sum(linear[0] * linear[0], BOTH)) / (expected + 1e-6)
    # Bounded, so that one wild RE cannot condemn its slot.
    misfit = ops.where(misfit < 2 * limit, misfit, 2 * limit)
    fit = ops.concat([misfit, ops.where(shortfall > -20, shortfall, -20.0)], -1)
    return Checked(
        ops.where(kept, ours[1], linear[1]),
        ops.where(kept, ours[2], linear[2]),
        ~good,
        ops.detach(fit),
    )


def pooled(ops: Ops, plan: Plan, streams: int, solve: Callable[[Plan], Outputs]) -> Outputs:
    """`solve(plan)`, but with a safer plan for each slot whose REs together contradict the prior.

    The status is [slots, ..., symbols, subcarriers]; the other results have one more axis.
    """
    found = solve(plan)
    if not plan.tested:
        return found
    count = found.fit.shape[-3] * found.fit.shape[-2]
    means = ops.sum(found.fit, [-3, -2]) / count
    misfit, shortfall = plan.pool_limits(streams, count)
    wrong = (means[..., :1] > misfit) | (means[..., 1:] > shortfall)

    def replace(ours: Outputs) -> Outputs:
        safe = pooled(ops, plan.safer(), streams, solve)
        status = safe.status + BACKED_OFF * (1 - safe.status // BACKED_OFF % 2)
        return Outputs(
            ops.where(wrong, safe.x_hat, ours.x_hat),
            ops.where(wrong, safe.no_eff, ours.no_eff),
            ops.where(wrong[..., 0], status, ours.status),
            ours.fit,
        )

    return ops.when(wrong, replace, found)
