"""Soft output and the constellation's factors; see `tensor.soft`.

All work on the point in slot A, whose residual is in RES. `c` points at one coordinate: a
stream's block, moved on by one for the imaginary part.
"""

import math

import numpy as np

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
from ...simd.memory import at, pointer
from ...simd.vector import Pointer, Vec, full, inline, jit, maximum, minimum, rint, sqrt, where
from .linalg import spread
from .workspace import (
    BASE,
    CENTRE,
    COUNT,
    ESTIMATE,
    EXCESS,
    GAIN,
    INV_D,
    LEFT,
    LIMIT,
    MASS,
    PRECISION,
    RATE,
    RES,
    SHIFT,
    SOURCE,
    SPREAD,
    TRUST,
    VARIANCE,
    WEIGHT,
    A,
    D,
    Record,
    stream,
)


@jit
def distance(job: Record, w: Pointer) -> Vec:
    """Set LEFT, and return its mean."""
    total, boxed = full(w, 0.0), job.boxed
    for i in range(2 * job.streams):
        c = at(stream(w, i >> 1), i & 1)
        step = (c[RES] + c[SHIFT] - c[WEIGHT] * c[A]) / (c[PRECISION] + c[WEIGHT])
        if boxed:
            step = clip(c[A] + step, -c[LIMIT], c[LIMIT]) - c[A]
        c[LEFT] = c[PRECISION] * step * step
        total += c[LEFT]
    return total / (2 * job.streams)


@inline
def posterior(job: Record, coordinate: int, r: Vec, precision: Vec) -> tuple[Vec, Vec]:
    """Mean and variance of a PAM symbol, summed about the nearest level."""
    part = at(pointer(job.alphabet, np.float64), 3 * coordinate)
    side, spacing, middle = part[0], full(r, part[1]), (part[0] - 1) / 2
    nearest = clip(rint(r * (1 / part[1]) + middle), 0.0, side - 1)
    level = (nearest - middle) * spacing
    total = first = second = full(r, 0.0)
    for i in range(int(side)):
        away = (i - nearest) * spacing
        weight = exp(minimum(precision * away * (r - level - 0.5 * away), 0.0))
        total, first, second = total + weight, first + weight * away, second + weight * away * away
    share = 1 / total
    first = first * share
    return level + first, second * share - first * first


@inline
def with_prior(w: Pointer, coordinate: int, r: Vec, precision: Vec) -> tuple[Vec, Vec]:
    """See `tensor.frontend`."""
    s = stream(w, coordinate >> 1)
    extra, pull = s[TRUST] - 2, s[TRUST] * s[CENTRE + (coordinate & 1)]
    return r + (pull - extra * r) / (precision + extra), precision + extra


@inline
def sureness(job: Record, coordinate: int, precision: Vec) -> Vec:
    spacing = pointer(job.alphabet, np.float64)[3 * coordinate + 1]
    return 1 - SURE / (precision * (spacing * spacing) + SURE)


@jit
def _estimate(job: Record, w: Pointer) -> Vec:
    """Set ESTIMATE, EXCESS, and VARIANCE with the unfinished work. Return the mean of LEFT."""
    left = distance(job, w)
    for k in range(job.streams):
        s = stream(w, k)
        s[SOURCE], s[SOURCE + 1] = s[LEFT] * s[INV_D], s[LEFT + 1] * s[INV_D]
    spread(job, w)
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
            c[ESTIMATE], c[VARIANCE] = c[A] + c[RES] * variance, variance + unfinished
            excess += unfinished * c[PRECISION]
    w[EXCESS] = excess / (2 * job.streams)
    return left


@jit
def soft_output(job: Record, w: Pointer) -> Vec:
    """Set ESTIMATE, VARIANCE and EXCESS. Return the mean of LEFT."""
    boxed, coordinates = job.boxed, 2 * job.streams
    if boxed:
        for i in range(coordinates):
            c = at(stream(w, i >> 1), i & 1)
            c[SOURCE] = where(abs(c[A]) < c[LIMIT], 1 / (c[PRECISION] + c[WEIGHT]), 0.0)
        spread(job, w)
        for i in range(coordinates):
            s = stream(w, i >> 1)
            s[PRECISION + (i & 1)] = s[D] / (1 + s[GAIN] * s[SPREAD + (i & 1)])
    left = _estimate(job, w)
    if boxed or (job.alphabet and not job.series):
        seen = predicted = full(w, 0.0)
        for i in range(coordinates):
            c = at(stream(w, i >> 1), i & 1)
            average, doubt = posterior(job, i, c[ESTIMATE], 1 / c[VARIANCE])
            seen += doubt + (average - c[ESTIMATE]) * (average - c[ESTIMATE])
            predicted += c[VARIANCE]
            c[SOURCE] = where(
                abs(c[A]) < c[LIMIT], 0.0, doubt + (average - c[A]) * (average - c[A])
            )
        kept = minimum(MARGIN * seen / predicted, 1.0)
        for i in range(0 if job.series else coordinates):
            c = at(stream(w, i >> 1), i & 1)
            c[VARIANCE] = kept * c[VARIANCE] + (1 - kept) / c[PRECISION]
    if boxed:
        spread(job, w)
        for i in range(coordinates):
            s = stream(w, i >> 1)
            c = at(s, i & 1)
            c[VARIANCE] += s[GAIN] * c[SPREAD] * s[INV_D]
            reach = c[LIMIT] + OVERSHOOT * sqrt(c[VARIANCE])
            c[ESTIMATE] = clip(c[ESTIMATE], -reach, reach)
    return left


@jit
def refresh(job: Record, w: Pointer) -> None:
    """One damped expectation-propagation update of WEIGHT, SHIFT and PRECISION."""
    _estimate(job, w)
    for i in range(2 * job.streams):
        c = at(stream(w, i >> 1), i & 1)
        r, trust = c[ESTIMATE], 1 / c[VARIANCE]
        seen, precision = with_prior(w, i, r, trust) if job.informed else (r, trust)
        average, variance = posterior(job, i, seen, precision)
        old_variance = 1 / (trust + c[WEIGHT])
        old_average = (trust * r + c[SHIFT]) * old_variance
        if job.series:
            old_variance = old_variance * (1 - SURE_DAMPING * sureness(job, i, trust))
        variance = old_variance + DAMPING * (maximum(variance, MIN_VARIANCE) - old_variance)
        average = old_average + DAMPING * (average - old_average)
        c[WEIGHT] = weight = maximum(1 / variance - trust, MIN_WEIGHT)
        c[SHIFT] = average * weight + (average - r) * trust
        c[SOURCE] = maximum(variance, 1 / (c[PRECISION] + weight))
    spread(job, w)
    for i in range(2 * job.streams):
        s = stream(w, i >> 1)
        c = at(s, i & 1)
        precision = 2 / (1 / c[PRECISION] + (1 + s[GAIN] * c[SPREAD]) * s[INV_D])
        c[PRECISION] = maximum(precision, s[BASE])
