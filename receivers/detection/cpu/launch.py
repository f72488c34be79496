"""Cuts a batch into tiles, and runs the kernel on a team of threads."""

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...alphabet import parts
from ...constants import BACKED_OFF, LIMITS
from ...plan import Plan, misfit_limit
from ...simd.arrays import Machine
from ...simd.native import REAL, run
from ...simd.vector import BYTES
from .kernel import compiled
from .workspace import AT_STATUS, OPERANDS, SAW_MISFIT, SWITCHES, Job

TABLE_BYTES = 8 * OPERANDS  # for each RE
_AHEAD_BYTES = 2**18  # a larger tile would push the one in work out of L2


def _tiles(offsets: Sequence[np.ndarray], lanes: int, threads: int) -> tuple[np.ndarray, int]:
    """The table [tiles, OPERANDS, lanes], and the length of a run of tiles.

    `offsets` broadcast to [channels, repeats]. A tile holds several channels, and the next one
    their next repeat. Spare lanes redo the last RE, so they never point outside a tensor.
    """
    channels, repeats = np.broadcast_shapes(*(o.shape for o in offsets))
    copies = min(repeats, max(lanes // channels, 1))  # few channels: fill the lanes with repeats
    length = -(-repeats // copies)
    slots = np.minimum(np.arange(-(-channels * copies // lanes) * lanes), channels * copies - 1)
    row, copy = np.divmod(slots.reshape(-1, 1, lanes), copies)
    column = np.minimum(np.arange(length)[:, None] * copies + copy, repeats - 1)
    table = np.empty((len(row), length, OPERANDS, lanes), np.int64)
    for i, offset in enumerate(offsets):
        table[:, :, i] = np.broadcast_to(offset, (channels, repeats))[row, column]
    tiles = len(row) * length
    together = min(max(tiles // (6 * threads), 1), 16)
    if length > 1:
        together = -(-length // -(-threads // len(row)))
    return table.reshape(tiles, OPERANDS, lanes), together


class Launch:
    """A prepared call, valid for any tensors of the shapes and strides it was made for.

    Args:
        offsets: one array per row of the offset table; see `_tiles`.
        columns, err_columns: offsets of the streams in h (interferers first) and in err_var.
        pool: neighbouring status words whose fit is judged together; 0 for none.
        fields: sizes and steps of the `Job`.
    """

    def __init__(
        self,
        offsets: Sequence[np.ndarray],
        columns: np.ndarray,
        err_columns: np.ndarray,
        plan: Plan,
        machine: Machine,
        pool: int,
        **fields: float,
    ) -> None:
        itemsize, threads, self._team = machine
        self._kernel = compiled(itemsize)
        table, length = _tiles(offsets, BYTES // itemsize, threads)
        # Against the order of reading, so that the last pages are still in the TLB
        rows = (columns[:, None] + np.arange(fields["antennas"]) * fields["h_step"]).ravel()[::-1]
        rows = rows if 2 * BYTES * len(rows) <= _AHEAD_BYTES else rows[:0]
        self._pools = np.unique(table[:, AT_STATUS] // pool) if pool else np.zeros(1, np.int64)
        tables = table, columns, np.arange(len(columns)), err_columns, rows * itemsize, self._pools
        self._arrays = [x.astype(np.int64, copy=False) for x in tables]
        job = self.job = Job(**fields, **LIMITS[itemsize]._asdict(), tiles=len(table), run=length)
        job.table, job.columns, job.picks, job.err_columns, job.rows, job.pools = (
            x.ctypes.data for x in self._arrays
        )
        job.num_rows, job.err_count = len(rows), len(err_columns)
        job.white = not (job.no_step or job.err_step)
        job.pool = pool
        job.num_pools = len(self._pools)
        self._plan, self._table, self._columns = plan, table, columns.tolist()
        self._fit = (int(self._pools[-1]) + 1, 2 * pool), REAL[itemsize]
        self._threads = min(threads, -(-len(table) // length))
        self._jobs: dict[tuple[Plan, int], tuple[Job, np.ndarray]] = {}
        self._all = len(columns) - job.interferers

    def _job(self, plan: Plan, streams: int) -> Job:
        """A new one, for so many of the streams."""
        if (kept := self._jobs.get((plan, streams))) is None:
            job = Job.from_buffer_copy(self.job)
            for name in (*SWITCHES.split(), "ridge", "tol", "rounds", "crowded"):
                setattr(job, name, getattr(plan, name))
            alphabet = np.resize([parts(code) for code in plan.codes], (streams, 2, 3))
            job.streams, job.cancelled = streams, self._all - streams
            job.horizon = job.terms if plan.series else plan.horizon
            job.alphabet = alphabet.ctypes.data if plan.codes else 0
            job.freedom = plan.freedom(streams)
            job.limit, job.ep_limit = misfit_limit(job.freedom), misfit_limit(2 * streams)
            job.pool_misfit, job.pool_shortfall = plan.pool_limits(streams, job.pool or 1)
            job.lay_out()
            kept = self._jobs.setdefault((plan, streams), (job, alphabet))
        return Job.from_buffer_copy(kept[0])

    def __call__(self, wanted: list[bool] | None = None, **fields: Any) -> int:
        """Run without the GIL, given the `Job`'s addresses. Return the threads' reports.

        If only some streams are `wanted`, the others' symbols are known. Pools that contradict
        the prior are solved again with a safer plan; see `tensor.fit`.
        """
        plan, streams, pools, report = self._plan, self._all, self._pools, 0
        if wanted is not None:
            first, order = self.job.interferers, sorted(range(streams), key=lambda k: not wanted[k])
            picks, streams = [*range(first), *[first + k for k in order]], sum(wanted)
            plan, size = plan.of_streams(order[:streams]), len(picks)
            chosen = (ctypes.c_int64 * (2 * size))(*picks, *[self._columns[c] for c in picks])
            fields["picks"] = ctypes.addressof(chosen)
            fields["columns"] = fields["picks"] + 8 * size
        while True:
            job = self._job(plan, streams)
            for name, value in fields.items():
                setattr(job, name, value)
            if job.pool and job.tested and not job.stages:
                fit = np.empty(*self._fit)
                job.fit = fit.ctypes.data
            found = run(self._kernel, job, self._threads, job.size * BYTES, self._team)
            report |= found
            if not found & SAW_MISFIT:
                return report
            plan, pools = plan.safer(), pools[fit[pools, 0] > 0]
            table = _only(self._table, np.isin(self._table[:, AT_STATUS] // job.pool, pools))
            fields |= {"table": table.ctypes.data, "tiles": len(table), "marks": BACKED_OFF}
            fields |= {"pools": pools.ctypes.data, "num_pools": len(pools)}


def _only(table: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The tiles with a `wanted` lane [tiles, lanes]. Their other lanes redo a wanted one."""
    kept = wanted.any(1)
    lanes = np.where(wanted, np.arange(wanted.shape[1]), wanted.argmax(1)[:, None])
    return np.ascontiguousarray(np.take_along_axis(table[kept], lanes[kept, None], 2))
