"""Lets an RE borrow the series of an earlier symbol on its subcarrier, if their matrices are close.

A lane keeps the matrix C of its series, the lender's, at level 0 of the powers. Whether it borrows
depends on that lane alone. docs/algorithm.md has the method.
"""

from ...constants import MAX_DRIFT, MAX_STREAM_DRIFT
from ...simd.inner import inline, jit
from ...simd.memory import at, pair
from ...simd.vector import Mask, Pointer, full, maximum, sqrt, where
from .job import Job
from .workspace import (
    BOUND,
    DRIFT,
    ENERGY,
    INV_D,
    PRIOR_PRECISION,
    ROOT,
    SOURCE,
    TOTAL,
    D,
    own_gram,
    power,
    stream,
)

_WEIGHT = SOURCE
_SHARE = SOURCE + 1
_LEAST_DRIFT = 1e-30  # of a matrix that is not the lender's


@inline
def set_roots(job: Job, w: Pointer) -> None:
    for k in range(job.padded):
        s = stream(w, k)
        s[ROOT] = 1 / sqrt(s[D] + s[PRIOR_PRECISION])


@jit
def too_far(job: Job, w: Pointer) -> Mask:
    """Set DRIFT, the mean squared norm of the lender's inverse times the change in Q.

    Return who may not borrow.
    """
    lent = power(job, w, 0)
    a = own_gram(job, w)

    # The diagonal [K] of that inverse. An error in it counts more where the prior outweighs y.
    step = 1 / w[BOUND]
    for k in range(job.streams):
        s = stream(w, k)
        s[_WEIGHT] = s[TOTAL] * step * (1 + s[PRIOR_PRECISION] * s[INV_D])

    # Each stream's share [K] of the drift
    same = full(w, 1.0) > 0
    for i in range(job.streams):
        s = stream(w, i)
        row = full(w, 0.0)
        for j in range(i):
            other = stream(w, j)
            scale = s[ROOT] * other[ROOT]
            real, imag = pair(a, i * job.pitch + 2 * j)
            lent_real, lent_imag = pair(lent, i * job.pitch + 2 * j)
            same = same & (real * scale == lent_real) & (imag * scale == lent_imag)
            real = real * scale - lent_real
            imag = imag * scale - lent_imag
            change = real * real + imag * imag
            row += change * other[_WEIGHT]
            other[_SHARE] += change * s[_WEIGHT]
        s[_SHARE] = row

    total = largest = full(w, 0.0)
    for k in range(job.streams):
        share = stream(w, k)[_SHARE] * stream(w, k)[_WEIGHT]
        total += share
        largest = maximum(largest, share)
    w[DRIFT] = where(same, 0.0, total + _LEAST_DRIFT)
    return ~(same | ((total < MAX_DRIFT) & (largest < MAX_STREAM_DRIFT)))


@jit
def become_lenders(job: Job, w: Pointer, chosen: Mask) -> None:
    """Give the chosen lanes their own C [K, K], the off-diagonal of Q, and ENERGY."""
    c = power(job, w, 0)
    a = own_gram(job, w)
    pitch = job.pitch
    energy = full(w, 0.0)
    for k in range(job.streams):
        energy += stream(w, k)[D] + stream(w, k)[PRIOR_PRECISION]
    w[ENERGY] = where(chosen, energy, w[ENERGY])
    w[DRIFT] = where(chosen, 0.0, w[DRIFT])

    for i in range(job.padded):
        row = at(c, i * pitch)
        for j in range(i):
            scale = stream(w, i)[ROOT] * stream(w, j)[ROOT]
            real, imag = pair(a, i * pitch + 2 * j)
            row[2 * j] = c[j * pitch + 2 * i] = where(chosen, real * scale, row[2 * j])
            row[2 * j + 1] = imag = where(chosen, imag * scale, row[2 * j + 1])
            c[j * pitch + 2 * i + 1] = -imag
        row[2 * i] = row[2 * i + 1] = full(w, 0.0)
