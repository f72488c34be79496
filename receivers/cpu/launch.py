"""Cuts a batch into tiles, and runs the kernel on a team of threads."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..constants import LIMITS
from ..options import Plan
from .kernel import compiled
from .native import run
from .simd import BYTES
from .workspace import OPERANDS, Job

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
        team: `GOMP_parallel` of the caller's OpenMP runtime, or None for Python threads.
        fields: sizes and steps of the `Job`.
    """

    def __init__(
        self,
        itemsize: int,
        offsets: Sequence[np.ndarray],
        columns: np.ndarray,
        err_columns: np.ndarray,
        plan: Plan,
        threads: int,
        team: Any,
        **fields: float,
    ) -> None:
        self._kernel, self._team = compiled(itemsize), team
        table, length = _tiles(offsets, BYTES // itemsize, threads)
        rows = (columns[:, None] + np.arange(fields["antennas"]) * fields["h_step"]).ravel()
        rows = rows[::-1]  # against the order of reading, so the last pages are still in the TLB
        if 2 * BYTES * len(rows) > _AHEAD_BYTES:
            rows = rows[:0]
        self._arrays = table, *(a.astype(np.int64) for a in (columns, err_columns, rows * itemsize))
        job = self.job = Job(**fields, **plan._asdict(), tiles=len(table), run=length)
        job.table, job.columns, job.err_columns, job.rows = (a.ctypes.data for a in self._arrays)
        job.num_rows = len(rows)
        job.streams, job.err_count = len(columns) - job.interferers, len(err_columns)
        job.white = not (job.no_step or job.err_step)
        job.tiny, job.reference, job.cap, job.loading = LIMITS[itemsize]
        job.lay_out()
        self._threads = min(threads, -(-len(table) // length))

    def new_job(self) -> Job:
        """A job that lacks only the addresses of its tensors."""
        return Job.from_buffer_copy(self.job)

    def __call__(self, job: Job) -> int:
        """Run the job, without the GIL. Return the bits of the threads' reports."""
        return run(self._kernel, job, self._threads, job.size * BYTES, self._team)
