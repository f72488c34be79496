"""Compiles a kernel to a C function `void(Job *)`, and runs it on a team of threads.

Every job has the addresses `scratch`, of one workspace per thread, and `shared`, of int64 words:
the next free workspace, the next piece of work, the finished pieces, then a report for each
workspace.
"""

import ctypes
import hashlib
import os
import pickle
import queue
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import binding
from numba import cfunc, config, from_dtype, types

from .vector import FEATURES

FLUSH_DENORMALS = 0x8040  # bits of MXCSR; long products underflow, which is slow on x86
REAL = {4: np.float32, 8: np.float64}

_ATTEMPTS = 3
_Parallel = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
_local = threading.local()


class Kernel:
    """A compiled function, its address, and a way to call it without the GIL."""

    def __init__(self, function: Any) -> None:
        self._function, self.address = function, function.address
        self.cache_hits = function.cache_hits
        self.call = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self.address)


def compile_kernel(work: Callable[..., None], job: type, variant: Any, *sources: Path) -> Kernel:
    """Cache `work` on disk, under a name that no other variant, source or CPU shares.

    Numba itself notices edits to the function's own file only. The sources here are its folder,
    this one, and any others given.
    """
    folders = {Path(work.__code__.co_filename).parent, Path(__file__).parent}
    files = [*sorted(file for folder in folders for file in folder.glob("*.py")), *sources]
    cpu = config.CPU_NAME or binding.get_host_cpu_name()
    facts = variant, cpu, FEATURES, numba.__version__, llvmlite.__version__
    digest = hashlib.sha256(repr(facts).encode())
    for file in filter(Path.exists, files):
        digest.update(file.read_bytes())
    signature = types.void(types.CPointer(from_dtype(np.dtype(job))))
    for attempt in range(_ATTEMPTS):
        work.__qualname__ = f"work_{digest.hexdigest()[:16]}_{attempt}"
        try:
            return Kernel(cfunc(signature, cache=True, error_model="numpy")(work))
        except (EOFError, pickle.UnpicklingError):  # cut short by a crash; take the next name
            continue
        except (RuntimeError, OSError):  # nowhere to write the cache
            break
    return Kernel(cfunc(signature, error_model="numpy")(work))


def _scratch(size: int) -> int:
    """Address of `size` aligned bytes, kept for this thread's next call."""
    if getattr(_local, "size", -1) < size:
        _local.buffer = np.empty(size + 64, np.uint8)
        _local.size, _local.address = size, -(-_local.buffer.ctypes.data // 64) * 64
    return int(_local.address)


def run(kernel: Kernel, job: Any, threads: int, size: int, team: int) -> int:
    """Run a job without the GIL. Return the bits of the threads' reports.

    Args:
        size: bytes of one workspace.
        team: as in `arrays.Machine`.
    """
    shared = (ctypes.c_int64 * (3 + threads))()
    job.shared, job.scratch = ctypes.addressof(shared), _scratch(threads * size)
    if threads == 1:
        kernel.call(ctypes.addressof(job))
    elif team:
        _Parallel(team)(kernel.address, ctypes.addressof(job), threads, 0)
    else:
        _on_python_threads(kernel.call, ctypes.addressof(job), threads)
    report = 0
    for word in shared[3:]:
        report |= word
    return report


class _Helper:
    """A thread that waits for work, since starting one takes as long as a small job."""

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
            (busy := threading.Lock()).acquire()
            helper.jobs.put((function, argument, busy))
            given.append(busy)
        function(argument)
    finally:  # the tensors must outlive the helpers, even after Ctrl-C
        for busy in given:
            busy.acquire()
