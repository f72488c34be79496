"""Each stream's precision, and the LMMSE estimate, from powers of B; see `tensor.spectrum`."""

from ...constants import DECAYED, HIDDEN, MIN_TOL, SETTLED, TAIL
from ...simd.elementary import clip, exp, expm1, log
from ...simd.memory import at
from ...simd.vector import Mask, Pointer, any_lane, full, jit, minimum, sqrt, where
from .gram import gram
from .linalg import dot, mirror, set_residual, spread, subtract_product
from .workspace import (
    BASE,
    BOUND,
    CENTRE,
    CROWDING,
    GAIN,
    LAST,
    LINEAR,
    MASS,
    MOMENT,
    NOISE,
    PARTIAL,
    RATE,
    RES,
    ROOT,
    SOURCE,
    SPREAD,
    START,
    TOTAL,
    TRUST,
    A,
    D,
    Record,
    Z,
    own_gram,
    power,
    stream,
)


@jit
def _extend(job: Record, w: Pointer, level: int, settled: Mask) -> Mask:
    """Carry the series from n to 2 n, given B^n for n = 2^level."""
    n, rest, scale = float(1 << level), full(w, 0.0), full(w, 0.0)
    for k in range(job.streams):
        s, row = stream(w, k), at(power(job, w, level), k * job.pitch)
        s[SOURCE] = dot(row, row, 0, job.streams)[0]
        rest, scale = rest + s[SOURCE], scale + s[D] + s[TRUST]
    steady, wanted = full(w, n) > 3, True
    if job.series:
        left = scale * w[BOUND] * (1 / n)
        for _ in range(TAIL + 1):
            left = left * rest
        steady = steady & (rest < DECAYED) & (left < max(job.tol, MIN_TOL))
        wanted = level + 1 == job.powers or any_lane(steady & ~settled)
    for k in range(job.streams):
        s = stream(w, k)
        following = log(s[SOURCE] + 1e-30)
        rate = minimum((following - s[MOMENT]) * (1 / n), -1e-4 / job.horizon)
        first = s[SOURCE + 1] / expm1(rate)  # that slot keeps the last level's norm
        if wanted:
            total = s[PARTIAL] + first * expm1(rate * (job.horizon - n))
            if not job.series:
                safe = s[SOURCE] * (s[D] + s[TRUST]) * w[BOUND] < HIDDEN * total
                steady = steady & safe & (abs(total - s[TOTAL]) < SETTLED * s[TOTAL])
            s[MASS] = where(settled, s[MASS], 2 * s[MOMENT] - following)  # its log, for now
            s[TOTAL], s[RATE] = where(settled, s[TOTAL], total), where(settled, s[RATE], rate)
        s[MOMENT], s[PARTIAL] = following, s[PARTIAL] + first * expm1(rate * n)
        s[SOURCE + 1] = s[SOURCE] + 1e-30
    w[LAST] = where(settled, w[LAST], level)
    return settled | steady


@jit
def _complete(job: Record, square: Pointer, before: Pointer, settled: Mask) -> None:
    """From the lower triangle of conj(B^2n) to all of -B^2n. Settled lanes keep their power."""
    pitch, mixed = job.pitch, any_lane(settled)
    for i in range(job.padded):
        for j in range(i + 1):
            lower, upper = i * pitch + 2 * j, j * pitch + 2 * i
            real, imag = -square[lower], square[lower + 1]
            if mixed:
                real = where(settled, before[lower], real)
                square[lower + 1] = imag = where(settled, before[lower + 1], imag)
            square[lower] = square[upper] = real
            square[upper + 1] = -imag


@jit
def _first_powers(job: Record, w: Pointer, first: Pointer, square: Pointer) -> None:
    """L, -B and conj(B^2), from one product."""
    a, pitch, size = own_gram(job, w), job.pitch, job.padded
    zero = full(w, 0.0)
    for i in range(size):
        s = stream(w, i)
        s[ROOT] = root = 1 / sqrt(s[D] + s[TRUST])
        for j in range(i):
            scale, place = root * stream(w, j)[ROOT], i * pitch + 2 * j
            first[place], first[place + 1] = a[place] * scale, a[place + 1] * scale
        first[i * (pitch + 2)] = first[i * (pitch + 2) + 1] = zero
    mirror(first, pitch, size)
    gram(job, w, square, first, pitch, size, size)  # conj(C^2)
    total = full(w, 1e-6)
    for i in range(size):
        row = at(square, i * pitch)
        total += 2 * dot(row, row, 0, i)[0] + row[2 * i] * row[2 * i]
    w[BOUND] = 1 + sqrt(sqrt(total))
    step = 1 / w[BOUND]
    keep = 1 - step
    linear, quadratic = 2 * keep * step, step * step
    for i in range(size):
        row, squared = at(first, i * pitch), at(square, i * pitch)
        for j in range(0, 2 * i + 2, 2):
            squared[j] = quadratic * squared[j] - linear * row[j]
            squared[j + 1] = quadratic * squared[j + 1] + linear * row[j + 1]
        for j in range(2 * size):
            row[j] = row[j] * step
        row[2 * i], squared[2 * i] = -keep, squared[2 * i] + keep * keep


@jit
def analyse(job: Record, w: Pointer) -> None:
    _first_powers(job, w, power(job, w, 0), power(job, w, 1))
    keep, one = 1 - 1 / w[BOUND], full(w, 1.0)
    moment, settled = log(keep), one < 0
    for k in range(job.streams):
        s = stream(w, k)
        s[MOMENT], s[SOURCE + 1], s[PARTIAL], s[TOTAL] = moment, keep, one, one
    for level in range(job.powers):
        square = power(job, w, level)
        if level > 1:
            gram(job, w, square, power(job, w, level - 1), job.pitch, job.padded, job.padded)
        if level > 0:
            _complete(job, square, power(job, w, level - 1), settled)
        settled = _extend(job, w, level, settled)
        if not any_lane(~settled):
            break

    for k in range(job.streams):
        s = stream(w, k)
        s[MASS] = exp(minimum(s[MASS], 0.0))
        s[SOURCE] = s[SOURCE + 1] = 1 / s[TRUST]
    spread(job, w)
    rise = full(w, 0.0)
    for k in range(job.streams):
        s = stream(w, k)
        variance = s[TOTAL] / ((s[D] + s[TRUST]) * w[BOUND])
        if job.series:
            variance += s[MASS] * exp(2 * job.horizon * s[RATE]) / s[TRUST]
        s[BASE] = clip(1 / variance - s[TRUST], s[D] / (1 + s[SPREAD]), s[D])
        s[SOURCE] = s[SOURCE + 1] = 1 / (s[BASE] + s[TRUST])
    spread(job, w)
    for k in range(job.streams):
        s = stream(w, k)
        s[GAIN] = (s[D] / s[BASE] - 1) / (s[SPREAD] + 1e-12)
        rise += s[D] / s[BASE]
    w[CROWDING] = rise / job.streams


@jit
def sum_series(job: Record, w: Pointer) -> None:
    """Set START, and the LMMSE result LINEAR and NOISE, with the powers of `analyse`."""
    coordinates, step, level = 2 * job.streams, 1 / w[BOUND], 0
    if job.informed:
        set_residual(job, w, CENTRE)
    for i in range(coordinates):
        s = stream(w, i >> 1)
        c = at(s, i & 1)
        c[A] = c[RES] = c[RES if job.informed else Z] * s[ROOT] * step
    while any_lane(w[LAST] > level):
        subtract_product(job, w, power(job, w, level))
        going = w[LAST] > level
        for i in range(coordinates):
            c = at(stream(w, i >> 1), i & 1)
            c[A] = c[RES] = where(going, c[RES], c[A])
        level += 1
    for i in range(coordinates):
        c = at(stream(w, i >> 1), i & 1)
        c[START] = c[A]
    for _ in range(TAIL):
        subtract_product(job, w, power(job, w, level))
        for i in range(coordinates):
            c = at(stream(w, i >> 1), i & 1)
            c[A], c[RES] = c[RES], c[START]
    for k in range(job.streams):
        s = stream(w, k)
        s[NOISE] = 1 / s[BASE]
        for part in range(2):
            move = s[A + part] * s[ROOT]
            s[START + part] = move + s[CENTRE + part]
            s[LINEAR + part] = move * (1 + s[TRUST] * s[NOISE]) + s[CENTRE + part]
