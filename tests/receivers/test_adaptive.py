"""The adaptive estimator against Sionna's LS with linear interpolation, and against the genie."""

import copy
import io
from functools import cache

import numpy as np
import pytest
import torch
from grids import GRIDS, make_grid
from problems import gaussian
from scipy.special import j0
from sionna.phy import channel, config, mapping, mimo, nr, ofdm

from pjadmm.links import Uplink
from pjadmm.receivers import (
    AdaptiveChannelEstimator,
    LSChannelEstimator,
    PUSCHAdaptiveChannelEstimator,
)

SNRS = (-20, 0, 20, 40, 60)
SMALL = {"channel": "tdl-c", "num_bs_antennas": 4, "num_users": 2, "csi": "ls"}
PUSCH = {"waveform": "pusch", "num_subcarriers": 24}
FAST = {"speed": "120 km/h"}
LINKS = {
    "one antenna, one user": {"num_bs_antennas": 1, "num_users": 1},
    "one antenna": {"num_bs_antennas": 1, "num_users": 4, "speed": 3, "delay_spread": 3e-7},
    "two antennas, fast": {"num_bs_antennas": 2, **FAST},
    "1 us, fast": {"num_users": 4, "delay_spread": 1e-6, **FAST},
    "line of sight, two streams": {"channel": "tdl-d", "streams_per_user": 2, **FAST},
    "one pilot symbol": {"pilot_symbols": [2]},
    "cells": {"num_cells": 2, "speed": 3},
    "cover codes": {**PUSCH, "num_users": 8, "speed": 3},
    "twelve ports": {**PUSCH, "num_users": 6, "streams_per_user": 2, "delay_spread": 3e-7, **FAST},
    "path loss": {**PUSCH, "num_users": 4, "channel": "uma", "power_control": False, "speed": 3},
    "sparse pilots": {"num_users": 16, "num_bs_antennas": 8, "speed": 3},
}


def mse(h_hat, h):
    return float((h_hat - h).abs().square().mean())


@cache
def drawn(name):
    link = Uplink(SMALL | {"interpolation": "lin"} | LINKS[name])
    return link, link.draw(12, seed=1), AdaptiveChannelEstimator(link.resource_grid)


def assert_ahead(ours, ls, signal, h, noise, snrs=SNRS):
    """Where interpolation limits both they can tie, and 0.3 dB is the spread of these draws."""
    for snr in snrs:
        no = h.abs().square().mean() * 10 ** (-snr / 10)
        y = signal + noise * no.sqrt()
        assert mse(ours(y, no)[0], h) < (1.07 if snr > 0 else 0.8) * mse(ls(y, no)[0], h), snr


@pytest.mark.parametrize("name", LINKS)
def test_it_is_never_behind_ls(name):
    link, slots, ours = drawn(name)
    assert_ahead(ours, link.waveform.estimator(stock=True), slots.signal, slots.h, slots.noise)


@pytest.mark.parametrize("delay, doppler", [(5e-7, 0), (-5e-7, 0), (0, 500), (-2e-7, -300)])
@pytest.mark.parametrize("name", ["one antenna", "cover codes", "sparse pilots"])
def test_nor_with_an_offset_in_time_or_frequency(name, delay, doppler):
    link, slots, ours = drawn(name)
    rg = link.resource_grid
    times = rg.ofdm_symbol_duration * torch.arange(14)[:, None]
    turns = doppler * times - delay * rg.subcarrier_spacing * torch.arange(rg.fft_size)
    phase = torch.exp(2j * torch.pi * turns)
    ls = link.waveform.estimator()
    assert_ahead(ours, ls, slots.signal * phase, slots.h * phase, slots.noise, (-10, 20, 60))


def sent_through(rg, h, seed=0):
    """y without noise, and noise, for h on the effective subcarriers."""
    config.seed = seed
    shape = len(h), rg.num_tx, rg.num_streams_per_tx, int(rg.num_data_symbols)
    x = ofdm.ResourceGridMapper(rg)(mapping.QAMSource(4)(shape))
    full = h.new_zeros((*h.shape[:-1], rg.fft_size))
    full[..., rg.effective_subcarrier_ind] = h
    signal = channel.ApplyOFDMChannel()(x, full)
    noise = gaussian(np.random.default_rng(seed), *signal.shape)
    return signal, torch.as_tensor(noise, dtype=h.dtype)


def with_covariance(rg, batch, antennas, spread, doppler, receivers=1):
    """A Gaussian channel, and its covariance over all REs."""
    bins = np.asarray(rg.effective_subcarrier_ind)
    times = rg.ofdm_symbol_duration * np.arange(rg.num_ofdm_symbols)
    parts = (
        j0(2 * np.pi * doppler * (times[:, None] - times)),
        1 / (1 + 2j * np.pi * rg.subcarrier_spacing * spread * (bins[:, None] - bins)),
    )
    over_time, over_band = (u * np.sqrt(x.clip(0)) for x, u in map(np.linalg.eigh, parts))
    shape = batch, receivers, antennas, rg.num_tx, rg.num_streams_per_tx, len(times), len(bins)
    h = over_time @ gaussian(np.random.default_rng(1), *shape) @ over_band.T
    return torch.as_tensor(h, dtype=torch.complex64), np.kron(*parts)


def kronecker(fft_size, users, **others):
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
    return ofdm.ResourceGrid(14, fft_size, 30e3, users, **pilots, **others)


@pytest.mark.parametrize("no", [3.0, 0.1, 1e-3])
def test_it_comes_close_to_the_wiener_filter_that_knows_the_covariance(no):
    """With guard carriers and a DC null. The two parameters lie between those of the shapes."""
    rg = kronecker(44, 4, num_guard_carriers=(3, 4), dc_null=True)
    h, covariance = with_covariance(rg, 4, 32, 170e-9, 130.0)
    signal, noise = sent_through(rg, h)
    h_hat, err_var = AdaptiveChannelEstimator(rg)(signal + no**0.5 * noise, no)

    least = []
    for mask, pilots in zip(
        rg.pilot_pattern.mask[:, 0], rg.pilot_pattern.pilots[:, 0], strict=True
    ):
        own = np.flatnonzero(mask)[pilots != 0]
        seen = covariance[np.ix_(own, own)] + np.diag(no / abs(pilots[pilots != 0].numpy()) ** 2)
        explained = covariance[:, own] @ np.linalg.solve(seen, covariance[own])
        least.append(np.trace(covariance - explained).real / len(covariance))
    # It can do better than that filter, since the data show it the users' directions.
    assert 0.6 < mse(h_hat, h) / np.mean(least) < 1.2
    assert 0.8 < mse(h_hat, h) / err_var.mean() < 1.3


@pytest.mark.parametrize("name", [*GRIDS, "cells with own pilots"])
def test_any_pilot_pattern_gives_sionnas_shapes_and_less_error(name):
    rg, sm = make_grid(name, ofdm, mimo)
    h, _ = with_covariance(rg, 6, 3, 100e-9, 50.0, sm.num_rx)
    signal, noise = sent_through(rg, h)
    ours = AdaptiveChannelEstimator(rg)
    ls = ofdm.LSChannelEstimator(rg, "lin")
    assert_ahead(ours, ls, signal, h, noise, (-10, 10, 40))
    assert {x.shape for x in ours(signal, 0.1)} == {ls(signal, 0.1)[0].shape}


@pytest.mark.parametrize("white", [(1, 24), (14, 1), (14, 24)])
def test_nor_on_a_file_whose_channel_is_white_along_an_axis(white, tmp_path):
    stored = gaussian(np.random.default_rng(0), 8, 4, 1, 1, *white)
    np.save(tmp_path / "h.npy", np.broadcast_to(stored, (8, 4, 1, 1, 14, 24)))
    keys = {"channel": "file", "channel_file": str(tmp_path / "h.npy"), "num_users": 1}
    keys |= {"channel_axes": "draw antenna user stream symbol subcarrier", "num_subcarriers": 24}
    link = Uplink(SMALL | keys | {"interpolation": "lin"})
    slots = link.draw(8, seed=1)
    ours = AdaptiveChannelEstimator(link.resource_grid)
    ls = link.waveform.estimator()
    assert_ahead(ours, ls, slots.signal, slots.h, slots.noise, (-10, 30, 60))


def test_273_resource_blocks_have_no_seams():
    rg = kronecker(3276, 12)
    delays = np.random.default_rng(0).exponential(3e-7, (12, 1, 8, 1))
    taps = gaussian(np.random.default_rng(1), 1, 1, 2, 12, 1, 1, 8) / 8**0.5
    h = taps @ np.exp(-2j * np.pi * 30e3 * np.arange(3276) * delays)
    h = torch.as_tensor(h, dtype=torch.complex64).expand(-1, -1, -1, -1, -1, 14, -1)
    signal, noise = sent_through(rg, h)
    y = signal + 0.3 * noise
    ours, ls = (
        (block(y, 0.09)[0] - h).abs().square().mean((0, 1, 2, 3, 4, 5))
        for block in (AdaptiveChannelEstimator(rg), LSChannelEstimator(rg, "lin"))
    )
    by_place = ours[72:-36].reshape(-1, 6, 12).mean((0, 2))  # windows start every 72 subcarriers
    assert ours.mean() < 0.2 * ls.mean() and by_place.max() < 1.3 * by_place.mean()


def test_antennas_may_differ_in_their_noise():
    _, slots, ours = drawn("sparse pilots")
    no = torch.tensor([1e-3, 1.0]).repeat(4).expand(12, 1, 8)
    h_hat, err_var = ours(slots.signal + no[..., None, None].sqrt() * slots.noise, no)
    clear, noisy = (mse(h_hat[:, :, i::2], slots.h[:, :, i::2]) for i in (0, 1))
    assert clear < 0.2 * noisy
    assert 0.5 < clear / err_var[:, :, ::2].mean() < 2
    assert 0.5 < noisy / err_var[:, :, 1::2].mean() < 2


@pytest.mark.parametrize("value, finite", [(np.nan, [0, 1, 2]), (np.inf, [0, 1, 2]), (1e30, [0])])
def test_a_broken_sample_touches_only_its_own_slot(value, finite):
    link, slots, ours = drawn("cells")
    y, no = link.observe(slots, 10.0)
    wanted = ours(y, no)
    y[1, 0, 2, 2, 4] = y[2] = value
    for got, clean in zip(ours(y, no), wanted, strict=True):
        torch.testing.assert_close(got[3:], clean[3:], rtol=1e-3, atol=1e-4)
        assert got[finite].isfinite().all()


def test_no_noise_no_signal_and_no_slots():
    _, slots, ours = drawn("one pilot symbol")
    assert mse(ours(slots.signal, 0.0)[0], slots.h) < 1e-5
    h_hat, err_var = ours(0 * slots.signal, 0.0)
    assert not h_hat.any() and err_var.isfinite().all()
    assert ours(slots.signal[:0], 1.0)[0].shape == slots.h[:0].shape


def test_bad_grids_and_inputs_are_named():
    with pytest.raises(ValueError, match="no pilots"):
        AdaptiveChannelEstimator(ofdm.ResourceGrid(14, 12, 30e3))
    with pytest.raises(TypeError, match="ResourceGrid, got str"):
        AdaptiveChannelEstimator("grid")
    rg = kronecker(12, 2)
    ours = AdaptiveChannelEstimator(rg)
    y = sum(sent_through(rg, with_covariance(rg, 2, 3, 1e-7, 50.0)[0]))
    for inputs, cause in (
        ((y[..., 1:], 1.0), r"14, 12\], got \[2, 1, 3, 14, 11\]"),
        ((y, torch.ones(3)), "no must have shape"),
        ((y, -torch.ones(2)), "no is a variance"),
    ):
        with pytest.raises(ValueError, match=cause):
            ours(*inputs)

    first = ours(y, 1.0)[0]
    rg.pilot_pattern.pilots = 1j * rg.pilot_pattern.pilots
    torch.testing.assert_close(1j * ours(y, 1.0)[0], first, rtol=1e-3, atol=1e-4)
    rg.pilot_pattern.pilots = rg.pilot_pattern.pilots * torch.tensor([1, 0])[:, None, None]
    with pytest.raises(ValueError, match="stream 0 of transmitter 1 has no pilots"):
        ours(y, 0.1)


def test_double_precision_copies_compiling_and_gradients():
    link, slots, ours = drawn("cells")
    y, no = link.observe(slots.slot(0), 10.0)
    wanted = ours(y, no)[0]
    file = io.BytesIO()
    torch.save(ours, file)
    assert b"Tables" not in file.getvalue() and not ours.state_dict()
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    for twin in (saved, copy.deepcopy(ours), torch.compile(ours, backend="eager")):
        torch.testing.assert_close(twin(y.numpy(), float(no))[0], wanted)
    double = AdaptiveChannelEstimator(link.resource_grid, precision="double")(y, no)[0]
    torch.testing.assert_close(double, wanted.cdouble(), rtol=0, atol=1e-3)

    # With its statistics held fixed the estimate is linear in y, so <gradient, y> = 2 |h_hat|^2.
    energy = ours(y.requires_grad_(), no)[0].abs().square().sum()
    (gradient,) = torch.autograd.grad(energy, y)
    torch.testing.assert_close((gradient.conj() * y).real.sum(), 2 * energy, rtol=1e-3, atol=0)


def test_it_serves_inside_sionnas_pusch_receiver():
    link, slots, _ = drawn("cover codes")
    sender = link.waveform.coder
    ours = PUSCHAdaptiveChannelEstimator(sender.resource_grid, *link.waveform.dmrs)
    link = Uplink(link.link.model_copy(update={"num_bs_antennas": 16}))
    slots = link.draw(4, seed=2)
    y, no = link.observe(slots, -0.5)
    adaptive, ls = (
        (nr.PUSCHReceiver(sender, estimator)(y, no) != slots.bits).any(-1).sum()
        for estimator in (ours, None)
    )
    assert 4 * adaptive < ls
