"""From the Gram system to x_hat, no_eff and a status word per RE."""

from typing import NamedTuple

from ..constants import (
    CONVERGED,
    ERASED,
    FELL_BACK,
    HAS_ERASURE,
    ITERATION,
    MAX_EXCESS,
    MAX_HORIZON,
    TOL,
)
from ..options import Plan
from . import baselines
from .frontend import System
from .iteration import iterate
from .lmmse import lmmse
from .ops import Ops, Tensor
from .soft import Problem, first_belief, soft_output
from .spectrum import analyse


class Solution(NamedTuple):
    estimate: Tensor  # [..., 2, K]
    variance: Tensor  # [..., 2, K]
    iterations: Tensor  # [..., 1, 1], as are the rest
    converged: Tensor
    excess: Tensor


def solve(ops: Ops, plan: Plan, schedule: Tensor, system: System, method: str) -> Solution:
    """Run PJADMM, or the baseline `method` for as many iterations as `schedule` has rows."""
    zero = ops.zeros_like(system.z)
    none = zero[..., :1, :1]
    if plan.direct:
        estimate, variance = lmmse(ops, system)
        return Solution(estimate, variance + zero, none, none >= 0, none)
    if method == "pjadmm":
        p = Problem(ops, plan, system, analyse(ops, system, plan.horizon, plan.tol > 0))
        state = iterate(p, schedule)
        soft = soft_output(p, state.belief, state.result, state.iterations)
        converged = state.done | (soft.left < (plan.tol or TOL))
        estimate = state.result if plan.raw else soft.estimate
        return Solution(estimate, soft.variance, state.iterations, converged, soft.excess)

    count = schedule.shape[0]
    p = Problem(ops, plan, system, analyse(ops, system, plan.horizon, True))
    if method == "lama":
        estimate, variance = baselines.lama(p, count)
        return Solution(estimate, variance + zero, none + count, none >= 0, none)
    x = baselines.ITERATES[method](p, count)
    if plan.raw:  # hard decisions only
        return Solution(x, zero + 1, none + count, none >= 0, none)
    # ADMIN's factor reaches the slowest modes at once.
    soft = soft_output(p, first_belief(p), x, none + (MAX_HORIZON if method == "admin" else count))
    return Solution(soft.estimate, soft.variance, none + count, soft.left < TOL, soft.excess)


def finish(ops: Ops, plan: Plan, system: System, s: Solution) -> tuple[Tensor, Tensor, Tensor]:
    """Apply the fallback and the erasures: x_hat [..., K], no_eff [..., K], status [...]."""
    estimate, variance = s.estimate, s.variance
    lost = ops.all(system.erased, [-1])
    status = ops.where(
        lost, 0.0, ITERATION * s.iterations + CONVERGED * ops.cast(s.converged, s.iterations)
    )
    if plan.fallback:
        distrust = ~(s.converged & (s.excess < MAX_EXCESS)) & ~lost

        def replace(ours: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
            exact = lmmse(ops, system)
            return ops.where(distrust, exact[0], ours[0]), ops.where(distrust, exact[1], ours[1])

        estimate, variance = ops.when(distrust, replace, (estimate, variance))
        status = status + FELL_BACK * ops.cast(distrust, status)

    no_eff = ops.sum(variance, [-2])
    good = ~system.erased & ops.all(ops.isfinite(estimate), [-2]) & (no_eff < ERASED)
    estimate = ops.where(good, estimate, 0.0)
    status = status + HAS_ERASURE * ops.cast(~ops.all(good, [-1]), status)
    return (
        ops.complex(estimate[..., 0, :], estimate[..., 1, :]),
        ops.where(good, no_eff, ERASED)[..., 0, :],
        ops.to_int(status[..., 0, 0]),
    )
