"""Fetches the next panel of h into the cache, a row at a time, while this one is multiplied.

A tile reads two vectors from each of M K distant rows, which no hardware prefetcher follows.
"""

from typing import NamedTuple

import numpy as np

from ...simd.inner import inline
from ...simd.memory import pointer, prefetch
from ...simd.target import BYTES
from ...simd.vector import Pointer, lanes
from .job import Job


class Rows(NamedTuple):
    """Describes the rows that are still to be fetched, one for each antenna."""

    address: int  # of the first; 0 for none
    step: int  # bytes


NO_ROWS = Rows(0, 0)


@inline
def in_bytes(w: Pointer, reals: int) -> int:
    return reals * (BYTES // lanes(w))


@inline
def rows_of(job: Job, w: Pointer, panel: int, column: int) -> Rows:
    """Return the rows of a column, if there is such a one, in the panel at the address `panel`."""
    if not panel or column >= job.interferers + job.streams:
        return NO_ROWS
    first = pointer(job.columns, np.int64)[column]
    return Rows(panel + in_bytes(w, first), in_bytes(w, job.h_step))


@inline
def look_ahead(rows: Rows, antenna: int) -> None:
    if rows.address:
        for line in range(0, 2 * BYTES, 64):
            prefetch(rows.address + antenna * rows.step + line)
