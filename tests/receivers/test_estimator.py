"""The LS estimators against Sionna's."""

import copy

import numpy as np
import pytest
import torch
from grids import GRIDS, make_grid
from problems import gaussian
from sionna.phy import mimo, nr, ofdm

from pjadmm.receivers import LSChannelEstimator, PUSCHLSChannelEstimator

KINDS = ("nn", "lin", "lin_time_avg")


def received(rg, antennas=19):
    shape = (2, 1, antennas, rg.num_ofdm_symbols, rg.fft_size)
    return torch.tensor(gaussian(np.random.default_rng(0), *shape))


def assert_same(ours, theirs, y):
    """And that the kernel served, not Sionna's own code after a failed check."""
    error = 1e-4 if ours.precision == "single" else 1e-12
    for no in (0.3, torch.tensor([0.1, 0.2]), torch.rand(y.shape[:3])):
        torch.testing.assert_close(ours(y, no), theirs(y, no), rtol=error, atol=error)
    assert ours._fused._kernel is not None


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", GRIDS)
def test_estimates_on_a_resource_grid_are_sionnas(name, kind):
    rg, _ = make_grid(name, ofdm, mimo)
    assert_same(LSChannelEstimator(rg, kind), ofdm.LSChannelEstimator(rg, kind), received(rg))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(6))
def test_scattered_pilots_of_any_power_in_double_precision(seed, kind):
    rng, double = np.random.default_rng(seed), {"precision": "double"}
    symbols, width, count = 2 + 2 * seed, (3, 7, 8, 9, 21, 37)[seed], 3 + 4 * seed
    mask = rng.permuted(np.tile(np.arange(symbols * width) < count, (3, 2, 1)), axis=-1)
    pilots = gaussian(rng, 3, 2, count) * (np.arange(count) % 3 > 0)
    pattern = ofdm.PilotPattern(mask.reshape(3, 2, symbols, width), pilots, **double)
    rg = ofdm.ResourceGrid(symbols, width, 30e3, 3, 2, pilot_pattern=pattern, **double)
    blocks = (block(rg, kind, **double) for block in (LSChannelEstimator, ofdm.LSChannelEstimator))
    assert_same(*blocks, received(rg).conj().transpose(0, 2).contiguous().transpose(0, 2))


@pytest.mark.parametrize("kind", ["nn", "lin"])
@pytest.mark.parametrize(
    "dmrs_type, length, additional, groups, ports",
    [(1, 1, 0, 1, [0, 1]), (1, 1, 3, 2, [0, 3]), (1, 2, 1, 2, [1, 6]), (2, 2, 1, 3, [4, 11])],
)
def test_estimates_on_pusch_are_sionnas(dmrs_type, length, additional, groups, ports, kind):
    user = nr.PUSCHConfig(num_layers=2, num_antenna_ports=2)
    user.dmrs.config_type, user.dmrs.length = dmrs_type, length
    user.dmrs.additional_position, user.dmrs.num_cdm_groups_without_data = additional, groups
    user.dmrs.dmrs_port_set = ports
    rg = nr.PUSCHTransmitter(user).resource_grid
    ours, theirs = (
        block(rg, length, additional, groups, kind)
        for block in (PUSCHLSChannelEstimator, nr.PUSCHLSChannelEstimator)
    )
    assert_same(ours, theirs, received(rg))


def test_it_follows_a_pattern_that_computes_its_pilots():
    class Scaled(ofdm.PilotPattern):
        gain = 1.0
        pilots = ofdm.PilotPattern.pilots.getter(lambda self: self.gain * self._pilots)

    plain = make_grid("plain", ofdm, mimo)[0].pilot_pattern
    pattern = Scaled(plain.mask, plain.pilots)
    rg = ofdm.ResourceGrid(5, 12, 30e3, *plain.mask.shape[:2], pilot_pattern=pattern)
    ours, theirs, y = LSChannelEstimator(rg), ofdm.LSChannelEstimator(rg), received(rg)
    for gain in (1.0, 2.0):
        pattern.gain = gain
        assert_same(ours, theirs, y)


def test_new_pilots_nan_gradients_and_a_wrong_shape():
    rg, _ = make_grid("plain", ofdm, mimo)
    ours, theirs, y = LSChannelEstimator(rg), ofdm.LSChannelEstimator(rg), received(rg)
    assert_same(ours, theirs, y)
    assert_same(copy.deepcopy(ours), theirs, y)
    rg.pilot_pattern.pilots = 2j * rg.pilot_pattern.pilots
    assert_same(ours, theirs, y)
    assert ours(y[:0], 0.1)[0].shape[0] == 0
    y[0, 0, 0, 1, 5] = np.nan
    torch.testing.assert_close(ours(y, 0.1), theirs(y, 0.1), equal_nan=True)
    assert ours(y.requires_grad_(), 0.1)[0].requires_grad
    with pytest.raises(ValueError, match=r"\[\*, \*, \*, 5, 12\], got \[2, 1, 19, 5, 11\]"):
        ours(y[..., 1:], 0.1)
