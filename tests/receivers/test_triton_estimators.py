"""The estimators as a GPU runs them, against Sionna and against what a CPU computes."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch
from grids import make_grid
from races import as_on_a_gpu
from running import PLACE, interpreted
from sionna.phy import mimo, ofdm

from pjadmm.links import Uplink
from pjadmm.receivers.estimation.adaptive import estimator, pilots
from pjadmm.receivers.estimation.adaptive.estimator import AdaptiveEstimator
from pjadmm.receivers.estimation.adaptive.regression import Symbols
from pjadmm.receivers.estimation.planes import PlaneEstimator
from pjadmm.receivers.interfaces import VARIANCE, Observation
from pjadmm.receivers.layout import Layout
from pjadmm.receivers.torch.selftest import normal
from pjadmm.scenarios.studies.profiling import tally

SMALL = {"channel": "umi", "num_bs_antennas": 4, "num_users": 2, "num_subcarriers": 12}
SMALL |= {"speed": 20.0, "csi": "ls"}


def received(ebno_db=5.0, **keys):
    """A link, its y and no, and beliefs about its data."""
    link = Uplink(SMALL | keys, device=PLACE)
    slots = link.draw(2, seed=1)
    is_data = link.resource_grid.pilot_pattern.mask == 0
    x = (slots.x * is_data).flatten(1, 2)
    return link, *link.observe(slots, ebno_db), Symbols(x, 0.1 * x.abs())


def on_a_gpu():
    return tally.as_if_on_a_gpu() if PLACE == "cpu" else nullcontext()


def on_the_cpu(*tensors):
    return [Symbols(*on_the_cpu(*x)) if isinstance(x, Symbols) else x.cpu() for x in tensors]


@interpreted
@pytest.mark.parametrize("kind", ["nn", "lin"])
@pytest.mark.parametrize("waveform", ["ofdm", "pusch"])
def test_ls_gives_sionnas_estimate_in_two_launches(waveform, kind):
    link, y, no, _ = received(waveform=waveform, interpolation=kind, num_bs_antennas=2)
    ours, theirs = (link.waveform.estimator(stock) for stock in (False, True))
    with tally.as_if_on_a_gpu(), as_on_a_gpu() as names:
        got = ours(y, no)
    torch.testing.assert_close(got, theirs(y, no))
    assert ours.slow_reason is None and set(names) == {"interpolate"}
    row = tally.count(ours, y, no, h=got[0], as_gpu=True)
    assert (row["launches"], row["host_reads"]) == (2, 1)  # the read is that of the pilots


@pytest.mark.parametrize("name", ["plain", "guards", "two cells", "own pilots"])
def test_the_planes_are_those_of_a_cpu_and_the_host_waits_for_none(name):
    """The inputs are random, and one slot has a NaN."""
    layout = Layout.of(*make_grid(name, ofdm, mimo))
    cells = 3, layout.num_rx, 2
    y = normal((*cells, layout.num_symbols, layout.fft_size), torch.cdouble)
    y[2, 0, 0, layout.symbols[0], layout.subcarriers[0]] = torch.nan
    h_hat = normal((*cells, *layout.mask.shape), torch.cdouble, 1)
    given = y, h_hat, 0.3 * h_hat.abs(), torch.ones(3, 1, 1, dtype=torch.double)
    moments = normal((3, 3, len(layout.cells)), torch.double, 2)
    moments[VARIANCE] = moments[VARIANCE].clamp(0, 1)

    def estimate(device):
        inputs = Observation(*(x.to(device) for x in given)), moments.to(device)
        return PlaneEstimator(layout).estimate_again(*inputs, np.array([True, False, True]))[1:3]

    with on_a_gpu():
        got = estimate(PLACE)
    torch.testing.assert_close(on_the_cpu(*got), list(estimate("cpu")))
    assert tally.count(estimate, PLACE, h=h_hat, as_gpu=True)["host_reads"] == 0


def agrees_with_a_cpu(grid, *inputs):
    """Rounding tips no choice of a model in these slots. It leaves 1e-6 of a unit power.

    Returns the number of windows in each stack.
    """
    ours = AdaptiveEstimator(grid)
    with on_a_gpu():
        got = ours(*inputs)
        stacks = ours.prepared_for(inputs[0]).stacks
    for found, wanted in zip(got, AdaptiveEstimator(grid)(*on_the_cpu(*inputs)), strict=True):
        atol = 1e-3 * float(wanted.abs().max()) + 1e-6
        torch.testing.assert_close(found.cpu(), wanted, rtol=1e-2, atol=atol)
    return [len(stack.windows) for stack in stacks]


@pytest.mark.parametrize(
    "keys",
    [
        {"waveform": "pusch", "streams_per_user": 2},
        {"num_bs_antennas": 1, "num_users": 1, "pilot_symbols": [3], "ebno_db": 35.0},
        {"num_users": 5, "num_bs_antennas": 2, "precision": "double", "ebno_db": 20.0},
    ],
    ids=["cover codes", "one antenna and one pilot symbol", "unequal pilots"],
)
def test_the_adaptive_estimate_is_that_of_a_cpu(keys):
    link, y, no, data = received(**keys)
    assert agrees_with_a_cpu(link.resource_grid, y, no) == [1]
    assert agrees_with_a_cpu(link.resource_grid, y, no, data) == [1]


def test_so_it_is_in_windows_with_a_nan_and_with_a_noise_for_each_antenna(monkeypatch):
    monkeypatch.setattr(pilots, "_WIDTH", 8)
    link, y, no, data = received(num_bs_antennas=2)
    y[0, 0, 1, 0, 3] = torch.nan
    no = no * torch.tensor([[[1.0, 4.0]]], device=PLACE)
    assert agrees_with_a_cpu(link.resource_grid, y, no, data) == [2]


def with_pilots_of_many_powers(subcarriers):
    """A grid with guards and no DC, y and no for two slots, and beliefs about their data."""
    mask = np.zeros((2, 1, 3, subcarriers), bool)
    mask[:, :, 1] = True
    own = torch.arange(subcarriers) % 2 == torch.arange(2)[:, None, None]
    values = normal(own.shape, torch.cfloat).sgn() * own * torch.logspace(-1.5, 1, subcarriers)
    pattern = ofdm.PilotPattern(mask, values, device=PLACE)
    keys = {"num_guard_carriers": (1, 2), "dc_null": True, "pilot_pattern": pattern}
    grid = ofdm.ResourceGrid(3, subcarriers + 4, 30e3, num_tx=2, **keys, device=PLACE)
    data = normal((2, 2, 1, 2 * subcarriers), torch.cfloat, 1).sgn().to(PLACE)
    x = ofdm.ResourceGridMapper(grid, device=PLACE)(data)[:, :, 0]
    h = normal((2, 1, 2, 2, 1, 1), torch.cfloat, 2).to(PLACE)
    y = (h * x[:, None, None]).sum(3)
    y += 0.3 * normal(y.shape, torch.cfloat, 3).to(PLACE)
    x = x[..., grid.effective_subcarrier_ind] * torch.as_tensor(~mask[:, 0], device=PLACE)
    return grid, y, torch.tensor([0.09, 0.12], device=PLACE), Symbols(x, 0.1 * x.abs())


@pytest.mark.parametrize("at_once, sizes", [(2**21, [4, 1]), (3 * 48, [3, 1, 1])])
def test_stacked_windows_keep_their_own_pilots(monkeypatch, at_once, sizes):
    monkeypatch.setattr(pilots, "_WIDTH", 8)
    monkeypatch.setattr(estimator, "AT_ONCE_ON_A_GPU", at_once)
    grid, y, no, data = with_pilots_of_many_powers(30)
    # The window around DC has a gap in its subcarriers, so it stands alone.
    assert agrees_with_a_cpu(grid, y, no) == sizes
    assert agrees_with_a_cpu(grid, y, no, data) == sizes


def test_stacked_windows_have_the_gradient_of_single_ones(monkeypatch):
    monkeypatch.setattr(pilots, "_WIDTH", 8)
    grid, y, no, _ = with_pilots_of_many_powers(30)

    def gradient(y, no):
        y = y.to(torch.cdouble).requires_grad_()
        h_hat, _ = AdaptiveEstimator(grid)(y, no.double())
        return torch.autograd.grad(h_hat.abs().square().sum(), y)[0].cpu()

    with on_a_gpu():
        stacked = gradient(y, no)
    torch.testing.assert_close(stacked, gradient(y.cpu(), no.cpu()), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("with_data", [False, True])
def test_a_wider_band_takes_no_more_launches_or_reads(monkeypatch, with_data):
    monkeypatch.setattr(pilots, "_WIDTH", 8)
    counts = {}
    for subcarriers in (14, 62):
        link, y, no, data = received(num_subcarriers=subcarriers, num_ofdm_symbols=4)
        ours = AdaptiveEstimator(link.resource_grid)
        row = tally.count(ours, y, no, data if with_data else None, h=y, as_gpu=True)
        (stack,) = ours.prepared_for(y).stacks
        counts[len(stack.windows)] = row["launches"], row["host_reads"]
    # The host waits for three eigendecompositions, and reads the pilots and the modes' numbers.
    assert counts[2] == counts[10] and counts[2][1] == 5
