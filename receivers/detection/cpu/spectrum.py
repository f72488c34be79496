"""Each stream's precision, and the LMMSE estimate, from powers of B; see `tensor.spectrum`."""

from ...constants import DECAYED, HIDDEN, MIN_TOL, SETTLED, TAIL
from ...simd.elementary import clip, exp, expm1, log
from ...simd.memory import at
from ...simd.vector import Mask, Pointer, any_lane, full, inline, jit, minimum, sqrt, where
from .gram import gram
from .job import Job
from .linalg import mirror, set_residual, spread, squared_norm, subtract_product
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
    Z,
    coordinate,
    own_gram,
    power,
    stream,
)

# While the series grows, SOURCE holds a stream's entries on the diagonals of B^2n and B^n.
_NORM = SOURCE
_LAST_NORM = SOURCE + 1


@jit
def _extend(job: Job, w: Pointer, level: int, settled: Mask) -> Mask:
    """Carry the series from n to 2 n, given B^n for n = 2^level."""
    # The diagonal [K] of B^2n, from the rows of B^n
    n = float(1 << level)
    rest = scale = full(w, 0.0)
    for k in range(job.streams):
        s = stream(w, k)
        s[_NORM] = squared_norm(at(power(job, w, level), k * job.pitch), 0, job.streams)
        rest = rest + s[_NORM]
        scale = scale + s[D] + s[TRUST]

    # The series start may end once TAIL more products leave next to nothing.
    steady = full(w, n) > 3
    wanted = True
    if job.series:
        left = scale * w[BOUND] * (1 / n)
        for _ in range(TAIL + 1):
            left = left * rest
        steady = steady & (rest < DECAYED) & (left < max(job.tol, MIN_TOL))
        wanted = level + 1 == job.powers or any_lane(steady & ~settled)

    # An exponential through the last two diagonals fills the gap, and the tail.
    for k in range(job.streams):
        s = stream(w, k)
        following = log(s[_NORM] + 1e-30)
        rate = minimum((following - s[MOMENT]) * (1 / n), -1e-4 / job.horizon)
        first = s[_LAST_NORM] / expm1(rate)
        if wanted:
            total = s[PARTIAL] + first * expm1(rate * (job.horizon - n))
            if not job.series:
                safe = s[_NORM] * (s[D] + s[TRUST]) * w[BOUND] < HIDDEN * total
                steady = steady & safe & (abs(total - s[TOTAL]) < SETTLED * s[TOTAL])
            s[MASS] = where(settled, s[MASS], 2 * s[MOMENT] - following)  # its log, for now
            s[TOTAL] = where(settled, s[TOTAL], total)
            s[RATE] = where(settled, s[RATE], rate)
        s[MOMENT] = following
        s[PARTIAL] = s[PARTIAL] + first * expm1(rate * n)
        s[_LAST_NORM] = s[_NORM] + 1e-30
    w[LAST] = where(settled, w[LAST], level)
    return settled | steady


@jit
def _complete(job: Job, square: Pointer, before: Pointer, settled: Mask) -> None:
    """From the lower triangle of conj(B^2n) to all of -B^2n. Settled lanes keep their power."""
    pitch = job.pitch
    mixed = any_lane(settled)
    for i in range(job.padded):
        for j in range(i + 1):
            lower = i * pitch + 2 * j
            upper = j * pitch + 2 * i
            real = -square[lower]
            imag = square[lower + 1]
            if mixed:
                real = where(settled, before[lower], real)
                square[lower + 1] = imag = where(settled, before[lower + 1], imag)
            square[lower] = square[upper] = real
            square[upper + 1] = -imag


@jit
def _first_powers(job: Job, w: Pointer, first: Pointer, square: Pointer) -> None:
    """L, -B and conj(B^2), from one product."""
    a = own_gram(job, w)
    pitch = job.pitch
    size = job.padded

    # C [K, K], the off-diagonal of Q, and conj(C^2)
    for i in range(size):
        s = stream(w, i)
        s[ROOT] = root = 1 / sqrt(s[D] + s[TRUST])
        for j in range(i):
            scale = root * stream(w, j)[ROOT]
            place = i * pitch + 2 * j
            first[place] = a[place] * scale
            first[place + 1] = a[place + 1] * scale
        first[i * (pitch + 2)] = first[i * (pitch + 2) + 1] = full(w, 0.0)
    mirror(first, pitch, size)
    gram(job, w, square, first, pitch, size, size)

    # L = 1 + trace(C^4)^(1/4)
    total = full(w, 1e-6)
    for i in range(size):
        row = at(square, i * pitch)
        total += 2 * squared_norm(row, 0, i) + row[2 * i] * row[2 * i]
    w[BOUND] = 1 + sqrt(sqrt(total))

    # B = keep I - step C, and its square by the binomial formula
    step = 1 / w[BOUND]
    keep = 1 - step
    linear = 2 * keep * step
    quadratic = step * step
    for i in range(size):
        row = at(first, i * pitch)
        squared = at(square, i * pitch)
        for j in range(0, 2 * i + 2, 2):
            squared[j] = quadratic * squared[j] - linear * row[j]
            squared[j + 1] = quadratic * squared[j + 1] + linear * row[j + 1]
        for j in range(2 * size):
            row[j] = row[j] * step
        row[2 * i] = -keep
        squared[2 * i] = squared[2 * i] + keep * keep


@inline
def _square_until_settled(job: Job, w: Pointer) -> None:
    _first_powers(job, w, power(job, w, 0), power(job, w, 1))
    keep = 1 - 1 / w[BOUND]
    one = full(w, 1.0)
    moment = log(keep)
    for k in range(job.streams):
        s = stream(w, k)
        s[MOMENT] = moment
        s[_LAST_NORM] = keep
        s[PARTIAL] = s[TOTAL] = one
    settled = one < 0
    for level in range(job.powers):
        square = power(job, w, level)
        if level > 1:
            gram(job, w, square, power(job, w, level - 1), job.pitch, job.padded, job.padded)
        if level > 0:
            _complete(job, square, power(job, w, level - 1), settled)
        settled = _extend(job, w, level, settled)
        if not any_lane(~settled):
            break


@jit
def analyse(job: Job, w: Pointer) -> None:
    """Set the powers, BOUND and CROWDING, and each stream's BASE, GAIN, MASS and RATE."""
    _square_until_settled(job, w)

    # The interference [K] that a matched filter would see
    for k in range(job.streams):
        s = stream(w, k)
        s[MASS] = exp(minimum(s[MASS], 0.0))
        s[SOURCE] = s[SOURCE + 1] = 1 / s[TRUST]
    spread(job, w)

    # LMMSE's precision lies between that filter's and the matched-filter bound.
    for k in range(job.streams):
        s = stream(w, k)
        variance = s[TOTAL] / ((s[D] + s[TRUST]) * w[BOUND])
        if job.series:  # a mode that outlasts the horizon keeps the prior's variance
            variance += s[MASS] * exp(2 * job.horizon * s[RATE]) / s[TRUST]
        s[BASE] = clip(1 / variance - s[TRUST], s[D] / (1 + s[SPREAD]), s[D])
        s[SOURCE] = s[SOURCE + 1] = 1 / (s[BASE] + s[TRUST])

    # The gain makes the coupling reproduce that precision.
    spread(job, w)
    rise = full(w, 0.0)
    for k in range(job.streams):
        s = stream(w, k)
        s[GAIN] = (s[D] / s[BASE] - 1) / (s[SPREAD] + 1e-12)
        rise += s[D] / s[BASE]
    w[CROWDING] = rise / job.streams


@jit
def sum_series(job: Job, w: Pointer) -> None:
    """Set START, and the LMMSE result LINEAR and NOISE, with the powers of `analyse`."""
    coordinates = 2 * job.streams

    # v [2 K]: the residual of the prior's mean, scaled as Q is, over L
    step = 1 / w[BOUND]
    if job.informed:
        set_residual(job, w, CENTRE)
    for i in range(coordinates):
        s = stream(w, i >> 1)
        c = at(s, i & 1)
        c[A] = c[RES] = c[RES if job.informed else Z] * s[ROOT] * step

    # (I + B)(I + B^2)... v, up to the power before each lane's last
    level = 0
    while any_lane(w[LAST] > level):
        subtract_product(job, w, power(job, w, level))
        going = w[LAST] > level
        for i in range(coordinates):
            c = coordinate(w, i)
            c[A] = c[RES] = where(going, c[RES], c[A])
        level += 1

    # TAIL products with the last power, by Horner's rule
    for i in range(coordinates):
        c = coordinate(w, i)
        c[START] = c[A]
    for _ in range(TAIL):
        subtract_product(job, w, power(job, w, level))
        for i in range(coordinates):
            c = coordinate(w, i)
            c[A] = c[RES]
            c[RES] = c[START]

    # Undo the scaling, and for LINEAR the bias.
    for k in range(job.streams):
        s = stream(w, k)
        s[NOISE] = 1 / s[BASE]
        for part in range(2):
            move = s[A + part] * s[ROOT]
            s[START + part] = move + s[CENTRE + part]
            s[LINEAR + part] = move * (1 + s[TRUST] * s[NOISE]) + s[CENTRE + part]
