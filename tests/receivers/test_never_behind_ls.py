"""The adaptive estimator against the better of LS's two interpolations, on drawn grids."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pilot_patterns import PATTERNS, Setting, grid_of, received
from scripts import SEEDED
from sionna.phy import ofdm

from pjadmm.links import Uplink
from pjadmm.receivers import AdaptiveChannelEstimator

SETTINGS = st.builds(
    Setting,
    pattern=st.sampled_from(PATTERNS),
    spacing=st.sampled_from([15e3, 120e3, 960e3]),
    symbols=st.sampled_from([7, 14]),
    subcarriers=st.sampled_from([12, 24, 48]),
    users=st.sampled_from([1, 2, 4]),
    antennas=st.sampled_from([1, 4, 8]),
    model=st.sampled_from("ACD"),
    doppler=st.sampled_from([0, 1e-3, 0.01, 0.03]),
    spread=st.sampled_from([1e-4, 1e-3, 0.01, 0.03]),
    snr_db=st.sampled_from([-10, 5, 20, 40]),
)


def decibels(power):
    return 10 * float(power.mean().log10())


def errors(setting):
    """Our mean squared error, our err_var, and the error of the better LS, all in dB."""
    grid = grid_of(setting)
    y, h, no = received(setting, grid, max(4, 64 // setting.antennas // setting.users))
    h_hat, err_var = AdaptiveChannelEstimator(grid)(y, no)
    by_ls = (ofdm.LSChannelEstimator(grid, kind)(y, no)[0] for kind in ("nn", "lin"))
    least = min(decibels((x - h).abs() ** 2) for x in by_ls)
    return decibels((h_hat - h).abs() ** 2), decibels(err_var), least


@settings(SEEDED, max_examples=30)
@given(SETTINGS)
def test_it_is_never_behind(setting):
    """Where interpolation limits both they tie. The mean of 64 fading links varies by 0.5 dB."""
    ours, claimed, ls = errors(setting)
    assert ours < ls + 0.5
    if setting.antennas > 1 and setting.pattern != "one symbol" and setting.model != "D":
        assert abs(ours - claimed) < 5


def test_the_numerology_changes_nothing():
    slow = Setting("comb", 15e3, 14, 24, 2, 4, "C", 0.03, 0.01, 20)
    assert errors(slow._replace(spacing=960e3)) == pytest.approx(errors(slow), abs=0.05)


@pytest.mark.parametrize("pattern", ["tracking", "staggered", "diagonal"])
def test_scattered_pilots_gain_many_db_and_know_their_error(pattern):
    ours, claimed, ls = errors(Setting(pattern, 30e3, 14, 48, 4, 8, "C", 0.004, 0.009, 20))
    assert ours < ls - 6 and abs(ours - claimed) < 1.5


def test_a_tracking_pilot_only_helps():
    plain = Setting("comb", 30e3, 14, 48, 4, 8, "C", 0.004, 0.009, 20)
    assert errors(plain._replace(pattern="tracking"))[0] < errors(plain)[0] + 0.3


def test_tracking_pilots_follow_phase_noise_which_no_doppler_spectrum_fits():
    setting = Setting("tracking", 120e3, 14, 48, 1, 8, "A", 0, 1e-3, 30)
    grid = grid_of(setting)
    y, h, no = received(setting, grid, 8)
    steps = 0.1 * torch.randn(8, 1, 1, 14, 1, generator=torch.Generator().manual_seed(1))
    phase = torch.exp(1j * steps.cumsum(3))
    h = h * phase[:, :, :, None, None]
    h_hat, _ = AdaptiveChannelEstimator(grid)(y * phase, no)
    by_ls, _ = ofdm.LSChannelEstimator(grid, "lin")(y * phase, no)
    assert (h_hat - h)[..., 2:, :].norm() < (by_ls - h)[..., 2:, :].norm()


def test_a_fast_user_at_28_ghz_decodes():
    keys = {"waveform": "pusch", "channel": "tdl-a", "delay_spread": 30e-9, "speed": "250 km/h"}
    keys |= {"carrier_frequency": 28e9, "subcarrier_spacing": 120e3, "dmrs_additional_position": 3}
    link = Uplink(keys | {"num_bs_antennas": 8, "num_users": 2, "csi": "adaptive"}, "lmmse-fast")
    slots = link.draw(8, seed=1)
    y, no = link.observe(slots, 10.0)
    assert (link.receiver("lmmse-fast")(y, slots.h, no).bits == slots.bits).all()
