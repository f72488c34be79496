"""The estimators' Triton kernels, against Sionna, LAPACK and Torch's own operations."""

import numpy as np
import pytest
import torch
from grids import make_grid
from races import as_on_a_gpu
from running import PLACE, interpreted
from sionna.phy import mimo, ofdm

from pjadmm.links import Uplink
from pjadmm.receivers.estimation.adaptive import pilots
from pjadmm.receivers.estimation.adaptive.estimator import AdaptiveEstimator
from pjadmm.receivers.estimation.adaptive.gpu import stacks
from pjadmm.receivers.estimation.adaptive.regression import Symbols
from pjadmm.receivers.estimation.planes import PlaneEstimator
from pjadmm.receivers.interfaces import VARIANCE, Observation
from pjadmm.receivers.layout import Layout
from pjadmm.receivers.simt.eigen import eigh
from pjadmm.receivers.simt.interpreter import without_sweeps
from pjadmm.receivers.torch.gpu.adaptive import DeviceEstimator
from pjadmm.receivers.torch.gpu.rounds import GpuParts
from pjadmm.receivers.torch.gpu.trust import normal
from pjadmm.scenarios.studies import tally

SMALL = {"channel": "umi", "num_bs_antennas": 4, "num_users": 2, "num_subcarriers": 12}
SMALL |= {"speed": 20.0, "csi": "ls"}


def received(ebno_db=5.0, **keys):
    """A link, its y and no, and beliefs about its data."""
    link = Uplink(SMALL | keys, device=PLACE)
    slots = link.draw(2, seed=1)
    is_data = link.resource_grid.pilot_pattern.mask == 0
    x = (slots.x * is_data).flatten(1, 2)
    return link, *link.observe(slots, ebno_db), Symbols(x, 0.1 * x.abs())


@pytest.mark.parametrize("size, dtype", [(1, torch.cfloat), (5, torch.cdouble), (6, torch.cfloat)])
def test_jacobi_finds_lapacks_eigenvalues_also_of_singular_and_diagonal_matrices(size, dtype):
    root = normal((4, size, size), dtype)
    root[1, :, 1:] = 0
    root[2] = 0
    root[3] = torch.eye(size)
    matrices = 1e6 * root @ root.mH
    values, vectors = (x.cpu() for x in eigh(matrices.to(PLACE)))
    close = {"rtol": 0, "atol": 100 * torch.finfo(dtype).eps * float(values.max())}
    torch.testing.assert_close(values, torch.linalg.eigvalsh(matrices).flip(-1), **close)
    torch.testing.assert_close(vectors * values[:, None] @ vectors.mH, matrices, **close)
    torch.testing.assert_close(vectors.mH @ vectors, torch.eye(size, dtype=dtype).expand_as(root))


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
    assert (row["launches"], row["host_reads"]) == (2, 0)


def planes_of(name, device):
    """The kernels' estimator and Torch's, with random inputs of which one slot has a NaN."""
    layout = Layout.of(*make_grid(name, ofdm, mimo))
    cells = 3, layout.num_rx, 2
    y = normal((*cells, layout.num_symbols, layout.fft_size), torch.cdouble)
    y[2, 0, 0, layout.symbols[0], layout.subcarriers[0]] = torch.nan
    h_hat = normal((*cells, *layout.mask.shape), torch.cdouble, 1)
    given = y, h_hat, 0.3 * h_hat.abs(), torch.ones(3, 1, 1, dtype=torch.double)
    moments = normal((3, 3, len(layout.cells)), torch.double, 2)
    moments[VARIANCE] = moments[VARIANCE].clamp(0, 1)
    inputs = Observation(*(x.to(device) for x in given)), moments.to(device)
    return [
        lambda each=each: each.estimate_again(*inputs, np.array([True, False, True]))[1:3]
        for each in (PlaneEstimator(layout, GpuParts(True).fit_planes), PlaneEstimator(layout))
    ]


@pytest.mark.parametrize("name", ["plain", "guards", "two cells", "own pilots"])
def test_the_planes_are_those_of_torchs_operations(name):
    ours, theirs = planes_of(name, PLACE)
    torch.testing.assert_close(ours(), theirs())


@interpreted
def test_the_planes_kernels_have_no_race():
    ours, theirs = planes_of("guards", "cpu")
    with as_on_a_gpu() as names:
        torch.testing.assert_close(ours(), theirs())
    assert names == ["split", "weigh", "shrink", "renew"]


def agree(got, wanted):
    """Rounding tips no choice of a model in these slots. It leaves 1e-6 of a unit power."""
    for ours, theirs in zip(got, wanted, strict=True):
        torch.testing.assert_close(
            ours, theirs, rtol=1e-2, atol=1e-3 * float(theirs.abs().max()) + 1e-6
        )


@pytest.mark.parametrize(
    "keys",
    [
        {"waveform": "pusch", "streams_per_user": 2},
        {"num_bs_antennas": 1, "num_users": 1, "pilot_symbols": [3], "ebno_db": 35.0},
        {"num_users": 5, "num_bs_antennas": 2, "precision": "double", "ebno_db": 20.0},
    ],
    ids=["cover codes", "one antenna and one pilot symbol", "unequal pilots"],
)
def test_the_adaptive_estimate_is_that_of_torchs_operations(keys):
    link, y, no, data = received(**keys)
    ours = DeviceEstimator(link.resource_grid, forced=True).for_one_batch()
    theirs = AdaptiveEstimator(link.resource_grid)
    agree(ours(y, no), theirs(y, no))
    agree(ours(y[1:], no, Symbols(*(x[1:] for x in data))), [x[1:] for x in theirs(y, no, data)])
    assert ours.slow_reason is None


def test_so_it_is_in_windows_with_a_nan_and_with_a_noise_for_each_antenna(monkeypatch):
    monkeypatch.setattr(pilots, "_WIDTH", 8)
    link, y, no, data = received(num_bs_antennas=2)
    y[0, 0, 1, 0, 3] = torch.nan
    no = no * torch.tensor([[[1.0, 4.0]]], device=PLACE)
    ours = DeviceEstimator(link.resource_grid, forced=True)
    agree(ours(y, no, data), AdaptiveEstimator(link.resource_grid)(y, no, data))
    assert len(ours.prepared_for(y).windows) == 2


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
    monkeypatch.setattr(stacks, "AT_ONCE_ON_A_GPU", at_once)
    grid, y, no, data = with_pilots_of_many_powers(30)
    ours = DeviceEstimator(grid, forced=True).for_one_batch()
    theirs = AdaptiveEstimator(grid)
    agree(ours(y, no), theirs(y, no))
    agree(ours(y, no, data), theirs(y, no, data))
    # The window around DC has a gap in its subcarriers, so it stands alone.
    assert [len(x.spans) for x in stacks.stacks_of(ours.prepared_for(y).windows)] == sizes


@interpreted
def test_a_wider_band_takes_no_more_launches(monkeypatch):
    monkeypatch.setattr(pilots, "_WIDTH", 8)
    windows, launches = [], []
    for subcarriers in (14, 62):
        link, y, no, _ = received(num_subcarriers=subcarriers, num_ofdm_symbols=4)
        ours = DeviceEstimator(link.resource_grid, forced=True)
        with without_sweeps():
            row = tally.count(ours, y, no, h=y, as_gpu=True)
        assert row["host_reads"] == 1
        windows.append(len(ours.prepared_for(y).windows))
        launches.append(row["launches"])
    assert windows == [2, 10] and launches[0] == launches[1] <= 45


@interpreted
def test_the_adaptive_kernels_have_no_race(monkeypatch):
    monkeypatch.setattr(pilots, "_WIDTH", 8)
    link, y, no, _ = received(num_subcarriers=14, num_ofdm_symbols=4)
    with as_on_a_gpu() as names:
        got = DeviceEstimator(link.resource_grid, forced=True)(y[:1], no)
    agree(got, AdaptiveEstimator(link.resource_grid)(y[:1], no))
    assert len(set(names)) == 14


@interpreted
def test_jacobi_has_no_race_across_its_tiles(monkeypatch):
    monkeypatch.setattr("pjadmm.receivers.simt.eigen._SIDE", 2)
    root = normal((2, 3, 3), torch.cfloat)
    with as_on_a_gpu():
        values, _ = eigh(root @ root.mH)
    torch.testing.assert_close(values, torch.linalg.svdvals(root) ** 2)
