"""Each stream's precision from powers of B = I - Q / L; see `tensor.spectrum`."""

import math

from ..constants import HIDDEN, SETTLED
from .elementary import clip, exp, expm1, log
from .gram import gram
from .linalg import dot, mirror, spread
from .memory import at
from .simd import Mask, Pointer, any_lane, full, jit, minimum, sqrt, where
from .workspace import (
    BASE,
    BOUND,
    GAIN,
    MASS,
    MOMENT,
    PARTIAL,
    RATE,
    ROOT,
    SOURCE,
    SPREAD,
    TOTAL,
    D,
    Record,
    own_gram,
    stream,
)


@jit
def _norms(job: Record, w: Pointer, matrix: Pointer) -> None:
    """SOURCE = squared norms of the rows."""
    for i in range(job.streams):
        row = at(matrix, i * job.pitch)
        stream(w, i)[SOURCE] = dot(row, row, 0, job.streams)[0]


@jit
def _extend(job: Record, w: Pointer, power: Pointer, n: float, settled: Mask) -> Mask:
    """Carry the series from n to 2 n, given B^n."""
    _norms(job, w, power)
    steady = full(w, n) > 3
    for k in range(job.streams):
        s = stream(w, k)
        following = log(s[SOURCE] + 1e-30)
        rate = minimum((following - s[MOMENT]) * (1 / n), -1e-9)
        first = exp(s[MOMENT]) / expm1(rate)
        total = s[PARTIAL] + first * expm1(rate * (job.horizon - n))
        safe = s[SOURCE] * (s[D] + 2) * w[BOUND] < HIDDEN * total
        steady = steady & safe & (abs(total - s[TOTAL]) < SETTLED * s[TOTAL])
        s[MASS] = where(settled, s[MASS], 2 * s[MOMENT] - following)  # its log, for now
        s[TOTAL], s[RATE] = where(settled, s[TOTAL], total), where(settled, s[RATE], rate)
        s[MOMENT], s[PARTIAL] = following, s[PARTIAL] + first * expm1(rate * n)
    return settled | steady


@jit
def _first_powers(job: Record, w: Pointer, power: Pointer, square: Pointer) -> None:
    """L, B and B^2, from one product."""
    a, pitch, size = own_gram(job, w), job.pitch, job.padded
    zero = full(w, 0.0)
    for i in range(size):
        s = stream(w, i)
        s[ROOT] = root = 1 / sqrt(s[D] + 2)
        for j in range(i):
            scale, place = root * stream(w, j)[ROOT], i * pitch + 2 * j
            power[place], power[place + 1] = a[place] * scale, a[place + 1] * scale
        power[i * (pitch + 2)] = power[i * (pitch + 2) + 1] = zero
    mirror(power, pitch, size)
    gram(job, w, square, power, pitch, size, size)  # conj(C^2)
    total = full(w, 1e-6)
    for i in range(size):
        row = at(square, i * pitch)
        total += 2 * dot(row, row, 0, i)[0] + row[2 * i] * row[2 * i]
    w[BOUND] = 1 + sqrt(sqrt(total))
    step = 1 / w[BOUND]
    keep = 1 - step
    linear, quadratic = 2 * keep * step, step * step
    for i in range(size):
        row, squared = at(power, i * pitch), at(square, i * pitch)
        for j in range(0, 2 * i + 2, 2):
            squared[j] = quadratic * squared[j] - linear * row[j]
            squared[j + 1] = quadratic * squared[j + 1] + linear * row[j + 1]
        for j in range(2 * size):
            row[j] = row[j] * step  # the sign does not matter to the norms
        row[2 * i], squared[2 * i] = keep, squared[2 * i] + keep * keep


@jit
def analyse(job: Record, w: Pointer) -> None:
    power, square, pitch = at(w, job.at_power), at(w, job.at_square), job.pitch
    _first_powers(job, w, power, square)
    moment, one = log(1 - 1 / w[BOUND]), full(w, 1.0)
    for k in range(job.streams):
        s = stream(w, k)
        s[MOMENT], s[PARTIAL], s[TOTAL] = moment, one, one
    settled = one < 0
    for level in range(math.ceil(math.log2(job.horizon))):
        if level > 1:
            gram(job, w, square, power, pitch, job.padded, job.padded)
        if level > 0:
            power, square = square, power
            mirror(power, pitch, job.padded)
        settled = _extend(job, w, power, float(1 << level), settled)
        if not any_lane(~settled):
            break

    for k in range(job.streams):
        s = stream(w, k)
        s[MASS] = exp(minimum(s[MASS], 0.0))
        s[SOURCE] = s[SOURCE + 1] = full(w, 0.5)
    spread(job, w)
    for k in range(job.streams):
        s = stream(w, k)
        s[BASE] = clip((s[D] + 2) * w[BOUND] / s[TOTAL] - 2, s[D] / (1 + s[SPREAD]), s[D])
        s[SOURCE] = s[SOURCE + 1] = 1 / (s[BASE] + 2)
    spread(job, w)
    for k in range(job.streams):
        s = stream(w, k)
        s[GAIN] = (s[D] / s[BASE] - 1) / (s[SPREAD] + 1e-12)
