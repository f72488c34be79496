"""The fused Triton route on resource grids, against the tensor path."""

import pytest
import torch
from grids import grid_inputs, make_grid
from running import device
from sionna.phy import mimo, ofdm

from pjadmm.receivers import PJADMMDetector, PJADMMDetectorWithPrior, PJADMMEqualizer, PJADMMWarning

PLACE = {"precision": "double", "device": {"cuda": "cuda:0"}.get(device("triton"), "cpu")}
quiet = pytest.mark.filterwarnings("ignore::pjadmm.receivers.PJADMMWarning")


def setup(name, **shapes):
    rg, sm = make_grid(name, ofdm, mimo)
    return rg, sm, [torch.as_tensor(x) for x in grid_inputs(rg, sm, **{"antennas": 18, **shapes})]


def agree(make, inputs):
    ours, theirs = make(backend="triton", **PLACE), make(backend="tensor", **PLACE)
    torch.testing.assert_close(ours(*inputs), theirs(*inputs), rtol=1e-8, atol=1e-8)
    assert torch.equal(ours.stats.status, theirs.stats.status) and ours.stats.backend == "triton"


@quiet
@pytest.mark.parametrize(
    "name, no_rank, err_axes",
    [
        ("guards", 3, range(7)),
        ("two cells", 0, None),
        ("split user", 1, (3, 5, 6)),
        ("own pilots", 2, (0, 2, 4)),
    ],
)
def test_every_layout_and_shape_of_the_noise(name, no_rank, err_axes):
    rg, sm, inputs = setup(name, no_rank=no_rank, err_axes=err_axes)
    agree(lambda **k: PJADMMEqualizer(rg, sm, num_bits_per_symbol=4, **k), inputs)


@quiet
@pytest.mark.parametrize("bits, method", [(2, "app"), (4, "maxlog"), (6, "app")])
def test_llrs_of_strided_and_shared_tensors(bits, method):
    rg, sm, (y, h, *noise) = setup("guards")
    inputs = y.mT.contiguous().mT, h[:1, ..., :1, :].conj(), *noise
    agree(lambda **k: PJADMMDetector("bit", method, rg, sm, "qam", bits, **k), inputs)


@quiet
@pytest.mark.parametrize("fused", [True, False])
def test_priors(fused, monkeypatch):
    if not fused:
        monkeypatch.setattr(
            "pjadmm.receivers.torch.backends.triton.TritonBackend._fuses", lambda *_: False
        )
    rg, sm, (y, h, *noise) = setup("cells with own pilots")
    prior = 3 * torch.randn(2, 4, 1, 192, generator=torch.Generator().manual_seed(0))
    agree(
        lambda **k: PJADMMDetectorWithPrior("bit", "app", rg, sm, 1, "qam", 4, **k),
        (y, h, prior, *noise),
    )


def test_erasures_zero_noise_warnings_and_a_negative_variance():
    rg, sm, (y, h, err_var, no) = setup("plain", err_axes=())
    y[0, 0, 3, 0, 1], h[0, 0, 2, 1, 0, 2, 2], h[1, :, :, 2], no[1, 0, :2] = (
        torch.nan,
        torch.inf,
        0,
        0,
    )
    with pytest.warns(PJADMMWarning, match="erased streams in 50 of 96") as said:
        agree(lambda **k: PJADMMEqualizer(rg, sm, **k), (y, h, 0 * err_var, no))
    assert len(said) == 2
    with pytest.raises(ValueError, match="err_var is a variance and must be >= 0"):
        PJADMMEqualizer(rg, sm, backend="triton", **PLACE)(y, h, -1e-9 * err_var, no + 1)


@quiet
def test_it_compiles_as_one_graph_and_takes_an_empty_batch():
    rg, sm, inputs = setup("own pilots")
    block = PJADMMDetector("bit", "app", rg, sm, "qam", 2, backend="triton", **PLACE)
    torch.compiler.reset()
    got = torch.compile(block, fullgraph=True, backend="aot_eager")(*inputs)
    torch.testing.assert_close(got, block(*inputs))
    assert block(*(x[:0] for x in inputs)).shape == (0, *got.shape[1:])
