"""The fast channel against Sionna's own, from the same seed."""

import numpy as np
import pytest
import torch
from sionna.phy import channel, config, ofdm
from sionna.phy.channel import tr38901

from pjadmm.links import Uplink, accelerate
from pjadmm.links.fast import drawing

CARRIER = 3.5e9


def arrays(kind, **place):
    """Of the user and of the base station."""
    one = tr38901.Antenna("single", "V", "omni", CARRIER, **place)
    if kind == "one to one":
        return one, tr38901.Antenna("single", "H", "38.901", CARRIER, **place)
    if kind == "one to many":
        return one, tr38901.AntennaArray(2, 3, "dual", "cross", "38.901", CARRIER, **place)
    user = tr38901.AntennaArray(1, 2, "dual", "VH", "38.901", CARRIER, **place)
    panels = {"num_rows": 2, "num_cols": 1, "element_horizontal_spacing": 0.7}
    return user, tr38901.PanelArray(1, 2, "dual", "cross", "38.901", CARRIER, **panels, **place)


def system_level(name, direction, kind, **options):
    place = {"precision": options.get("precision")}
    user, station = arrays(kind, **place)
    options |= {} if name == "rma" else {"o2i_model": "low"}
    model = {"umi": tr38901.UMi, "uma": tr38901.UMa, "rma": tr38901.RMa}[name](
        CARRIER, ut_array=user, bs_array=station, direction=direction, **options
    )
    users = channel.gen_single_sector_topology(2, 4, name, max_ut_velocity=30, **place)
    ut_loc, bs_loc, _, bs_orientations, velocities, indoor = users
    turned = torch.linspace(-2, 3, 24).reshape(2, 4, 3).to(ut_loc)
    stations = torch.cat([bs_loc, bs_loc + torch.tensor([90.0, 40.0, 0.0])], 1)
    tilted = torch.cat([bs_orientations, turned[:, :1]], 1)
    sight = torch.tensor([True, False]).repeat(2, 2, 2)
    model.set_topology(ut_loc, stations, turned, tilted, velocities, indoor & ~sight[:, 0], sight)
    return model


def both(simulate):
    """Its results with the fast code and with Sionna's, and the report."""
    config.seed = 3
    theirs = simulate()
    config.seed = 3
    with accelerate() as fast:
        return simulate(), theirs, fast.report


def assert_same(ours, theirs, tolerance=2e-5):
    """Each link is compared at its own scale, since path loss spreads them over 60 dB."""
    scale = theirs.abs().amax((2, 4, 5, 6), keepdim=True)
    assert ours.shape == theirs.shape and ((ours - theirs).abs() / scale).max() < tolerance


@pytest.mark.parametrize(
    "name, direction, kind, options",
    [
        ("umi", "uplink", "one to many", {}),
        ("umi", "downlink", "panels", {"precision": "double"}),
        ("uma", "uplink", "panels", {"enable_spatial_consistency": True}),
        ("uma", "downlink", "one to many", {"always_generate_lsp": True}),
        ("rma", "uplink", "one to one", {}),
        (
            "umi",
            "uplink",
            "panels",
            {"enable_blockage": True, "blockage_self_blocking": "portrait"},
        ),
    ],
    ids=str,
)
def test_system_level_paths_are_sionnas(name, direction, kind, options):
    ours, theirs, report = both(lambda: system_level(name, direction, kind, **options)(5, 2e3))
    assert_same(ours[0], theirs[0], 1e-10 if "precision" in options else 2e-5)
    assert torch.equal(ours[1], theirs[1]) and report["ChannelCoefficientsGenerator"].fast == 1


@pytest.mark.parametrize(
    "name, direction, kind",
    [("A", "uplink", "panels"), ("C", "downlink", "one to many"), ("E", "uplink", "one to one")],
)
@pytest.mark.parametrize("normalize", [False, True])
def test_a_cdl_channel_on_a_grid_is_sionnas(name, direction, kind, normalize):
    def simulate():
        model = tr38901.CDL(name, 3e-7, CARRIER, *arrays(kind), direction, max_speed=40)
        block = channel.OFDMChannel(model, ofdm.ResourceGrid(3, 9, 30e3), normalize, True)
        antennas = arrays(kind)[direction == "downlink"].num_ant
        return block(torch.ones(2, 1, antennas, 3, 9) * 1j, 0.1)

    ours, theirs, report = both(simulate)
    assert_same(ours[1], theirs[1])
    torch.testing.assert_close(ours[0], theirs[0], rtol=0, atol=1e-4)
    assert [calls.fast for calls in report.values()] == [1, 1, 1]


def test_gradients_silent_links_and_delays_for_each_antenna():
    generator = torch.manual_seed(0)
    a = torch.randn(1, 1, 2, 2, 1, 3, 2, dtype=torch.complex64, generator=generator)
    a[:, :, :, 1] = 0
    tau = torch.rand(1, 1, 2, 3, generator=generator).requires_grad_()
    x = torch.randn(1, 2, 1, 2, 4, dtype=a.dtype, generator=generator).requires_grad_()

    def simulate():
        h = channel.cir_to_ofdm_channel(torch.arange(4.0), a[:, :, :, :1], tau[:, :, :1], True)
        y = channel.ApplyOFDMChannel()(x, h.expand(-1, -1, -1, 2, -1, -1, -1))
        each = tau[:, :, None, :, None].expand(a.shape[:-1])
        others = [
            channel.cir_to_ofdm_channel(torch.arange(4.0), a, t.detach(), True) for t in (tau, each)
        ]
        return [*torch.autograd.grad(y.abs().sum(), [tau, x]), *others]

    ours, theirs, report = both(simulate)
    torch.testing.assert_close(ours, theirs, rtol=1e-3, atol=1e-3)
    assert "tau is not" in str(report)


def test_a_wide_band_is_normalised_as_accurately_as_a_narrow_one():
    generator = torch.manual_seed(0)
    a = torch.randn(1, 1, 64, 1, 1, 4, 14, dtype=torch.complex64, generator=generator)
    tau = 1e-7 * torch.rand(1, 1, 1, 4, generator=generator)
    with accelerate() as fast:
        h = channel.cir_to_ofdm_channel(channel.subcarrier_frequencies(3276, 30e3), a, tau, True)
    assert fast.report["cir_to_ofdm_channel"].fast == 1
    assert float(h.abs().double().square().mean()) == pytest.approx(1, abs=2e-6)


@pytest.mark.parametrize(
    "keys",
    [
        {"channel": "umi", "speed": 3, "num_cells": 2},
        {"channel": "rma", "power_control": False},
        {"channel": "cdl-d", "speed": 10, "streams_per_user": 2},
    ],
    ids=str,
)
def test_a_link_draws_as_with_a_new_model_of_sionnas_each_time(keys, monkeypatch):
    keys = keys | {"num_bs_antennas": 4, "num_users": 3, "num_subcarriers": 12}
    link = Uplink(keys)
    link.draw(3, seed=1)
    ours = link.draw(2, seed=2)
    monkeypatch.setattr(drawing.Replacement, "why_not", lambda *_: "it is being compared")
    monkeypatch.setattr(drawing.TurnedCdl, "can_serve", lambda _: False)
    theirs = Uplink(keys).draw(2, seed=2)
    assert_same(ours.h, theirs.h)
    assert not torch.equal(ours.h, theirs.h) and ours.h.is_contiguous()
    assert np.array_equal(ours.noise, theirs.noise)
    wanted = channel.ApplyOFDMChannel()(theirs.x, theirs.h)
    torch.testing.assert_close(ours.signal, wanted, rtol=0, atol=1e-4 * wanted.abs().max())
