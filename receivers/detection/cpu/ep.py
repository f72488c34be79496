"""Implements expectation propagation on a tile; see `tensor.ep`.

A coordinate's prior has its mean in the slot SHIFT and its precision in WEIGHT. An iteration's
estimate is in EP_ESTIMATE, its variance in EP_VARIANCE, and its posterior mean in X. Real and
imaginary parts have weights of their own, so the matrices are real, in blocks [[p, q], [r, s]] for
each pair of streams.
"""

from ...constants import EP_DAMPING, EP_FLOOR, EP_LEAK, MIN_WEIGHT
from ...simd.elementary import clip
from ...simd.inner import inline, jit
from ...simd.memory import at, pair
from ...simd.vector import Pointer, Vec, any_lane, full, maximum, sqrt
from .job import Job
from .linalg import least_ridge, set_residual
from .soft import posterior, sureness, with_prior
from .workspace import (
    EP_ESTIMATE,
    EP_VARIANCE,
    LEFT,
    RES,
    SHIFT,
    SOURCE,
    WEIGHT,
    D,
    X,
    coordinate,
    own_gram,
    stream,
)

Block = tuple[Vec, Vec, Vec, Vec]  # by rows


@inline
def _dot(a: Pointer, b: Pointer, start: int, stop: int) -> Block:
    """Sum a[m] times the transpose of b[m], over their first and second columns apart."""
    p = q = r = s = p_rest = q_rest = r_rest = s_rest = full(a, 0.0)
    for m in range(4 * start, 4 * stop, 4):
        p = p + a[m] * b[m]
        q = q + a[m] * b[m + 2]
        r = r + a[m + 2] * b[m]
        s = s + a[m + 2] * b[m + 2]
        p_rest = p_rest + a[m + 1] * b[m + 1]
        q_rest = q_rest + a[m + 1] * b[m + 3]
        r_rest = r_rest + a[m + 3] * b[m + 1]
        s_rest = s_rest + a[m + 3] * b[m + 3]
    return p + p_rest, q + q_rest, r + r_rest, s + s_rest


@inline
def _put(row: Pointer, j: int, p: Vec, q: Vec, r: Vec, s: Vec) -> None:
    row[4 * j] = p
    row[4 * j + 1] = q
    row[4 * j + 2] = r
    row[4 * j + 3] = s


@inline
def _row(job: Job, w: Pointer, region: int, i: int) -> Pointer:
    return at(w, region + i * (4 * job.padded + 1))


@jit
def _factor(job: Job, w: Pointer) -> None:
    """Form the Cholesky factor of A plus the ridges in SOURCE. Its diagonal blocks are inverted."""
    a = own_gram(job, w)
    for j in range(job.streams):
        # The pivot's inverse is [[first, 0], [cross, second]].
        pivot = _row(job, w, job.at_lower, j)
        ridge = at(stream(w, j), SOURCE)
        p, _, r, s = _dot(pivot, pivot, 0, j)
        d = a[j * (job.pitch + 2)]
        first = 1 / sqrt(d + ridge[0] - p)
        below = -r * first
        second = 1 / sqrt(d + ridge[1] - s - below * below)
        cross = -below * first * second
        _put(pivot, j, first, 0 * first, cross, second)

        # The blocks below it: what is left of A's, times the transpose of that inverse
        for i in range(j + 1, job.streams):
            row = _row(job, w, job.at_lower, i)
            p, q, r, s = _dot(row, pivot, 0, j)
            real, imag = pair(a, i * job.pitch + 2 * j)
            p = real - p
            q = -imag - q
            r = imag - r
            s = real - s
            _put(row, j, p * first, p * cross + q * second, r * first, r * cross + s * second)


@jit
def _invert(job: Job, w: Pointer) -> None:
    """Form the transpose of the factor's inverse. Put the inverse's diagonal in EP_VARIANCE."""
    for k in range(job.streams):
        own = at(_row(job, w, job.at_lower, k), 4 * k)
        _put(_row(job, w, job.at_inverse, k), k, own[0], own[2], own[1], own[3])

    # Forward substitution, a row of the factor at a time
    for i in range(job.streams):
        row = _row(job, w, job.at_lower, i)
        first = row[4 * i]
        cross = row[4 * i + 2]
        second = row[4 * i + 3]
        for k in range(i):
            column = _row(job, w, job.at_inverse, k)
            p, q, r, s = _dot(column, row, k, i)
            _put(
                column, i, -p * first, -p * cross - q * second, -r * first, -r * cross - s * second
            )

    for k in range(job.streams):
        column = _row(job, w, job.at_inverse, k)
        diagonal = at(stream(w, k), EP_VARIANCE)
        diagonal[0], _, _, diagonal[1] = _dot(column, column, k, job.streams)


@jit
def _solve(job: Job, w: Pointer) -> None:
    """Set X to the matrix's inverse times RES, factor by factor."""
    # u [2 K] is the factor's inverse times RES.
    u = at(w, job.at_z)
    for i in range(job.streams):
        row = _row(job, w, job.at_lower, i)
        top, bottom = pair(stream(w, i), RES)
        for m in range(i):
            top -= row[4 * m] * u[2 * m] + row[4 * m + 1] * u[2 * m + 1]
            bottom -= row[4 * m + 2] * u[2 * m] + row[4 * m + 3] * u[2 * m + 1]
        u[2 * i] = row[4 * i] * top
        u[2 * i + 1] = row[4 * i + 2] * top + row[4 * i + 3] * bottom

    # X is the transpose of that inverse times u.
    for k in range(job.streams):
        column = _row(job, w, job.at_inverse, k)
        top = bottom = full(w, 0.0)
        for m in range(k, job.streams):
            top += column[4 * m] * u[2 * m] + column[4 * m + 1] * u[2 * m + 1]
            bottom += column[4 * m + 2] * u[2 * m] + column[4 * m + 3] * u[2 * m + 1]
        stream(w, k)[X] = top
        stream(w, k)[X + 1] = bottom


@jit
def _leaks(job: Job, w: Pointer) -> None:
    """Set LEFT to what leaks in where rounding calls for a ridge above the weight."""
    for k in range(job.streams):
        stream(w, k)[LEFT] = stream(w, k)[LEFT + 1] = full(w, 0.0)
    for j in range(job.streams):
        s = stream(w, j)
        if not any_lane((s[SOURCE] > s[WEIGHT]) | (s[SOURCE + 1] > s[WEIGHT + 1])):
            continue
        column = _row(job, w, job.at_inverse, j)
        real = s[SOURCE] * (s[SOURCE] / s[WEIGHT] - 1)
        imag = s[SOURCE + 1] * (s[SOURCE + 1] / s[WEIGHT + 1] - 1)
        for k in range(job.streams):
            p, q, r, t = _dot(_row(job, w, job.at_inverse, k), column, max(j, k), job.streams)
            other = 0.0 if k == j else 1.0  # a coordinate does not leak into itself
            left = at(stream(w, k), LEFT)
            left[0] += other * real * p * p + imag * q * q
            left[1] += real * r * r + other * imag * t * t


@jit
def _match_moments(job: Job, w: Pointer) -> None:
    """Move each prior so that its posterior nears the moments of the alphabet's."""
    for i in range(2 * job.streams):
        # The posterior over the alphabet
        c = coordinate(w, i)
        r = c[EP_ESTIMATE]
        cavity = 1 / c[EP_VARIANCE]
        seen, precision = with_prior(w, i, r, cavity) if job.informed else (r, cavity)
        average, symbol_variance = posterior(job, i, seen, precision)

        # The Gaussian posterior, moved part of the way there
        variance = 1 / (cavity + c[WEIGHT])
        posterior_mean = (cavity * r + c[WEIGHT] * c[SHIFT]) * variance
        variance = variance * (1 - EP_DAMPING * sureness(job, i, cavity))
        variance += EP_DAMPING * (symbol_variance - variance)
        posterior_mean += EP_DAMPING * (average - posterior_mean)

        # The prior that gives it
        c[WEIGHT] = maximum(1 / variance - cavity, maximum(EP_FLOOR * cavity, MIN_WEIGHT))
        c[SHIFT] = posterior_mean + (posterior_mean - r) * cavity / c[WEIGHT]


@inline
def _set_ridges(job: Job, w: Pointer) -> Vec:
    """Put the ridges in SOURCE: the weights, or more if rounding calls for it. Return the load."""
    energy = full(w, 0.0)
    for k in range(job.streams):
        energy += stream(w, k)[D]
    load = full(w, 1.0)
    for k in range(job.streams):
        s = stream(w, k)
        least = least_ridge(job, s[D], energy)
        s[SOURCE] = maximum(least, s[WEIGHT])
        s[SOURCE + 1] = maximum(least, s[WEIGHT + 1])
        load += s[D] / s[SOURCE] + s[D] / s[SOURCE + 1]
    return load


@jit
def propagate(job: Job, w: Pointer) -> None:
    """Run one more iteration, after the one in EP_ESTIMATE and EP_VARIANCE."""
    _match_moments(job, w)

    # LMMSE for the new priors
    set_residual(job, w, SHIFT)
    load = _set_ridges(job, w)
    _factor(job, w)
    _invert(job, w)
    _solve(job, w)
    _leaks(job, w)

    # Each coordinate's own prior is taken out again.
    for i in range(2 * job.streams):
        d = stream(w, i >> 1)[D]
        c = coordinate(w, i)
        ridge = c[SOURCE]
        unbias = 1 / clip(1 - ridge * c[EP_VARIANCE], d / (d + ridge * load), d / (d + ridge))
        c[EP_VARIANCE] = (c[EP_VARIANCE] + EP_LEAK * c[LEFT] * unbias) * unbias
        c[EP_ESTIMATE] = c[SHIFT] + c[X] * unbias
        c[X] = c[SHIFT] + c[X]
