"""Implements the test of fit on a tile; see `tensor.fit`."""

import numpy as np

from ...constants import LOST, UNFINISHED_OVERSHOOT
from ...simd.elementary import clip
from ...simd.inner import inline, jit
from ...simd.memory import at, numbers, pointer
from ...simd.vector import Mask, Pointer, full, minimum, where
from .job import Job
from .linalg import subtract_product
from .workspace import (
    BACKED,
    BASE,
    ESTIMATE,
    LIMIT,
    LINEAR,
    MISFIT,
    NOISE,
    PRIOR_PRECISION,
    RES,
    SHORTFALL,
    SPACING,
    START,
    VARIANCE,
    A,
    alphabet,
    coordinate,
    own_gram,
    stream,
)


@inline
def take_linear(job: Job, s: Pointer, chosen: Mask) -> None:
    """Make the LMMSE result a stream's output in the chosen lanes."""
    for part in range(2):
        c = at(s, part)
        c[ESTIMATE] = where(chosen, c[START if job.raw else LINEAR], c[ESTIMATE])
        c[VARIANCE] = where(chosen, s[NOISE], c[VARIANCE])


@jit
def hold_near_the_box(job: Job, w: Pointer, converged: Mask) -> None:
    """See `tensor.solver._tested`."""
    for i in range(2 * job.streams):
        c = coordinate(w, i)
        reach = c[LIMIT] + UNFINISHED_OVERSHOOT * alphabet(job, i)[SPACING]
        c[ESTIMATE] = where(converged, c[ESTIMATE], clip(c[ESTIMATE], -reach, reach))


@jit
def allow_for_straying(job: Job, w: Pointer, converged: Mask) -> None:
    """See `tensor.solver._tested`."""
    for i in range(2 * job.streams):
        s = stream(w, i >> 1)
        c = at(s, i & 1)
        strayed = (c[ESTIMATE] - c[LINEAR]) * minimum(c[VARIANCE] * s[BASE], 1.0)
        c[VARIANCE] += where(converged, 0.0, strayed * strayed)


@jit
def check(job: Job, w: Pointer, slot: int, freedom: float, limit: float, chosen: Mask) -> None:
    """Test the point in `slot`. Set MISFIT, SHORTFALL and BACKED in the chosen lanes."""
    # The move [2 K] from the LMMSE estimate in A, and in RES minus (A + W / 2) times that
    for i in range(2 * job.streams):
        s = stream(w, i >> 1)
        c = at(s, i & 1)
        c[A] = c[slot] - c[START]
        c[RES] = -0.5 * s[PRIOR_PRECISION] * c[A]
    subtract_product(job, w, own_gram(job, w))

    # What the move costs in fit, and the share of its energy that the LMMSE estimate lacks
    misfit = energy = expected = full(w, 0.0)
    for k in range(job.streams):
        s = stream(w, k)
        misfit -= s[A] * s[RES] + s[A + 1] * s[RES + 1]
        energy += s[START] * s[START] + s[START + 1] * s[START + 1]
        expected += 1 - 2 * s[NOISE] / (1 + s[PRIOR_PRECISION] * s[NOISE])
    misfit = misfit * (1 / freedom)
    shortfall = (expected - energy) / (expected + 1e-6)

    # Bounded, so that one wild RE cannot condemn its slot
    wrong = chosen & ~(misfit < limit)
    w[MISFIT] = where(chosen, where(misfit < 2 * limit, misfit, 2 * limit), w[MISFIT])
    w[SHORTFALL] = where(chosen, where(shortfall > -20, shortfall, -20.0), w[SHORTFALL])
    w[BACKED] = where(chosen, where(wrong, full(w, 1.0), 0.0), w[BACKED])

    # LMMSE serves an RE that does not fit, and a stream that is far less sure than LMMSE's.
    for k in range(job.streams):
        s = stream(w, k)
        unsure = chosen & ~(s[VARIANCE] + s[VARIANCE + 1] < 2 * LOST * s[NOISE])
        take_linear(job, s, wrong | unsure)


@jit
def judge_pools(job: Job, w: Pointer) -> bool:
    """Set the first entry of each pool's fit to 1 if it contradicts the prior, else to 0."""
    found = False
    for i in range(job.num_pools):
        fit = at(numbers(job.fit, w), 2 * job.pool * pointer(job.pools, np.int64)[i])
        misfit = shortfall = 0.0
        for j in range(0, 2 * job.pool, 2):
            misfit += fit[j]
            shortfall += fit[j + 1]
        wrong = misfit > job.pool_misfit * job.pool or shortfall > job.pool_shortfall * job.pool
        fit[0] = 1.0 if wrong else 0.0
        found = found or wrong
    return found
