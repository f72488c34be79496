"""Cuts a batch into tiles, and runs the kernel on a team of threads."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..alphabet import parts
from ..constants import BACKED_OFF, LIMITS
from ..plan import Plan, misfit_limit
from .arrays import Machine
from .kernel import compiled
from .native import REAL, run
from .simd import BYTES
from .workspace import AT_STATUS, OPERANDS, SAW_TROUBLE, SWITCHES, Job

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
        rows = (columns[:, None] + np.arange(fields["antennas"]) * fields["h_step"]).ravel()
        rows = rows[::-1]  # against the order of reading, so the last pages are still in the TLB
        if 2 * BYTES * len(rows) > _AHEAD_BYTES:
            rows = rows[:0]
        self._arrays = table, *(a.astype(np.int64) for a in (columns, err_columns, rows * itemsize))
        self._plan, self._table, self._real = plan, table, REAL[itemsize]
        self._pool = pool if plan.tested else 0
        self._num_pools = int(table[:, AT_STATUS].max()) // max(pool, 1) + 1
        job = self.job = Job(**fields, **LIMITS[itemsize]._asdict(), tiles=len(table), run=length)
        job.table, job.columns, job.err_columns, job.rows = (a.ctypes.data for a in self._arrays)
        job.num_rows = len(rows)
        job.streams, job.err_count = len(columns) - job.interferers, len(err_columns)
        job.white = not (job.no_step or job.err_step)
        self._alphabet = np.resize([parts(code) for code in plan.codes], (job.streams, 2, 3))
        self._follow(job, plan)
        self._threads = min(threads, -(-len(table) // length))

    def _follow(self, job: Job, plan: Plan) -> None:
        for name in (*SWITCHES.split(), "ridge", "tol", "rounds", "crowded"):
            setattr(job, name, getattr(plan, name))
        job.horizon = job.terms if plan.series else plan.horizon
        job.alphabet = self._alphabet.ctypes.data if plan.codes else 0
        job.freedom = plan.freedom(job.streams)
        job.limit, job.ep_limit = misfit_limit(job.freedom), misfit_limit(2 * job.streams)
        job.lay_out()

    def _run(self, job: Job) -> int:
        return run(self._kernel, job, self._threads, job.size * BYTES, self._team)

    def __call__(self, **fields: Any) -> int:
        """Run without the GIL, given the `Job`'s addresses. Return the threads' reports.

        Pools that contradict the prior are solved again with a safer plan; see `tensor.fit`.
        """
        job = Job.from_buffer_copy(self.job)
        for name, value in fields.items():
            setattr(job, name, value)
        if not self._pool:
            return self._run(job)
        plan, report, count = self._plan, 0, self._pool
        while True:
            fit = np.zeros((self._num_pools, count), np.result_type(self._real, 1j))
            job.fit = fit.ctypes.data
            report |= self._run(job)
            means = fit.sum(1) / count
            wrong = plan.contradicted(means.real, means.imag, job.streams, count)
            if not np.count_nonzero(wrong):
                return report
            plan, report = plan.safer(), report | SAW_TROUBLE
            table = _only(self._table, wrong[self._table[:, AT_STATUS] // count])
            self._follow(job, plan)
            job.table, job.tiles, job.marks = table.ctypes.data, len(table), BACKED_OFF


def _only(table: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The tiles with a `wanted` lane [tiles, lanes]. Their other lanes redo a wanted one."""
    kept = wanted.any(1)
    lanes = np.where(wanted, np.arange(wanted.shape[1]), wanted.argmax(1)[:, None])
    return np.ascontiguousarray(np.take_along_axis(table[kept], lanes[kept, None], 2))
