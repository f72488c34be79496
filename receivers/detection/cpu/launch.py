"""Cuts a batch into tiles, and runs the kernel on a team of threads."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...alphabet import parts
from ...constants import BACKED_OFF, LIMITS
from ...plan import Plan, misfit_limit
from ...simd.compiling import REAL
from ...simd.job import Field
from ...simd.target import BYTES
from ...simd.threads import Machine, run
from .job import AT_STATUS, OPERANDS, SAW_MISFIT, Job, Offsets
from .kernel import compiled
from .workspace import lay_out

TABLE_BYTES = 8 * OPERANDS  # for each RE
_AHEAD_BYTES = 2**18  # a larger tile would push the one in work out of L2
_FROM_THE_PLAN = (
    *("boxed", "discrete", "series", "fallback", "direct", "raw", "informed", "linear", "tested"),
    *("rounds", "ridge", "tol", "crowded"),
)


class Batch(NamedTuple):
    """Where the systems of one launch lie."""

    offsets: Offsets
    columns: np.ndarray  # offsets of the columns in h, the interferers first
    err_columns: np.ndarray  # offsets of the distinct columns in err_var
    pool: int  # neighbouring status words whose fit is judged together; 0 for none
    itemsize: int  # of a real number


class _Tiles(NamedTuple):
    table: np.ndarray  # [tiles, OPERANDS, lanes]
    run: int  # tiles that a thread takes at a time


def _tiles(offsets: Offsets, lanes: int, threads: int) -> _Tiles:
    """A tile holds several channels, and the next one their next repeat.

    Spare lanes redo the last RE, so they never point outside a tensor.
    """
    channels, repeats = np.broadcast_shapes(*(offset.shape for offset in offsets))
    copies = min(repeats, max(lanes // channels, 1))  # few channels: fill the lanes with repeats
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
        together = -(-length // -(-threads // groups))
    else:
        together = min(max(groups // (6 * threads), 1), 16)
    return _Tiles(table.reshape(-1, OPERANDS, lanes), together)


def _rows_to_prefetch(batch: Batch, antennas: int, h_step: int) -> np.ndarray:
    """In bytes. They go against the order of reading, so the last pages are still in the TLB."""
    rows = (batch.columns[:, None] + np.arange(antennas) * h_step).ravel()[::-1]
    fitting = 2 * BYTES * len(rows) <= _AHEAD_BYTES
    return (rows if fitting else rows[:0]) * batch.itemsize


def _only(table: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The tiles with a `wanted` lane [tiles, lanes]. Their other lanes redo a wanted one."""
    kept = wanted.any(1)
    lanes = np.where(wanted, np.arange(wanted.shape[1]), wanted.argmax(1)[:, None])
    return np.ascontiguousarray(np.take_along_axis(table[kept], lanes[kept, None], 2))


class Launch:
    """A prepared call, valid for any tensors of the shapes and strides it was made for.

    Args:
        sizes: the `Job`'s antennas, interferers and steps.
    """

    def __init__(self, batch: Batch, plan: Plan, machine: Machine, **sizes: float) -> None:
        self._plan = plan
        self._machine = machine
        self._itemsize = batch.itemsize
        self._kernel = compiled(batch.itemsize)
        self._columns = batch.columns.astype(np.int64)
        self._table, run_length = _tiles(batch.offsets, BYTES // batch.itemsize, machine.threads)
        self._runs = -(-len(self._table) // run_length)
        self._pools = np.zeros(1, np.int64)
        if batch.pool:
            self._pools = np.unique(self._table[:, AT_STATUS] // batch.pool)

        job = Job().pack(**sizes, **LIMITS[batch.itemsize]._asdict())
        rows = _rows_to_prefetch(batch, job.antennas, job.h_step)
        self._common = job.pack(
            table=self._table,
            tiles=len(self._table),
            run=run_length,
            columns=self._columns,
            picks=np.arange(len(self._columns), dtype=np.int64),
            err_columns=batch.err_columns.astype(np.int64),
            err_count=len(batch.err_columns),
            white=not (job.no_step or job.err_step),
            rows=rows.astype(np.int64),
            num_rows=len(rows),
            pool=batch.pool,
            pools=self._pools,
            num_pools=len(self._pools),
        )
        self._streams = len(self._columns) - job.interferers
        self._jobs: dict[tuple[Plan, int], Job] = {}

    def _planned(self, plan: Plan, streams: int) -> Job:
        """The job for so many of the streams, still without its tensors."""
        job = self._common.copy()
        freedom = plan.freedom(streams)
        pool_limits = plan.pool_limits(streams, job.pool or 1)
        alphabet = np.resize([parts(code) for code in plan.codes], (streams, 2, 3))
        job.pack(
            **{name: getattr(plan, name) for name in _FROM_THE_PLAN},
            streams=streams,
            cancelled=self._streams - streams,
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

    def _new_job(self, plan: Plan, streams: int) -> Job:
        if (plan, streams) not in self._jobs:
            self._jobs[plan, streams] = self._planned(plan, streams)
        return self._jobs[plan, streams].copy()

    def __call__(self, wanted: Sequence[bool] | None = None, **fields: Field) -> int:
        """Run without the GIL, given the `Job`'s tensors. Return the threads' reports.

        If only some streams are `wanted`, the others' symbols are known.
        """
        if wanted is None:
            return self._solve(self._plan, self._streams, fields)
        left = [k for k in range(self._streams) if wanted[k]]
        cancelled = [k for k in range(self._streams) if not wanted[k]]
        first = self._common.interferers
        picks = np.array([*range(first), *[first + k for k in left + cancelled]], np.int64)
        fields |= {"picks": picks, "columns": self._columns[picks]}
        return self._solve(self._plan.of_streams(left), len(left), fields)

    def _solve(self, plan: Plan, streams: int, fields: dict[str, Field]) -> int:
        """Pools that contradict the prior are solved again with a safer plan; see `tensor.fit`."""
        pools = self._pools
        report = 0
        while True:
            job = self._new_job(plan, streams).pack(**fields)
            if job.pool and job.tested and not job.stages:
                fit = np.empty((int(self._pools[-1]) + 1, 2 * job.pool), REAL[self._itemsize])
                job.pack(fit=fit)
            found = run(self._kernel, job, self._machine, self._runs, job.size * BYTES)
            report |= found
            if not found & SAW_MISFIT:
                return report

            plan = plan.safer()
            pools = pools[fit[pools, 0] > 0]
            table = _only(self._table, np.isin(self._table[:, AT_STATUS] // job.pool, pools))
            fields |= {"table": table, "tiles": len(table), "marks": BACKED_OFF}
            fields |= {"pools": pools, "num_pools": len(pools)}
