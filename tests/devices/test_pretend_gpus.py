"""What a user with GPUs meets. It runs with PJADMM_PRETEND_GPUS=1; see `pretend`."""

import warnings

import matplotlib
import numpy as np
import pytest
import torch
from manual import WITH_PYTHON, run_examples, run_notebook, shrunk
from sionna.phy import config, ofdm
from sionna.phy.utils import sim_ber
from tiny import LINK, SCENARIO, SMALL_CHECK, counts

from pjadmm.links import Uplink
from pjadmm.links.fast import drawing
from pjadmm.receivers import (
    AdaptiveChannelEstimator,
    PJADMMDetector,
    PJADMMDetectorWithPrior,
    PJADMMEqualizer,
    PJADMMReceiver,
    PJADMMWarning,
)
from pjadmm.receivers.detection.gpu import launch
from pjadmm.receivers.simt import launching
from pjadmm.receivers.torch import selftest
from pjadmm.scenarios import ScenarioError, run
from pjadmm.scenarios.studies import bench, check, check_chain
from pjadmm.scenarios.studies.workloads import CASES, Workload


def test_the_pretence_has_torchs_rules():
    x = torch.ones(2, device="cuda")
    assert config.device == "cuda:0" and (2 * x[1:]).device == torch.device("cuda:0")
    for wrong in (lambda: x + torch.ones(2), lambda: x + x.to("cuda:1"), x.numpy):
        with pytest.raises((RuntimeError, TypeError), match="device"):
            wrong()


@pytest.mark.parametrize("page", WITH_PYTHON)
def test_the_manuals_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_examples(page, change=shrunk) > 0


def test_the_first_notebook_runs():
    matplotlib.use("agg")
    sizes = {"users": 2, "panel": (1, 2), "subcarriers": 2, "slots": 1}
    made = run_notebook("speed-up", **sizes, batches=1, points=[10.0])
    assert made["grid"].device == "cuda:0" and made["pjadmm"].stats.backend == "triton"


def test_a_link_stays_on_the_cpu_unless_told_and_serves_sim_ber_either_way():
    for link, device in ((Uplink(LINK), "cpu"), (Uplink(LINK, device="auto"), "cuda:0")):
        assert str(link.draw(1).bits.device) == device
        assert sim_ber(link, [-30.0, 30.0], 2, 1, verbose=False)[1].tolist() == [1, 0]
    y, no = link.observe(slot := link.draw(1), 0.0)
    lmmse = ofdm.LMMSEEqualizer(link.resource_grid, link.stream_management)
    assert lmmse(y, slot.h, 0.0, no)[0].is_cuda


@pytest.mark.parametrize("name", ["equalizer", "detector", "symbols", "prior", "receiver"])
def test_to_moves_a_grid_block(name):
    link = Uplink({**LINK, "csi": "ls"})
    grid, slot = (link.resource_grid, link.stream_management), link.draw(2, seed=1)
    y, no = link.observe(slot, 4.0)
    h, err_var = link.estimate(y, slot.h, no)
    block = {
        "equalizer": lambda **k: PJADMMEqualizer(
            *grid, num_bits_per_symbol=2, max_iter=4, learn=True, **k
        ),
        "detector": lambda **k: PJADMMDetector("bit", "app", *grid, "qam", 2, **k),
        "symbols": lambda **k: PJADMMDetector("symbol", "app", *grid, "qam", 2, **k),
        "prior": lambda **k: PJADMMDetectorWithPrior("bit", "app", *grid, 1, "qam", 2, **k),
        "receiver": lambda **k: PJADMMReceiver(link.waveform.coder, *grid, **k),
    }[name](device="cpu")
    inputs = y, h, *[torch.ones(2, 2, 1, 48)] * (name == "prior"), err_var, no
    with torch.no_grad():
        wanted = block(*inputs)[0]
        for device, backend in (("cuda:1", "triton"), ("cpu", "numba")):
            got = torch.nn.Sequential(block).to(device)[0](*inputs)[0]
            assert str(got.device) == block.device == device
            assert getattr(block, "detector", block).stats.backend == backend
            torch.testing.assert_close(got.cpu(), wanted, rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize("channel", ["umi", "cdl-d"])
def test_the_fast_channel_draws_on_a_gpu(channel, monkeypatch):
    monkeypatch.setattr(drawing, "Declined", ())  # so that a call left to Sionna is an error
    slots = Uplink(LINK | {"channel": channel, "speed": 3}, device="cuda:1").draw(2, seed=1)
    assert {str(x.device) for x in slots} == {"cuda:1"}
    assert float(slots.h.abs().square().mean()) == pytest.approx(1, abs=1e-4)


def test_the_adaptive_estimator_moves_too():
    link = Uplink(LINK)
    y, no = link.observe(link.draw(2, seed=1), 4.0)
    block = AdaptiveChannelEstimator(link.resource_grid, device="cpu")
    wanted = block(y, no)
    got = block.to("cuda:1")(y, no)
    assert {str(x.device) for x in got} == {"cuda:1"}
    torch.testing.assert_close([x.cpu() for x in got], list(wanted))


@pytest.mark.parametrize(
    "receiver",
    [{"name": "pjadmm"}, {"name": "zf"}, {"name": "lmmse"}, {"name": "lmmse", "csi": "adaptive"}],
)
def test_rounds_gain_on_a_gpu(receiver):
    sizes = {"num_users": 4, "num_ofdm_symbols": 8, "csi": "ls", "decoder_iterations": 6}
    link = Uplink({**LINK, **sizes}, device="cuda:1")
    y, no = link.observe(slots := link.draw(12, seed=1), 4.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PJADMMWarning)
        one, more = (
            (link.receiver({**receiver, "rounds": rounds})(y, slots.h, no).bits != slots.bits)
            .any(-1)
            .sum()
            for rounds in (1, 3)
        )
    assert more < one


def test_fixed_point_says_that_it_needs_a_cpu(tmp_path):
    with pytest.raises(ScenarioError, match="runs only on a CPU; on cuda:0, take"):
        run(SCENARIO, tmp_path, {"link.decoder": "fixed-point"}, device="cuda:0")
    link = Uplink(LINK, device="cuda:0")
    y, no = link.observe(slots := link.draw(1, seed=1), 4.0)
    arguments = link.waveform.coder, link.resource_grid, link.stream_management
    with pytest.raises(ValueError, match="only in the CPU kernel, but the LLRs are on a GPU"):
        PJADMMReceiver(*arguments, fixed_point=True)(y, slots.h, 0.0, no)


def test_every_gpu_draws_alike_and_a_run_resumes_on_another(tmp_path):
    first, second = (
        Uplink({**LINK, "channel": "umi"}, device=f"cuda:{i}").draw(1, seed=5) for i in (0, 1)
    )
    assert all(torch.equal(a.cpu(), b.cpu()) for a, b in zip(first, second, strict=True))
    scenario = SCENARIO | {"receivers": ["lmmse"], "ebno_db": -3, "stop": {"max_blocks": 24}}
    wanted = run(scenario, tmp_path / "whole", device="cuda:0", plots=False)
    assert not run(
        scenario, tmp_path / "parts", {"stop.max_seconds": 1e-3}, device="cuda:0", plots=False
    ).complete
    assert counts(run(scenario, tmp_path / "parts", device="cuda:1", plots=False)) == counts(wanted)


def test_memory_sizes_the_batches_and_a_run_keeps_its_size(tmp_path, monkeypatch):
    scenario = {**SCENARIO, "receivers": ["lmmse"], "ebno_db": -30, "batch_size": None}
    scenario["stop"], work = {"max_blocks": 20000}, {"num_subcarriers": 12}

    def size(folder, memory, **changes):
        monkeypatch.setattr(torch.cuda.get_device_properties(), "total_memory", memory)
        return run(scenario | changes, tmp_path / folder, device="cuda", plots=False).scenario[
            "batch_size"
        ]

    small = size("a", 2**23)
    assert 10 < small <= size("b", 2**24) / 2 and size("a", 2**24) == small
    assert size("c", 2**24, batch_size=7) == 7
    monkeypatch.setattr(torch.cuda.get_device_properties(), "total_memory", 2**29)
    assert len(Workload(CASES["16x4"], "cuda:0", True, **work).inputs[0]) > CASES["16x4"].slots


@pytest.fixture
def broken(monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("no driver")

    monkeypatch.setattr(selftest, "_verdicts", {})
    monkeypatch.setattr(launch, "_launch", fail)
    monkeypatch.setattr(launching, "run", fail)


@pytest.mark.filterwarnings("ignore:Sionna de")
def test_a_run_shows_that_triton_failed_and_records_the_backend(tmp_path, broken):
    short = {"latency.repeats": 1, "ebno_db": 0, "stop.max_blocks": 2}
    with pytest.warns(PJADMMWarning, match="tensor path in place of the Triton kernel.*no driver"):
        results = run(SCENARIO, tmp_path, short, device="cuda", plots=False)
    assert [row["backend"] for row in results.latency] == ["tensor", None]
    assert results.points[0]["on_kernel"] == 0


@pytest.fixture
def small_check(monkeypatch):
    monkeypatch.setattr(check, "_TIMED", 4)
    monkeypatch.setattr(check_chain, "LINK", check_chain.LINK | SMALL_CHECK)
    monkeypatch.setattr(check_chain, "SLOTS", {"cuda": 1})
    monkeypatch.setattr(check_chain, "EBNO_DB", -3.0)


def test_the_benchmark_and_the_check_survive_it(tmp_path, broken, small_check, capsys, monkeypatch):
    monkeypatch.setattr(bench, "_of_torch", lambda *_: {})
    with pytest.warns(PJADMMWarning, match="no driver"):
        assert bench.main(tmp_path, ["16x4"], True, "cuda")["calls"][0]["backend"] == "tensor"
    with pytest.warns(PJADMMWarning, match="no driver"):
        assert not check.main("cuda")
    assert "FAILED: RuntimeError: no driver" in capsys.readouterr().out


def test_the_check_passes_on_a_gpu(small_check, capsys):
    assert check.main("cuda:1")
    said = " ".join(capsys.readouterr().out.split())
    assert 'backend="auto" takes triton.' in said and "numba the" not in said
    assert said.count("agrees") == 19 and "From y to bits, Sionna's chain takes" in said[-60:]


def test_the_self_check_runs_just_the_kernels_that_the_call_takes_even_under_autocast(monkeypatch):
    seen, real = [], launch._launch
    monkeypatch.setattr(
        launch,
        "_launch",
        lambda k, size, *a, **fixed: (seen.append((k, size, fixed)), real(k, size, *a, **fixed)),
    )
    link = Uplink({**LINK, "modulation": "64qam"}, device="auto")
    y, no = link.observe(slot := link.draw(1, seed=1), 20.0)
    block = PJADMMDetector("bit", "maxlog", link.resource_grid, link.stream_management, "qam", 6)
    monkeypatch.setattr(selftest, "_verdicts", {})
    with torch.autocast("cuda"):
        block(y, slot.h, 0.0, no)
    assert block.stats.backend == "triton" and len(seen) == 6 and seen[:3] == seen[3:]
    np.testing.assert_array_equal(list(selftest._verdicts.values()), [None])
