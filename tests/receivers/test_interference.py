"""`PJADMMReceiver(y)` under interference that it is not told of."""

from functools import cache

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scripts import SEEDED

from pjadmm.links import Uplink
from pjadmm.receivers import PJADMMReceiver
from pjadmm.scenarios import ScenarioError, load, run

pytestmark = pytest.mark.filterwarnings("ignore::pjadmm.receivers.PJADMMWarning")
QUIET = {"waveform": "pusch", "channel": "tdl-c", "num_subcarriers": 24, "mcs_index": 8}
QUIET |= {"num_bs_antennas": 8, "num_users": 2, "speed": 3, "csi": "ls"}
LOUD = QUIET | {"interferers": 1, "inr_db": 15}


def receiver(link, **options):
    parts = link.waveform.coder, link.resource_grid, link.stream_management
    return PJADMMReceiver(*parts, **options)


def at_snr(link, slots, snr_db):
    return link.observe(slots, snr_db - link.snr_db(0.0))


def failed(outputs, slots):
    return int((outputs[0].reshape(slots.bits.shape) != slots.bits).any(-1).sum())


@cache
def drawn(is_loud):
    link = Uplink(LOUD if is_loud else QUIET)
    return link, link.draw(24, seed=1)


@settings(SEEDED, max_examples=12)
@given(
    antennas=st.sampled_from([1, 2, 4, 64]),
    subcarriers=st.sampled_from([12, 36]),
    more_dmrs=st.sampled_from([0, 1]),
    interferers=st.sampled_from([1, 2, 6]),
    inr_db=st.sampled_from([0, 15]),
    covers=st.sampled_from(["all", "one resource block", "the first symbols", "only data"]),
)
def test_it_is_never_behind_mmse_irc(antennas, subcarriers, more_dmrs, interferers, inr_db, covers):
    """They are compared where IRC first decodes half. Where they tie, 3 of 24 blocks are chance."""
    keys = {"num_bs_antennas": antennas, "num_subcarriers": subcarriers, "num_users": 1}
    keys |= {"dmrs_additional_position": more_dmrs, "interferers": interferers, "inr_db": inr_db}
    link = Uplink(QUIET | keys)
    slots = link.draw(24, seed=1)
    noise = torch.randn(slots.noise.shape, dtype=slots.noise.dtype, generator=torch.manual_seed(1))
    where = {
        "all": (...,),
        "one resource block": (..., slice(12)),
        "the first symbols": (..., slice(5), slice(None)),
        "only data": (..., slice(5, 9), slice(None)),
    }[covers]
    noise[where] = slots.noise[where]
    slots = slots._replace(noise=noise)

    irc = link.receiver("mmse-irc")
    for snr_db in range(-15, 45, 3):
        y, no = at_snr(link, slots, snr_db)
        if (theirs := failed(irc(y, slots.h, no), slots)) <= 12:
            break
    assert theirs <= 12 and failed(receiver(link)(y), slots) <= theirs + 3


@pytest.mark.parametrize(
    "subcarriers, symbols, interferers, inr_db, snr_db",
    [(12, 14, 1, 0, 0), (12, 14, 6, 15, 20), (72, 5, 1, 0, -2), (72, 5, 1, 15, 1)],
)
def test_it_is_ahead_of_mmse_irc_where_the_pilots_show_little(
    subcarriers, symbols, interferers, inr_db, snr_db
):
    """One resource block leaves 9 samples, and the first 5 symbols hold one of two DMRS symbols."""
    keys = {"num_bs_antennas": 4, "num_subcarriers": subcarriers, "num_users": 1}
    link = Uplink(QUIET | keys | {"interferers": interferers, "inr_db": inr_db})
    slots = link.draw(128, seed=2)
    torch.manual_seed(0)
    slots.noise[..., symbols:, :] = torch.randn_like(slots.noise[..., symbols:, :])
    y, no = at_snr(link, slots, snr_db)
    theirs = failed(link.receiver("mmse-irc")(y, slots.h, no), slots)
    assert theirs >= 10 and failed(receiver(link)(y), slots) <= theirs


def test_rejection_saves_the_blocks_with_or_without_no():
    link, slots = drawn(True)
    y, no = at_snr(link, slots, -1.0)
    block = receiver(link)
    assert failed(receiver(link, reject_interference=False)(y, no), slots) > 44
    assert failed(block(y), slots) <= 2 and failed(block(y, no), slots) <= 2


def test_a_no_that_is_10_db_off_costs_nothing():
    link, slots = drawn(False)
    y, no = at_snr(link, slots, -6.5)
    right, *others = (failed(receiver(link)(y, x), slots) for x in (no, no / 10, no * 10, None))
    assert 4 < right < 40 and max(others) <= right + 3  # of 48 blocks; 0.3 dB would be about 6


def test_without_an_interferer_it_is_the_receiver_that_trusts_no():
    link, slots = drawn(False)
    y, no = at_snr(link, slots, -6.5)
    trusting = failed(receiver(link, reject_interference=False)(y, no), slots)
    assert failed(receiver(link)(y, no), slots) <= trusting + 1


def test_a_narrow_and_overloaded_slot_does_not_take_its_own_users_for_interference():
    """Its few pilots cannot rule interference out. Some of 128 blocks differ by chance."""
    link = Uplink(QUIET | {"num_bs_antennas": 2, "num_users": 4, "num_subcarriers": 48})
    slots = link.draw(32, seed=1)
    y, no = at_snr(link, slots, 25.0)
    trusting = failed(receiver(link, reject_interference=False)(y, no), slots)
    assert failed(receiver(link)(y), slots) <= trusting + 4


def test_it_says_what_it_has_measured():
    link, slots = drawn(True)
    y, no = at_snr(link, slots, 5.0)
    block = receiver(link)
    assert block.measured is None
    block(y)
    found = block.measured
    assert found.no.shape == (24, 1, 8) and found.interference.shape == (24, 1, 24)
    assert 0.8 < found.no.mean() / no < 1.25

    disturbance = (y - slots.signal).flatten(3)
    true = disturbance @ disturbance.mH / disturbance.shape[-1] - no * torch.eye(8)
    assert (found.covariance - true).norm() < 0.25 * true.norm()
    assert 0.85 < found.interference.mean() / true.diagonal(0, 2, 3).real.mean() < 1.15
    block(y, slots.h, 0.0, no)
    assert block.measured is None


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
@pytest.mark.parametrize("is_loud", [False, True])
def test_a_broken_slot_spoils_only_itself(is_loud, value):
    link, slots = drawn(is_loud)
    y = at_snr(link, slots, 10.0)[0][:4]
    y[1] = value
    y[2, 0, 3, 2, 5] = value
    bits, valid = receiver(link)(y)
    assert valid[[0, 3]].all() and not valid[1].any() and bits.isfinite().all()
    assert (bits == slots.bits[:4])[valid].all()


@pytest.mark.parametrize("antennas", [1, 8])
@pytest.mark.parametrize("waveform", ["ofdm", "pusch"])
@pytest.mark.parametrize("scale", [0.0, 1e-12, 1.0, 1e12])
def test_zeros_and_noise_give_no_valid_block_and_no_nan(scale, waveform, antennas):
    keys = {"waveform": waveform, "num_bs_antennas": antennas, "num_users": 2}
    link = Uplink(keys | {"channel": "rayleigh", "num_subcarriers": 24, "csi": "ls"})
    block = receiver(link)
    bits, valid = block(scale * link.draw(8, seed=1).noise)
    assert not valid.any() and all(x.isfinite().all() for x in (bits, *block.measured))


def test_the_scale_of_y_changes_nothing():
    link, slots = drawn(True)
    y = at_snr(link, slots, -3.0)[0][:8]
    block = receiver(link)
    assert all(torch.equal(block(y * scale)[1], block(y)[1]) for scale in (2.0**-24, 2.0**24))


def test_an_interferer_on_a_few_of_273_resource_blocks_is_found_there():
    link = Uplink(QUIET | {"num_subcarriers": 3276, "num_bs_antennas": 4, "num_users": 1})
    slots = link.draw(1, seed=1)
    y, no = at_snr(link, slots, 3.0)
    torch.manual_seed(1)
    direction, symbols = (torch.randn(*x, dtype=y.dtype) for x in ((4, 1, 1), (14, 600)))
    y[..., 1200:1800] += 30 * no.sqrt() * direction * symbols
    block = receiver(link)
    assert failed(block(y), slots) == 0
    power = block.measured.interference[0, 0] / no
    assert power[1210:1790].min() > 30 and power[:1190].mean() < 0.2 and power[1810:].mean() < 0.2


def test_users_whose_pilots_alias_are_tracked_through_their_data():
    link = Uplink({"modulation": "qpsk", "subcarrier_spacing": 15e3, "speed": 1})
    for seed in 1002, 1016:
        slots = link.draw(4, seed=seed)
        y, no = link.observe(slots, 10.0)
        assert failed(receiver(link, data_pilots=False)(y, no), slots) > 0
        assert failed(receiver(link)(y), slots) == 0
        assert failed(receiver(link, reject_interference=False)(y, no), slots) == 0


def test_a_scenario_gives_rivals_the_same_help_and_can_deny_no(tmp_path):
    helped = {"csi": "adaptive", "knows_no": False}
    receivers = [
        {"name": "lmmse-fast", "knows_no": False},
        {"name": "lmmse-fast", "reject_interference": False, **helped},
        "mmse-irc",
        {"name": "lmmse-fast", **helped},
        {"name": "mmse-irc", "csi": "perfect"},
    ]
    scenario = {"link": LOUD, "receivers": receivers, "snr_db": [-1], "latency": {"repeats": 1}}
    points = run(scenario | {"stop": {"max_blocks": 64}}, tmp_path, plots=False).points
    ls, white, irc, ours, perfect = (row["block_errors"] for row in points)
    assert min(ls, white) > 60 > irc > max(ours, perfect)


@pytest.mark.parametrize(
    "entry, link, cause",
    [
        ({"name": "mmse-irc", "csi": "adaptive"}, {}, "take lmmse-fast"),
        ({"name": "mmse-irc", "knows_no": True}, {}, "always measures"),
        ({"name": "pjadmm", "reject_interference": True}, {}, "only with csi"),
        ({"name": "pjadmm", "knows_no": False}, {"pilot_symbols": []}, "on the pilots"),
    ],
)
def test_keys_that_cannot_work_are_named(entry, link, cause):
    with pytest.raises(ScenarioError, match=cause):
        load({"link": link, "receivers": [entry]})
