"""How the CPU kernels are compiled, and their cache on disk."""

import os
import subprocess
import sys

import pytest
from numba import njit, types

from pjadmm.receivers.detection.cpu.job import Job
from pjadmm.receivers.detection.cpu.kernel import compiled
from pjadmm.receivers.simd import inner
from pjadmm.receivers.simd.compiling import compile_kernel

DEMAP = """
import resource, sys, numpy as np
from pjadmm.receivers.detection.cpu import demap
from pjadmm.receivers.plan import Demapping
from pjadmm.receivers.simd.threads import Machine
if limit := int(sys.argv[1]):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
for real in sys.argv[2:]:
    x, no, llr = np.array([0.5, -1], real), np.ones(1, real), np.zeros(2, real)
    demap.demap_all(x.view(f"c{2 * x.itemsize}"), no, llr, Demapping(2, False), Machine(1))
    assert np.allclose(llr, -(8**0.5) * x), llr
    print(demap.compiled(x.itemsize).cache_hits)
"""


def test_a_terminal_is_told_when_a_kernel_compiles_and_only_then(tmp_path):
    code = f"import sys; sys.stderr = sys.stdout; sys.stdout.isatty = lambda: True\n{DEMAP}"
    command = [sys.executable, "-c", code, "0", "float32"]
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    said = [subprocess.check_output(command, env=environment, text=True) for _ in range(2)]
    assert [text.count("pjadmm is compiling") for text in said] == [1, 0]


def test_a_full_disk_another_cpu_and_torn_files_leave_the_cache_harmless(tmp_path):
    def hits(limit, *reals, **variables):
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path), **variables}
        command = [sys.executable, "-c", DEMAP, str(limit), *reals]
        return list(map(int, subprocess.check_output(command, env=environment).split()))

    assert hits(0, "float64") == [0]
    assert hits(4000, "float32") == [0]  # its index fits, and its code does not
    assert len(list(tmp_path.rglob("*.nbi"))) == 2 and len(list(tmp_path.rglob("*.nbc"))) == 1
    assert hits(0, "float64", NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="") == [0]
    assert hits(0, "float32", "float64") == [0, 1]
    for file in tmp_path.rglob("*.nbc"):
        file.write_bytes(file.read_bytes()[:1000])
    assert [hits(0, "float32"), hits(0, "float32")] == [[0], [1]]


def test_the_kernel_is_cached_on_disk():
    compiled(4)
    assert compiled.__wrapped__(4).cache_hits == 1


def test_processes_that_start_together_compile_once(tmp_path):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", DEMAP, "0", "float32"]
    started = [subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) for _ in range(3)]
    assert sorted(int(process.communicate()[0]) for process in started) == [0, 1, 1]


def test_a_missing_source_is_an_error(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"missing: .*moved\.py"):
        compile_kernel(lambda job: None, Job, 4, tmp_path / "moved.py")


def test_an_inner_function_is_lowered_once_for_each_type_and_gets_no_machine_code():
    @inner.jit
    def doubled(n):
        return 2 * n

    assert njit(lambda: doubled(1) + doubled(20))() == 42
    assert doubled.signatures == [(types.int64,)]
    (lowered,) = doubled.overloads.values()
    assert lowered.library.get_pointer_to_function(lowered.fndesc.llvm_func_name) == 0


BITS = """
import sys, numpy as np
from pjadmm.receivers.simd import inner
if sys.argv[1] == "ordinary":
    inner.STOPS_AT_IR = False
    inner.jit, inner.inline = inner._decorator(False), inner._decorator(True)
from pjadmm.receivers.detection.cpu import demap
from pjadmm.receivers.plan import Demapping
from pjadmm.receivers.simd.threads import Machine
x = np.random.default_rng(0).normal(size=200).astype("f").view("F")
llr = np.zeros(800, "f")
demap.demap_all(x, np.full(100, 0.1, "f"), llr, Demapping(8, False), Machine(1))
print(llr.tolist())
"""


def test_numbas_ordinary_way_gives_the_same_bits(tmp_path):
    def llrs(way):
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / way)}
        return subprocess.check_output([sys.executable, "-c", BITS, way], env=environment)

    assert llrs("ordinary") == llrs("short")
