"""Keeps the soft buffers of HARQ, which hold the sum of a block's LLRs over its transmissions."""

from collections import Counter, OrderedDict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..stats import warn
from ..support.legacy import State
from .grant import Grant
from .schedule import name_of
from .transport import TransportCode


class _Process(NamedTuple):
    n_rnti: int
    harq_process: int


class _SoftBuffer(NamedTuple):
    code: TransportCode
    llr: np.ndarray  # [batch, code blocks, as much of the circular buffer as has been sent]


def _process_of(grant: Grant) -> _Process:
    return _Process(grant.n_rnti, grant.harq_process)


def _shared(grants: Sequence[Grant]) -> set[_Process]:
    """Find the processes that several of a slot's grants name, as clones of one config do."""
    return {process for process, count in Counter(map(_process_of, grants)).items() if count > 1}


def _why_not(kept: _SoftBuffer, grant: Grant, batch: int) -> str | None:
    """Say why a retransmission does not fit its buffer."""
    if kept.code.size != grant.tb_size:
        return (
            f"its tb_size is {grant.tb_size}, and the block there has the size {kept.code.size}; "
            "keep the size, or set new_data=True"
        )
    if kept.code != grant.code:
        return "its code rate takes another LDPC base graph; keep the MCS, or set new_data=True"
    if len(kept.llr) != batch:
        return f"the batch size is {batch}, and that of the buffer {len(kept.llr)}"
    return None


class SoftBuffers:
    """Holds one for each user and process. Beyond `most_bytes`, it drops those unused longest."""

    def __init__(self, most_bytes: int) -> None:
        self._most_bytes = most_bytes
        self._buffers: OrderedDict[_Process, _SoftBuffer] = OrderedDict()
        self.nbytes = 0

    def __getstate__(self) -> State:
        """Save plain values, which later releases can read whatever their classes are."""
        buffers = {
            tuple(process): {"size": code.size, "base_graph": code.block.base_graph, "llr": llr}
            for process, (code, llr) in self._buffers.items()
        }
        return {"most_bytes": self._most_bytes, "buffers": buffers}

    def __setstate__(self, state: State) -> None:
        self._most_bytes = state["most_bytes"]
        self._buffers = OrderedDict()
        for process, kept in state["buffers"].items():
            code = TransportCode.of(kept["size"], kept["base_graph"])
            self._buffers[_Process(*process)] = _SoftBuffer(code, kept["llr"])
        self.nbytes = sum(kept.llr.nbytes for kept in self._buffers.values())

    def earlier(self, grants: Sequence[Grant], batch: int) -> list[np.ndarray | None]:
        """Return the LLRs that each of a slot's grants is to be combined with, if there are any."""
        shared = _shared(grants)
        found = []
        for index, grant in enumerate(grants):
            kept = None if grant.new_data else self._buffers.get(_process_of(grant))
            reason = kept and _why_not(kept, grant, batch)
            if not grant.new_data and _process_of(grant) in shared:
                reason = "another grant names that process too; give each user its own n_rnti"
            if reason:
                raise ValueError(
                    f"{name_of(index, grant)} is a retransmission in harq_process "
                    f"{grant.harq_process}, but {reason}"
                )
            found.append(None if kept is None else kept.llr)
        return found

    def keep(self, grants: Sequence[Grant], sums: Sequence[np.ndarray]) -> None:
        """Store each grant's LLRs [batch, code blocks * length], unless it shares its process."""
        shared = _shared(grants)
        for grant, llr in zip(grants, sums, strict=True):
            process = _process_of(grant)
            self._remove(process)
            if process not in shared:
                by_block = llr.reshape(len(llr), grant.code.blocks, -1)
                self._buffers[process] = _SoftBuffer(grant.code, by_block)
                self.nbytes += llr.nbytes
        if self.nbytes > self._most_bytes:
            while self.nbytes > self._most_bytes:
                self._remove(next(iter(self._buffers)))
            warn("The soft buffers exceed max_buffer_bytes, so the oldest are dropped.")

    def _remove(self, process: _Process) -> None:
        if process in self._buffers:
            self.nbytes -= self._buffers.pop(process).llr.nbytes

    def drop(self, n_rnti: int | None, harq_process: int | None) -> None:
        """Drop those that match. None matches all."""
        for process in list(self._buffers):
            if n_rnti in (None, process.n_rnti) and harq_process in (None, process.harq_process):
                self._remove(process)
