"""Decoders, estimators and rounds on the pretend GPUs; see `pretend`."""

import io
import warnings
from importlib import import_module

import cells
import pytest
import torch
from decoding import noisy
from sionna.phy import mapping, nr, ofdm
from sionna.phy.fec import ldpc
from tiny import LINK, SCENARIO

from pjadmm.links import LMMSECellReceiver, Uplink, accelerate
from pjadmm.receivers import (
    AdaptiveChannelEstimator,
    CellReceiver,
    Demapper,
    LDPC5GDecoder,
    LSChannelEstimator,
    PJADMMEqualizer,
    PJADMMReceiver,
    PJADMMWarning,
    TBDecoder,
)
from pjadmm.receivers.detection.gpu import launch
from pjadmm.receivers.simt import launching
from pjadmm.receivers.torch import selftest
from pjadmm.scenarios import run

ESTIMATED = {**LINK, "num_ofdm_symbols": 6, "csi": "ls", "decoder_iterations": 3}


@pytest.fixture
def launched(monkeypatch):
    """Each kernel's name and compile-time arguments."""
    seen, real = [], launching.run

    def running(function, *args, **fixed):
        flags = {key: value for key, value in fixed.items() if isinstance(value, bool)}
        seen.append((function.fn.__name__, str(flags)))
        real(function, *args, **fixed)

    monkeypatch.setattr(launching, "run", running)
    return seen


@pytest.mark.parametrize("kind, schedule", [(LDPC5GDecoder, "layered"), (TBDecoder, "flooding")])
def test_to_moves_a_decoder_and_leaves_the_users_encoder(kind, schedule):
    encoder = ldpc.LDPC5GEncoder(40, 160, 4, device="cpu")
    if kind is TBDecoder:
        encoder = nr.TBEncoder(40, 160, 0.25, 4, device="cpu")
    bits, llr = noisy(encoder, [2, 1], 8.0)
    options = {"num_bp_iter" if kind is TBDecoder else "num_iter": 5, "cn_schedule": schedule}
    decoder = kind(encoder, **options, device="cpu")
    for device, backend in (("cuda:1", "triton"), ("cpu", "numba")):
        decoder = torch.nn.Sequential(decoder).to(device)[0]
        for x, wanted in ((llr, backend), (llr.clone().requires_grad_(), "sionna")):
            found = decoder(x)[0] if kind is TBDecoder else decoder(x)
            assert str(found.device) == device and torch.equal(found.cpu(), bits)
            assert decoder.stats.backend == wanted
        assert encoder.device == "cpu" and encoder(bits).is_cpu


def test_a_backend_that_cannot_serve_a_device_names_the_cure():
    encoder = ldpc.LDPC5GEncoder(40, 160)
    llr = torch.ones(160, device="cuda")
    with pytest.raises(ValueError, match=r"not on the CPU.*\.to\(device\)"):
        LDPC5GDecoder(encoder, backend="numba")(llr)
    other = LDPC5GDecoder(encoder, "minsum", num_iter=1)
    other(llr)
    assert other.stats.backend == "sionna" and "only the sum-product rule" in other.slow_reason


def test_the_decoders_trial_runs_just_the_kernels_that_the_call_takes(launched, monkeypatch):
    monkeypatch.setattr(selftest, "_verdicts", {})
    decoder = LDPC5GDecoder(ldpc.LDPC5GEncoder(40, 160), cn_schedule="layered", num_iter=1)
    with torch.autocast("cuda"):
        decoder(torch.ones(160, device="cuda"))
    assert launched == launched[-2:] * 3 and "passed their self-test" in decoder.stats.reason


@pytest.mark.parametrize("waveform", ["ofdm", "pusch"])
def test_to_moves_an_ls_estimator_which_still_follows_the_grids_pilots(waveform):
    keys = {name: value for name, value in ESTIMATED.items() if name != "modulation"}
    link = Uplink(keys | {"waveform": waveform, "interpolation": "lin"})
    y, no = link.observe(link.draw(1, seed=1), 4.0)
    pattern = link.resource_grid.pilot_pattern
    with link._settings():
        ours, theirs = (link.waveform.estimator(stock) for stock in (False, True))
    ours.to("cuda:1")
    for _ in range(2):
        for x, reason in ((y, None), (y.clone().requires_grad_(), "a gradient is needed")):
            got = ours(x, no)
            assert ours.slow_reason == reason and {str(x.device) for x in got} == {"cuda:1"}
            torch.testing.assert_close([x.cpu() for x in got], list(theirs(y, no)))
        pattern.pilots = 2j * pattern.pilots
    assert pattern.pilots.is_cpu and link.draw(1).x.is_cpu


@pytest.mark.parametrize("kind", [LSChannelEstimator, AdaptiveChannelEstimator])
@pytest.mark.parametrize("through_data", [False, True])
def test_pilots_that_change_in_place_on_a_gpu_are_noticed(kind, through_data):
    link = Uplink(ESTIMATED, device="cuda:0")
    y, no = link.observe(link.draw(1, seed=1), 4.0)
    estimator = kind(link.resource_grid)
    before, _ = estimator(y, no)
    pilots = link.resource_grid.pilot_pattern.pilots
    (pilots.data if through_data else pilots).mul_(-1)
    torch.testing.assert_close(-estimator(y, no)[0].cpu(), before.cpu())


def test_a_receiver_that_has_run_on_a_gpu_is_saved_whole():
    link = Uplink(ESTIMATED, device="cuda:0")
    y, no = link.observe(slots := link.draw(1, seed=1), 20.0)
    receiver = PJADMMReceiver(link.waveform.coder, link.resource_grid, link.stream_management)
    assert receiver(y, slots.h, 0.0, no)[1].all()
    torch.save(receiver, file := io.BytesIO())
    assert b"gpu" not in file.getvalue()


def test_every_part_steps_aside_with_a_warning_if_triton_fails(monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("no driver")

    monkeypatch.setattr(selftest, "_verdicts", {})
    monkeypatch.setattr(launching, "run", fail)
    keys = ESTIMATED | {"modulation": "16qam"}
    found = {}
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        cpu = Uplink(keys)
        y, no = cpu.observe(slots := cpu.draw(4, seed=1), 0.0)
        for link in (cpu, Uplink(keys, device="cuda:0")):
            inputs = [x.to(link.device) for x in (y, slots.h, no)]
            found[link] = link.receiver({"name": "pjadmm", "rounds": 3})(*inputs).valid.tolist()
        grid = link.resource_grid, link.stream_management
        receiver = PJADMMReceiver(link.waveform.coder, *grid, rounds=1)
        receiver(y, slots.h, 0.0, no)
    assert receiver.detector.stats.backend == "triton" and "no driver" in receiver.slow_reason
    assert len(set(map(str, found.values()))) == 1
    assert {
        str(x.message).split(" in place of")[0] for x in said if "no driver" in str(x.message)
    } == {
        "Sionna estimates the channel",
        "Sionna demaps",
        "Sionna decodes",
        "Torch demaps with priors",
    }


@pytest.mark.parametrize("from_y", [False, True])
def test_the_receivers_backend_turns_triton_off_in_every_stage(launched, monkeypatch, from_y):
    link = Uplink(ESTIMATED | {"modulation": "16qam"}, device="cuda:0")
    y, no = link.observe(slots := link.draw(4, seed=1), 0.0)
    inputs = (y, no) if from_y else (y, *link.estimate(y, slots.h, no), no)
    parts = link.waveform.coder, link.resource_grid, link.stream_management
    automatic, plain = (
        PJADMMReceiver(*parts, feedback="soft", num_bp_iter=3, backend=backend)
        for backend in ("auto", "tensor")
    )
    _, wanted = automatic(*inputs)
    assert {"propagate", "with_priors"} <= {name for name, _ in launched}
    assert automatic.slow_reason is None

    launched.clear()
    monkeypatch.setattr(launch, "_launch", lambda kernel, *_, **__: launched.append(kernel))
    assert torch.equal(plain(*inputs)[1], wanted) and plain.rounds_used.max() > 1
    assert not launched and plain.slow_reason == 'it has backend="tensor"'


@pytest.mark.parametrize("name", ["equalizer", "decoder", "demapper", "ls", "receiver"])
@pytest.mark.parametrize(
    "error",
    [torch.OutOfMemoryError("no room"), RuntimeError("Triton Error [CUDA]: out of memory")],
    ids=["torch", "triton"],
)
def test_a_passing_lack_of_memory_does_not_turn_a_kernel_off(monkeypatch, name, error):
    def fail(*_, **__):
        raise error

    link = Uplink(ESTIMATED, device="cuda:0")
    y, no = link.observe(slots := link.draw(1, seed=1), 20.0)
    coder, *grid = link.waveform.coder, link.resource_grid, link.stream_management
    block, inputs = {
        "equalizer": (PJADMMEqualizer(*grid, num_bits_per_symbol=2), (y, slots.h, 0.0, no)),
        "decoder": (LDPC5GDecoder(coder, num_iter=1), (no.new_ones(coder.n),)),
        "demapper": (Demapper("app", "qam", 2), (y, no)),
        "ls": (LSChannelEstimator(grid[0]), (y, no)),
        "receiver": (PJADMMReceiver(coder, *grid), (y, slots.h, 0.0, no)),
    }[name]
    monkeypatch.setattr(selftest, "_verdicts", {})
    with monkeypatch.context() as short:
        short.setattr(launching, "run", fail)
        short.setattr(launch, "_launch", fail)
        block(*inputs)
    assert "ran out of memory" in block.slow_reason
    block(*inputs)
    assert block.slow_reason is None


def test_a_scenario_takes_the_kernels(tmp_path, launched):
    receivers = ["pjadmm", {"name": "pjadmm", "rounds": 2, "label": "rounds"}]
    changes = {"link": ESTIMATED, "receivers": receivers, "ebno_db": -2, "stop.max_blocks": 8}
    with warnings.catch_warnings():
        warnings.simplefilter("error", PJADMMWarning)
        results = run(SCENARIO, tmp_path, changes, device="cuda:1", plots=False)
    assert [row["on_kernel"] for row in results.points] == [1, 1]
    assert {"interpolate", "plainly", "propagate"} <= {name for name, _ in launched}


def cpu_kernels_asked_for():
    names = [
        "detection.cpu.kernel",
        "detection.cpu.demap",
        "estimation.ls_kernel",
        "ldpc.cpu.kernel",
        "ldpc.edges.kernel",
    ]
    return [import_module(f"pjadmm.receivers.{name}").compiled.cache_info() for name in names]


def test_accelerate_takes_them_too_and_says_what_it_leaves():
    link = Uplink(ESTIMATED, device="auto")
    y, no = link.observe(slots := link.draw(2, seed=1), 10.0)
    grid = link.resource_grid, link.stream_management
    transport = nr.TBEncoder(40, 160, 0.25, 4)

    def script():
        estimate = ofdm.LSChannelEstimator(grid[0])(y, no)
        equalized = ofdm.LMMSEEqualizer(*grid)(y, *estimate, no)
        llr = mapping.Demapper("app", "qam", 2)(*equalized)
        assert nr.TBDecoder(transport)(-torch.ones(1, 160, device="cuda"))[1].is_cuda
        return ldpc.LDPC5GDecoder(link.waveform.coder)(llr)[:, :, 0]

    before = cpu_kernels_asked_for()
    names = "LSChannelEstimator", "LMMSEEqualizer", "Demapper", "LDPC5GDecoder", "TBDecoder"
    with accelerate(equalizer="pjadmm", num_bits_per_symbol=2) as fast:
        assert torch.equal(script(), slots.bits)
    assert [fast.report[name].fast for name in names] == [1] * 5, fast.report
    with accelerate() as fast:
        assert torch.equal(script(), slots.bits)
    assert "on a GPU LMMSE has no kernel" in " ".join(str(fast.report).split())
    assert cpu_kernels_asked_for() == before


@pytest.mark.parametrize("kind", [CellReceiver, LMMSECellReceiver])
def test_a_scheduled_cell_stays_on_its_device(kind):
    """The second user is silent, so that the later rounds run too."""
    carrier = cells.carrier_of(2)
    short = {"size": 1, "mapping_type": "B", "symbol_allocation": [0, 4]}
    grants = cells.grants_of(carrier, short, short | {"ports": (2,)})
    y, (bits,) = cells.slot(carrier, grants[:1], batch=1, antennas=4, snr_db=15)
    receiver = kind(carrier, device="cpu", rounds=2).to("cuda:1")
    sender, silent = receiver(y, grants, 1.0)
    assert {str(x.device) for x in (*sender, *silent)} == {"cuda:1"}
    assert torch.equal(sender.bits.cpu(), bits.cpu()) and sender.valid.all()
    assert not silent.valid.any()
