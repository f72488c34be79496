"""From the Gram system to x_hat, no_eff and a status word per RE."""

from typing import NamedTuple

from ...constants import (
    BACKED_OFF,
    CONVERGED,
    ERASED,
    FELL_BACK,
    HAS_ERASURE,
    ITERATION,
    LIMITS,
    MAX_EXCESS,
    MAX_HORIZON,
    TOL,
)
from ...plan import Plan
from . import baselines
from .fit import Checked, Outputs, check, unchecked
from .frontend import System
from .iteration import iterate
from .levels import levels_of
from .lmmse import lmmse, propagate
from .ops import Ops, Tensor
from .soft import Problem, first_belief, soft_output
from .spectrum import analyse


class Iterated(NamedTuple):
    """What the spectrum and the iteration give, here or in the Triton kernel."""

    x: Tensor  # [..., 2, K], as are the next three
    estimate: Tensor
    variance: Tensor
    start: Tensor
    precision: Tensor  # [..., 1, K], of LMMSE
    iterations: Tensor  # [..., 1, 1], as are the rest
    converged: Tensor
    excess: Tensor


class Solution(NamedTuple):
    soft: Checked
    iterations: Tensor  # [..., 1, 1], as are the rest
    converged: Tensor
    hard: Tensor  # whether the fallback should take over


def _problem(ops: Ops, plan: Plan, system: System) -> Problem:
    return Problem(ops, plan, system, analyse(ops, plan, system), levels_of(ops, plan, system.z))


def _by_cholesky(ops: Ops, plan: Plan, system: System) -> Checked:
    first = lmmse(ops, system)
    if plan.rounds == 1:
        return unchecked(ops, first.estimate, first.variance)
    last = propagate(ops, levels_of(ops, plan, system.z), system, first, plan.rounds)
    ours = (last.x, last.estimate, last.variance)
    linear = (first.x, first.estimate, first.variance[..., :1, :])
    return check(ops, plan._replace(boxed=False), system, ours, linear)


def run_iteration(ops: Ops, plan: Plan, schedule: Tensor, system: System) -> Iterated:
    p = _problem(ops, plan, system)
    start, precision = p.spectrum.start, p.spectrum.precision
    if plan.linear:
        none = ops.zeros_like(start)[..., :1, :1]
        return Iterated(start, start, start, start, precision, none, none >= 0, none)
    state = iterate(p, schedule)
    soft = soft_output(p, state.belief, state.result, state.iterations)
    converged = state.done | (soft.left < (plan.tol or TOL))
    return Iterated(
        state.result, *soft[:2], start, precision, state.iterations, converged, soft.excess
    )


def judge(ops: Ops, plan: Plan, system: System, s: Iterated) -> Solution:
    """Test the fit, and find the REs that are too hard for the iteration."""
    unbiased = s.start + (s.start - system.centre) * (system.trust / s.precision)
    linear = s.start, unbiased, 1 / s.precision
    ours = linear if plan.linear else (s.x, s.estimate, s.variance)
    if plan.series and plan.tested:
        if plan.discrete:
            # An unfinished estimate that has left LMMSE's, and claims no gain, has only strayed.
            strayed = (s.estimate - linear[1]) * ops.minimum(s.variance * s.precision, 1.0)
            ours = s.x, s.estimate, s.variance + ops.where(s.converged, 0.0, strayed * strayed)
        soft = check(ops, plan, system, ours, linear)
    else:
        soft = unchecked(ops, ours[0] if plan.raw else ours[1], ours[2])
    if not plan.fallback:
        return Solution(soft, s.iterations, s.converged, s.excess < 0)
    crowded = ops.sum(system.d / s.precision, [-1]) / system.d.shape[-1] > plan.crowded
    hard = crowded | ~(s.converged & (s.excess < MAX_EXCESS))
    return Solution(soft, ops.where(crowded, 0.0, s.iterations), s.converged | crowded, hard)


def solve(ops: Ops, plan: Plan, schedule: Tensor, system: System, method: str) -> Solution:
    """Run PJADMM, or the baseline `method` for as many iterations as `schedule` has rows."""
    none = ops.zeros_like(system.z)[..., :1, :1]
    if plan.direct:
        return Solution(_by_cholesky(ops, plan, system), none, none >= 0, none > 0)
    if method == "pjadmm":
        return judge(ops, plan, system, run_iteration(ops, plan, schedule, system))

    p, count, converged = _problem(ops, plan, system), schedule.shape[0], none >= 0
    if method == "lama":
        estimate, variance = baselines.lama(p, count)
    elif plan.raw:  # hard decisions only
        estimate, variance = baselines.ITERATES[method](p, count), none + 1
    else:
        steps = MAX_HORIZON if method == "admin" else count  # its factor reaches every mode at once
        soft = soft_output(p, first_belief(p), baselines.ITERATES[method](p, count), none + steps)
        estimate, variance, converged = soft.estimate, soft.variance, soft.left < TOL
    return Solution(unchecked(ops, estimate, variance), none + count, converged, none > 0)


def _amplified_rounding(ops: Ops, d: Tensor, no_eff: Tensor) -> Tensor:
    """Rounding in z is not shaped like noise, so weakly separated streams amplify it twice."""
    limits, rise = LIMITS[ops.itemsize(d)], d * no_eff / 2 - 1
    rise = ops.where(rise > 0, ops.minimum(rise, 1 / limits.loading), 0.0)
    return ops.detach(1 + limits.rounding * ops.max(d, [-1]) * ops.sum(rise, [-1]))


def finish(ops: Ops, plan: Plan, system: System, s: Solution, known: Tensor = None) -> Outputs:
    """Apply the fallback and the erasures: x_hat and no_eff [..., K], status [...], fit [..., 2].

    A stream that `known` fixes, as in `gram_system`, is no erasure.
    """
    soft, lost = s.soft, ops.all(system.erased, [-1])
    status = ITERATION * s.iterations + CONVERGED * ops.cast(s.converged, s.iterations)
    if plan.fallback:
        hard = s.hard & ~lost

        def replace(ours: Checked) -> Checked:
            new = _by_cholesky(ops, plan, system)
            return Checked(
                ops.where(hard, new.estimate, ours.estimate),
                ops.where(hard, new.variance, ours.variance),
                (hard & new.backed_off) | (~hard & ours.backed_off),
                ops.where(hard, new.fit, ours.fit),
            )

        soft = ops.when(hard, replace, soft)
        status = status + FELL_BACK * ops.cast(hard, status)
    status = ops.where(lost, 0.0, status + BACKED_OFF * ops.cast(soft.backed_off, status))

    estimate, variance = soft.estimate, soft.variance
    if any([code < 0 for code in plan.codes]):  # only its real part matters to PAM's demapper
        shares = [[1.0 + sign * (code < 0) for code in plan.codes] for sign in (1, -1)]
        variance = variance * ops.constant(shares, variance)
    no_eff = ops.sum(variance, [-2])
    no_eff = no_eff * _amplified_rounding(ops, system.d, no_eff)
    good = ~system.erased & ops.all(ops.isfinite(estimate), [-2]) & (no_eff < ERASED)
    whole = good if known is None else good | (known[..., 2:, -estimate.shape[-1] :] == 0)
    estimate = ops.where(good, estimate, 0.0)
    status = status + HAS_ERASURE * ops.cast(~ops.all(whole, [-1]), status)
    return Outputs(
        ops.complex(estimate[..., 0, :], estimate[..., 1, :]),
        ops.where(good, no_eff, ERASED)[..., 0, :],
        ops.to_int(status[..., 0, 0]),
        ops.where(lost, 0.0, soft.fit)[..., 0, :],
    )
