"""Fetches the next tile's channel into the cache, a little at a time, while this one computes.

A tile reads 128 bytes from each of M K distant rows, which no hardware prefetcher follows.
"""

import numpy as np

from ...simd.memory import integers, pointer, prefetch
from ...simd.vector import BYTES, Pointer, inline
from .workspace import Record

_ADDRESS, _DONE = 0, 1  # integers in the slot AHEAD, the workspace's first


@inline
def aim(job: Record, w: Pointer, address: int) -> None:
    """Start on the tile whose first entry is at `address`; 0 for none."""
    state = integers(w)
    state[_ADDRESS], state[_DONE] = address, 0 if address else job.num_rows


@inline
def look_ahead(job: Record, w: Pointer) -> None:
    state, rows = integers(w), pointer(job.rows, np.int64)
    stop = min(state[_DONE] + job.antennas // 16 + 1, job.num_rows)
    for row in range(state[_DONE], stop):
        for line in range(0, 2 * BYTES, 64):
            prefetch(state[_ADDRESS] + rows[row] + line)
    state[_DONE] = stop
