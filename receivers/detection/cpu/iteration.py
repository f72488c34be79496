"""Implements the PJADMM iteration on a tile; see `tensor.iteration`."""

import numpy as np

from ...constants import CHECK_EVERY, REFRESH_AT, TOL
from ...simd.elementary import clip
from ...simd.inner import inline, jit
from ...simd.memory import at, pointer
from ...simd.vector import Mask, Pointer, any_lane, full, where
from .job import Job
from .linalg import set_residual, subtract_product
from .soft import distance, refresh, soft_output
from .workspace import (
    BASE,
    BOUND,
    COUNT,
    ESTIMATE,
    LAM,
    LIMIT,
    PRECISION,
    PRIOR_MEAN,
    PRIOR_PRECISION,
    RELAX,
    RES,
    RESULT,
    SHIFT,
    START,
    WEIGHT,
    A,
    D,
    U,
    X,
    Z,
    coordinate,
    own_gram,
    stream,
)

_ROW = 4  # numbers of the schedule for one iteration; see `Options.schedule`


@jit
def _step(job: Job, w: Pointer, row: Pointer, last_rho: float, retune: bool) -> float:
    """Run one iteration. It first finishes the last one's update of lambda, and returns its rho."""
    n = 2 * job.streams
    rho = row[0] + row[1] / n
    tau = row[2] + row[3] * rho * (w[BOUND] - 1)
    sigma = rho + tau
    half_tau = 0.5 * tau
    shrink = 1 / (2 + sigma)
    memory = sigma * shrink
    share = full(w, 1 / n)

    # The x-update's denominator changes only with rho, tau and the prior.
    if retune:
        for i in range(n):
            c = coordinate(w, i)
            c[RELAX] = 1 / (memory * stream(w, i >> 1)[D] + half_tau + c[WEIGHT] * share)

    # Every coordinate's lambda, u, x and a, from the last iteration's alone
    shifted = job.discrete or job.informed
    for k in range(job.streams):
        s = stream(w, k)
        inertia = memory * s[D]
        for part in range(2):
            c = at(s, part)
            gap = c[RES] - n * c[U]
            lam = c[LAM] + last_rho * gap
            u = (lam + rho * gap + sigma * c[U]) * shrink
            x = u + inertia * c[A] + half_tau * c[X]
            if shifted:
                x += c[SHIFT] * share
            x = clip(x * c[RELAX], -c[LIMIT], c[LIMIT])
            c[A] = 2 * shrink * x + memory * c[A]
            c[LAM] = lam
            c[U] = u
            c[X] = x
            c[RES] = c[Z]

    # The residual z - A a
    subtract_product(job, w, own_gram(job, w))
    return rho


@inline
def _start(job: Job, w: Pointer) -> None:
    """The LMMSE estimate with this u and lambda is a fixed point where nothing is clipped."""
    zero = full(w, 0.0)
    coordinates = 2 * job.streams
    for i in range(coordinates):
        s = stream(w, i >> 1)
        c = at(s, i & 1)
        c[X] = c[A] = c[RESULT] = clip(c[START], -c[LIMIT], c[LIMIT]) if job.series else zero
        c[WEIGHT] = 0.5 * job.ridge * s[PRIOR_PRECISION]
        c[PRECISION] = s[BASE]
        c[SHIFT] = c[WEIGHT] * c[PRIOR_MEAN]
        c[U] = (c[X] - c[PRIOR_MEAN]) * c[WEIGHT] * (1 / coordinates)
        c[LAM] = 2 * c[U]
        c[RES] = c[Z]
    if job.series:
        subtract_product(job, w, own_gram(job, w))


@inline
def _stop(job: Job, w: Pointer, t: int, done: Mask) -> Mask:
    """Run the stopping test after iteration t. Return who is done now, and keep their RESULT."""
    w[COUNT] = where(done, w[COUNT], t)
    earliest = REFRESH_AT[-1] if job.discrete else 0
    stops = done
    if job.tol > 0 and t > earliest and t % CHECK_EVERY == 0:
        stops = done | ~(distance(job, w) >= job.tol)
    if t == job.max_iter or any_lane(stops & ~done):
        for i in range(2 * job.streams):
            c = coordinate(w, i)
            c[RESULT] = where(done, c[RESULT], c[X])
    return stops


@jit
def iterate(job: Job, w: Pointer, done: Mask) -> Mask:
    """Run until every lane has stopped, then set the soft output. Return who converged.

    The lanes that are `done` from the start hold no one up.
    """
    _start(job, w)
    rho = 0.0
    retune = True
    for t in range(1, job.max_iter + 1):
        row = at(pointer(job.schedule, np.float64), _ROW * (t - 1))
        if t > 1:
            for i in range(_ROW):
                retune |= row[i] != row[i - _ROW]
        rho = _step(job, w, row, rho, retune)
        retune = False
        if t % CHECK_EVERY and t < job.max_iter:
            continue
        done = _stop(job, w, t, done)
        if not any_lane(~done):
            break
        if job.discrete and t < job.max_iter:
            for when in REFRESH_AT:
                if when == t:
                    refresh(job, w)
                    retune = True

    set_residual(job, w, RESULT)
    left = soft_output(job, w)
    if job.raw:
        for i in range(2 * job.streams):
            c = coordinate(w, i)
            c[ESTIMATE] = c[RESULT]
    return done | (left < (job.tol if job.tol > 0 else TOL))
