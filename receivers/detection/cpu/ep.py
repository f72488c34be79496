"""Expectation propagation on a tile; see `tensor.lmmse`.

A coordinate's prior has its mean in the slot SHIFT and its precision in WEIGHT. A round's estimate
is in TRIAL, its variance in DOUBT, and its posterior mean in X. Real and imaginary parts have
weights of their own, so the matrices are real, in blocks of 2 x 2 for each pair of streams.
"""

from typing import Any

from ...constants import EP_DAMPING, EP_FLOOR, EP_LEAK, MIN_WEIGHT
from ...simd.elementary import clip
from ...simd.memory import at
from ...simd.vector import Pointer, any_lane, full, inline, jit, maximum, sqrt
from .linalg import least_ridge, set_residual
from .soft import posterior, sureness, with_prior
from .workspace import (
    DOUBT,
    LEFT,
    RES,
    SHIFT,
    SOURCE,
    TRIAL,
    WEIGHT,
    D,
    Record,
    X,
    own_gram,
    stream,
)

Block = Any  # four vectors, by rows


@inline
def _dot(a: Pointer, b: Pointer, start: int, stop: int) -> Block:
    """The sum of a[m] times the transpose of b[m]."""
    p = q = r = s = p_ = q_ = r_ = s_ = full(a, 0.0)
    for m in range(4 * start, 4 * stop, 4):
        p = p + a[m] * b[m]
        q = q + a[m] * b[m + 2]
        r = r + a[m + 2] * b[m]
        s = s + a[m + 2] * b[m + 2]
        p_, q_ = p_ + a[m + 1] * b[m + 1], q_ + a[m + 1] * b[m + 3]
        r_, s_ = r_ + a[m + 3] * b[m + 1], s_ + a[m + 3] * b[m + 3]
    return p + p_, q + q_, r + r_, s + s_


@inline
def _row(job: Record, w: Pointer, region: int, i: int) -> Pointer:
    return at(w, region + i * (4 * job.padded + 1))


@jit
def _factor(job: Record, w: Pointer) -> None:
    """The Cholesky factor of A plus the ridges in SOURCE. Its diagonal blocks are inverted."""
    a = own_gram(job, w)
    for j in range(job.streams):
        pivot, ridge = _row(job, w, job.at_lower, j), at(stream(w, j), SOURCE)
        p, _, r, s = _dot(pivot, pivot, 0, j)
        d, own = a[j * (job.pitch + 2)], at(pivot, 4 * j)
        first = 1 / sqrt(d + ridge[0] - p)
        below = -r * first
        second = 1 / sqrt(d + ridge[1] - s - below * below)
        cross = -below * first * second
        own[0], own[1], own[2], own[3] = first, 0 * first, cross, second
        for i in range(j + 1, job.streams):
            row = _row(job, w, job.at_lower, i)
            p, q, r, s = _dot(row, pivot, 0, j)
            real, imag, out = a[i * job.pitch + 2 * j], a[i * job.pitch + 2 * j + 1], at(row, 4 * j)
            p, q, r, s = real - p, -imag - q, imag - r, real - s
            out[0], out[1], out[2], out[3] = (
                p * first,
                p * cross + q * second,
                r * first,
                r * cross + s * second,
            )


@jit
def _invert(job: Record, w: Pointer) -> None:
    """The transpose of the factor's inverse, and in DOUBT the diagonal of the matrix's inverse."""
    for k in range(job.streams):
        column, own = _row(job, w, job.at_inverse, k), at(_row(job, w, job.at_lower, k), 4 * k)
        out = at(column, 4 * k)
        out[0], out[1], out[2], out[3] = own[0], own[2], own[1], own[3]
    for i in range(job.streams):
        row = _row(job, w, job.at_lower, i)
        first, cross, second = row[4 * i], row[4 * i + 2], row[4 * i + 3]
        for k in range(i):
            column = _row(job, w, job.at_inverse, k)
            p, q, r, s = _dot(column, row, k, i)
            out = at(column, 4 * i)
            out[0], out[1] = -p * first, -p * cross - q * second
            out[2], out[3] = -r * first, -r * cross - s * second
    for k in range(job.streams):
        column, doubt = _row(job, w, job.at_inverse, k), at(stream(w, k), DOUBT)
        doubt[0], _, _, doubt[1] = _dot(column, column, k, job.streams)


@jit
def _solve(job: Record, w: Pointer) -> None:
    """X = the matrix's inverse times RES, factor by factor."""
    u = at(w, job.at_z)
    for i in range(job.streams):
        row, s = _row(job, w, job.at_lower, i), stream(w, i)
        top, bottom = s[RES], s[RES + 1]
        for m in range(i):
            top -= row[4 * m] * u[2 * m] + row[4 * m + 1] * u[2 * m + 1]
            bottom -= row[4 * m + 2] * u[2 * m] + row[4 * m + 3] * u[2 * m + 1]
        u[2 * i], u[2 * i + 1] = row[4 * i] * top, row[4 * i + 2] * top + row[4 * i + 3] * bottom
    for k in range(job.streams):
        column, s = _row(job, w, job.at_inverse, k), stream(w, k)
        top = bottom = full(w, 0.0)
        for m in range(k, job.streams):
            top += column[4 * m] * u[2 * m] + column[4 * m + 1] * u[2 * m + 1]
            bottom += column[4 * m + 2] * u[2 * m] + column[4 * m + 3] * u[2 * m + 1]
        s[X], s[X + 1] = top, bottom


@jit
def _leaks(job: Record, w: Pointer) -> None:
    """Set LEFT to what leaks in where rounding calls for a ridge above the weight."""
    for k in range(job.streams):
        stream(w, k)[LEFT] = stream(w, k)[LEFT + 1] = full(w, 0.0)
    for j in range(job.streams):
        s, column = stream(w, j), _row(job, w, job.at_inverse, j)
        if not any_lane((s[SOURCE] > s[WEIGHT]) | (s[SOURCE + 1] > s[WEIGHT + 1])):
            continue
        real = s[SOURCE] * (s[SOURCE] / s[WEIGHT] - 1)
        imag = s[SOURCE + 1] * (s[SOURCE + 1] / s[WEIGHT + 1] - 1)
        for k in range(job.streams):
            p, q, r, t = _dot(_row(job, w, job.at_inverse, k), column, max(j, k), job.streams)
            other, left = 0.0 if k == j else 1.0, at(stream(w, k), LEFT)
            left[0] += other * real * p * p + imag * q * q
            left[1] += real * r * r + other * imag * t * t


@jit
def _match_moments(job: Record, w: Pointer) -> None:
    for i in range(2 * job.streams):
        c = at(stream(w, i >> 1), i & 1)
        r, trust = c[TRIAL], 1 / c[DOUBT]
        seen, precision = with_prior(w, i, r, trust) if job.informed else (r, trust)
        average, doubt = posterior(job, i, seen, precision)
        variance = 1 / (trust + c[WEIGHT])
        centre = (trust * r + c[WEIGHT] * c[SHIFT]) * variance
        variance = variance * (1 - EP_DAMPING * sureness(job, i, trust))
        variance += EP_DAMPING * (doubt - variance)
        centre += EP_DAMPING * (average - centre)
        c[WEIGHT] = maximum(1 / variance - trust, maximum(EP_FLOOR * trust, MIN_WEIGHT))
        c[SHIFT] = centre + (centre - r) * trust / c[WEIGHT]


@jit
def propagate(job: Record, w: Pointer) -> None:
    """One more round, after the one in TRIAL and DOUBT."""
    _match_moments(job, w)
    set_residual(job, w, SHIFT)
    energy, load = full(w, 0.0), full(w, 1.0)
    for k in range(job.streams):
        energy += stream(w, k)[D]
    for k in range(job.streams):
        s = stream(w, k)
        least = least_ridge(job, s[D], energy)
        s[SOURCE], s[SOURCE + 1] = maximum(least, s[WEIGHT]), maximum(least, s[WEIGHT + 1])
        load += s[D] / s[SOURCE] + s[D] / s[SOURCE + 1]
    _factor(job, w)
    _invert(job, w)
    _solve(job, w)
    _leaks(job, w)
    for i in range(2 * job.streams):
        d, c = stream(w, i >> 1)[D], at(stream(w, i >> 1), i & 1)
        ridge = c[SOURCE]
        unbias = 1 / clip(1 - ridge * c[DOUBT], d / (d + ridge * load), d / (d + ridge))
        c[DOUBT] = (c[DOUBT] + EP_LEAK * c[LEFT] * unbias) * unbias
        c[TRIAL], c[X] = c[SHIFT] + c[X] * unbias, c[SHIFT] + c[X]
