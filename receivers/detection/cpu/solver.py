"""Goes from a tile's Gram system to estimates and their variances; see `tensor.solver`."""

from ...constants import BACKED_OFF, CONVERGED, FELL_BACK, ITERATION, MAX_EXCESS
from ...simd.inner import inline, jit
from ...simd.vector import Mask, Pointer, Vec, any_lane, full, where
from .fit import allow_for_straying, check, hold_near_the_box, take_linear
from .iteration import iterate
from .job import Job
from .lmmse import by_cholesky
from .start import sum_series
from .workspace import BACKED, COUNT, CROWDING, EXCESS, MISFIT, RESULT, SHORTFALL, stream


@inline
def _by_iteration(job: Job, w: Pointer, hard: Mask) -> tuple[Mask, Mask]:
    """Solve the lanes that are not `hard`. Return who converged, and who is hard after all."""
    if job.series:
        sum_series(job, w)
    if job.linear:
        everyone = full(w, 1.0) > 0
        for k in range(job.streams):
            take_linear(job, stream(w, k), everyone)
        return everyone, hard

    converged = iterate(job, w, hard)
    if job.series and job.tested:
        if job.boxed and any_lane(~converged):
            hold_near_the_box(job, w, converged)
        if job.discrete:
            allow_for_straying(job, w, converged)
        check(job, w, RESULT, job.freedom, job.limit, ~hard)
    if job.fallback:
        hard = hard | ~(converged & (w[EXCESS] < MAX_EXCESS))
    return converged, hard


@jit
def solve(job: Job, w: Pointer, lost: Mask, factored: bool) -> tuple[Vec, bool]:
    """Set ESTIMATE and VARIANCE. Return the status, and whether a Cholesky factor was needed."""
    one = full(w, 1.0)
    converged = hard = one > 0
    w[MISFIT] = w[SHORTFALL] = w[BACKED] = w[COUNT] = 0 * one
    if not job.direct:
        hard = w[CROWDING] > job.crowded
        if any_lane(~hard):
            converged, hard = _by_iteration(job, w, hard)
        hard = hard & ~lost
    if any_lane(hard):
        by_cholesky(job, w, hard, factored)

    status = ITERATION * w[COUNT] + where(converged, CONVERGED * one, 0.0) + BACKED_OFF * w[BACKED]
    return status + where(hard, (0 if job.direct else FELL_BACK) * one, 0.0), any_lane(hard)
