"""Exact LMMSE on a tile; see `tensor.lmmse`. It reuses the two matrices of the spectrum."""

from .elementary import clip
from .linalg import dot, eliminate, substitute
from .memory import at
from .simd import Mask, Pointer, any_lane, full, jit, maximum, where
from .workspace import ERROR, ESTIMATE, SHRINK, SOURCE, VARIANCE, D, Record, Z, own_gram, stream


@jit
def factor(job: Record, w: Pointer) -> None:
    """The Cholesky factor of A + 2 I, its inverse, and each stream's bias and variance."""
    a, lower, pitch, size = own_gram(job, w), at(w, job.at_power), job.pitch, job.streams
    energy = full(w, 0.0)
    for i in range(size):
        energy += stream(w, i)[D]
        for j in range(i * pitch, i * pitch + 2 * i + 2):
            lower[j] = a[j]
    eliminate(lower, pitch, size, size, job.loading)
    for k in range(size):
        s, column = stream(w, k), at(w, job.at_square + k * pitch)
        for i in range(2 * k, 2 * size):
            column[i] = full(w, 1.0 if i == 2 * k else 0.0)
        substitute(lower, pitch, column, k, size, size)
        ridge = maximum(job.loading * s[D], 2.0)
        s[ERROR] = dot(column, column, k, size)[0]
        lowest, highest = s[D] / (s[D] + ridge + energy), s[D] / (s[D] + ridge)
        s[SHRINK] = 1 / clip(1 - ridge * s[ERROR], lowest, highest)
        s[SOURCE] = ridge * (0.5 * ridge - 1)
    for j in range(size):
        leak, column = stream(w, j)[SOURCE], at(w, job.at_square + j * pitch)
        for k in range(size if any_lane(leak > 0) else 0):
            if k != j:
                real, imag = dot(column, at(w, job.at_square + k * pitch), max(j, k), size)
                stream(w, k)[ERROR] += leak * (real * real + imag * imag) * stream(w, k)[SHRINK]
    for k in range(size):
        stream(w, k)[ERROR] *= stream(w, k)[SHRINK]


@jit
def solve(job: Record, w: Pointer, chosen: Mask) -> None:
    """Set ESTIMATE and VARIANCE in the chosen lanes."""
    z, size = at(w, job.at_z), job.streams
    for k in range(size):
        z[2 * k], z[2 * k + 1] = stream(w, k)[Z], -stream(w, k)[Z + 1]
    substitute(at(w, job.at_power), job.pitch, z, 0, size, size)
    for k in range(size):
        s = stream(w, k)
        real, imag = dot(z, at(w, job.at_square + k * job.pitch), k, size)
        s[ESTIMATE] = where(chosen, real * s[SHRINK], s[ESTIMATE])
        s[ESTIMATE + 1] = where(chosen, imag * s[SHRINK], s[ESTIMATE + 1])
        s[VARIANCE] = where(chosen, s[ERROR], s[VARIANCE])
        s[VARIANCE + 1] = where(chosen, s[ERROR], s[VARIANCE + 1])
