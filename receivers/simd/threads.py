"""Runs a kernel on a team of threads, without the GIL."""

import ctypes
import os
import queue
import threading
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .job import REPORTS, Job

if TYPE_CHECKING:
    from .compiling import Kernel

_CACHE_LINE = 64  # bytes
_Parallel = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
_parallel = cache(_Parallel)
_local = threading.local()


class Machine(NamedTuple):
    """Holds the threads that a caller offers."""

    threads: int
    team: int = 0  # address of `GOMP_parallel` in the caller's OpenMP runtime; 0 for Python threads


def _scratch(size: int) -> int:
    """Return the address of `size` aligned bytes, kept for this thread's next call."""
    if getattr(_local, "size", -1) < size:
        _local.buffer = np.empty(size + _CACHE_LINE, np.uint8)
        _local.size = size
        _local.address = -(-_local.buffer.ctypes.data // _CACHE_LINE) * _CACHE_LINE
    return int(_local.address)


def run(kernel: "Kernel", job: Job, machine: Machine, pieces: int, workspace_bytes: int) -> int:
    """Run a job that has so many `pieces` of work. Return the bits of the threads' reports."""
    threads = max(min(machine.threads, pieces), 1)
    shared = (ctypes.c_int64 * (REPORTS + threads))()
    job.shared = ctypes.addressof(shared)
    job.scratch = _scratch(threads * workspace_bytes)
    if threads == 1:
        kernel.call(ctypes.addressof(job))
    elif machine.team:
        _parallel(machine.team)(kernel.address, ctypes.addressof(job), threads, 0)
    else:
        _on_python_threads(kernel.call, ctypes.addressof(job), threads)
    report = 0
    for word in shared[REPORTS:]:
        report |= word
    return report


class _Helper:
    """Runs a thread that waits for work, since starting one takes as long as a small job."""

    def __init__(self) -> None:
        self.jobs = queue.SimpleQueue[tuple[Callable[[int], None], int, threading.Lock]]()
        threading.Thread(target=self._serve, name="pjadmm", daemon=True).start()

    def _serve(self) -> None:
        while True:
            function, argument, busy = self.jobs.get()
            function(argument)
            _idle.append(self)
            busy.release()


_idle: list[_Helper] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def _on_python_threads(function: Callable[[int], None], argument: int, threads: int) -> None:
    given = []
    try:
        for _ in range(threads - 1):
            try:
                helper = _idle.pop()
            except IndexError:
                helper = _Helper()
            busy = threading.Lock()
            busy.acquire()
            helper.jobs.put((function, argument, busy))
            given.append(busy)
        function(argument)
    finally:  # the tensors must outlive the helpers, even after Ctrl-C
        for busy in given:
            busy.acquire()
