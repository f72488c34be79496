"""Fetches the next tile's channel into the cache, a little at a time, while this one computes.

A tile reads 128 bytes from each of M K distant rows, which no hardware prefetcher follows.
"""

import numpy as np

from ...simd.memory import at, integers, pointer, prefetch
from ...simd.target import BYTES
from ...simd.vector import Pointer, inline
from .job import Job
from .workspace import AHEAD

# Integers in the slot AHEAD
_ADDRESS = 0  # of the next tile's first entry
_DONE = 1  # rows that have been asked for


@inline
def aim(job: Job, w: Pointer, address: int) -> None:
    """Start on the tile whose first entry is at `address`; 0 for none."""
    state = integers(at(w, AHEAD))
    state[_ADDRESS] = address
    state[_DONE] = 0 if address else job.num_rows


@inline
def look_ahead(job: Job, w: Pointer) -> None:
    state = integers(at(w, AHEAD))
    rows = pointer(job.rows, np.int64)
    stop = min(state[_DONE] + job.antennas // 16 + 1, job.num_rows)
    for row in range(state[_DONE], stop):
        for line in range(0, 2 * BYTES, 64):
            prefetch(state[_ADDRESS] + rows[row] + line)
    state[_DONE] = stop
