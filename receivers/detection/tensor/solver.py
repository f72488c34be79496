"""Goes from the Gram system to an estimate and its variance, by the method that the plan names."""

from typing import NamedTuple

from ...constants import MAX_EXCESS, MAX_HORIZON, TOL, UNFINISHED_OVERSHOOT
from ...plan import Plan
from . import baselines
from .ep import propagate
from .fit import Candidate, Checked, check, unchecked
from .frontend import System
from .iteration import iterate
from .levels import levels_of
from .lmmse import lmmse
from .ops import Ops, Tensor
from .planes import clip, zero_per_re
from .soft import Problem, first_belief, soft_output
from .spectrum import analyse


class Iterated(NamedTuple):
    """Holds what the spectrum and the iteration give, here or in the Triton kernel."""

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


def by_cholesky(ops: Ops, plan: Plan, system: System) -> Checked:
    """Run LMMSE, and any further iterations of EP."""
    first = lmmse(ops, system)
    if plan.ep_iterations == 1:
        return unchecked(ops, first.estimate, first.variance)
    last = propagate(ops, levels_of(ops, plan, system.z), system, first, plan.ep_iterations)
    ours = Candidate(last.x, last.estimate, last.variance)
    linear = Candidate(first.x, first.estimate, first.variance[..., :1, :])
    return check(ops, plan._replace(boxed=False), system, ours, linear)


def run_iteration(ops: Ops, plan: Plan, schedule: Tensor, system: System) -> Iterated:
    problem = _problem(ops, plan, system)
    start = problem.spectrum.start
    precision = problem.spectrum.precision
    if plan.linear:
        zero = zero_per_re(ops, start)
        return Iterated(start, start, start, start, precision, zero, zero >= 0, zero)
    state = iterate(problem, schedule)
    soft = soft_output(problem, state.belief, state.result, state.iterations)
    return Iterated(
        x=state.result,
        estimate=soft.estimate,
        variance=soft.variance,
        start=start,
        precision=precision,
        iterations=state.iterations,
        converged=state.done | (soft.left < (plan.tol or TOL)),
        excess=soft.excess,
    )


def _tested(ops: Ops, plan: Plan, system: System, found: Iterated) -> Checked:
    # The LMMSE result, from the series
    unbiased = found.start + (found.start - system.prior_mean) * (
        system.prior_precision / found.precision
    )
    linear = Candidate(found.start, unbiased, 1 / found.precision)
    ours = linear if plan.linear else Candidate(found.x, found.estimate, found.variance)
    if not (plan.series and plan.tested):
        return unchecked(ops, ours.x if plan.raw else ours.estimate, ours.variance)

    # The Newton step from an unfinished iterate can throw an estimate far out of the box.
    if plan.boxed:
        levels = levels_of(ops, plan, system.z)
        reach = levels.limit + UNFINISHED_OVERSHOOT * levels.spacing
        held = clip(ops, ours.estimate, -reach, reach)
        ours = ours._replace(estimate=ops.where(found.converged, ours.estimate, held))

    # An unfinished estimate that has left LMMSE's, and claims no gain, has only strayed.
    if plan.discrete:
        strayed = (ours.estimate - unbiased) * ops.minimum(ours.variance * found.precision, 1.0)
        extra = ops.where(found.converged, 0.0, strayed * strayed)
        ours = ours._replace(variance=ours.variance + extra)
    return check(ops, plan, system, ours, linear)


def judge(ops: Ops, plan: Plan, system: System, found: Iterated) -> Solution:
    """Test the fit, and find the REs that are too hard for the iteration."""
    soft = _tested(ops, plan, system, found)
    if not plan.fallback:
        return Solution(soft, found.iterations, found.converged, hard=found.excess < 0)

    # The CPU kernel skips the iteration in a crowded RE, and so it counts none here.
    crowded = ops.sum(system.d / found.precision, [-1]) / system.streams > plan.crowded
    return Solution(
        soft,
        iterations=ops.where(crowded, 0.0, found.iterations),
        converged=found.converged | crowded,
        hard=crowded | ~(found.converged & (found.excess < MAX_EXCESS)),
    )


def _baseline(problem: Problem, method: str, count: int) -> Solution:
    zero = zero_per_re(problem.ops, problem.system.z)
    converged = zero >= 0
    if method == "lama":
        estimate, variance = baselines.lama(problem, count)
    elif problem.plan.raw:  # hard decisions only
        estimate = baselines.ITERATES[method](problem, count)
        variance = zero + 1
    else:
        steps = MAX_HORIZON if method == "admin" else count  # its factor reaches every mode at once
        x = baselines.ITERATES[method](problem, count)
        soft = soft_output(problem, first_belief(problem), x, zero + steps)
        estimate = soft.estimate
        variance = soft.variance
        converged = soft.left < TOL
    return Solution(unchecked(problem.ops, estimate, variance), zero + count, converged, zero > 0)


def solve(ops: Ops, plan: Plan, schedule: Tensor, system: System, method: str) -> Solution:
    """Run PJADMM, or the baseline `method` for as many iterations as `schedule` has rows."""
    if plan.direct:
        zero = zero_per_re(ops, system.z)
        return Solution(by_cholesky(ops, plan, system), zero, converged=zero >= 0, hard=zero > 0)
    if method == "pjadmm":
        return judge(ops, plan, system, run_iteration(ops, plan, schedule, system))
    return _baseline(_problem(ops, plan, system), method, schedule.shape[0])
