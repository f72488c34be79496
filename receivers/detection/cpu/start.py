"""Finds the LMMSE estimate of a tile, from the powers of `spectrum`."""

from ...constants import CORRECTIONS
from ...simd.inner import inline, jit
from ...simd.memory import at
from ...simd.vector import Mask, Pointer, Vec, any_lane, full, maximum, where
from .job import Job
from .linalg import set_residual
from .series import apply_series
from .spectrum import renew
from .workspace import (
    BASE,
    DRIFT,
    LINEAR,
    NOISE,
    PRIOR_MEAN,
    PRIOR_PRECISION,
    RES,
    START,
    Z,
    coordinate,
    stream,
)


@inline
def _first_move(job: Job, w: Pointer, chosen: Mask) -> Vec:
    """Set START to the move from the prior's mean."""
    if job.informed:
        set_residual(job, w, PRIOR_MEAN)
    for i in range(2 * job.streams):
        c = coordinate(w, i)
        c[RES] = c[RES if job.informed else Z]
        c[START] = where(chosen, 0.0, c[START])
    return apply_series(job, w, chosen, START)


@inline
def _correct(job: Job, w: Pointer, size: Vec) -> Mask:
    """Apply a borrowed series to the residual until little is left. Return who did not get there.

    `size` is the energy of the last move, in noise variances. A borrower has a unit prior.
    """
    going = w[DRIFT] > 0
    for _ in range(CORRECTIONS):
        if not any_lane(going):
            break
        set_residual(job, w, START)
        for i in range(2 * job.streams):
            s = stream(w, i >> 1)
            c = at(s, i & 1)
            c[RES] -= s[PRIOR_PRECISION] * c[START]
        before = size
        size = apply_series(job, w, going, START)

        # The next move would be smaller by the ratio just seen, or by the one that DRIFT predicts.
        following = size * maximum(w[DRIFT] * (1 / job.streams), size / before)
        going = going & ~(following < job.tol)
    return going


@jit
def sum_series(job: Job, w: Pointer) -> None:
    """Set START, and the LMMSE result LINEAR and NOISE."""
    stuck = _correct(job, w, _first_move(job, w, full(w, 1.0) > 0))
    if any_lane(stuck):
        renew(job, w, stuck)
        _first_move(job, w, stuck)

    # Add the prior's mean, and for LINEAR undo the bias.
    for k in range(job.streams):
        s = stream(w, k)
        s[NOISE] = 1 / s[BASE]
        for part in range(2):
            move = s[START + part]
            s[START + part] = move + s[PRIOR_MEAN + part]
            s[LINEAR + part] = move * (1 + s[PRIOR_PRECISION] * s[NOISE]) + s[PRIOR_MEAN + part]
