"""Implements expectation propagation (EP) on a Cholesky factor: the fallback, and `ep-fast`.

Each coordinate has a Gaussian factor in place of its alphabet. Its cavity is what y and the other
factors say of it: the estimate r, with the precision `cavity`. See Cespedes et al.,
"Expectation Propagation Detection for High-Order High-Dimensional MIMO Systems".
"""

from ...constants import EP_DAMPING, EP_FLOOR, EP_LEAK, MIN_WEIGHT
from .frontend import System, with_prior
from .levels import Levels, posterior, sureness
from .lmmse import EpState, lmmse_step
from .ops import Index, Ops


def propagate(ops: Ops, levels: Levels, system: System, first: EpState, iterations: int) -> EpState:
    """Run more iterations, each with priors moved towards the alphabet's posterior."""

    def again(_: Index, last: EpState) -> EpState:
        # The posterior over the alphabet [..., 2, K]
        r = last.estimate
        cavity = 1 / last.variance
        average, symbol_variance = posterior(ops, levels, *with_prior(system, r, cavity))

        # The Gaussian posterior, moved part of the way there
        variance = 1 / (cavity + last.weight)
        posterior_mean = (cavity * r + last.weight * last.mean) * variance
        variance = variance * (1 - EP_DAMPING * sureness(levels.spacing, cavity))
        variance = variance + EP_DAMPING * (symbol_variance - variance)
        posterior_mean = posterior_mean + EP_DAMPING * (average - posterior_mean)

        # The factor that gives it is that posterior over the cavity: 1 / variance - cavity.
        weight = ops.maximum(1 / variance - cavity, ops.maximum(EP_FLOOR * cavity, MIN_WEIGHT))
        mean = posterior_mean + (posterior_mean - r) * cavity / weight
        return lmmse_step(ops, system, mean, weight, EP_LEAK)

    each = ops.zeros_like(system.z)  # a shared channel's priors now part ways
    first = first._replace(weight=first.weight + each, variance=first.variance + each)
    return ops.loop(again, first, iterations - 1)
