"""The PJADMM iteration on a tile; see `tensor.iteration`."""

import numpy as np

from ...constants import CHECK_EVERY, REFRESH_AT, TOL
from ...simd.elementary import clip
from ...simd.memory import at, pointer
from ...simd.vector import Mask, Pointer, any_lane, full, jit, where
from .linalg import set_residual, subtract_product
from .soft import distance, refresh, soft_output
from .workspace import (
    BASE,
    BOUND,
    CENTRE,
    COUNT,
    ESTIMATE,
    LAM,
    LIMIT,
    PRECISION,
    RELAX,
    RES,
    RESULT,
    SHIFT,
    START,
    TRUST,
    WEIGHT,
    A,
    D,
    Record,
    U,
    X,
    Z,
    own_gram,
    stream,
)


@jit
def _step(job: Record, w: Pointer, row: Pointer, last_rho: float, retune: bool) -> float:
    """One iteration. It first finishes the last one's update of lambda, and returns its rho."""
    n = 2 * job.streams
    rho = row[0] + row[1] / n
    tau = row[2] + row[3] * rho * (w[BOUND] - 1)
    sigma, half_tau = rho + tau, 0.5 * tau
    shrink = 1 / (2 + sigma)
    memory, share = sigma * shrink, full(w, 1 / n)
    if retune:
        for i in range(n):
            s = stream(w, i >> 1)
            s[RELAX + (i & 1)] = 1 / (memory * s[D] + half_tau + s[WEIGHT + (i & 1)] * share)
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
            c[LAM], c[U], c[X], c[A], c[RES] = lam, u, x, 2 * shrink * x + memory * c[A], c[Z]
    subtract_product(job, w, own_gram(job, w))
    return rho


@jit
def iterate(job: Record, w: Pointer, done: Mask) -> Mask:
    """Run until every lane has stopped, then set the soft output. Return who converged.

    The lanes that are `done` from the start hold no one up.
    """
    zero, coordinates = full(w, 0.0), 2 * job.streams
    for i in range(coordinates):
        s = stream(w, i >> 1)
        c = at(s, i & 1)
        c[X] = c[A] = c[RESULT] = clip(c[START], -c[LIMIT], c[LIMIT]) if job.series else zero
        c[WEIGHT], c[PRECISION] = 0.5 * job.ridge * s[TRUST], s[BASE]
        c[U] = (c[X] - c[CENTRE]) * c[WEIGHT] * (1 / coordinates)
        c[LAM], c[SHIFT], c[RES] = 2 * c[U], c[WEIGHT] * c[CENTRE], c[Z]
    if job.series:
        subtract_product(job, w, own_gram(job, w))
    earliest = REFRESH_AT[-1] if job.discrete else 0
    rho, retune = 0.0, True
    for t in range(1, job.max_iter + 1):
        row = at(pointer(job.schedule, np.float64), 4 * (t - 1))
        if t > 1:
            for i in range(4):
                retune |= row[i] != row[i - 4]
        rho, retune = _step(job, w, row, rho, retune), False
        if t % CHECK_EVERY and t < job.max_iter:
            continue
        w[COUNT] = where(done, w[COUNT], t)
        stops = done
        if job.tol > 0 and t > earliest and t % CHECK_EVERY == 0:
            stops = done | ~(distance(job, w) >= job.tol)
        if t == job.max_iter or any_lane(stops & ~done):
            for i in range(coordinates):
                c = at(stream(w, i >> 1), i & 1)
                c[RESULT] = where(done, c[RESULT], c[X])
        done = stops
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
        for i in range(coordinates):
            c = at(stream(w, i >> 1), i & 1)
            c[ESTIMATE] = c[RESULT]
    return done | (left < (job.tol if job.tol > 0 else TOL))
