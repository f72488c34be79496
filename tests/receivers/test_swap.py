"""Our blocks and Sionna's side by side, on whatever Sionna's take."""

import copy
import warnings

import numpy as np
import pytest
import torch
from grids import grid_inputs, make_grid
from sionna.phy import config, mapping, mimo, nr, ofdm

from pjadmm.receivers import PJADMM, PJADMMDetector, PJADMMEqualizer, PJADMMWarning

pytestmark = pytest.mark.filterwarnings("ignore::pjadmm.receivers.PJADMMWarning")
RG, SM = make_grid("plain", ofdm, mimo)
PSK = np.exp(0.25j * np.pi * np.arange(8))


def inputs():
    y, h, err_var, no = (torch.tensor(a) for a in grid_inputs(RG, SM, no_rank=0))
    return {"y": y.cfloat(), "h_hat": h.cfloat(), "err_var": err_var.float(), "no": no.float()}


def alike(ours, theirs):
    """The series gives LMMSE's variances to a few per cent. Dtypes and shapes must be equal."""
    torch.testing.assert_close(ours, theirs, rtol=0.06, atol=0.06)


@pytest.fixture(params=["single", "double"])
def precision(request, monkeypatch):
    monkeypatch.setattr(config, "precision", request.param)


@pytest.mark.parametrize(
    "name, change",
    [
        *((name, torch.real) for name in ("y", "h_hat")),
        *((name, lambda x: x.cdouble()) for name in ("y", "h_hat", "err_var", "no")),
        *((name, lambda x: x.numpy()) for name in ("y", "h_hat", "err_var", "no")),
        ("y", lambda y: y.real.half()),
        ("err_var", lambda _: 0),
        ("err_var", lambda x: torch.zeros_like(x, dtype=torch.int32)),
        ("no", float),
        ("no", complex),
        ("no", lambda _: np.float32(0.3)),
    ],
)
def test_inputs_of_the_grid_blocks(name, change, precision):
    given = inputs()
    given[name] = change(given[name])
    alike(*(block(RG, SM, name="rx")(**given) for block in (PJADMMEqualizer, ofdm.LMMSEEqualizer)))


@pytest.mark.parametrize("real", ["", "y", "h", "s", "yhs"])
@pytest.mark.parametrize("more", [(), (False,), (True, "single"), (True, "double")], ids=str)
def test_inputs_of_the_function(real, more, precision):
    y, h, *_ = inputs().values()
    given = {"y": y[:, 0, :, 0, 0], "h": h[:, 0, :, :, 0, 0, 0], "s": torch.eye(6) + 0.2 + 0j}
    given = [x.real if name in real else x for name, x in given.items()]
    alike(PJADMM()(*given, *more), mimo.lmmse_equalizer(*given, *more))


@pytest.mark.parametrize(
    "arguments",
    [
        lambda: ("qam", nr.PUSCHConfig().tb.num_bits_per_symbol),
        lambda: ("qam", np.int32(2)),
        lambda: ("qam", 4.0),
        lambda: ("qam", 14),
        lambda: ("pam", 1),
        lambda: ("pam", 7),
        lambda: (None, None, mapping.Constellation("custom", 3, points=PSK)),
        lambda: ("qam", 4, mapping.Constellation("pam", 2)),
    ],
)
def test_constellations(arguments, precision):
    given = "symbol", "app", RG, SM, *arguments()
    linear = PJADMMDetector(*given, prior="gaussian", fallback="always")(**inputs())
    wanted = ofdm.LinearDetector("lmmse", *given)(**inputs())
    torch.testing.assert_close(linear, wanted, rtol=1e-3, atol=1e-3)
    got = PJADMMDetector(*given)(**inputs())
    assert (got.shape, got.dtype) == (wanted.shape, wanted.dtype) and got.isfinite().all()


@pytest.mark.parametrize("learn", [False, True])
def test_a_checkpoint_with_sionnas_blocks_loads_after_the_swap(learn):
    def model(equalizer, detector, points):
        trained = torch.nn.Parameter(torch.tensor(points).cfloat())
        constellation = mapping.Constellation("custom", 3, points=trained)
        parts = equalizer(RG, SM), detector("bit", "app", RG, SM, constellation=constellation)
        return torch.nn.Sequential(torch.nn.Linear(2, 2), *parts), constellation

    saved = model(
        ofdm.LMMSEEqualizer, lambda *a, **k: ofdm.LinearDetector("lmmse", *a, **k), 2 * PSK
    )[0]
    ours, constellation = model(lambda *a: PJADMMEqualizer(*a, learn=learn), PJADMMDetector, PSK)
    ours.load_state_dict(saved.state_dict())
    assert torch.equal(ours[0].weight, saved[0].weight)
    np.testing.assert_allclose(constellation().detach(), 2 * PSK, atol=1e-6)
    with pytest.raises(RuntimeError, match="Unexpected key"):
        ours.load_state_dict({**ours.state_dict(), "1.other": torch.ones(1)})


def test_a_first_call_under_a_transform_leaves_nothing_behind():
    block, given = PJADMMEqualizer(RG, SM, max_iter=4), inputs()
    torch.func.grad(lambda no: block(**given | {"no": no})[1].sum())(given["no"])
    torch.testing.assert_close(copy.deepcopy(block)(**given), block(**given))


def test_warnings_point_at_the_caller():
    given = inputs()
    for block in (PJADMMEqualizer(RG, SM), ofdm.OFDMEqualizer(PJADMM(), RG, SM)):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", PJADMMWarning)
            block(**given | {"h_hat": 0 * given["h_hat"]})
        assert [warning.filename for warning in said] == [__file__]


def test_a_private_name_that_moves_costs_only_the_kernel(monkeypatch):
    wanted = PJADMMEqualizer(RG, SM)(**inputs())
    monkeypatch.delattr(torch.autograd.forward_ad, "_current_level")
    torch.testing.assert_close(PJADMMEqualizer(RG, SM)(**inputs()), wanted, rtol=1e-4, atol=1e-4)
