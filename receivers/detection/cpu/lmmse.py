"""Exact LMMSE on a tile, and the rounds of EP that start from it; see `tensor.lmmse`."""

from ...simd.elementary import clip
from ...simd.memory import at
from ...simd.vector import Mask, Pointer, any_lane, full, jit, maximum, where
from .ep import propagate
from .fit import check
from .linalg import dot, eliminate, least_ridge, set_residual, substitute
from .workspace import (
    CENTRE,
    DOUBT,
    ERROR,
    ESTIMATE,
    LINEAR,
    NOISE,
    RES,
    SHIFT,
    SHRINK,
    SOURCE,
    START,
    TRIAL,
    TRUST,
    VARIANCE,
    WEIGHT,
    D,
    Record,
    X,
    Z,
    own_gram,
    stream,
)


@jit
def _factor(job: Record, w: Pointer) -> None:
    """Factor A plus the prior's precision, and invert the factor; set each bias and variance."""
    a, lower, pitch, size = own_gram(job, w), at(w, job.at_lower), job.pitch, job.streams
    energy, load = full(w, 0.0), full(w, 1.0)
    for i in range(size):
        energy += stream(w, i)[D]
    for i in range(size):
        s = stream(w, i)
        for j in range(i * pitch, i * pitch + 2 * i + 2):
            lower[j] = a[j]
        s[SOURCE] = maximum(least_ridge(job, s[D], energy), s[TRUST])
        lower[i * (pitch + 2)] += s[SOURCE]
        load += 2 * s[D] / s[SOURCE]
    eliminate(lower, pitch, size, size)
    for k in range(size):
        s, column = stream(w, k), at(w, job.at_inverse + k * pitch)
        for i in range(2 * k, 2 * size):
            column[i] = full(w, 1.0 if i == 2 * k else 0.0)
        substitute(lower, pitch, column, k, size, size)
        s[ERROR], ridge = dot(column, column, k, size)[0], s[SOURCE]
        lowest, highest = s[D] / (s[D] + ridge * load), s[D] / (s[D] + ridge)
        s[SHRINK] = 1 / clip(1 - ridge * s[ERROR], lowest, highest)
    for j in range(size):
        s, column = stream(w, j), at(w, job.at_inverse + j * pitch)
        if not any_lane(s[SOURCE] > s[TRUST]):
            continue
        leak = s[SOURCE] * (s[SOURCE] / s[TRUST] - 1)
        for k in range(size):
            if k != j:
                real, imag = dot(column, at(w, job.at_inverse + k * pitch), max(j, k), size)
                stream(w, k)[ERROR] += leak * (real * real + imag * imag) * stream(w, k)[SHRINK]
    for k in range(size):
        stream(w, k)[ERROR] *= stream(w, k)[SHRINK]


@jit
def _solve(job: Record, w: Pointer) -> None:
    """Set START, LINEAR and NOISE."""
    z, size, slot = at(w, job.at_z), job.streams, RES if job.informed else Z
    if job.informed:
        set_residual(job, w, CENTRE)
    for k in range(size):
        z[2 * k], z[2 * k + 1] = stream(w, k)[slot], -stream(w, k)[slot + 1]
    substitute(at(w, job.at_lower), job.pitch, z, 0, size, size)
    for k in range(size):
        s = stream(w, k)
        move = dot(z, at(w, job.at_inverse + k * job.pitch), k, size)
        for part in range(2):
            s[START + part] = s[CENTRE + part] + move[part]
            s[LINEAR + part] = s[CENTRE + part] + move[part] * s[SHRINK]
        s[NOISE] = s[ERROR]


@jit
def by_cholesky(job: Record, w: Pointer, chosen: Mask, factored: bool) -> None:
    """Set ESTIMATE and VARIANCE in the chosen lanes. The last tile's factor may be kept."""
    coordinates = 2 * job.streams
    if not factored:
        _factor(job, w)
    _solve(job, w)
    for i in range(coordinates):
        s = stream(w, i >> 1)
        c = at(s, i & 1)
        c[SHIFT], c[WEIGHT], c[TRIAL], c[DOUBT] = c[CENTRE], s[TRUST], c[LINEAR], s[NOISE]
    for _ in range(job.rounds - 1):
        propagate(job, w)
    for i in range(coordinates):
        c = at(stream(w, i >> 1), i & 1)
        c[ESTIMATE] = where(chosen, c[TRIAL], c[ESTIMATE])
        c[VARIANCE] = where(chosen, c[DOUBT], c[VARIANCE])
    if job.rounds > 1:
        check(job, w, X, float(coordinates), job.ep_limit, chosen)
