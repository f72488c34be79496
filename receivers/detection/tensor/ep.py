"""Expectation propagation (EP) on a Cholesky factor: the fallback, and `ep-fast`."""

from ...constants import EP_DAMPING, EP_FLOOR, EP_LEAK, MIN_WEIGHT
from .frontend import System, with_prior
from .levels import Levels, posterior, sureness
from .lmmse import Round, lmmse_round
from .ops import Index, Ops


def propagate(ops: Ops, levels: Levels, system: System, first: Round, rounds: int) -> Round:
    """More rounds, each with priors moved towards the moments of the alphabet's posterior."""

    def again(_: Index, last: Round) -> Round:
        # The posterior over the alphabet [..., 2, K]
        r = last.estimate
        trust = 1 / last.variance
        average, doubt = posterior(ops, levels, *with_prior(system, r, trust))

        # The Gaussian posterior, moved part of the way there
        variance = 1 / (trust + last.weight)
        centre = (trust * r + last.weight * last.mean) * variance
        variance = variance * (1 - EP_DAMPING * sureness(levels.spacing, trust))
        variance = variance + EP_DAMPING * (doubt - variance)
        centre = centre + EP_DAMPING * (average - centre)

        # The prior that gives it
        weight = ops.maximum(1 / variance - trust, ops.maximum(EP_FLOOR * trust, MIN_WEIGHT))
        mean = centre + (centre - r) * trust / weight
        return lmmse_round(ops, system, mean, weight, EP_LEAK)

    each = ops.zeros_like(system.z)  # a shared channel's priors now part ways
    first = first._replace(weight=first.weight + each, variance=first.variance + each)
    return ops.loop(again, first, rounds - 1)
