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
from .linalg import dot, eliminate, least_ridge, substitute
from .workspace import (
    AT_ERR,
    AT_H,
    AT_KNOWN,
    AT_NO,
    AT_Y,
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
    Record,
    Z,
    own_gram,
    stream,
)


@inline
def locate(w: Pointer, table: Pointer, operand: int, step: int) -> tuple[Pointer, bool]:
    """An operand's offsets, and whether each is `step` past the one before."""
    offsets, gaps = at(table, operand * lanes(w)), 0
    for i in range(lanes(w)):
        gaps |= offsets[i] - offsets[0] - i * step
    return offsets, gaps == 0


@jit
def read_noise(job: Record, w: Pointer, table: Pointer) -> tuple[bool, bool]:
    """Set the whitening weights. Return whether the level changed, and whether any was < 0."""
    weights, count = at(w, job.at_weights), 1 if job.white else job.antennas
    no_at, no_adjacent = locate(w, table, AT_NO, 1)
    err_at, err_adjacent = locate(w, table, AT_ERR, 1)
    columns = pointer(job.err_columns, np.int64)
    least = highest = check = extra = full(w, 0.0)
    for m in range(count):
        no = read_real(at(numbers(job.no, w), m * job.no_step), no_at, no_adjacent)
        if job.err_var and (m == 0 or job.err_step):
            extra = full(w, 0.0)
            for c in range(job.err_count):
                source = at(numbers(job.err_var, w), m * job.err_step + columns[c])
                part = read_real(source, err_at, err_adjacent)
                extra, least = extra + part, minimum(least, part)
        weights[m] = total = no + job.err_times * extra
        least, highest, check = minimum(least, no), maximum(highest, total), check + 0 * total

    floor, lowest = maximum(1e-6 * highest, job.tiny), full(w, np.inf)
    for m in range(count):
        weights[m] = where(weights[m] > job.tiny, weights[m], floor)
        lowest = minimum(lowest, weights[m])
    lowest = lowest + check  # NaN in the noise reaches the Gram matrix, and so erases the RE
    changed = any_lane(~(lowest == w[LOWEST]))
    w[LOWEST], w[LEVEL] = lowest, maximum(lowest, job.reference)
    root = 1 / sqrt(w[LEVEL])
    for m in range(count):
        weights[m] = sqrt(lowest / weights[m]) * root
    return changed, any_lane(least < 0)


@jit
def read_channel(job: Record, w: Pointer, table: Pointer) -> bool:
    """Pack the whitened h. Return False if it is known to equal the last tile's."""
    offsets, adjacent = locate(w, table, AT_H, 2)
    weights, columns = at(w, job.at_weights), pointer(job.columns, np.int64)
    antennas, step, each = job.antennas, job.h_step, 0 if job.white else 1
    compare = job.compare and not job.known
    same = w[LOWEST] == w[LOWEST]
    for c in range(job.interferers + job.streams):
        source, target = at(numbers(job.h, w), columns[c]), at(w, job.at_h + c * job.h_pitch)
        for m in range(antennas):
            real, imag = read_complex(at(source, m * step), offsets, adjacent)
            real, imag = real * weights[m * each], imag * weights[m * each]
            if compare:
                same = same & (real == target[2 * m]) & (imag == target[2 * m + 1])
            target[2 * m], target[2 * m + 1] = real, imag
    return not compare or any_lane(~same)


@jit
def _add_cancelled(job: Record, w: Pointer, table: Pointer, c: int, real: Vec, imag: Vec) -> None:
    offsets, adjacent = locate(w, table, AT_H, 2)
    source = at(numbers(job.h, w), pointer(job.columns, np.int64)[c])
    signal, weights, each = at(w, job.at_fixed), at(w, job.at_weights), 0 if job.white else 1
    for m in range(job.antennas):
        a, b = read_complex(at(source, m * job.h_step), offsets, adjacent)
        signal[2 * m] += (a * real - b * imag) * weights[m * each]
        signal[2 * m + 1] += (a * imag + b * real) * weights[m * each]


@inline
def note_prior(job: Record, s: Pointer, real: Vec, imag: Vec, variance: Vec) -> Vec:
    """Give a stream its symbols' moments. Return 1 where they are known, and else 0."""
    s[FIXED] = fixed = where(variance == 0, full(s, 1.0), 0.0)
    s[DOUBTED] = variance
    if job.informed:
        s[CENTRE], s[CENTRE + 1] = real * (1 - fixed), imag * (1 - fixed)
    return fixed


@jit
def remove_known(job: Record, w: Pointer, table: Pointer) -> None:
    """Sum the signal of the known symbols and drop their columns. Note the others' priors."""
    offsets, adjacent = locate(w, table, AT_KNOWN, 1)
    signal, picks, one = at(w, job.at_fixed), pointer(job.picks, np.int64), full(w, 1.0)
    for m in range(2 * job.antennas):
        signal[m] = full(w, 0.0)
    size = job.interferers + job.streams
    for c in range(size + job.cancelled):
        source = at(numbers(job.known, w), picks[c] * job.known_step)
        real = read_real(source, offsets, adjacent)
        imag = read_real(at(source, job.known_plane), offsets, adjacent)
        if c >= size:
            _add_cancelled(job, w, table, c, real, imag)
            continue
        variance = read_real(at(source, 2 * job.known_plane), offsets, adjacent)
        fixed, h = where(variance == 0, one, 0.0), at(w, job.at_h + c * job.h_pitch)
        if c >= job.interferers:
            note_prior(job, stream(w, c - job.interferers), real, imag, variance)
        real, imag = real * fixed, imag * fixed
        for m in range(0, 2 * job.antennas if any_lane(fixed > 0) else 0, 2):
            signal[m] = signal[m] + h[m] * real - h[m + 1] * imag
            signal[m + 1] = signal[m + 1] + h[m] * imag + h[m + 1] * real
            h[m], h[m + 1] = h[m] * (1 - fixed), h[m + 1] * (1 - fixed)


@jit
def form_gram(job: Record, w: Pointer) -> None:
    gram(job, w, at(w, job.at_gram), at(w, job.at_h), job.h_pitch, job.width, job.antennas)
    normalise(job, w)


@jit
def normalise(job: Record, w: Pointer) -> None:
    """From the Gram matrix to A, without the interferers, and its diagonal."""
    a, pitch, size = at(w, job.at_gram), job.pitch, job.interferers + job.padded
    largest, weakest, check = full(w, 1e-20), full(w, np.inf), full(w, 0.0)
    for i in range(size):
        d = a[i * (pitch + 2)]
        largest, check = maximum(largest, d), check + d
        weakest = where(d > 1e-20, minimum(weakest, d), weakest)
    noise = maximum(0.5 * w[LOWEST] / w[LEVEL], minimum(weakest, largest) * (1 / job.cap))
    w[SCALE] = scale = 1 / (
        noise + largest * (job.rounding * (1 + (INPUT_ROUNDING / job.antennas) ** 2))
    )
    ok = is_finite(check)
    for i in range(size):
        for j in range(i * pitch, i * pitch + 2 * i + 2):
            a[j] = where(ok, a[j] * scale, 0.0)
    w[USABLE] = where(ok, full(w, 1.0), 0.0)
    if job.interferers:
        total = full(w, 0.0)
        for i in range(job.interferers):
            total += a[i * (pitch + 2)]
        for i in range(job.interferers):
            a[i * (pitch + 2)] += maximum(least_ridge(job, a[i * (pitch + 2)], total), 2.0)
        eliminate(a, pitch, size, job.interferers)
    for k in range(job.streams):
        s, d = stream(w, k), own_gram(job, w)[k * (pitch + 2)]
        s[D], s[SILENCED] = maximum(d, SILENT), where(d >= SILENT, 0.0, full(w, 1.0))
        s[INV_D] = 1 / s[D]
        if job.informed:
            s[TRUST] = 2 / maximum(s[DOUBTED], minimum(s[INV_D] * (2 / SUREST), 1.0))


@jit
def matched_filter(job: Record, w: Pointer, table: Pointer) -> None:
    """z, which is zero for an RE with NaN or Inf."""
    offsets, adjacent = locate(w, table, AT_Y, 2)
    y, z, weights = at(w, job.at_y), at(w, job.at_z), at(w, job.at_weights)
    source, step, each = numbers(job.y, w), job.y_step, 0 if job.white else 1
    for m in range(job.antennas):
        real, imag = read_complex(at(source, m * step), offsets, adjacent)
        y[2 * m], y[2 * m + 1] = real * weights[m * each], imag * weights[m * each]
    for m in range(2 * job.antennas if job.known else 0):
        y[m] = y[m] - w[job.at_fixed + m]
    for c in range(job.interferers + job.streams):
        z[2 * c], z[2 * c + 1] = dot(y, at(w, job.at_h + c * job.h_pitch), 0, job.antennas)
    take_z(job, w)


@inline
def take_z(job: Record, w: Pointer) -> None:
    """From the unscaled conj(z) of all columns at `at_z`, set Z and INTACT."""
    z, first, size = at(w, job.at_z), job.interferers, job.interferers + job.streams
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
