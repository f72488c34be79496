"""What a GPU needs of the tensor path and the Triton kernel, shown without one where possible."""

import json
import os
import re
import subprocess
import sys
from collections import Counter
from dataclasses import fields

import numpy as np
import pytest
import torch
from manual import ROOT
from problems import rayleigh
from running import device, module, solve
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from triton.backends.amd.compiler import HIPOptions
from triton.backends.nvidia.compiler import CUDAOptions

from pjadmm.receivers import PJADMMWarning
from pjadmm.receivers.detection.gpu import launch
from pjadmm.receivers.simt import launching
from pjadmm.receivers.torch import selftest
from pjadmm.receivers.torch.backends import triton_operators as operators
from pjadmm.receivers.torch.backends.triton_selftest import detector_test
from pjadmm.scenarios.studies.profiling import tally
from pjadmm.scenarios.studies.workloads import CASES, Workload


class Watch(TorchDispatchMode):
    """Counts operators, notes devices and sizes, and can round products as TF32 does."""

    def __init__(self, tf32=False):
        super().__init__()
        self.calls, self.devices, self.largest, self._tf32 = Counter(), set(), 0, tf32

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        self.calls[name] += 1
        if self._tf32 and name in ("mm", "bmm") and args[0].dtype == torch.float32:
            args = [(a.view(torch.int32) & -(2**13)).view(torch.float32) for a in args]
        result = function(*args, **(kwargs or {}))
        for x in tree_leaves(result):
            if isinstance(x, torch.Tensor):
                self.devices.add(x.device.type)
                self.largest = max(self.largest, 0 if function.is_view else x.nbytes)
        return result


def tensors(count, m=16, k=4, no=0.1, place="cpu"):
    p = rayleigh(count, m, k, no, dtype=np.complex64)
    return torch.tensor(p.y, device=place), torch.tensor(p.h, device=place)


@pytest.mark.parametrize(
    "options", [{}, {"prior": "constellation", "fallback": True}, {"tol": 0, "learn": True}]
)
def test_the_meta_device_shows_no_stray_tensor_and_no_host_read(options):
    (y, h), block = tensors(3, place="meta"), module(max_iter=9, **options).to("meta")
    s = torch.empty(3, 16, 16, dtype=y.dtype, device="meta")
    with Watch() as watch:
        outputs = [*block(y, h, no=0.1), *block(y, h, s)]
    assert watch.devices == {"meta"} and all(x.shape == (3, 4) for x in outputs)


def test_host_reads_are_rare_and_none_in_the_loop_without_tol():
    y, h = tensors(4, 4, 4, 1e-4)

    def reads(**options):
        with Watch() as watch:
            module("tensor", **options)(y, h, no=1e-4)
        return watch.calls["_local_scalar_dense"]

    assert reads(max_iter=80, tol=0) == reads(max_iter=4, tol=0) == 1  # the check of no, on a CPU
    assert reads(max_iter=80, tol=1e-30, fallback=True) <= 80 / 4 + 12  # 12: the spectrum, checks


@pytest.mark.parametrize("diagonal", [False, True])
def test_nothing_is_factored_for_white_or_diagonal_noise(diagonal):
    y, h = tensors(3)
    noise = {"s": torch.diag(torch.linspace(0.1, 1, 16)) + 0j} if diagonal else {"no": 0.1}
    with Watch() as watch:
        module("tensor")(y, h, **noise)
    assert watch.calls["bmm"] and not [
        name for name in watch.calls if "linalg" in name or "solve" in name
    ]


def test_one_channel_for_many_vectors_is_never_copied():
    y, h = tensors(500, 64, 16)
    with Watch() as watch:
        module("tensor", prior="gaussian", max_iter=4, tol=0)(y, h[0], no=0.1)
    assert watch.largest <= y.nbytes


def test_chunks_bound_memory_and_keep_the_result(monkeypatch):
    (y, h), block = tensors(1200), module("tensor", max_iter=8, tol=0)
    y, h = y.reshape(2, 600, 16), h.reshape(2, 600, 16, 4)
    wanted = block(y, h, no=0.1)
    monkeypatch.setenv("PJADMM_CHUNK_MIB", "1")
    with Watch() as watch:
        got = block(y, h, no=0.1)
    assert watch.largest < h.nbytes / 8
    torch.testing.assert_close(got, wanted)
    monkeypatch.setenv("PJADMM_CHUNK_MIB", "lots")
    with pytest.raises(ValueError, match="PJADMM_CHUNK_MIB"):
        block(y, h, no=0.1)


def test_tf32_and_autocast_change_nothing():
    (y, h), block = tensors(20, no=1e-4), module("tensor", tol=0, max_iter=40)
    wanted = block(y, h, no=1e-4)[0]
    with Watch(tf32=True):
        assert (block(y, h, no=1e-4)[0] - wanted).abs().max() > 1e-4  # the emulation bites
    torch.backends.cuda.matmul.allow_tf32 = True
    try:
        with Watch(tf32=True), torch.autocast("cpu"):
            assert (block(y, h, no=1e-4)[0] - wanted).abs().max() < 1e-5
    finally:
        torch.backends.cuda.matmul.allow_tf32 = False


@pytest.mark.parametrize(
    "backend, compiler, options",
    [
        ("tensor", "eager", {}),
        (
            "tensor",
            "aot_eager",
            {"prior": "constellation", "fallback": True, "tol": 0, "max_iter": 13},
        ),
        ("auto", "inductor", {}),
        ("triton", "aot_eager", {"max_iter": 4}),
    ],
)
def test_it_compiles_as_one_graph(backend, compiler, options):
    (y, h), block = tensors(7, place=device(backend)), module(backend, **options)
    wanted, iterations = block(y, h, no=0.1), block.stats.iterations
    torch.compiler.reset()
    got = torch.compile(block, fullgraph=True, backend=compiler)(y, h, no=0.1)
    torch.testing.assert_close(got, wanted, rtol=1e-3, atol=1e-4)
    torch.testing.assert_close(block.stats.iterations, iterations)


def test_the_triton_kernels_compile_ahead_of_time_without_tf32_or_spills():
    code = """
from pjadmm.scenarios.studies.profiling.resources import detector_kernels, usage
from pjadmm.receivers.options import parse_options
for capability, streams, prior, bits in ((80, 32, "box", 4), (90, 4, "constellation", 0)):
    plan = parse_options(4, {"prior": prior}).plan()._replace(informed=not bits)
    for kernel in detector_kernels(capability, streams, plan, bits).values():
        assert f".target sm_{capability}" in kernel.asm["ptx"] and "tf32" not in kernel.asm["ptx"]
        print(kernel.asm["cubin"][1:4].decode(), usage(kernel).spills)
"""
    env = {**os.environ, "TRITON_INTERPRET": "0"}
    found = subprocess.check_output([sys.executable, "-c", code], env=env, text=True)
    assert found.splitlines() == ["ELF 0"] * 6


@pytest.mark.parametrize("case", ["80 64 16 single", "90 1 1 single"])
def test_the_other_kernels_compile_without_spills_too(case):
    command = [sys.executable, "-P", ROOT / "tests" / "ahead_of_time.py", *case.split()]
    found = subprocess.check_output(command, env={**os.environ, "TRITON_INTERPRET": "0"}, text=True)
    rows = list(map(json.loads, found.splitlines()))
    sources = "".join(file.read_text() for file in (ROOT / "receivers").rglob("*.py"))
    assert {row["name"] for row in rows} == set(re.findall(r"^@kernel\ndef (\w+)", sources, re.M))
    assert not [row for row in rows if row["spills"]]


@pytest.mark.parametrize("hip, known", [(None, CUDAOptions), ("7.0", HIPOptions)])
def test_each_vendors_compiler_knows_every_option_of_a_launch(monkeypatch, hip, known):
    given = {}
    monkeypatch.setattr(torch.version, "hip", hip)
    monkeypatch.setattr(launching, "run", lambda *_, **fixed: given.update(fixed))
    launching.launch(None, 1, 1, torch.ones(1))
    for kernel in (launch.form, launch.solve, launch.finish):
        given |= launch.settings(kernel, 4, 4)
    options = {name for name in given if name.islower()}
    assert options <= {field.name for field in fields(known)}
    assert ("maxnreg" in options) == (hip is None)


def test_the_self_test_notices_a_wrong_triton_detector(monkeypatch):
    backend, place = module()._backends.triton, torch.device(device("triton"))

    def failure(streams, fuses):
        monkeypatch.setattr(selftest, "_verdicts", {})
        return selftest.verdict_of(
            detector_test, backend, place, streams, fuses, False, torch.cfloat
        )

    assert failure(4, True) is None and failure(4, False) is None
    with pytest.warns(PJADMMWarning, match=r"tensor path.*at most 64 streams"):
        assert failure(65, True)
    whole, iteration = operators.equalize, operators.iterate
    monkeypatch.setattr(operators, "equalize", lambda *args: [1.1 * x for x in whole(*args)])
    monkeypatch.setattr(operators, "iterate", lambda *args: [1.1 * x for x in iteration(*args)])
    for fuses in (True, False):
        with pytest.warns(PJADMMWarning, match="disagrees with the tensor path"):
            assert failure(4, fuses)
    with pytest.raises(ValueError, match="at most 32 streams"):
        solve("triton", rayleigh(1, 2, 33, 1.0))


def test_the_check_also_runs_while_a_graph_is_traced(monkeypatch):
    backend, (y, _) = module()._backends.triton, tensors(1, place=device("triton"))
    monkeypatch.setattr(selftest, "_verdicts", {})

    def step(x):
        return x + (
            selftest.verdict_of(detector_test, backend, x.device, 4, True, False, x.dtype) is None
        )

    assert torch.equal(torch.compile(step, fullgraph=True, backend="eager")(y), y + 1)


def test_forward_differentiation_on_triton_gives_the_tensor_paths_tangent():
    y, h = tensors(2, place=device("triton"))
    ours, wanted = (
        torch.func.jvp(
            lambda x, b=backend: module(b, max_iter=4, tol=0)(x, h, no=0.1)[0], (y,), (y,)
        )[1]
        for backend in ("triton", "tensor")
    )
    assert wanted.abs().max() > 0.1 and torch.equal(ours, wanted)


@pytest.mark.skipif(torch.cuda.is_available(), reason="it counts in Triton's interpreter")
@pytest.mark.parametrize(
    "options, most",
    [({}, 5), ({"prior": "constellation"}, 7), ({"tol": 0, "max_iter": 4}, 4)],
    ids=str,
)
def test_a_grid_call_takes_few_launches_and_reads_h_once(options, most):
    work = Workload(CASES["64x16"]._replace(slots=1), "cpu", num_subcarriers=8, num_ofdm_symbols=1)
    row = tally.count(work.detector(backend="triton", **options), *work.inputs)
    assert row["launches"] == most and row["host_reads"] == 1
    assert row["h_hat_reads"] == pytest.approx(1) and row["largest"] <= 0.25


@pytest.mark.cuda
@pytest.mark.parametrize("backend", ["auto", "tensor"])
def test_on_cuda_there_is_no_synchronisation_without_tol(backend):
    (y, h), block = tensors(1000, 64, 16, place="cuda"), module(backend, max_iter=20, tol=0)
    block(y, h, no=0.1)
    torch.cuda.set_sync_debug_mode("error")
    try:
        x_hat = block(y, h, no=0.1)[0]
    finally:
        torch.cuda.set_sync_debug_mode("default")
    wanted = module(max_iter=20, tol=0)(y.cpu(), h.cpu(), no=0.1)[0]
    torch.testing.assert_close(x_hat.cpu(), wanted, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", ["iterate", "equalize"])
def test_inductor_leaves_the_operators_that_keep_tables_out_of_cuda_graphs(name):
    from torch._inductor.utils import is_cudagraph_unsafe_fx_node

    import pjadmm.receivers.torch.backends.triton_operators  # noqa: F401

    node = torch.fx.Graph().call_function(getattr(torch.ops.pjadmm, name).default)
    assert is_cudagraph_unsafe_fx_node(node)
