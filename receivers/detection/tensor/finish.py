"""Goes from a solution to x_hat, no_eff and a status word per RE."""

import math

from ...constants import BACKED_OFF, CONVERGED, ERASED, FELL_BACK, HAS_ERASURE, ITERATION, LIMITS
from ...plan import Plan
from .fit import Checked, Outputs
from .frontend import System
from .ops import Ops, Tensor
from .solver import Solution, by_cholesky


def _fall_back(ops: Ops, plan: Plan, system: System, soft: Checked, hard: Tensor) -> Checked:
    """Solve the `hard` REs [..., 1, 1] again, on a Cholesky factor."""

    def replace(ours: Checked) -> Checked:
        new = by_cholesky(ops, plan, system)
        return Checked(
            estimate=ops.where(hard, new.estimate, ours.estimate),
            variance=ops.where(hard, new.variance, ours.variance),
            backed_off=(hard & new.backed_off) | (~hard & ours.backed_off),
            fit=ops.where(hard, new.fit, ours.fit),
        )

    return ops.when(hard, replace, soft)


def _amplified_rounding(ops: Ops, d: Tensor, no_eff: Tensor) -> Tensor:
    """Rounding in z is not shaped like noise, so weakly separated streams amplify it twice."""
    limits = LIMITS[ops.itemsize(d)]
    rise = d * no_eff / 2 - 1
    rise = ops.where(rise > 0, ops.minimum(rise, 1 / limits.loading), 0.0)
    return ops.detach(1 + limits.rounding * ops.max(d, [-1]) * ops.sum(rise, [-1]))


def _no_eff(ops: Ops, plan: Plan, system: System, variance: Tensor) -> Tensor:
    """Return no_eff [..., 1, K], from the variances of the real and the imaginary part."""
    if any([code < 0 for code in plan.codes]):  # only its real part matters to PAM's demapper
        shares = [[1.0 + sign * (code < 0) for code in plan.codes] for sign in (1, -1)]
        variance = variance * ops.constant(shares, variance)
    no_eff = ops.sum(variance, [-2])
    return no_eff * _amplified_rounding(ops, system.d, no_eff)


def finish(
    ops: Ops, plan: Plan, system: System, solution: Solution, known: Tensor = None
) -> Outputs:
    """Apply the fallback and the erasures.

    A stream that `known` fixes, as in `gram_system`, is no erasure.
    """
    soft = solution.soft
    lost = ops.all(system.erased, [-1])  # [..., 1, 1], as is the status
    status = ITERATION * solution.iterations
    status = status + CONVERGED * ops.cast(solution.converged, status)
    if plan.fallback:
        hard = solution.hard & ~lost
        soft = _fall_back(ops, plan, system, soft, hard)
        status = status + FELL_BACK * ops.cast(hard, status)
    status = ops.where(lost, 0.0, status + BACKED_OFF * ops.cast(soft.backed_off, status))

    # Erase the streams [..., 1, K] that are silent or not finite.
    no_eff = _no_eff(ops, plan, system, soft.variance)
    good = ~system.erased & ops.all(ops.isfinite(soft.estimate), [-2]) & (no_eff < ERASED)
    whole = good if known is None else good | (known[..., 2:, -system.streams :] == 0)
    whole = ops.all(whole, [-1])
    status = status + HAS_ERASURE * ops.cast(~whole, status)

    # An RE in which every symbol is known has nothing to solve.
    status = status + CONVERGED * ops.cast(lost & whole, status)
    estimate = ops.where(good, soft.estimate, 0.0)
    no_eff = ops.where(system.erased, math.inf, ops.where(good, no_eff, ERASED))
    return Outputs(
        x_hat=ops.complex(estimate[..., 0, :], estimate[..., 1, :]),
        no_eff=no_eff[..., 0, :],
        status=ops.to_int(status[..., 0, 0]),
        fit=ops.where(lost, 0.0, soft.fit)[..., 0, :],
    )
