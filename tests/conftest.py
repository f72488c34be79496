"""Each environment collects the tests of the Sionna that it has."""

import gc
import os

import pytest
from llvmlite import binding

from pjadmm.receivers.support.installed import sionna_major

gc.set_threshold(100_000)  # tracing and compiling make many objects, and little garbage
PRETENDING = os.environ.get("PJADMM_PRETEND_GPUS") == "1"

# PJADMM_VECTOR_BYTES compiles the CPU kernels for a narrower instruction set than the host's.
WIDTH = os.environ.get("PJADMM_VECTOR_BYTES")
_TARGETS = {
    "32": {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+sse2,+sse4.2,+avx,+avx2,+fma"},
    "16": {"NUMBA_ENABLE_AVX": "0"},
}
if WIDTH:
    os.environ.update(_TARGETS[WIDTH])

if sionna_major() == 2:
    import torch

    if PRETENDING or not torch.cuda.is_available():
        os.environ.setdefault("TRITON_INTERPRET", "1")
        from pjadmm.scenarios.studies.profiling import interpreter

        interpreter.set_up()
    if PRETENDING:
        import pretend

        pretend.install()
    collect_ignore = ["keras"] + ["devices"] * (not PRETENDING) + ["widths"] * (not WIDTH)
else:
    collect_ignore = ["receivers", "links", "scenarios", "project", "devices", "widths"]


def pytest_collection_finish():
    gc.freeze()  # the frameworks are imported, and every full collection would search them


def pytest_sessionfinish():
    gc.freeze()


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and (PRETENDING or not torch.cuda.is_available()):
        pytest.skip("needs a CUDA device")
    if WIDTH == "32" and not binding.get_host_cpu_features().get("avx512f"):
        pytest.skip("the host has no wider vectors, so the other tests run at this width or below")
