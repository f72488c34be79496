"""`accelerate` on Sionna's own blocks."""

import copy
import io
import os
import subprocess
import sys
from types import ModuleType

import numpy as np
import pytest
import torch
from grids import GRIDS, grid_inputs, make_grid
from saved_blocks import noisy_llrs
from sionna.phy import channel, config, mapping, mimo, nr, ofdm
from sionna.phy.fec import ldpc, utils

from pjadmm.links import accelerate
from pjadmm.links.fast import coding, swap
from pjadmm.receivers import PJADMMDetector, PJADMMEqualizer, PJADMMWarning
from pjadmm.receivers.torch import selftest


def on_grid(name, **options):
    grid = make_grid(name, ofdm, mimo)
    return grid, [torch.as_tensor(x) for x in grid_inputs(*grid, **options)]


def assert_fast_and_same(block, *inputs, tolerance=1e-3, **keywords):
    theirs = block(*inputs, **keywords)
    with accelerate() as fast:
        ours = block(*inputs, **keywords)
    torch.testing.assert_close(ours, theirs, rtol=tolerance, atol=tolerance)
    assert fast.report[type(block).__name__].fast == 1, str(fast.report)


@pytest.mark.parametrize("name", [name for name in GRIDS if name != "own pilots"])
def test_receivers_on_a_grid_keep_their_results(name):
    grid, inputs = on_grid(name)
    y, *_, no = inputs
    assert_fast_and_same(ofdm.LSChannelEstimator(grid[0], "lin"), y, no)
    assert_fast_and_same(ofdm.LMMSEEqualizer(*grid), *inputs)
    for output, hard in (("bit", False), ("symbol", False), ("symbol", True)):
        block = ofdm.LinearDetector("lmmse", output, "app", *grid, "qam", 4, hard_out=hard)
        assert_fast_and_same(block, *inputs)


@pytest.mark.parametrize("name, antennas", [("plain", 6), ("guards", 1)])
@pytest.mark.parametrize(
    "method, passes, sureness", [("app", 1, 0), ("maxlog", 2, 3), ("app", 1, 30)]
)
def test_mmse_pic_keeps_its_results_however_sure_the_priors(
    name, antennas, method, passes, sureness
):
    (rg, sm), (y, h, err_var, no) = on_grid(name, antennas=antennas)
    shape = 2, rg.num_tx, rg.num_streams_per_tx, 4 * int(rg.num_data_symbols)
    prior = sureness * torch.randn(shape, generator=torch.manual_seed(0))
    block = ofdm.MMSEPICDetector("bit", method, rg, sm, passes, "qam", 4)
    assert_fast_and_same(block, y, h, prior, err_var, no, tolerance=2e-3)


def test_any_parity_check_matrix_is_decoded():
    pcm, _, n, _ = utils.load_parity_check_examples(3)
    llr = 2 * torch.randn(2, 9, n, generator=torch.manual_seed(0))
    assert_fast_and_same(ldpc.LDPCBPDecoder(pcm, "minsum", hard_out=False, num_iter=3), llr)


def test_a_pusch_link_keeps_its_bits_and_every_block_is_fast():
    sender = nr.PUSCHTransmitter(nr.PUSCHConfig(num_layers=2, num_antenna_ports=2))
    receiver = nr.PUSCHReceiver(sender, return_tb_crc_status=True)
    fading = channel.OFDMChannel(channel.RayleighBlockFading(1, 3, 1, 2), sender.resource_grid)

    def simulate():
        config.seed = 1
        x, _ = sender(8)
        bits, passed = receiver(fading(x, 0.12), 0.12)
        return x, passed, bits[passed]

    theirs = simulate()
    with accelerate() as fast:
        torch.testing.assert_close(simulate(), theirs, rtol=0, atol=0)
    assert 0 < theirs[1].sum() < 8
    assert {"PUSCHLSChannelEstimator", "LinearDetector", "TBDecoder"} < fast.report.keys()
    assert not any(calls.fell_back for calls in fast.report.values())


def test_the_report_says_what_fell_back_and_gradients_are_sionnas():
    grid, inputs = on_grid("plain")
    overlapping, others = on_grid("own pilots")
    equalizer = ofdm.LMMSEEqualizer(*grid)
    y = inputs[0].clone().requires_grad_()

    def gradient():
        return torch.autograd.grad(equalizer(y, *inputs[1:])[0].abs().sum(), y)

    wanted = gradient()
    with accelerate() as fast:
        torch.testing.assert_close(gradient(), wanted, rtol=0, atol=0)
        equalizer(*inputs)
        ofdm.ZFEqualizer(*grid)(*inputs)
        ofdm.LMMSEEqualizer(*overlapping)(*others)
        mapping.Demapper("app", "pam", 2)(y, 0.1)
    calls = fast.report["LMMSEEqualizer"]
    assert calls.fast == 1 and calls.fell_back["a gradient is needed"] == 1
    for reason in ("only LMMSE", "pilots lie on other", "not a square QAM"):
        assert reason in str(fast.report)


def test_pjadmm_is_an_explicit_option():
    grid, inputs = on_grid("plain")
    equalizer = ofdm.LMMSEEqualizer(*grid)
    detector = ofdm.LinearDetector("lmmse", "bit", "app", *grid, "qam", 2)
    with pytest.warns(PJADMMWarning), accelerate(equalizer="pjadmm", num_bits_per_symbol=4):
        # Random inputs contradict the prior, and the warning shows that there is one.
        wanted = PJADMMEqualizer(*grid, num_bits_per_symbol=4)(9 * inputs[0], *inputs[1:])
        torch.testing.assert_close(equalizer(9 * inputs[0], *inputs[1:]), wanted)
        wanted = PJADMMDetector("bit", "app", *grid, "qam", 2)(0.3 * inputs[0], *inputs[1:])
        torch.testing.assert_close(detector(0.3 * inputs[0], *inputs[1:]), wanted)
    assert not torch.allclose(detector(0.3 * inputs[0], *inputs[1:]), wanted, atol=0.01)
    with accelerate(equalizer="pjadmm") as fast:
        equalizer(*inputs)
    assert "num_bits_per_symbol" in str(fast.report)
    for options, cause in (({"equalizer": "zf"}, "lmmse"), ({"num_bits_per_symbol": 4}, "only")):
        with pytest.raises(ValueError, match=cause):
            accelerate(**options)


class Doubling(mapping.Demapper):
    def call(self, y, no):
        return 2 * super().call(y, no)


def test_subclasses_saving_nesting_and_undoing():
    sionnas = (
        mapping.Demapper.call,
        channel.cir_to_ofdm_channel,
        vars(ofdm.LSChannelEstimator).copy(),
    )
    y = torch.tensor([0.3 - 0.1j])
    block = Doubling("app", "qam", 4)
    wanted = block(y, 0.5)
    outer = accelerate()
    with accelerate() as inner:
        torch.testing.assert_close(block(y, 0.5), wanted)
        torch.save(block, file := io.BytesIO())
    torch.testing.assert_close(copy.deepcopy(block)(y, 0.5), wanted)
    outer.undo()
    outer.undo()
    assert inner.report["Demapper"].fast == outer.report["Demapper"].fast == 1
    assert b"pjadmm" not in file.getvalue()
    now = mapping.Demapper.call, channel.cir_to_ofdm_channel, dict(vars(ofdm.LSChannelEstimator))
    assert now == sionnas


@pytest.mark.parametrize("fullgraph", [False, True])
def test_a_compiled_model_keeps_working(fullgraph):
    torch.compiler.reset()
    block = mapping.Demapper("maxlog", "qam", 4)
    inputs = torch.tensor([0.3 - 0.1j, 1j]), torch.tensor(0.5)
    wanted = block(*inputs)
    with accelerate() as fast:
        model = torch.compile(lambda *x: block(*x) + 1, backend="eager", fullgraph=fullgraph)
        for _ in range(2):
            torch.testing.assert_close(model(*inputs), wanted + 1)
    assert fast.report["Demapper"].fast == (0 if fullgraph else 2)
    assert ("fullgraph" in str(fast.report)) == fullgraph


def test_a_late_call_says_so(monkeypatch):
    helper = ModuleType("helper")
    helper.lmmse_equalizer = mimo.lmmse_equalizer
    with monkeypatch.context() as imported:
        imported.setitem(sys.modules, "helper", helper)
        with pytest.warns(UserWarning, match=r"too late for lmmse_equalizer, which .*helper"):
            accelerate().undo()
    names = {"accelerate": accelerate, "convert": channel.cir_to_ofdm_channel}
    with pytest.warns(UserWarning, match="too late for cir_to_ofdm_channel"):
        exec("accelerate().undo()", names)


def test_the_checks_leave_the_random_numbers_and_the_settings_alone(monkeypatch):
    def draws():
        return [
            *config.np_rng.random(1),
            float(torch.rand(1)),
            *mapping.BinarySource()([30]).tolist(),
        ]

    monkeypatch.setattr(selftest, "_verdicts", {})
    monkeypatch.setattr(config, "precision", "double")
    config.seed = 5
    wanted = draws()
    config.seed = 5
    with accelerate() as fast, torch.inference_mode():
        assert not any(swap.self_test(patch.swap) for patch in fast._patches)
    assert draws() == wanted and config.precision == "double" and not fast.report


def test_a_replacement_that_disagrees_steps_aside(monkeypatch):
    monkeypatch.setattr(selftest, "_verdicts", {})
    monkeypatch.setattr(
        coding.FastEncoder, "__call__", lambda _, block, *__: torch.ones(3, block.n)
    )
    encoder = ldpc.LDPC5GEncoder(60, 120)
    llr = noisy_llrs(encoder, [2], 0.5)
    with accelerate() as fast, pytest.warns(PJADMMWarning, match="LDPC5GEncoder.call steps aside"):
        assert np.array_equal(noisy_llrs(encoder, [2], 0.5), llr)
    assert "failed its check" in str(fast.report)


def test_the_command_runs_a_script_as_python_would(tmp_path):
    (tmp_path / "beside.py").write_text("SIZE = 7")
    (tmp_path / "link.py").write_text(
        "import sys, beside\n"
        "assert __name__ == '__main__' and 'torch' not in sys.modules\n"
        "from sionna.phy.channel import cir_to_ofdm_channel\n"
        "import torch\n"
        "a = torch.ones([1] * 7) + 0j\n"
        "h = cir_to_ofdm_channel(torch.ones(beside.SIZE), a, torch.zeros([1] * 4))\n"
        "print(h.shape[-1], sys.argv[1:])\n"
        "sys.exit(3)"
    )
    command = [os.path.join(os.path.dirname(sys.executable), "pjadmm"), "accelerate"]
    arguments = [tmp_path / "link.py", "--equalizer", "-v"]
    done = subprocess.run([*command, *arguments], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (3, "7 ['--equalizer', '-v']\n"), done.stderr
    assert done.stderr.splitlines()[-1].split() == ["cir_to_ofdm_channel", "1", "0"]
    done = subprocess.run([*command, tmp_path / "absent.py"], capture_output=True, text=True)
    assert done.returncode == 2 and "no script" in done.stderr
    (tmp_path / "broken.py").write_text("open('absent.npy')")
    done = subprocess.run([*command, tmp_path / "broken.py"], capture_output=True, text=True)
    assert done.returncode == 1 and 'broken.py", line 1' in done.stderr
