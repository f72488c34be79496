"""The kernel's demapper, alone and inside the detector's call, against Sionna's."""

import numpy as np
import pytest
import torch
from grids import GRIDS, grid_inputs, make_grid
from problems import gaussian
from sionna.phy import mapping, mimo, ofdm

from pjadmm.receivers import PJADMMDetector, PJADMMEqualizer
from pjadmm.receivers.torch import demapper
from pjadmm.receivers.torch.demapper import Demapper

pytestmark = pytest.mark.filterwarnings("ignore::pjadmm.receivers.PJADMMWarning")


@pytest.mark.parametrize("method", ["app", "maxlog"])
@pytest.mark.parametrize("bits", [2, 4, 6, 8, 10, 12])
def test_llrs_are_sionnas_at_any_noise_level(method, bits):
    rng = np.random.default_rng(bits)
    x = torch.tensor(gaussian(rng, 3, 357)).to(torch.complex64)
    no = torch.tensor(10 ** rng.uniform(-8, 12, x.shape)).float()
    wanted = mapping.Demapper(method, "qam", bits, precision="double")(x, no)
    # An LLR is a difference of squared distances of order 1, over no.
    scale = (1 + (1 + x.abs() ** 2) / no).repeat_interleave(bits, -1)
    for precision, error in (("single", 1e-6), ("double", 1e-13)):
        got = Demapper(method, "qam", bits, precision=precision)(x, no)
        assert got.shape == wanted.shape and ((got - wanted).abs() / scale).max() < error


def test_no_noise_gives_the_right_signs_and_other_calls_are_sionnas():
    bits = torch.tensor(np.random.default_rng(0).integers(2, size=(5, 60))).float()
    x, ours = mapping.Mapper("qam", 6)(bits), Demapper("app", "qam", 6)
    llr = ours(x, torch.zeros(x.shape))
    assert llr.isfinite().all() and torch.equal(llr > 0, bits > 0)
    for inputs in ((x, torch.tensor(0.1, requires_grad=True)), (x, x.abs(), torch.ones(6))):
        assert torch.equal(ours(*inputs), mapping.Demapper("app", "qam", 6)(*inputs))


@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.parametrize(
    "method, bits, hard", [("app", 6, False), ("maxlog", 4, False), ("app", 2, True)]
)
def test_the_detector_demaps_in_its_kernel_as_sionna_would_after_it(
    name, method, bits, hard, monkeypatch
):
    rg, sm = make_grid(name, ofdm, mimo)
    inputs, double = [torch.tensor(a) for a in grid_inputs(rg, sm)], {"precision": "double"}
    inputs[0][0, 0, 0, 0, 3] = np.nan
    soft = PJADMMEqualizer(rg, sm, num_bits_per_symbol=bits, **double)(*inputs)
    wanted = mapping.Demapper(method, "qam", bits, hard_out=hard, **double)(*soft)
    detector = PJADMMDetector("bit", method, rg, sm, "qam", bits, hard_out=hard, **double)
    monkeypatch.setattr(demapper, "choose_demapper", lambda *_: pytest.fail("it demaps after"))
    for _ in range(2):
        torch.testing.assert_close(detector(*inputs), wanted, rtol=1e-10, atol=1e-10)
    monkeypatch.undo()
    assert detector(*(x[:0] for x in inputs)).shape == (0, *wanted.shape[1:])
