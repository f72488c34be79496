"""Cuts a batch into tiles, and runs the kernel on a team of threads."""

import ctypes
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...alphabet import parts
from ...constants import BACKED_OFF, LIMITS
from ...plan import Plan, misfit_limit
from ...simd.job import Field
from ...simd.target import BYTES
from ...simd.threads import Machine, run
from .job import AT_STATUS, OPERANDS, SAW_MISFIT, Job, Offsets
from .kernel import compiled
from .workspace import lay_out

TABLE_BYTES = 8 * OPERANDS  # for each RE
_FROM_THE_PLAN = (
    *("boxed", "discrete", "series", "fallback", "direct", "raw", "informed", "linear", "tested"),
    *("ep_iterations", "ridge", "tol", "crowded"),
)


class Batch(NamedTuple):
    """Says where the systems of one launch lie."""

    offsets: Offsets
    columns: np.ndarray  # offsets of the columns in h, the interferers first
    err_columns: np.ndarray  # offsets of the distinct columns in err_var
    pool: int  # neighbouring status words whose fit is judged together; 0 for none
    itemsize: int  # of a real number
    span: int = 0  # repeats in turn that may share a series; it divides their number


class _Tiles(NamedTuple):
    table: np.ndarray  # [tiles, OPERANDS, lanes]
    run: int  # tiles that a thread takes at a time


def _tiles(batch: Batch, threads: int) -> _Tiles:
    """Lay out the tiles. A tile holds several channels, and the next one their next repeat.

    Spare lanes redo the last RE, so they never point outside a tensor.
    """
    offsets = batch.offsets
    lanes = BYTES // batch.itemsize
    channels, repeats = np.broadcast_shapes(*(offset.shape for offset in offsets))
    # With few channels, repeats fill the lanes, unless a lane must take them in turn.
    copies = 1 if batch.span else min(repeats, max(lanes // channels, 1))
    length = -(-repeats // copies)  # tiles that share their channels

    # Each lane's channel [groups, 1, lanes] and repeat [groups, length, lanes]
    groups = -(-channels * copies // lanes)
    places = np.minimum(np.arange(groups * lanes), channels * copies - 1)
    channel, copy = np.divmod(places.reshape(-1, 1, lanes), copies)
    repeat = np.minimum(np.arange(length)[:, None] * copies + copy, repeats - 1)

    table = np.empty((groups, length, OPERANDS, lanes), np.int64)
    for i, offset in enumerate(offsets):
        table[:, :, i] = np.broadcast_to(offset, (channels, repeats))[channel, repeat]

    # A run keeps a shared channel together, as far as every thread still gets work.
    if length > 1:
        pieces = -(-(2 * threads if threads > 1 else 1) // groups)
        unit = batch.span or 1
        together = -(-length // (pieces * unit)) * unit
    else:
        together = min(max(groups // (6 * threads), 1), 16)
    return _Tiles(table.reshape(-1, OPERANDS, lanes), together)


def _only(table: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the tiles with a `wanted` lane [tiles, lanes]. Their other lanes redo a wanted one."""
    kept = wanted.any(1)
    lanes = np.where(wanted, np.arange(wanted.shape[1]), wanted.argmax(1)[:, None])
    return np.ascontiguousarray(np.take_along_axis(table[kept], lanes[kept, None], 2))


class Launch:
    """Holds a prepared call, valid for any tensors of the shapes and strides it was made for.

    Args:
        sizes: the `Job`'s antennas, interferers and steps.
    """

    def __init__(self, batch: Batch, plan: Plan, machine: Machine, **sizes: float) -> None:
        self._plan = plan
        self._machine = machine
        self._itemsize = batch.itemsize
        self._kernel = compiled(batch.itemsize)
        self._columns = batch.columns.astype(np.int64)
        self._table, run_length = _tiles(batch, machine.threads)
        self._runs = -(-len(self._table) // run_length)
        pools = np.zeros(1, np.int64)
        if batch.pool:
            pools = np.unique(self._table[:, AT_STATUS] // batch.pool)
        self._new_fit = ctypes.c_char * ((int(pools[-1]) + 1) * 2 * batch.pool * batch.itemsize)

        job = Job().pack(**sizes, **LIMITS[batch.itemsize]._asdict())
        self._common = job.pack(
            table=self._table,
            tiles=len(self._table),
            run=run_length,
            columns=self._columns,
            picks=np.arange(len(self._columns), dtype=np.int64),
            err_columns=batch.err_columns.astype(np.int64),
            err_count=len(batch.err_columns),
            white=not (job.no_step or job.err_step),
            span=batch.span,
            pool=batch.pool,
            pools=pools,
            num_pools=len(pools),
        )
        self._streams = len(self._columns) - job.interferers
        self._jobs: dict[tuple[Plan, int], Job] = {}

    def _follow(self, job: Job, plan: Plan) -> Job:
        """Set all that follows from the plan, for the job's number of streams."""
        streams = job.streams
        freedom = plan.freedom(streams)
        pool_limits = plan.pool_limits(streams, job.pool or 1)
        alphabet = np.resize([parts(code) for code in plan.codes], (streams, 2, 3))
        job.pack(
            **{name: getattr(plan, name) for name in _FROM_THE_PLAN},
            horizon=job.terms if plan.series else plan.horizon,
            alphabet=alphabet if plan.codes else None,
            freedom=freedom,
            limit=misfit_limit(freedom),
            ep_limit=misfit_limit(2 * streams),
            pool_misfit=pool_limits.misfit,
            pool_shortfall=pool_limits.shortfall,
        )
        lay_out(job)
        return job

    def _planned(self, plan: Plan, streams: int) -> Job:
        """Return the job for so many of the streams, still without its tensors."""
        if (plan, streams) not in self._jobs:
            job = self._common.copy().pack(streams=streams, cancelled=self._streams - streams)
            self._jobs[plan, streams] = self._follow(job, plan)
        return self._jobs[plan, streams].copy()

    def new_job(self) -> Job:
        """Make a job for all streams. Give it its tensors, and `run` it."""
        return self._planned(self._plan, self._streams)

    def __call__(self, wanted: Sequence[bool] | None = None, **fields: Field) -> int:
        """Call `run`, given the `Job`'s tensors.

        If only some streams are `wanted`, the others' symbols are known.
        """
        if wanted is None:
            return self.run(self.new_job().pack(**fields))
        left = [k for k in range(self._streams) if wanted[k]]
        cancelled = [k for k in range(self._streams) if not wanted[k]]
        first = self._common.interferers
        picks = np.array([*range(first), *[first + k for k in left + cancelled]], np.int64)
        plan = self._plan.of_streams(left)
        job = self._planned(plan, len(left))
        return self.run(job.pack(picks=picks, columns=self._columns[picks], **fields), plan)

    def run(self, job: Job, plan: Plan | None = None) -> int:
        """Run without the GIL; return the threads' reports. A job may have its own `plan`."""
        fit = self._new_fit()
        job.fit = ctypes.addressof(fit) if job.pool and job.tested and not job.stages else 0
        report = run(self._kernel, job, self._machine, self._runs, job.size * BYTES)
        if report & SAW_MISFIT:
            verdicts = np.frombuffer(fit.raw, f"f{self._itemsize}")[:: 2 * job.pool]
            report |= self._run_again(job, (plan or self._plan).safer(), verdicts > 0)
        return report

    def _run_again(self, job: Job, plan: Plan, wrong: np.ndarray) -> int:
        """Solve again the pools that contradict the prior, with a safer plan; see `tensor.fit`."""
        pools = np.flatnonzero(wrong)
        table = _only(self._table, wrong[self._table[:, AT_STATUS] // job.pool])
        again = self._follow(job.copy(), plan).pack(
            table=table, tiles=len(table), marks=BACKED_OFF, pools=pools, num_pools=len(pools)
        )
        return self.run(again, plan)
