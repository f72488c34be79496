"""The test of fit on a tile; see `tensor.fit`."""

from ..constants import LOST
from .linalg import subtract_product
from .memory import at
from .simd import Mask, Pointer, full, inline, jit, minimum, where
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
        c = at(stream(w, i >> 1), i & 1)
        c[A] = c[slot] - c[START]
        c[RES] = -c[A]
    subtract_product(job, w, own_gram(job, w))
    misfit = energy = expected = full(w, 0.0)
    for k in range(job.streams):
        s = stream(w, k)
        misfit -= s[A] * s[RES] + s[A + 1] * s[RES + 1]
        energy += s[START] * s[START] + s[START + 1] * s[START + 1]
        expected += 1 / (1 + 2 * s[NOISE])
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
