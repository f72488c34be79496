"""`PJADMMReceiver(y, no)`, and the same chain in links and scenarios."""

import copy
import io
import lzma

import pytest
import torch
from manual import ROOT
from tiny import SCENARIO

from pjadmm.links import Uplink
from pjadmm.receivers import AdaptiveChannelEstimator, PJADMMReceiver
from pjadmm.scenarios import ScenarioError, load, run

pytestmark = pytest.mark.filterwarnings("ignore::pjadmm.receivers.PJADMMWarning")
OFDM = {"channel": "tdl-c", "num_subcarriers": 24, "num_bs_antennas": 8, "num_users": 4}
OFDM |= {"csi": "ls", "interpolation": "lin", "speed": 3}


def receiver(link, **options):
    return PJADMMReceiver(
        link.waveform.coder, link.resource_grid, link.stream_management, **options
    )


def failed(outputs, slots):
    return int((outputs[0].reshape(slots.bits.shape) != slots.bits).any(-1).sum())


@pytest.mark.parametrize(
    "keys, ebno_db",
    [
        ({}, -2.2),
        ({"num_bs_antennas": 1, "num_users": 1}, 5.0),
        ({"num_bs_antennas": 2, "num_users": 1, "streams_per_user": 2}, 6.0),
        ({"num_cells": 2, "num_users": 2}, -3.0),
        ({"waveform": "pusch", "num_users": 6}, 0.5),
        ({"pilot_symbols": [2], "speed": 25, "modulation": "qpsk"}, -4.0),
        ({"num_subcarriers": 132, "delay_spread": 1e-6, "speed": 33, "num_users": 2}, -3.5),
    ],
    ids=str,
)
def test_it_is_ahead_of_ls_in_one_round_and_in_four(keys, ebno_db):
    link = Uplink(OFDM | keys)
    slots = link.draw(96 // link.link.num_streams // (1 + link.link.num_subcarriers // 48), seed=1)
    y, no = link.observe(slots, ebno_db)
    by_ls = link.estimate(y, slots.h, no)
    once, four = (receiver(link, rounds=rounds) for rounds in (1, 4))
    ls_once, ours_once, ls_four, ours_four = (
        failed(block(y, *given, no), slots) for block in (once, four) for given in (by_ls, ())
    )
    assert ours_once < ls_once and ours_four <= ls_four and ours_four < ours_once


def test_the_data_serve_as_pilots_and_links_run_the_same_chain():
    link = Uplink(OFDM | {"num_users": 8, "num_bs_antennas": 16, "modulation": "qpsk"})
    slots = link.draw(12, seed=1)
    y, no = link.observe(slots, -8.7)
    bits, valid = receiver(link)(y, no=no)
    without = receiver(link, data_pilots=False, reject_interference=False)
    assert failed([bits], slots) < 0.7 * failed(without(y, no), slots)
    right = (bits[:, :, 0] == slots.bits).all(-1)
    # In about one draw of four, the last round leaves a right block with wrong parity bits.
    assert not (valid[..., 0] & ~right).any() and (right & ~valid[..., 0]).sum() <= 1

    first = AdaptiveChannelEstimator(link.resource_grid)(y, no)
    assert torch.equal(without(y, no)[0], without(y, *first, no)[0])
    chain = link.receiver({"name": "pjadmm", "csi": "adaptive", "rounds": 4})
    assert (chain(y, slots.h, no).valid == valid[..., 0].numpy()).all()
    assert torch.equal(copy.deepcopy(receiver(link))(y.numpy(), float(no))[1], valid)


def test_a_nan_spoils_no_other_slot_and_bad_calls_are_named():
    link = Uplink(OFDM)
    slots = link.draw(3, seed=1)
    y, no = link.observe(slots, 8.0)
    block = receiver(link)
    y[1] = torch.nan
    assert block(y, no)[1].all(1).flatten().tolist() == [True, False, True]
    assert block(y[:0], no)[0].shape == (0, 4, 1, 576)
    for inputs in ([y, slots.h], [y, slots.h, no]):
        with pytest.raises(TypeError, match=r"call it with \(y\) or \(y, no\), or"):
            block(*inputs)
    with pytest.raises(ValueError, match="y must have shape"):
        block(y[..., 1:], no)
    bare = Uplink({"channel": "rayleigh", "num_users": 1, "pilot_symbols": []})
    with pytest.raises(ValueError, match="no pilots"):
        receiver(bare)(*bare.observe(bare.draw(1), 0.0))


def test_a_receiver_that_was_saved_without_its_grid_says_so():
    with lzma.open(ROOT / "tests/data/saved-blocks/beee39d-64-bytes.pt.xz") as file:
        old = torch.load(io.BytesIO(file.read()), weights_only=False)["ofdm receiver"]
    with pytest.raises(ValueError, match="build a new one"):
        old(torch.ones(1, 1, 4, 6, 12), 0.1)


def test_one_run_sets_estimators_against_each_other_on_the_same_draws(tmp_path):
    kinds = ("perfect", "adaptive", "ls")
    scenario = SCENARIO | {"ebno_db": [1], "stop": {"max_blocks": 160}, "batch_size": 20}
    each = [{"name": "pjadmm", "csi": csi} for csi in kinds]
    together = run(scenario, tmp_path / "all", {"receivers": each}, plots=False).points
    assert [row["receiver"] for row in together] == [f"pjadmm csi={csi}" for csi in kinds]
    perfect, adaptive, ls = (row["bit_errors"] for row in together)
    assert perfect < adaptive < ls
    changes = {"receivers": "pjadmm", "link.csi": "adaptive"}
    (alone,) = run(scenario, tmp_path / "one", changes, plots=False).points
    assert alone["bit_errors"] == adaptive


def test_a_receivers_csi_is_checked_against_the_link():
    for link, receiver, cause in (
        ({"pilot_symbols": []}, {"csi": "adaptive"}, "pilot_symbols for csi"),
        ({"waveform": "pusch"}, {"csi": "ls"}, "at most 12 streams"),
        ({"csi": "ls"}, {"csi": "perfect", "rounds": 2, "data_pilots": True}, "estimated channel"),
        ({}, {"csi": "adaptve"}, "adaptive"),
    ):
        with pytest.raises(ScenarioError, match=cause):
            load({"link": link, "receivers": [{"name": "pjadmm", **receiver}]})


@pytest.mark.parametrize("keys", [{"num_users": 5}, {"waveform": "pusch", "num_users": 5}])
def test_sionnas_lmmse_estimator_gives_the_same_through_one_shared_filter(keys):
    link = Uplink({"channel": "rayleigh", "num_bs_antennas": 6, "num_subcarriers": 12} | keys)
    slots = link.draw(1, seed=1)
    y, no = link.observe(slots, 0.0)
    shared = link.estimate(y, slots.h, no, "lmmse")
    torch.testing.assert_close(shared, link._sionnas_lmmse(y, no), rtol=1e-3, atol=1e-4)
    assert link._estimator("lmmse")._filter.cache_info().currsize == 1
