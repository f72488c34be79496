"""Goes from a tile's estimates to x_hat and no_eff or LLRs, and its status; see `tensor.finish`."""

import numpy as np

from ...constants import CONVERGED, ERASED, HAS_ERASURE
from ...simd.elementary import is_finite
from ...simd.inner import inline, jit
from ...simd.memory import at, lane, numbers, pointer, write_complex, write_pairs, write_real
from ...simd.vector import Mask, Pointer, Vec, any_lane, full, lanes, maximum, minimum, where
from .demap import demap
from .job import AT_NO_EFF, AT_STATUS, AT_X_HAT, Job, locate
from .workspace import (
    ESTIMATE,
    FIXED,
    INTACT,
    MISFIT,
    SHORTFALL,
    SIDE,
    SILENCED,
    VARIANCE,
    D,
    alphabet,
    stream,
)


@inline
def lost_lanes(job: Job, w: Pointer) -> Mask:
    """Return the lanes in which every stream is erased."""
    silent = w[INTACT] > 0
    for k in range(job.streams):
        silent = silent & (stream(w, k)[SILENCED] > 0)
    return silent | (w[INTACT] == 0)


@inline
def _sum_variances(job: Job, w: Pointer) -> Vec:
    """Put no_eff in VARIANCE. Return `tensor.finish._amplified_rounding`."""
    largest = total = full(w, 0.0)
    for k in range(job.streams):
        s = stream(w, k)
        pam = job.alphabet and alphabet(job, 2 * k + 1)[SIDE] == 1
        s[VARIANCE] += s[VARIANCE if pam else VARIANCE + 1]
        rise = 0.5 * s[D] * s[VARIANCE] - 1
        total += where(rise > 0, minimum(rise, 1 / job.loading), 0.0)
        largest = maximum(largest, s[D])
    return 1 + job.rounding * largest * total


@inline
def _write_streams(job: Job, w: Pointer, table: Pointer) -> Mask:
    """Return the lanes without an erasure. A known symbol is none."""
    real_at, adjacent = locate(w, table, AT_NO_EFF, 1)
    complex_at = at(table, AT_X_HAT * lanes(w))
    picks = at(pointer(job.picks, np.int64), job.interferers)
    whole = w[INTACT] > 0
    rounding = _sum_variances(job, w)
    for k in range(job.streams):
        s = stream(w, k)
        real = s[ESTIMATE]
        imag = s[ESTIMATE + 1]
        no_eff = s[VARIANCE] * rounding

        # Erase what is silent or not finite.
        present = w[INTACT] > s[SILENCED]
        good = present & is_finite(real) & is_finite(imag) & (no_eff < ERASED)
        whole = whole & (good | (s[FIXED] > 0))
        real = where(good, real, 0.0)
        imag = where(good, imag, 0.0)
        no_eff = where(present, where(good, no_eff, ERASED), np.inf)

        first = (picks[k] - job.interferers) * job.out_step
        if job.llr:
            demap(job, at(numbers(job.llr, w), job.bits * first), real_at, real, imag, no_eff)
        else:
            write_complex(at(numbers(job.x_hat, w), 2 * first), complex_at, adjacent, real, imag)
            write_real(at(numbers(job.no_eff, w), first), real_at, adjacent, no_eff)
    return whole


@jit
def finish(job: Job, w: Pointer, table: Pointer, status: Vec, lost: Mask) -> bool:
    """Write the tile's results. Return whether it had an erasure."""
    whole = _write_streams(job, w, table)

    # An RE in which every symbol is known has nothing to solve.
    status = where(lost, where(whole, full(w, CONVERGED), 0.0), status)
    status = status + where(whole, 0.0, full(w, HAS_ERASURE))
    words = pointer(job.status, np.int32)
    places = at(table, AT_STATUS * lanes(w))
    for i in range(lanes(w)):
        words[places[i]] = np.int32(lane(status, i)) | job.marks

    if job.fit:
        misfit = where(lost, 0.0, w[MISFIT])
        shortfall = where(lost, 0.0, w[SHORTFALL])
        write_pairs(numbers(job.fit, w), places, 2, misfit, shortfall)
    return any_lane(~whole)
