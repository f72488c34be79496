"""The test of fit on a tile; see `tensor.fit`."""

import numpy as np

from ...constants import LOST
from ...simd.memory import at, numbers, pointer
from ...simd.vector import Mask, Pointer, full, inline, jit, minimum, where
from .linalg import subtract_product
from .workspace import (
    BACKED,
    BASE,
    ESTIMATE,
    LINEAR,
    MISFIT,
    NOISE,
    RES,
    SHORTFALL,
    START,
    TRUST,
    VARIANCE,
    A,
    Record,
    own_gram,
    stream,
)


@inline
def take_linear(job: Record, s: Pointer, chosen: Mask) -> None:
    """Make the LMMSE result a stream's output in the chosen lanes."""
    for part in range(2):
        c = at(s, part)
        c[ESTIMATE] = where(chosen, c[START if job.raw else LINEAR], c[ESTIMATE])
        c[VARIANCE] = where(chosen, s[NOISE], c[VARIANCE])


@jit
def allow_for_straying(job: Record, w: Pointer, converged: Mask) -> None:
    """See `tensor.solver.judge`."""
    for i in range(2 * job.streams):
        s = stream(w, i >> 1)
        c = at(s, i & 1)
        strayed = (c[ESTIMATE] - c[LINEAR]) * minimum(c[VARIANCE] * s[BASE], 1.0)
        c[VARIANCE] += where(converged, 0.0, strayed * strayed)


@jit
def check(job: Record, w: Pointer, slot: int, freedom: float, limit: float, chosen: Mask) -> None:
    """Test the point in `slot`. Set MISFIT, SHORTFALL and BACKED in the chosen lanes."""
    coordinates = 2 * job.streams
    for i in range(coordinates):
        s = stream(w, i >> 1)
        c = at(s, i & 1)
        c[A] = c[slot] - c[START]
        c[RES] = -0.5 * s[TRUST] * c[A]
    subtract_product(job, w, own_gram(job, w))
    misfit = energy = expected = full(w, 0.0)
    for k in range(job.streams):
        s = stream(w, k)
        misfit -= s[A] * s[RES] + s[A + 1] * s[RES + 1]
        energy += s[START] * s[START] + s[START + 1] * s[START + 1]
        expected += 1 - 2 * s[NOISE] / (1 + s[TRUST] * s[NOISE])
    misfit, shortfall = misfit * (1 / freedom), (expected - energy) / (expected + 1e-6)
    wrong = chosen & ~(misfit < limit)
    w[MISFIT] = where(chosen, where(misfit < 2 * limit, misfit, 2 * limit), w[MISFIT])
    w[SHORTFALL] = where(chosen, where(shortfall > -20, shortfall, -20.0), w[SHORTFALL])
    w[BACKED] = where(chosen, where(wrong, full(w, 1.0), 0.0), w[BACKED])
    for k in range(job.streams):
        s = stream(w, k)
        take_linear(
            job, s, wrong | (chosen & ~(s[VARIANCE] + s[VARIANCE + 1] < 2 * LOST * s[NOISE]))
        )


@jit
def judge_pools(job: Record, w: Pointer) -> bool:
    """Set the first entry of each pool's fit to 1 if it contradicts the prior, else to 0."""
    found = False
    for i in range(job.num_pools):
        fit = at(numbers(job.fit, w), 2 * job.pool * pointer(job.pools, np.int64)[i])
        misfit = shortfall = 0.0
        for j in range(0, 2 * job.pool, 2):
            misfit, shortfall = misfit + fit[j], shortfall + fit[j + 1]
        wrong = misfit > job.pool_misfit * job.pool or shortfall > job.pool_shortfall * job.pool
        fit[0], found = 1.0 if wrong else 0.0, found or wrong
    return found
