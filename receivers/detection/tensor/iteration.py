"""Implements the paper's iterates in the Gram domain: one product with A per iteration."""

from typing import NamedTuple

from ...constants import CHECK_EVERY, REFRESH_AT
from .ops import Index, Tensor
from .planes import mean, times, zero_per_re
from .soft import Belief, Problem, distance, first_belief, project, refresh


class Iterate(NamedTuple):
    """The paper's y_i is h_i a_i + v; u and lam are H^T v and H^T lambda."""

    x: Tensor  # [..., 2, K], as are all but the last two
    a: Tensor
    u: Tensor
    lam: Tensor
    residual: Tensor  # z - A a
    weight: Tensor  # these three are the `Belief`
    shift: Tensor
    precision: Tensor
    result: Tensor  # x when the RE stopped
    iterations: Tensor  # [..., 1, 1]
    done: Tensor  # [..., 1, 1]

    @property
    def belief(self) -> Belief:
        return Belief(self.weight, self.shift, self.precision)


def _step(problem: Problem, s: Iterate, row: Tensor) -> Iterate:
    """Run one iteration, for a row of `Options.schedule`."""
    system = problem.system
    n = 2 * system.streams

    # The penalty, and the proximal weight [..., 1, 1]
    rho = row[0] + row[1] / n
    tau = row[2] + row[3] * rho * (problem.spectrum.bound - 1)
    sigma = rho + tau
    c = 2 + sigma
    inertia = sigma / c * system.d

    # The steps are those of "The iteration" in docs/algorithm.md.
    # First, what all of the paper's y_i have in common
    u = (s.lam + rho * (s.residual - n * s.u) + sigma * s.u) / c

    # Every coordinate's own minimum, in parallel, within the box
    x = (u + inertia * s.a + tau / 2 * s.x + s.shift / n) / (inertia + tau / 2 + s.weight / n)
    x = project(problem, x)

    # The rest of each y_i, and the multiplier
    a = (2 * x + sigma * s.a) / c
    residual = system.z - times(problem.ops, a, system.gram)
    lam = s.lam + rho * (residual - n * u)
    return s._replace(x=x, a=a, u=u, lam=lam, residual=residual)


def _start(problem: Problem) -> Iterate:
    """The LMMSE estimate with this u and lambda is a fixed point where nothing is clipped."""
    ops = problem.ops
    system = problem.system
    x = project(problem, problem.spectrum.start)
    belief = first_belief(problem)
    u = (belief.weight * x - belief.shift) / (2 * system.streams)
    count = zero_per_re(ops, system.z)
    return Iterate(
        x=x,
        a=x,
        u=u,
        lam=2 * u,
        residual=system.z - times(ops, x, system.gram) if problem.plan.series else system.z,
        weight=belief.weight,
        shift=belief.shift,
        precision=belief.precision,
        result=x,
        iterations=count,
        done=count > 0,
    )


def iterate(problem: Problem, schedule: Tensor) -> Iterate:
    """Run up to one iteration per row of `schedule` [max_iter, 4]; each RE stops on its own."""
    ops = problem.ops
    plan = problem.plan
    max_iter = schedule.shape[0]
    refreshes = [t // CHECK_EVERY - 1 for t in REFRESH_AT if plan.discrete and t < max_iter]
    earliest = REFRESH_AT[-1] if plan.discrete else 0

    def advance(s: Iterate, first: Index, count: int) -> Iterate:
        for i in range(count):
            s = _step(problem, s, ops.row(schedule, first + i))
        return s._replace(
            result=ops.where(s.done, s.result, s.x),
            iterations=ops.where(s.done, s.iterations, s.iterations + count),
        )

    def refreshed(s: Iterate) -> Iterate:
        return s._replace(**refresh(problem, s.belief, s.a, s.residual, s.iterations)._asdict())

    def block(index: Index, s: Iterate) -> Iterate:
        """Run the iterations from one stopping test to the next."""
        s = advance(s, index * CHECK_EVERY, CHECK_EVERY)
        if plan.tol > 0:
            # Written so that a diverged RE, whose distance is NaN, stops too.
            going = mean(ops, distance(problem, s.belief, s.a, s.residual)) >= plan.tol
            s = s._replace(done=s.done | (~going & (s.iterations > earliest)))
        return ops.at(refreshes, index, refreshed, s) if refreshes else s

    blocks, rest = divmod(max_iter, CHECK_EVERY)
    state = ops.loop(block, _start(problem), blocks, (lambda s: s.done) if plan.tol > 0 else None)
    return advance(state, max_iter - rest, rest)
