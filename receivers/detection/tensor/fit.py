"""Implements the test of fit: whether the data contradict the prior, in one RE or over a slot."""

from collections.abc import Callable
from typing import NamedTuple

from ...constants import BACKED_OFF, LOST
from ...plan import Plan, misfit_limit
from .frontend import System
from .ops import Ops, Tensor
from .planes import BOTH, times, zero_per_re


class Candidate(NamedTuple):
    """Holds one solver's answer."""

    x: Tensor  # [..., 2, K], the point that it found
    estimate: Tensor  # [..., 2, K], unbiased
    variance: Tensor  # [..., 2 or 1, K], of that


class Checked(NamedTuple):
    """Holds a soft output that has passed the test, or else is the LMMSE result."""

    estimate: Tensor  # [..., 2, K]
    variance: Tensor  # [..., 2, K]
    backed_off: Tensor  # [..., 1, 1]
    fit: Tensor  # [..., 1, 2], misfit and shortfall; 0 is no evidence against the prior


class Outputs(NamedTuple):
    x_hat: Tensor  # [..., K]
    no_eff: Tensor  # [..., K]
    status: Tensor  # [...]
    fit: Tensor  # [..., 2]


def unchecked(ops: Ops, estimate: Tensor, variance: Tensor) -> Checked:
    zero = zero_per_re(ops, estimate)
    return Checked(
        estimate, variance + ops.zeros_like(estimate), zero > 0, ops.concat([zero, zero], -1)
    )


def check(ops: Ops, plan: Plan, system: System, ours: Candidate, linear: Candidate) -> Checked:
    """Test our answer against that of LMMSE."""
    # The misfit (x - x_0)' (A + W / 2) (x - x_0) [..., 1, 1], over its mean for a right prior
    freedom = plan.freedom(system.streams)
    move = ours.x - linear.x
    cost = move * (times(ops, move, system.gram) + system.prior_precision / 2 * move)
    misfit = ops.sum(cost, BOTH) / freedom

    # LMMSE serves an RE that does not fit, and a stream that is far less sure than LMMSE's.
    limit = misfit_limit(freedom)
    good = misfit < limit
    kept = good & (ops.sum(ours.variance, [-2]) < 2 * LOST * linear.variance)

    # The share of its expected energy [..., 1, 1] that the LMMSE estimate lacks
    expected = ops.sum(
        1 - 2 * linear.variance / (1 + system.prior_precision * linear.variance), [-1]
    )
    shortfall = (expected - ops.sum(linear.x * linear.x, BOTH)) / (expected + 1e-6)

    # Both are bounded, so that one wild RE cannot condemn its slot.
    misfit = ops.where(misfit < 2 * limit, misfit, 2 * limit)
    shortfall = ops.where(shortfall > -20, shortfall, -20.0)
    return Checked(
        estimate=ops.where(kept, ours.estimate, linear.estimate),
        variance=ops.where(kept, ours.variance, linear.variance),
        backed_off=~good,
        fit=ops.detach(ops.concat([misfit, shortfall], -1)),
    )


def pooled(ops: Ops, plan: Plan, streams: int, solve: Callable[[Plan], Outputs]) -> Outputs:
    """Return `solve(plan)`, with a safer plan in each slot whose REs contradict the prior.

    The status is [slots, ..., symbols, subcarriers]; the other results have one more axis.
    """
    found = solve(plan)
    if not plan.tested:
        return found

    # Each slot's verdict [slots, ..., 1, 1, 1]
    count = found.fit.shape[-3] * found.fit.shape[-2]
    means = ops.sum(found.fit, [-3, -2]) / count
    limits = plan.pool_limits(streams, count)
    wrong = (means[..., :1] > limits.misfit) | (means[..., 1:] > limits.shortfall)

    def replace(ours: Outputs) -> Outputs:
        safe = pooled(ops, plan.safer(), streams, solve)
        status = safe.status + BACKED_OFF * (1 - safe.status // BACKED_OFF % 2)
        return Outputs(
            x_hat=ops.where(wrong, safe.x_hat, ours.x_hat),
            no_eff=ops.where(wrong, safe.no_eff, ours.no_eff),
            status=ops.where(wrong[..., 0], status, ours.status),
            fit=ours.fit,
        )

    return ops.when(wrong, replace, found)
