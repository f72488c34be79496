"""Solves exact LMMSE on a tile, and starts EP from it; see `tensor.lmmse`."""

from ...simd.elementary import clip
from ...simd.inner import inline, jit
from ...simd.memory import at
from ...simd.vector import Mask, Pointer, Vec, any_lane, full, maximum, where
from .cholesky import factorise, invert
from .ep import propagate
from .fit import check
from .job import Job
from .linalg import dot, least_ridge, set_residual, squared_norm, substitute
from .workspace import (
    EP_ESTIMATE,
    EP_VARIANCE,
    ERROR,
    ESTIMATE,
    LINEAR,
    NOISE,
    PRIOR_MEAN,
    PRIOR_PRECISION,
    RES,
    SHIFT,
    SHRINK,
    SOURCE,
    START,
    VARIANCE,
    WEIGHT,
    D,
    X,
    Z,
    coordinate,
    own_gram,
    stream,
)


@inline
def _factor(job: Job, w: Pointer) -> Vec:
    """Factor A plus the ridges, which go to SOURCE. Return the load, for `_invert`."""
    a = own_gram(job, w)
    lower = at(w, job.at_lower)
    pitch = job.pitch
    size = job.streams
    energy = full(w, 0.0)
    for i in range(size):
        energy += stream(w, i)[D]

    # A ridge is the prior's precision, or more if rounding calls for it.
    load = full(w, 1.0)
    for i in range(job.padded):
        s = stream(w, i)
        for j in range(i * pitch, i * pitch + 2 * i + 2):
            lower[j] = a[j]
        s[SOURCE] = maximum(least_ridge(job, s[D], energy), s[PRIOR_PRECISION])
        lower[i * (pitch + 2)] += s[SOURCE]
        load += 2 * s[D] / s[SOURCE]
    factorise(lower, pitch, job.padded)
    return load


@inline
def _invert(job: Job, w: Pointer, load: Vec) -> None:
    """Invert the factor by columns. Set ERROR to the inverse's diagonal, and SHRINK."""
    inverse = at(w, job.at_inverse)
    invert(at(w, job.at_lower), inverse, job.pitch, job.padded)
    for k in range(job.streams):
        s = stream(w, k)
        s[ERROR] = squared_norm(at(inverse, k * job.pitch), k, job.streams)

        # The bias lies between the matched filter's and that of a stream that is alone.
        ridge = s[SOURCE]
        lowest = s[D] / (s[D] + ridge * load)
        highest = s[D] / (s[D] + ridge)
        s[SHRINK] = 1 / clip(1 - ridge * s[ERROR], lowest, highest)


@inline
def _add_leaks(job: Job, w: Pointer) -> None:
    """A stream whose ridge is above its prior's precision leaks into the others' ERROR."""
    pitch = job.pitch
    size = job.streams
    for j in range(size):
        s = stream(w, j)
        if not any_lane(s[SOURCE] > s[PRIOR_PRECISION]):
            continue
        column = at(w, job.at_inverse + j * pitch)
        leak = s[SOURCE] * (s[SOURCE] / s[PRIOR_PRECISION] - 1)
        for k in range(size):
            if k != j:
                real, imag = dot(column, at(w, job.at_inverse + k * pitch), max(j, k), size)
                stream(w, k)[ERROR] += leak * (real * real + imag * imag) * stream(w, k)[SHRINK]


@jit
def _filter(job: Job, w: Pointer) -> None:
    """Compute all of LMMSE that does not depend on y: the factor, and each bias and variance."""
    _invert(job, w, _factor(job, w))
    _add_leaks(job, w)
    for k in range(job.streams):
        stream(w, k)[ERROR] *= stream(w, k)[SHRINK]


@jit
def _solve(job: Job, w: Pointer) -> None:
    """Set START, LINEAR and NOISE."""
    z = at(w, job.at_z)
    size = job.streams

    # The factor's inverse times the residual [K] of the prior's mean
    slot = RES if job.informed else Z
    if job.informed:
        set_residual(job, w, PRIOR_MEAN)
    for k in range(size):
        z[2 * k] = stream(w, k)[slot]
        z[2 * k + 1] = -stream(w, k)[slot + 1]
    substitute(at(w, job.at_lower), job.pitch, z, 0, size, size)

    # Its adjoint times that is the move from the prior's mean.
    for k in range(size):
        s = stream(w, k)
        move = dot(z, at(w, job.at_inverse + k * job.pitch), k, size)
        for part in range(2):
            s[START + part] = s[PRIOR_MEAN + part] + move[part]
            s[LINEAR + part] = s[PRIOR_MEAN + part] + move[part] * s[SHRINK]
        s[NOISE] = s[ERROR]


@jit
def by_cholesky(job: Job, w: Pointer, chosen: Mask, factored: bool) -> None:
    """Set ESTIMATE and VARIANCE in the chosen lanes. The last tile's factor may be kept."""
    coordinates = 2 * job.streams
    if not factored:
        _filter(job, w)
    _solve(job, w)

    # LMMSE is EP's first iteration.
    for i in range(coordinates):
        s = stream(w, i >> 1)
        c = at(s, i & 1)
        c[SHIFT] = c[PRIOR_MEAN]
        c[WEIGHT] = s[PRIOR_PRECISION]
        c[EP_ESTIMATE] = c[LINEAR]
        c[EP_VARIANCE] = s[NOISE]
    for _ in range(job.ep_iterations - 1):
        propagate(job, w)

    for i in range(coordinates):
        c = coordinate(w, i)
        c[ESTIMATE] = where(chosen, c[EP_ESTIMATE], c[ESTIMATE])
        c[VARIANCE] = where(chosen, c[EP_VARIANCE], c[VARIANCE])
    if job.ep_iterations > 1:
        check(job, w, X, float(coordinates), job.ep_limit, chosen)
