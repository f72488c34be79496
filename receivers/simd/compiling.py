"""Compiles a kernel to a C function `void(Job *)`, and caches it on disk."""

import ctypes
import hashlib
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import llvmlite
import numba
import numpy as np
from filelock import FileLock
from numba import cfunc, from_dtype, types
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc

from .job import Job
from .target import CPU_NAME, FEATURES
from .vector import Pointer

FLUSH_DENORMALS = 0x8040  # bits of MXCSR; long products underflow, which is slow on x86
REAL = {4: np.float32, 8: np.float64}  # by the bytes of a real number

_ATTEMPTS = 3
_LONGEST_WAIT = 300  # seconds for which another process may hold the lock of a kernel
_COMPILING = "pjadmm is compiling its kernels for this machine, which can take a minute."


class Kernel:
    """Holds a compiled function, its address, and a way to call it without the GIL."""

    def __init__(self, function: CFunc) -> None:
        self._function = function  # it owns the code
        self.address = function.address
        self.cache_hits: int = function.cache_hits
        self.call = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(function.address or 0)


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class _Notice(event.Listener):
    """Tells someone at a terminal or in a notebook, once, why the first call takes so long."""

    given = False

    def on_start(self, _: event.Event) -> None:
        if not _Notice.given and _is_watched():
            print(_COMPILING, file=sys.stderr)
        _Notice.given = True

    def on_end(self, _: event.Event) -> None:
        pass


def _fingerprint(folder: Path, itemsize: int, sources: tuple[Path, ...]) -> str:
    """Numba itself notices edits to the function's own file only."""
    facts = itemsize, CPU_NAME, FEATURES, numba.__version__, llvmlite.__version__
    digest = hashlib.sha256(repr(facts).encode())
    files = [*sorted(folder.glob("*.py")), *sorted(Path(__file__).parent.glob("*.py")), *sources]
    for file in files:
        if not file.is_file():
            raise FileNotFoundError(
                f"the kernel in {folder} names a source that is missing: {file}"
            )
        digest.update(file.read_bytes())
    return digest.hexdigest()[:16]


@contextmanager
def _one_process_at_a_time(work: Callable[[Pointer], None], fingerprint: str) -> Iterator[None]:
    """Let one process compile a kernel, while the others wait and then find it in the cache.

    The lock only saves time. So the work goes on without it if the cache cannot be written, if
    its file system has no locks, or if the holder has been stopped.
    """
    with ExitStack() as held:
        with suppress(RuntimeError, OSError):  # filelock's Timeout is an OSError
            file = Path(FunctionCache(work).cache_path) / f"work_{fingerprint}.lock"
            held.enter_context(FileLock(file, timeout=_LONGEST_WAIT))
        yield


def compile_kernel(
    work: Callable[[Pointer], None], job: type[Job], itemsize: int, *sources: Path
) -> Kernel:
    """Cache `work` under a name that no other precision, source or CPU shares.

    Its sources are its own folder, this one, and any others given.
    """
    fingerprint = _fingerprint(Path(work.__code__.co_filename).parent, itemsize, sources)
    signature = types.void(types.CPointer(from_dtype(np.dtype(job))))
    notice = event.install_listener("numba:run_pass", _Notice())  # a cached kernel runs no pass
    with notice, _one_process_at_a_time(work, fingerprint):
        for attempt in range(_ATTEMPTS):
            work.__qualname__ = f"work_{fingerprint}_{attempt}"
            try:
                return Kernel(cfunc(signature, cache=True, error_model="numpy")(work))
            except (EOFError, pickle.UnpicklingError):  # cut short by a crash; take the next name
                continue
            except (RuntimeError, OSError):  # nowhere to write the cache
                break
        return Kernel(cfunc(signature, error_model="numpy")(work))
