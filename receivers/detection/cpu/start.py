"""The LMMSE estimate of a tile, from the powers of `spectrum`."""

from ...constants import CORRECTIONS, TAIL
from ...simd.inner import inline, jit
from ...simd.memory import at
from ...simd.vector import Mask, Pointer, Vec, any_lane, full, maximum, where
from .job import Job
from .linalg import set_residual, subtract_product
from .spectrum import renew
from .workspace import (
    BASE,
    BOUND,
    CENTRE,
    DRIFT,
    LAST,
    LEFT,
    LINEAR,
    NOISE,
    RES,
    ROOT,
    SOURCE,
    START,
    TRUST,
    A,
    Z,
    coordinate,
    power,
    stream,
)

_GIVEN = LEFT  # the operand of `_apply_series`


@jit
def _apply_series(job: Job, w: Pointer, chosen: Mask) -> Vec:
    """Add (A + W)^-1 r to START in the chosen lanes, for r in RES. Return r' times that."""
    coordinates = 2 * job.streams

    # v [2 K] is r, scaled as Q is, over L; and (I + B) v = (2 - 1 / L) v - C v / L.
    step = 1 / w[BOUND]
    for i in range(coordinates):
        s = stream(w, i >> 1)
        c = at(s, i & 1)
        c[_GIVEN] = c[RES]
        v = c[RES] * s[ROOT] * step
        c[A] = v * step
        c[RES] = v * (2 - step)

    # (I + B)(I + B^2)... v, up to the power before each lane's last
    level = 0
    while any_lane(w[LAST] > level):
        subtract_product(job, w, power(job, w, level))
        going = w[LAST] > level
        for i in range(coordinates):
            c = coordinate(w, i)
            c[A] = c[RES] = c[SOURCE] = where(going, c[RES], c[A])
        level += 1

    # TAIL products with the last power, by Horner's rule
    for _ in range(TAIL):
        subtract_product(job, w, power(job, w, level))
        for i in range(coordinates):
            c = coordinate(w, i)
            c[A] = c[RES]
            c[RES] = c[SOURCE]

    # Undo the scaling.
    size = full(w, 0.0)
    for i in range(coordinates):
        s = stream(w, i >> 1)
        c = at(s, i & 1)
        move = c[A] * s[ROOT]
        c[START] = where(chosen, c[START] + move, c[START])
        size += move * c[_GIVEN]
    return size


@inline
def _first_move(job: Job, w: Pointer, chosen: Mask) -> Vec:
    """Set START to the move from the prior's mean."""
    if job.informed:
        set_residual(job, w, CENTRE)
    for i in range(2 * job.streams):
        c = coordinate(w, i)
        c[RES] = c[RES if job.informed else Z]
        c[START] = where(chosen, 0.0, c[START])
    return _apply_series(job, w, chosen)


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
            c[RES] -= s[TRUST] * c[START]
        before = size
        size = _apply_series(job, w, going)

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
            s[START + part] = move + s[CENTRE + part]
            s[LINEAR + part] = move * (1 + s[TRUST] * s[NOISE]) + s[CENTRE + part]
