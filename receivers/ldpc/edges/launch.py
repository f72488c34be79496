"""Runs the kernel on NumPy's arrays or Torch's tensors."""

from typing import NamedTuple

import numpy as np

from ...simd.target import BYTES
from ...simd.threads import Machine, run
from ...support.arrays import Array, empty
from .kernel import Job, compiled


class Edges(NamedTuple):
    """See `Job`."""

    starts: Array
    variable: Array
    place: Array

    @classmethod
    def of(cls, check: np.ndarray, variable: np.ndarray, checks: int) -> "Edges":
        """Build it from each edge's check and variable, in the order of the state."""
        place = np.argsort(check, kind="stable")
        starts = np.searchsorted(check[place], np.arange(checks + 1))
        return cls(*(x.astype(np.int32) for x in (starts, variable[place], place)))


class EdgeSettings(NamedTuple):
    num_iter: int
    layer: int
    min_sum: bool
    offset: float
    hard_out: bool
    llr_max: float
    return_state: bool


def propagate(
    edges: Edges, llr: Array, state: Array | None, settings: EdgeSettings, machine: Machine
) -> tuple[Array, Array]:
    """Decode contiguous LLRs [codewords, variables], from any state [codewords, edges].

    Returns:
        Bits or LLRs in that shape, and the new state, which has no columns unless it is wanted.
    """
    codewords, variables = llr.shape
    count = len(edges.place)
    lanes = BYTES // llr.itemsize
    out = empty(llr, llr.shape)
    new_state = empty(llr, (codewords, count * settings.return_state))
    fields = settings._asdict()
    job = Job().pack(
        state_out=new_state if fields.pop("return_state") else None,
        state_in=state,
        llr=llr,
        out=out,
        codewords=codewords,
        checks=len(edges.starts) - 1,
        variables=variables,
        edges=count,
        workspace=(4 * variables + count) * lanes,  # no check has more edges than variables
        **edges._asdict(),
        **fields,
    )
    if codewords:
        tiles = -(-codewords // lanes)
        run(compiled(llr.itemsize), job, machine, tiles, job.workspace * llr.itemsize)
    return out, new_state
