"""Forms a tile's noise, known symbols and whitened Gram system; see `tensor.frontend`.

`panels` forms the products of h and y in between.
"""

import numpy as np

from ...constants import INPUT_ROUNDING, SILENT, SUREST
from ...simd.elementary import is_finite
from ...simd.inner import inline, jit
from ...simd.memory import at, numbers, pointer, read_real
from ...simd.vector import Pointer, any_lane, full, maximum, minimum, sqrt, where
from .job import AT_ERR, AT_KNOWN, AT_NO, Job, locate
from .linalg import eliminate, least_ridge, substitute
from .workspace import (
    FIXED,
    INTACT,
    INV_D,
    IS_KNOWN,
    LEVEL,
    LOWEST,
    PRIOR_MEAN,
    PRIOR_PRECISION,
    PRIOR_VARIANCE,
    SCALE,
    SILENCED,
    USABLE,
    D,
    Z,
    known_symbol,
    own_gram,
    stream,
)


@jit
def read_noise(job: Job, w: Pointer, table: Pointer) -> tuple[bool, bool]:
    """Set the whitening weights. Return whether the level changed, and whether any was < 0."""
    weights = at(w, job.at_weights)
    count = 1 if job.white else job.antennas
    no_at, no_adjacent = locate(w, table, AT_NO, 1)
    err_at, err_adjacent = locate(w, table, AT_ERR, 1)
    columns = pointer(job.err_columns, np.int64)

    # Each antenna's variance [M]: no, plus err_var summed over the columns
    least = highest = check = extra = full(w, 0.0)
    for m in range(count):
        no = read_real(at(numbers(job.no, w), m * job.no_step), no_at, no_adjacent)
        if job.err_var and (m == 0 or job.err_step):
            extra = full(w, 0.0)
            for column in range(job.err_count):
                source = at(numbers(job.err_var, w), m * job.err_step + columns[column])
                part = read_real(source, err_at, err_adjacent)
                extra = extra + part
                least = minimum(least, part)
        weights[m] = total = no + job.err_times * extra
        least = minimum(least, no)
        highest = maximum(highest, total)
        check = check + 0 * total

    # An antenna without noise is taken as 60 dB better than the worst.
    floor = maximum(1e-6 * highest, job.tiny)
    lowest = full(w, np.inf)
    for m in range(count):
        weights[m] = where(weights[m] > job.tiny, weights[m], floor)
        lowest = minimum(lowest, weights[m])
    lowest = lowest + check  # NaN in the noise reaches the Gram matrix, and so erases the RE
    changed = any_lane(~(lowest == w[LOWEST]))

    # The weights [M] whiten to LEVEL; `normalise` does the rest.
    w[LOWEST] = lowest
    w[LEVEL] = maximum(lowest, job.reference)
    root = 1 / sqrt(w[LEVEL])
    for m in range(count):
        weights[m] = sqrt(lowest / weights[m]) * root
    return changed, any_lane(least < 0)


@jit
def read_known(job: Job, w: Pointer, table: Pointer) -> None:
    """Set each column's `known_symbol`, and note the priors of the streams."""
    offsets, adjacent = locate(w, table, AT_KNOWN, 1)
    picks = pointer(job.picks, np.int64)
    packed = job.interferers + job.streams
    for column in range(packed + job.cancelled):
        source = at(numbers(job.known, w), picks[column] * job.known_step)
        real = read_real(source, offsets, adjacent)
        imag = read_real(at(source, job.known_plane), offsets, adjacent)
        variance = full(w, 0.0)
        if column < packed:
            variance = read_real(at(source, 2 * job.known_plane), offsets, adjacent)
        x = known_symbol(job, w, column)
        x[IS_KNOWN] = fixed = where(variance == 0, full(w, 1.0), 0.0)
        x[0] = real * fixed
        x[1] = imag * fixed

        if job.interferers <= column < packed:
            s = stream(w, column - job.interferers)
            s[FIXED] = fixed
            s[PRIOR_VARIANCE] = variance
            if job.informed:
                s[PRIOR_MEAN] = real * (1 - fixed)
                s[PRIOR_MEAN + 1] = imag * (1 - fixed)


@inline
def _scale_gram(job: Job, w: Pointer) -> None:
    """Scale it to a noise of unit variance per real dimension, or to zero if it is not finite."""
    a = at(w, job.at_gram)
    pitch = job.pitch
    size = job.interferers + job.padded

    # The energies of the strongest and of the weakest column
    largest = full(w, 1e-20)
    weakest = full(w, np.inf)
    check = full(w, 0.0)
    for i in range(size):
        d = a[i * (pitch + 2)]
        largest = maximum(largest, d)
        check = check + d
        weakest = where(d > 1e-20, minimum(weakest, d), weakest)

    # The noise is raised to cap the SNR, and rounding counts as noise too.
    noise = maximum(0.5 * w[LOWEST] / w[LEVEL], minimum(weakest, largest) * (1 / job.cap))
    rounding = job.rounding * (1 + (INPUT_ROUNDING / job.antennas) ** 2)
    w[SCALE] = scale = 1 / (noise + largest * rounding)
    ok = is_finite(check)
    for i in range(size):
        for j in range(i * pitch, i * pitch + 2 * i + 2):
            a[j] = where(ok, a[j] * scale, 0.0)
    w[USABLE] = where(ok, full(w, 1.0), 0.0)


@inline
def _remove_interferers(job: Job, w: Pointer) -> None:
    """Treat them as Gaussian noise, by a Schur complement."""
    a = at(w, job.at_gram)
    pitch = job.pitch
    total = full(w, 0.0)
    for i in range(job.interferers):
        total += a[i * (pitch + 2)]
    for i in range(job.interferers):
        a[i * (pitch + 2)] += maximum(least_ridge(job, a[i * (pitch + 2)], total), 2.0)
    eliminate(a, pitch, job.interferers + job.padded, job.interferers)


@jit
def normalise(job: Job, w: Pointer) -> None:
    """Turn the Gram matrix into A [K, K], without the interferers, and set its diagonal."""
    _scale_gram(job, w)
    if job.interferers:
        _remove_interferers(job, w)
    for k in range(job.streams):
        s = stream(w, k)
        d = own_gram(job, w)[k * (job.pitch + 2)]
        s[D] = maximum(d, SILENT)
        s[SILENCED] = where(d >= SILENT, 0.0, full(w, 1.0))
        s[INV_D] = 1 / s[D]
        if job.informed:
            s[PRIOR_PRECISION] = 2 / maximum(
                s[PRIOR_VARIANCE], minimum(s[INV_D] * (2 / SUREST), 1.0)
            )


@jit
def take_z(job: Job, w: Pointer) -> None:
    """Set Z and INTACT from the unscaled conj(z) of all columns at `at_z`.

    Z is zero for an RE with NaN or Inf.
    """
    z = at(w, job.at_z)
    first = job.interferers
    size = job.interferers + job.streams

    # Scale it and remove the interferers, as `normalise` did for A.
    for i in range(2 * size):
        z[i] = z[i] * w[SCALE]
    if first:
        substitute(at(w, job.at_gram), job.pitch, z, 0, size, first)

    check = full(w, 0.0)
    for i in range(2 * first, 2 * size):
        check += z[i]
    w[INTACT] = where(is_finite(check), w[USABLE], 0.0)
    for k in range(job.streams):
        s = stream(w, k)
        s[Z] = where(w[INTACT] > 0, z[2 * (first + k)], 0.0)
        s[Z + 1] = where(w[INTACT] > 0, -z[2 * (first + k) + 1], 0.0)
