"""LMMSE and EP on a tile; see `tensor.lmmse`.

A stream's prior has its mean in the slot SHIFT and its precision in WEIGHT. A round's estimate is
in TRIAL, its variance in ERROR, and its posterior mean in X.
"""

from ..constants import EP_DAMPING, EP_FLOOR, MIN_WEIGHT
from .elementary import clip
from .fit import check
from .linalg import dot, eliminate, least_ridge, set_residual, substitute
from .memory import at
from .simd import Mask, Pointer, any_lane, full, jit, maximum, where
from .soft import posterior, sureness
from .workspace import (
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
    """Factor A plus the weights; invert the factor; set each stream's bias and variance."""
    a, lower, pitch, size = own_gram(job, w), at(w, job.at_lower), job.pitch, job.streams
    energy, load = full(w, 0.0), full(w, 1.0)
    for i in range(size):
        energy += stream(w, i)[D]
    for i in range(size):
        s = stream(w, i)
        for j in range(i * pitch, i * pitch + 2 * i + 2):
            lower[j] = a[j]
        s[SOURCE] = maximum(least_ridge(job, s[D], energy), s[WEIGHT])
        lower[i * (pitch + 2)] += s[SOURCE]
        load += s[D] / s[SOURCE]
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
        if not any_lane(s[SOURCE] > s[WEIGHT]):
            continue
        leak = s[SOURCE] * (s[SOURCE] / s[WEIGHT] - 1)
        for k in range(size):
            if k != j:
                real, imag = dot(column, at(w, job.at_inverse + k * pitch), max(j, k), size)
                stream(w, k)[ERROR] += leak * (real * real + imag * imag) * stream(w, k)[SHRINK]
    for k in range(size):
        stream(w, k)[ERROR] *= stream(w, k)[SHRINK]


@jit
def _solve(job: Record, w: Pointer, residual: int) -> None:
    """Set X and TRIAL, given the slot with the residual of the priors' means."""
    z, size = at(w, job.at_z), job.streams
    for k in range(size):
        z[2 * k], z[2 * k + 1] = stream(w, k)[residual], -stream(w, k)[residual + 1]
    substitute(at(w, job.at_lower), job.pitch, z, 0, size, size)
    for k in range(size):
        s = stream(w, k)
        real, imag = dot(z, at(w, job.at_inverse + k * job.pitch), k, size)
        s[X], s[TRIAL] = s[SHIFT] + real, s[SHIFT] + real * s[SHRINK]
        s[X + 1], s[TRIAL + 1] = s[SHIFT + 1] + imag, s[SHIFT + 1] + imag * s[SHRINK]


@jit
def _match_moments(job: Record, w: Pointer) -> None:
    for k in range(job.streams):
        s = stream(w, k)
        trust = 1 / s[ERROR]
        before = 1 / (trust + s[WEIGHT])
        doubt = full(w, 0.0)
        for part in range(2):
            c = at(s, part)
            average, spread = posterior(job, 2 * k + part, c[TRIAL], trust)
            centre = (trust * c[TRIAL] + s[WEIGHT] * c[SHIFT]) * before
            c[SHIFT], doubt = centre + EP_DAMPING * (average - centre), doubt + 0.5 * spread
        variance = before * (1 - EP_DAMPING * sureness(job, 2 * k, trust))
        variance += EP_DAMPING * (doubt - variance)
        s[WEIGHT] = maximum(1 / variance - trust, maximum(EP_FLOOR * trust, MIN_WEIGHT))
        pull = trust / s[WEIGHT]
        for part in range(2):
            s[SHIFT + part] += (s[SHIFT + part] - s[TRIAL + part]) * pull


@jit
def by_cholesky(job: Record, w: Pointer, chosen: Mask, factored: bool) -> None:
    """Set ESTIMATE and VARIANCE in the chosen lanes. The last tile's factor may be kept."""
    coordinates = 2 * job.streams
    for i in range(coordinates):
        c = at(stream(w, i >> 1), i & 1)
        c[SHIFT], c[WEIGHT] = full(w, 0.0), full(w, 2.0)
    for turn in range(job.rounds):
        if turn:
            _match_moments(job, w)
            set_residual(job, w, SHIFT)
        if turn or not factored:
            _factor(job, w)
        _solve(job, w, RES if turn else Z)
        for i in range(0 if turn else coordinates):
            s = stream(w, i >> 1)
            c = at(s, i & 1)
            c[START], c[LINEAR], s[NOISE] = c[X], c[TRIAL], s[ERROR]
    for i in range(coordinates):
        s = stream(w, i >> 1)
        c = at(s, i & 1)
        c[ESTIMATE] = where(chosen, c[TRIAL], c[ESTIMATE])
        c[VARIANCE] = where(chosen, s[ERROR], c[VARIANCE])
    if job.rounds > 1:
        check(job, w, X, float(coordinates), job.ep_limit, chosen)
