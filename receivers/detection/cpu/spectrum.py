"""Forms the powers of B on a tile, and each stream's precision from them; see `tensor.spectrum`."""

from ...constants import DECAYED, HIDDEN, MIN_TOL, SETTLED, SHADOWED, TAIL
from ...simd.elementary import clip, exp, expm1, log
from ...simd.inner import inline, jit
from ...simd.memory import at
from ...simd.vector import Mask, Pointer, any_lane, full, minimum, sqrt, where
from .gram import add_to_gram, square
from .job import Job
from .linalg import spread, squared_norm
from .series import exact_precision
from .sharing import become_lenders, set_roots, too_far
from .workspace import (
    BASE,
    BOUND,
    CROWDING,
    ENERGY,
    GAIN,
    LAST,
    MASS,
    MOMENT,
    PARTIAL,
    PRIOR_PRECISION,
    RATE,
    SOURCE,
    SPREAD,
    TOTAL,
    D,
    power,
    stream,
)

# While the series grows, SOURCE holds a stream's entries on the diagonals of B^2n and B^n.
_NORM = SOURCE
_LAST_NORM = SOURCE + 1


@jit
def _extend(job: Job, w: Pointer, level: int, settled: Mask) -> Mask:
    """Carry the series from n to 2 n, for n = 2^level, given the diagonal [K] of B^2n."""
    n = float(1 << level)
    rest = full(w, 0.0)
    for k in range(job.streams):
        rest += stream(w, k)[_NORM]

    # The series start may end once TAIL more products leave next to nothing.
    steady = full(w, n) > 3
    wanted = True
    if job.series:
        left = w[ENERGY] * w[BOUND] * (1 / n)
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
                safe = s[_NORM] * (s[D] + s[PRIOR_PRECISION]) * w[BOUND] < HIDDEN * total
                steady = steady & safe & (abs(total - s[TOTAL]) < SETTLED * s[TOTAL])
            s[MASS] = where(settled, s[MASS], 2 * s[MOMENT] - following)  # its log, for now
            s[TOTAL] = where(settled, s[TOTAL], total)
            s[RATE] = where(settled, s[RATE], rate)
        s[MOMENT] = following
        s[PARTIAL] = s[PARTIAL] + first * expm1(rate * n)
        s[_LAST_NORM] = s[_NORM] + 1e-30
    w[LAST] = where(settled, w[LAST], level)
    return settled | steady


@inline
def _first_square(job: Job, w: Pointer) -> None:
    """Form L, all of -B^2, and its diagonal, from one product."""
    c = power(job, w, 0)
    squared = power(job, w, 1)
    pitch = job.pitch
    size = job.padded

    # C^2 [K, K], and L = 1 + trace(C^4)^(1/4)
    add_to_gram(job, squared, c, size, size, True, 0)
    total = full(w, 1e-6)
    for i in range(size):
        row = at(squared, i * pitch)
        total += 2 * squared_norm(row, 0, i) + row[2 * i] * row[2 * i]
    w[BOUND] = 1 + sqrt(sqrt(total))

    # B = keep I - step C, and its square by the binomial formula
    step = 1 / w[BOUND]
    keep = 1 - step
    linear = 2 * keep * step
    quadratic = step * step
    for i in range(size):
        row = at(squared, i * pitch)
        for j in range(i):
            upper = j * pitch + 2 * i
            row[2 * j] = squared[upper] = linear * c[i * pitch + 2 * j] - quadratic * row[2 * j]
            row[2 * j + 1] = imag = linear * c[i * pitch + 2 * j + 1] - quadratic * row[2 * j + 1]
            squared[upper + 1] = -imag
        stream(w, i)[_NORM] = diagonal = quadratic * row[2 * i] + keep * keep
        row[2 * i] = -diagonal


@inline
def _square_until_settled(job: Job, w: Pointer) -> None:
    """Set the powers and BOUND, and each stream's TOTAL, MASS and RATE, from C."""
    _first_square(job, w)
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
        # B^n, whose rows give the diagonal of B^2n
        matrix = power(job, w, level)
        if level > 1:
            square(job, matrix, power(job, w, level - 1), settled)
        for k in range(job.streams if level else 0):
            stream(w, k)[_NORM] = squared_norm(at(matrix, k * job.pitch), 0, job.streams)
        settled = _extend(job, w, level, settled)
        if not any_lane(~settled):
            break
    for k in range(job.streams):
        s = stream(w, k)
        s[MASS] = exp(minimum(s[MASS], 0.0))


@jit
def _set_precision(job: Job, w: Pointer) -> None:
    """Set CROWDING and each stream's BASE and GAIN, from the series and the tile's own A."""
    # The interference [K] that a matched filter would see
    for k in range(job.streams):
        s = stream(w, k)
        s[SOURCE] = s[SOURCE + 1] = 1 / s[PRIOR_PRECISION]
    spread(job, w)

    # LMMSE's precision lies between that filter's and the matched-filter bound.
    for k in range(job.streams):
        s = stream(w, k)
        variance = s[TOTAL] / ((s[D] + s[PRIOR_PRECISION]) * w[BOUND])
        if job.series:  # a mode that outlasts the horizon keeps the prior's variance
            variance += s[MASS] * exp(2 * job.horizon * s[RATE]) / s[PRIOR_PRECISION]
        lowest = s[D] / (1 + s[SPREAD])
        precision = clip(1 / variance - s[PRIOR_PRECISION], lowest, s[D])
        weak = (precision < s[PRIOR_PRECISION]) & (precision < SHADOWED * s[D])
        if job.series and not job.boxed and any_lane(weak):
            precision = where(weak, clip(exact_precision(job, w, k), lowest, s[D]), precision)
        s[BASE] = precision

    # The gain makes the coupling reproduce that precision.
    for k in range(job.streams):
        s = stream(w, k)
        s[SOURCE] = s[SOURCE + 1] = 1 / (s[BASE] + s[PRIOR_PRECISION])
    spread(job, w)
    rise = full(w, 0.0)
    for k in range(job.streams):
        s = stream(w, k)
        s[GAIN] = (s[D] / s[BASE] - 1) / (s[SPREAD] + 1e-12)
        rise += s[D] / s[BASE]
    w[CROWDING] = rise / job.streams


@jit
def renew(job: Job, w: Pointer, chosen: Mask) -> None:
    """Give the chosen lanes a series of their own. The others get their lender's again."""
    become_lenders(job, w, chosen)
    _square_until_settled(job, w)
    _set_precision(job, w)


@jit
def analyse(job: Job, w: Pointer, may_borrow: bool) -> None:
    """Compute all of the series start that does not depend on y; see `sharing` for borrowing."""
    set_roots(job, w)
    alone = too_far(job, w) if may_borrow else full(w, 1.0) > 0
    if any_lane(alone):
        renew(job, w, alone)
    else:
        _set_precision(job, w)
