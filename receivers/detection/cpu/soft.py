"""Implements soft output and the constellation's factors; see `tensor.soft`.

All work on the point in slot A, whose residual is in RES.
"""

import math

from ...constants import (
    BETA,
    DAMPING,
    MARGIN,
    MIN_VARIANCE,
    MIN_WEIGHT,
    OTHERS_LEFT,
    OVERSHOOT,
    OWN_LEFT,
    SURE,
    SURE_DAMPING,
    UNRESOLVED,
)
from ...simd.elementary import clip, exp, expm1
from ...simd.inner import inline, jit
from ...simd.memory import at
from ...simd.vector import Pointer, Vec, full, maximum, minimum, rint, sqrt, where
from .job import Job
from .linalg import spread
from .workspace import (
    BASE,
    COUNT,
    ESTIMATE,
    EXCESS,
    GAIN,
    INV_D,
    LEFT,
    LIMIT,
    MASS,
    PRECISION,
    PRIOR_MEAN,
    PRIOR_PRECISION,
    RATE,
    RES,
    SHIFT,
    SIDE,
    SOURCE,
    SPACING,
    SPREAD,
    VARIANCE,
    WEIGHT,
    A,
    D,
    alphabet,
    coordinate,
    stream,
)


@jit
def distance(job: Job, w: Pointer) -> Vec:
    """Set LEFT, the squared projected Newton step in noise variances. Return its mean."""
    total = full(w, 0.0)
    boxed = job.boxed
    for i in range(2 * job.streams):
        c = coordinate(w, i)
        step = (c[RES] + c[SHIFT] - c[WEIGHT] * c[A]) / (c[PRECISION] + c[WEIGHT])
        if boxed:
            step = clip(c[A] + step, -c[LIMIT], c[LIMIT]) - c[A]
        c[LEFT] = c[PRECISION] * step * step
        total += c[LEFT]
    return total / (2 * job.streams)


@inline
def posterior(job: Job, i: int, r: Vec, precision: Vec) -> tuple[Vec, Vec]:
    """Return the mean and variance of coordinate i's PAM symbol, seen as r with this precision."""
    part = alphabet(job, i)
    side = part[SIDE]
    spacing = full(r, part[SPACING])
    middle = (side - 1) / 2

    # Summed about the nearest level, so that no weight overflows
    nearest = clip(rint(r * (1 / part[SPACING]) + middle), 0.0, side - 1)
    level = (nearest - middle) * spacing
    total = first = second = full(r, 0.0)
    for rank in range(int(side)):
        away = (rank - nearest) * spacing
        weight = exp(minimum(precision * away * (r - level - 0.5 * away), 0.0))
        total = total + weight
        first = first + weight * away
        second = second + weight * away * away
    share = 1 / total
    first = first * share
    return level + first, second * share - first * first


@inline
def with_prior(w: Pointer, i: int, r: Vec, precision: Vec) -> tuple[Vec, Vec]:
    """See `tensor.frontend`."""
    prior_precision = stream(w, i >> 1)[PRIOR_PRECISION]
    extra = prior_precision - 2
    pull = prior_precision * coordinate(w, i)[PRIOR_MEAN]
    return r + (pull - extra * r) / (precision + extra), precision + extra


@inline
def sureness(job: Job, i: int, precision: Vec) -> Vec:
    """See `tensor.levels`."""
    spacing = alphabet(job, i)[SPACING]
    return 1 - SURE / (precision * (spacing * spacing) + SURE)


@jit
def _estimate(job: Job, w: Pointer) -> Vec:
    """Set ESTIMATE, EXCESS, and VARIANCE with the unfinished work. Return the mean of LEFT."""
    # The distance still to go, of each coordinate and of its coupled neighbours
    left = distance(job, w)
    for k in range(job.streams):
        s = stream(w, k)
        s[SOURCE] = s[LEFT] * s[INV_D]
        s[SOURCE + 1] = s[LEFT + 1] * s[INV_D]
    spread(job, w)

    # `options.horizon`, for the modes that a zero start has left unmoved
    steps = (w[COUNT] + BETA / (1 - BETA) * expm1(math.log(BETA) * w[COUNT])) / (1 - BETA)
    excess = full(w, 0.0)
    for k in range(job.streams):
        s = stream(w, k)
        slow = full(w, 0.0) if job.series else UNRESOLVED * s[MASS] * exp(2 * s[RATE] * (steps + 1))
        for part in range(2):
            c = at(s, part)
            variance = 1 / c[PRECISION]
            own = OWN_LEFT * (1 - c[PRECISION] * s[INV_D]) * c[LEFT]
            helped = minimum(s[BASE] * variance, 1.0)
            unfinished = (own + OTHERS_LEFT * c[SPREAD]) * variance + slow * helped * helped
            c[ESTIMATE] = c[A] + c[RES] * variance
            c[VARIANCE] = variance + unfinished
            excess += unfinished * c[PRECISION]
    w[EXCESS] = excess / (2 * job.streams)
    return left


@inline
def _precision_in_the_box(job: Job, w: Pointer) -> None:
    """A clipped neighbour adds no noise."""
    for i in range(2 * job.streams):
        c = coordinate(w, i)
        c[SOURCE] = where(abs(c[A]) < c[LIMIT], 1 / (c[PRECISION] + c[WEIGHT]), 0.0)
    spread(job, w)
    for i in range(2 * job.streams):
        s = stream(w, i >> 1)
        c = at(s, i & 1)
        c[PRECISION] = s[D] / (1 + s[GAIN] * c[SPREAD])


@inline
def _compare_with_the_levels(job: Job, w: Pointer) -> None:
    """Set SOURCE to each clipped coordinate's posterior error, and temper a zero start."""
    seen = predicted = full(w, 0.0)
    for i in range(2 * job.streams):
        c = coordinate(w, i)
        average, symbol_variance = posterior(job, i, c[ESTIMATE], 1 / c[VARIANCE])
        seen += symbol_variance + (average - c[ESTIMATE]) * (average - c[ESTIMATE])
        predicted += c[VARIANCE]
        c[SOURCE] = where(
            abs(c[A]) < c[LIMIT], 0.0, symbol_variance + (average - c[A]) * (average - c[A])
        )

    # Estimates that sit closer to the levels than predicted show that less is unfinished.
    kept = minimum(MARGIN * seen / predicted, 1.0)
    for i in range(0 if job.series else 2 * job.streams):
        c = coordinate(w, i)
        c[VARIANCE] = kept * c[VARIANCE] + (1 - kept) / c[PRECISION]


@inline
def _allow_for_clipping(job: Job, w: Pointer) -> None:
    """Add the errors in SOURCE to the neighbours' variances, and stay near the box."""
    spread(job, w)
    for i in range(2 * job.streams):
        s = stream(w, i >> 1)
        c = at(s, i & 1)
        c[VARIANCE] += s[GAIN] * c[SPREAD] * s[INV_D]
        reach = c[LIMIT] + OVERSHOOT * sqrt(c[VARIANCE])
        c[ESTIMATE] = clip(c[ESTIMATE], -reach, reach)


@jit
def soft_output(job: Job, w: Pointer) -> Vec:
    """Set ESTIMATE, VARIANCE and EXCESS. Return the mean of LEFT."""
    if job.boxed:
        _precision_in_the_box(job, w)
    left = _estimate(job, w)
    if job.boxed or (job.alphabet and not job.series):
        _compare_with_the_levels(job, w)
    if job.boxed:
        _allow_for_clipping(job, w)
    return left


@jit
def refresh(job: Job, w: Pointer) -> None:
    """Make one damped expectation-propagation update of WEIGHT, SHIFT and PRECISION."""
    _estimate(job, w)
    for i in range(2 * job.streams):
        # The posterior over the alphabet
        c = coordinate(w, i)
        r = c[ESTIMATE]
        cavity = 1 / c[VARIANCE]
        seen, precision = with_prior(w, i, r, cavity) if job.informed else (r, cavity)
        average, variance = posterior(job, i, seen, precision)

        # The Gaussian posterior, moved part of the way there
        old_variance = 1 / (cavity + c[WEIGHT])
        old_average = (cavity * r + c[SHIFT]) * old_variance
        if job.series:
            old_variance = old_variance * (1 - SURE_DAMPING * sureness(job, i, cavity))
        variance = old_variance + DAMPING * (maximum(variance, MIN_VARIANCE) - old_variance)
        average = old_average + DAMPING * (average - old_average)

        # The factor that gives it
        c[WEIGHT] = weight = maximum(1 / variance - cavity, MIN_WEIGHT)
        c[SHIFT] = average * weight + (average - r) * cavity
        c[SOURCE] = maximum(variance, 1 / (c[PRECISION] + weight))

    # The precision follows the neighbours' variances half of the way.
    spread(job, w)
    for i in range(2 * job.streams):
        s = stream(w, i >> 1)
        c = at(s, i & 1)
        precision = 2 / (1 / c[PRECISION] + (1 + s[GAIN] * c[SPREAD]) * s[INV_D])
        c[PRECISION] = maximum(precision, s[BASE])
