"""Applies the powers of `spectrum` to a vector, which solves (A + W) x = r on a tile."""

from ...constants import TAIL
from ...simd.inner import jit
from ...simd.memory import at
from ...simd.vector import Mask, Pointer, Vec, any_lane, full, where
from .job import Job
from .linalg import subtract_product
from .workspace import (
    BOUND,
    EP_ESTIMATE,
    LAST,
    LEFT,
    PRIOR_PRECISION,
    RES,
    ROOT,
    SOURCE,
    A,
    coordinate,
    own_gram,
    power,
    stream,
)

_COLUMN = EP_ESTIMATE  # that of the inverse, in `exact_precision`
_GIVEN = LEFT  # the operand of `apply_series`


@jit
def apply_series(job: Job, w: Pointer, chosen: Mask, slot: int) -> Vec:
    """Add (A + W)^-1 r to a slot in the chosen lanes, for r in RES. Return r' times that."""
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
        c[slot] = where(chosen, c[slot] + move, c[slot])
        size += move * c[_GIVEN]
    return size


@jit
def exact_precision(job: Job, w: Pointer, k: int) -> Vec:
    """Return P of stream k; see `tensor.spectrum._with_exact_weak_streams`."""
    # u = (A + W)^-1 e_k
    zero = full(w, 0.0)
    for i in range(2 * job.streams):
        coordinate(w, i)[RES] = full(w, 1.0) if i == 2 * k else zero
        coordinate(w, i)[_COLUMN] = zero
    apply_series(job, w, zero == 0, _COLUMN)

    # P = (u' A u + the others' W_j |u_j|^2) / |u_k|^2, where RES becomes -A u
    for i in range(2 * job.streams):
        coordinate(w, i)[A] = coordinate(w, i)[_COLUMN]
        coordinate(w, i)[RES] = zero
    subtract_product(job, w, own_gram(job, w))
    total = zero
    for i in range(2 * job.streams):
        c = coordinate(w, i)
        ridge = zero if i == 2 * k else stream(w, i >> 1)[PRIOR_PRECISION]
        total += c[_COLUMN] * (ridge * c[_COLUMN] - c[RES])
    return total / (stream(w, k)[_COLUMN] * stream(w, k)[_COLUMN])
