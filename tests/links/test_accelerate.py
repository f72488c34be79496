"""`accelerate` on Sionna's own blocks."""

import copy
import gc
import inspect
import io
import os
import pickle
import subprocess
import sys
import warnings
import weakref

import numpy as np
import pytest
import scripts
import torch
from grids import GRIDS, grid_inputs, make_grid
from hypothesis import find
from saved_blocks import noisy_llrs
from sionna.phy import channel, config, mapping, mimo, nr, ofdm
from sionna.phy.fec import ldpc, utils

from pjadmm.links import accelerate
from pjadmm.links.fast import coding, serving
from pjadmm.receivers import PJADMMDetector, PJADMMEqualizer, PJADMMWarning


def on_grid(name, **options):
    grid = make_grid(name, ofdm, mimo)
    return grid, [torch.as_tensor(x) for x in grid_inputs(*grid, **options)]


def assert_fast_and_same(block, *inputs, tolerance=1e-3, **keywords):
    theirs = block(*inputs, **keywords)
    with accelerate() as fast:
        ours = block(*inputs, **keywords)
    torch.testing.assert_close(ours, theirs, rtol=tolerance, atol=tolerance)
    assert fast.report[type(block).__name__].fast == 1, str(fast.report)


@pytest.mark.parametrize("name", GRIDS)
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


def test_a_stream_far_below_the_others_keeps_its_digits():
    grid, (y, h, err_var, no) = on_grid("plain", antennas=1)
    h[:, :, :, 0] *= 1e-2
    block = ofdm.LMMSEEqualizer(*grid)
    wanted = block(y, h, err_var, no)
    assert wanted[1].max() > 1e6
    with accelerate() as fast:
        torch.testing.assert_close(block(y, h, err_var, no), wanted, rtol=1e-3, atol=0)
    assert fast.report["LMMSEEqualizer"].fast == 1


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
    equalizer = ofdm.LMMSEEqualizer(*grid)
    y = inputs[0].clone().requires_grad_()

    def gradient():
        return torch.autograd.grad(equalizer(y, *inputs[1:])[0].abs().sum(), y)

    wanted = gradient()
    with accelerate() as fast:
        torch.testing.assert_close(gradient(), wanted, rtol=0, atol=0)
        equalizer(*inputs)
        ofdm.ZFEqualizer(*grid)(*inputs)
        equalizer(*inputs[:2], 0.0, 1e-7)
        mapping.Demapper("app", "pam", 2)(inputs[0], 0.1)
    calls = fast.report["LMMSEEqualizer"]
    assert calls.fast == 1 and calls.fell_back["a gradient is needed"] == 1
    for reason in ("only LMMSE", "SNR is beyond the precision", "not a square QAM"):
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


def test_a_function_that_was_imported_before_is_fast_too():
    convert = channel.cir_to_ofdm_channel
    described = inspect.signature(convert), convert.__doc__
    with accelerate() as fast:
        convert(torch.ones(3), torch.ones([1] * 7) + 0j, torch.zeros([1] * 4))
        assert (inspect.signature(convert), convert.__doc__) == described
    assert fast.report["cir_to_ofdm_channel"].fast == 1
    assert convert.__code__.co_filename == channel.utils.__file__


def test_a_detector_is_saved_and_loaded_on_either_side():
    grid, inputs = on_grid("plain")
    earlier = ofdm.LinearDetector("lmmse", "bit", "app", *grid, "qam", 4)
    wanted = earlier(*inputs)
    files = [pickle.dumps(earlier)]
    with accelerate() as fast:
        later = ofdm.LinearDetector("lmmse", "bit", "app", *grid, "qam", 4)
        later(*inputs)
        files += [pickle.dumps(earlier), pickle.dumps(later)]
        for file in files:
            torch.testing.assert_close(pickle.loads(file)(*inputs), wanted, rtol=1e-3, atol=1e-3)
    assert fast.report["LinearDetector"].fast == 4
    for file in [*files, pickle.dumps(later)]:
        assert b"pjadmm" not in file and torch.equal(pickle.loads(file)(*inputs), wanted)


def test_no_block_is_kept_alive():
    grid, inputs = on_grid("plain")
    with accelerate() as fast:
        block = ofdm.LMMSEEqualizer(*grid)  # one of its attributes refers back to it
        block(*inputs)
        gone = weakref.ref(block)
        del block
        gc.collect()
        assert gone() is None and fast.report["LMMSEEqualizer"].fast == 1


@pytest.mark.parametrize("kind", scripts.CASES)
def test_each_kind_is_fast_and_its_check_touches_nothing_global(kind, monkeypatch):
    case = find(scripts.CASES[kind], lambda _: True, settings=scripts.SEEDED)
    block = case.build(scripts.SIONNAS)
    inputs = case.inputs(block)

    def refuse(*_):
        pytest.fail("another thread would see this")

    with accelerate() as fast, torch.inference_mode():
        for name in ("seed", "precision", "device"):
            monkeypatch.setattr(type(config), name, property(vars(type(config))[name].fget, refuse))
        for name in ("manual_seed", "set_rng_state", "set_default_device", "set_default_dtype"):
            monkeypatch.setattr(torch, name, refuse)
        case.run(block, *inputs)
    assert fast.report and not any(x.fell_back or not x.fast for x in fast.report.values())


def test_the_report_names_what_was_changed_and_a_block_is_fast_again_afterwards():
    block = mapping.Demapper("app", "qam", 4)
    inputs = torch.tensor([0.3 - 0.1j]), 0.5
    with accelerate() as fast:
        block(*inputs)
        with block.constellation.register_forward_hook(lambda *_: None):
            block(*inputs)
        block(*inputs)
        block._logits2llrs.call = lambda logits, prior: logits[..., :4]
        block(*inputs)
        del block._logits2llrs.call
        block._logits2llrs._method = "maxlog"
        block(*inputs)
    calls = fast.report["Demapper"]
    assert calls.fast == 3
    assert [*calls.fell_back] == [
        "_constellation has a hook",
        "_logits2llrs.call is overridden or replaced",
    ]


def test_a_block_that_changes_before_each_call_is_not_checked_each_time():
    encoder = ldpc.LDPC5GEncoder(60, 120)
    decoder = ldpc.LDPC5GDecoder(encoder, num_iter=1)
    with accelerate() as fast:
        for limit in range(10, 20):
            decoder.llr_max = limit
            decoder(torch.ones(1, 120))
    assert "change from call to call" in str(fast.report)


def test_a_wrapper_that_a_script_puts_on_outlasts_undo():
    sionnas = mapping.Demapper.call
    block, inputs = mapping.Demapper("app", "qam", 4), (torch.tensor([0.3 - 0.1j]), 0.5)
    wanted = 2 * block(*inputs)
    try:
        with accelerate():
            inner = mapping.Demapper.call
            mapping.Demapper.call = lambda *inputs: 2 * inner(*inputs)
        assert torch.equal(block(*inputs), wanted)
        with accelerate() as fast:
            assert torch.equal(block(*inputs), wanted)
        assert "call is overridden or replaced" in str(fast.report)
    finally:
        mapping.Demapper.call = sionnas


def test_two_decoders_that_agree_in_sionna_agree_here():
    code = ldpc.LDPC5GEncoder(120, 240)
    llr = 3 * torch.randn(16, 240, generator=torch.manual_seed(0)) - 4.5
    for hard_out in (False, True):
        shared = {"hard_out": hard_out, "num_iter": 5, "prune_pcm": False}
        plain = ldpc.LDPC5GDecoder(code, **shared)
        harq = ldpc.LDPC5GDecoder(code, harq_mode=True, **shared)
        stateful = ldpc.LDPC5GDecoder(code, return_state=True, **shared)
        with accelerate() as fast:
            assert torch.equal(plain(llr), harq(llr)) and torch.equal(plain(llr), stateful(llr)[0])
        assert fast.report["LDPC5GDecoder"].fast == 4


def test_on_an_earlier_sionna_the_report_names_the_release_that_is_needed(monkeypatch):
    monkeypatch.setattr(serving, "sionna_release", lambda: (2, 0))
    with accelerate() as fast, warnings.catch_warnings(action="error"):
        scripts.paths("A", "dual", "uplink")[0](None)(1, 1, 1e3)
    assert "it needs Sionna 2.1 or later" in str(fast.report)


def test_a_replacement_that_disagrees_steps_aside(monkeypatch):
    monkeypatch.setattr(
        coding.FastEncoder, "__call__", lambda _, block, *__: torch.ones(2, block.n)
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
