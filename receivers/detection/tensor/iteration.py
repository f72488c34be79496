"""The paper's iterates in the Gram domain: one product with A per iteration."""

from typing import Any, NamedTuple

from ...constants import CHECK_EVERY, REFRESH_AT
from .ops import Tensor
from .planes import mean, times
from .soft import Belief, Problem, distance, first_belief, project, refresh


class Iterate(NamedTuple):
    """The paper's y_i is h_i a_i + v; u and lam are H^T v and H^T lambda."""

    x: Tensor
    a: Tensor
    u: Tensor
    lam: Tensor
    residual: Tensor  # z - A a
    weight: Tensor
    shift: Tensor
    precision: Tensor
    result: Tensor  # x when the RE stopped
    iterations: Tensor
    done: Tensor

    @property
    def belief(self) -> Belief:
        return Belief(self.weight, self.shift, self.precision)


def _step(p: Problem, s: Iterate, row: Tensor) -> Iterate:
    n = 2 * p.system.gram.shape[-1]
    rho = row[0] + row[1] / n
    tau = row[2] + row[3] * rho * (p.spectrum.bound - 1)
    sigma = rho + tau
    c = 2 + sigma
    inertia = sigma / c * p.system.d

    u = (s.lam + rho * (s.residual - n * s.u) + sigma * s.u) / c
    x = (u + inertia * s.a + tau / 2 * s.x + s.shift / n) / (inertia + tau / 2 + s.weight / n)
    x = project(p, x)
    a = (2 * x + sigma * s.a) / c
    residual = p.system.z - times(p.ops, a, p.system.gram)
    return s._replace(x=x, a=a, u=u, lam=s.lam + rho * (residual - n * u), residual=residual)


def iterate(p: Problem, schedule: Tensor) -> Iterate:
    """Run up to one iteration per row of `schedule` [max_iter, 4]; each RE stops on its own."""
    ops, z = p.ops, p.system.z
    max_iter = schedule.shape[0]
    refreshes = [t // CHECK_EVERY - 1 for t in REFRESH_AT if p.plan.discrete and t < max_iter]
    earliest = REFRESH_AT[-1] if p.plan.discrete else 0

    def advance(s: Iterate, first: Any, count: int) -> Iterate:
        for i in range(count):
            s = _step(p, s, ops.row(schedule, first + i))
        return s._replace(
            result=ops.where(s.done, s.result, s.x),
            iterations=ops.where(s.done, s.iterations, s.iterations + count),
        )

    def refreshed(s: Iterate) -> Iterate:
        return s._replace(**refresh(p, s.belief, s.a, s.residual, s.iterations)._asdict())

    def block(index: Any, s: Iterate) -> Iterate:
        s = advance(s, index * CHECK_EVERY, CHECK_EVERY)
        if p.plan.tol > 0:
            # Written so that a diverged RE, whose distance is NaN, stops too.
            going = mean(ops, distance(p, s.belief, s.a, s.residual)) >= p.plan.tol
            s = s._replace(done=s.done | (~going & (s.iterations > earliest)))
        return ops.at(refreshes, index, refreshed, s) if refreshes else s

    zero = ops.zeros_like(z)
    count = zero[..., :1, :1]
    # The LMMSE estimate with this u and lambda is a fixed point where nothing is clipped.
    x, belief = project(p, p.spectrum.start), first_belief(p)
    u = (belief.weight * x - belief.shift) / (2 * z.shape[-1])
    residual = z - times(ops, x, p.system.gram) if p.plan.series else z
    s = Iterate(x, x, u, 2 * u, residual, *belief, x, count, count > 0)
    blocks, rest = divmod(max_iter, CHECK_EVERY)
    s = ops.loop(block, s, blocks, (lambda s: s.done) if p.plan.tol > 0 else None)
    return advance(s, max_iter - rest, rest)
