"""From y, h and the noise to the whitened Gram system of a tile; see `tensor.frontend`."""

import numpy as np

from ...constants import INPUT_ROUNDING, SILENT, SUREST
from ...simd.elementary import is_finite
from ...simd.memory import at, numbers, pointer, read_complex, read_real
from ...simd.vector import (
    Pointer,
    Vec,
    any_lane,
    full,
    inline,
    jit,
    lanes,
    maximum,
    minimum,
    sqrt,
    where,
)
from .gram import gram
from .job import AT_ERR, AT_H, AT_KNOWN, AT_NO, AT_Y, Job
from .linalg import dot, eliminate, least_ridge, substitute
from .workspace import (
    CENTRE,
    DOUBTED,
    FIXED,
    INTACT,
    INV_D,
    LEVEL,
    LOWEST,
    SCALE,
    SILENCED,
    TRUST,
    USABLE,
    D,
    Z,
    own_gram,
    stream,
)


@inline
def locate(w: Pointer, table: Pointer, operand: int, step: int) -> tuple[Pointer, bool]:
    """An operand's offsets, and whether each is `step` past the one before."""
    offsets = at(table, operand * lanes(w))
    gaps = 0
    for i in range(lanes(w)):
        gaps |= offsets[i] - offsets[0] - i * step
    return offsets, gaps == 0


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
def read_channel(job: Job, w: Pointer, table: Pointer) -> bool:
    """Pack the whitened h [columns, M]. Return False if it is known to equal the last tile's."""
    offsets, adjacent = locate(w, table, AT_H, 2)
    weights = at(w, job.at_weights)
    columns = pointer(job.columns, np.int64)
    # In locals, since the stores below could change the job for all that the compiler knows
    antennas = job.antennas
    step = job.h_step
    each = 0 if job.white else 1
    compare = job.compare and not job.known
    same = w[LOWEST] == w[LOWEST]
    for column in range(job.interferers + job.streams):
        source = at(numbers(job.h, w), columns[column])
        target = at(w, job.at_h + column * job.h_pitch)
        for m in range(antennas):
            real, imag = read_complex(at(source, m * step), offsets, adjacent)
            real = real * weights[m * each]
            imag = imag * weights[m * each]
            if compare:
                same = same & (real == target[2 * m]) & (imag == target[2 * m + 1])
            target[2 * m] = real
            target[2 * m + 1] = imag
    return not compare or any_lane(~same)


@jit
def _add_cancelled(job: Job, w: Pointer, table: Pointer, column: int, real: Vec, imag: Vec) -> None:
    """Add a column that was not packed, times its symbol, to the known signal [M]."""
    offsets, adjacent = locate(w, table, AT_H, 2)
    source = at(numbers(job.h, w), pointer(job.columns, np.int64)[column])
    signal = at(w, job.at_fixed)
    weights = at(w, job.at_weights)
    each = 0 if job.white else 1
    for m in range(job.antennas):
        h_real, h_imag = read_complex(at(source, m * job.h_step), offsets, adjacent)
        signal[2 * m] += (h_real * real - h_imag * imag) * weights[m * each]
        signal[2 * m + 1] += (h_real * imag + h_imag * real) * weights[m * each]


@inline
def _drop_known(job: Job, w: Pointer, column: int, real: Vec, imag: Vec, fixed: Vec) -> None:
    """Where `fixed` is 1, move a packed column, times its symbol, to the known signal [M]."""
    signal = at(w, job.at_fixed)
    h = at(w, job.at_h + column * job.h_pitch)
    real = real * fixed
    imag = imag * fixed
    for m in range(0, 2 * job.antennas, 2):
        signal[m] = signal[m] + h[m] * real - h[m + 1] * imag
        signal[m + 1] = signal[m + 1] + h[m] * imag + h[m + 1] * real
        h[m] = h[m] * (1 - fixed)
        h[m + 1] = h[m + 1] * (1 - fixed)


@inline
def note_prior(job: Job, s: Pointer, real: Vec, imag: Vec, variance: Vec) -> Vec:
    """Give a stream its symbols' moments. Return 1 where they are known, and else 0."""
    s[FIXED] = fixed = where(variance == 0, full(s, 1.0), 0.0)
    s[DOUBTED] = variance
    if job.informed:
        s[CENTRE] = real * (1 - fixed)
        s[CENTRE + 1] = imag * (1 - fixed)
    return fixed


@jit
def remove_known(job: Job, w: Pointer, table: Pointer) -> None:
    """Sum the signal of the known symbols and drop their columns. Note the others' priors."""
    offsets, adjacent = locate(w, table, AT_KNOWN, 1)
    picks = pointer(job.picks, np.int64)
    for m in range(2 * job.antennas):
        w[job.at_fixed + m] = full(w, 0.0)
    packed = job.interferers + job.streams
    for column in range(packed + job.cancelled):
        source = at(numbers(job.known, w), picks[column] * job.known_step)
        real = read_real(source, offsets, adjacent)
        imag = read_real(at(source, job.known_plane), offsets, adjacent)
        if column >= packed:
            _add_cancelled(job, w, table, column, real, imag)
            continue
        variance = read_real(at(source, 2 * job.known_plane), offsets, adjacent)
        if column >= job.interferers:
            note_prior(job, stream(w, column - job.interferers), real, imag, variance)
        if any_lane(variance == 0):
            _drop_known(job, w, column, real, imag, where(variance == 0, full(w, 1.0), 0.0))


@jit
def form_gram(job: Job, w: Pointer) -> None:
    gram(job, w, at(w, job.at_gram), at(w, job.at_h), job.h_pitch, job.width, job.antennas)
    normalise(job, w)


@inline
def _scale_gram(job: Job, w: Pointer) -> None:
    """To a noise of unit variance per real dimension, or to zero if it is not finite."""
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
    """From the Gram matrix to A [K, K], without the interferers, and its diagonal."""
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
            s[TRUST] = 2 / maximum(s[DOUBTED], minimum(s[INV_D] * (2 / SUREST), 1.0))


@jit
def matched_filter(job: Job, w: Pointer, table: Pointer) -> None:
    """z [K], which is zero for an RE with NaN or Inf."""
    offsets, adjacent = locate(w, table, AT_Y, 2)
    y = at(w, job.at_y)
    z = at(w, job.at_z)
    weights = at(w, job.at_weights)
    source = numbers(job.y, w)
    step = job.y_step
    each = 0 if job.white else 1

    # The whitened y [M], less the known signal
    for m in range(job.antennas):
        real, imag = read_complex(at(source, m * step), offsets, adjacent)
        weight = weights[m * each]
        y[2 * m] = real * weight
        y[2 * m + 1] = imag * weight
    for m in range(2 * job.antennas if job.known else 0):
        y[m] = y[m] - w[job.at_fixed + m]

    # conj(H^H y) [columns]
    for column in range(job.interferers + job.streams):
        h = at(w, job.at_h + column * job.h_pitch)
        z[2 * column], z[2 * column + 1] = dot(y, h, 0, job.antennas)
    take_z(job, w)


@inline
def take_z(job: Job, w: Pointer) -> None:
    """From the unscaled conj(z) of all columns at `at_z`, set Z and INTACT."""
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
