"""The grid blocks against Sionna 2's own."""

import copy

import numpy as np
import pytest
import torch
from grids import GRIDS, grid_inputs, make_grid
from sionna.phy import channel, config, mapping, mimo, nr, ofdm

from pjadmm.receivers import PJADMM, PJADMMDetector, PJADMMEqualizer

pytestmark = pytest.mark.filterwarnings("ignore::pjadmm.receivers.PJADMMWarning")
EXACT = {"prior": "gaussian", "fallback": "always"}  # the front end, with LMMSE by Cholesky
DOUBLE = {"precision": "double"}


def setup(name, **shapes):
    rg, sm = make_grid(name, ofdm, mimo)
    return rg, sm, [torch.tensor(a) for a in grid_inputs(rg, sm, **shapes)]


@pytest.mark.parametrize("backend", ["tensor", "numba"])
@pytest.mark.parametrize("name", [name for name in GRIDS if name != "own pilots"])
def test_the_front_end_is_sionnas(name, backend):
    rg, sm, inputs = setup(name)
    got = PJADMMEqualizer(rg, sm, backend=backend, **DOUBLE, **EXACT)(*inputs)
    torch.testing.assert_close(got, ofdm.LMMSEEqualizer(rg, sm, **DOUBLE)(*inputs))


@pytest.mark.parametrize("backend", ["tensor", "numba"])
@pytest.mark.parametrize("no_rank", [0, 1, 2, 3])
@pytest.mark.parametrize("err_axes", [None, (), (6,), (3, 5, 6), (0, 2, 4), range(7)], ids=str)
def test_every_shape_of_no_and_err_var(backend, no_rank, err_axes):
    rg, sm, inputs = setup("two cells", no_rank=no_rank, err_axes=err_axes)
    got = PJADMMEqualizer(rg, sm, backend=backend, **DOUBLE, **EXACT)(*inputs)
    torch.testing.assert_close(got, ofdm.LMMSEEqualizer(rg, sm, **DOUBLE)(*inputs))


@pytest.mark.parametrize("backend", ["tensor", "numba", "triton"])
@pytest.mark.parametrize("name", ["guards", "two cells"])
def test_it_equals_pjadmm_inside_sionnas_equalizer(name, backend):
    rg, sm, inputs = setup(name)
    options = {"num_bits_per_symbol": 4, "max_iter": 12}
    wanted = ofdm.OFDMEqualizer(PJADMM(**options), rg, sm, **DOUBLE)(*inputs)
    got = PJADMMEqualizer(rg, sm, backend=backend, **DOUBLE, **options)(
        *(x.to(config.device) for x in inputs)
    )
    torch.testing.assert_close(got, wanted)


@pytest.mark.parametrize("fallback", [False, True])
def test_symbols_that_share_a_channel_give_the_same_bits(fallback):
    """The kernel reuses a Gram matrix only while both h and the noise stay the same."""
    rg, sm, (y, h, err_var, no) = setup("plain", err_axes=(5,), no_rank=0)
    block = PJADMMEqualizer(rg, sm, num_bits_per_symbol=4, max_iter=8, fallback=fallback, **DOUBLE)
    static = h[..., :1, :].expand(h.shape)
    moving = static.clone()
    moving[1, 0, 2, 1, 0, 3, 5] += 1
    tensor = PJADMMEqualizer(
        rg, sm, num_bits_per_symbol=4, max_iter=8, fallback=fallback, backend="tensor", **DOUBLE
    )
    for noise in (0.0, err_var):
        wanted = block(y, static.clone(), noise, no)
        for form in (static, h[..., :1, :]):
            torch.testing.assert_close(block(y, form, noise, no), wanted, rtol=0, atol=0)
        torch.testing.assert_close(block(y, moving, noise, no), tensor(y, moving, noise, no))


@pytest.mark.parametrize("output", ["bit", "symbol"])
@pytest.mark.parametrize("method", ["app", "maxlog"])
@pytest.mark.parametrize("hard_out", [False, True])
def test_the_detector_is_linear_detector(output, method, hard_out):
    rg, sm, inputs = setup("guards")
    arguments = output, method, rg, sm, "qam", 4, None, hard_out, "double"
    for ours, equalizer in (
        (PJADMMDetector(*arguments, **EXACT), "lmmse"),
        (PJADMMDetector(*arguments), PJADMM(num_bits_per_symbol=4)),
    ):
        torch.testing.assert_close(
            ours(*inputs), ofdm.LinearDetector(equalizer, *arguments)(*inputs)
        )


def test_other_constellations_take_the_gaussian_prior():
    rg, sm, inputs = setup("plain")
    points = mapping.Constellation("custom", 3, points=np.exp(0.25j * np.pi * np.arange(8)))
    for given in (
        {"constellation": points},
        {"constellation_type": "pam", "num_bits_per_symbol": 3},
    ):
        got = PJADMMDetector("bit", "app", rg, sm, **given, **EXACT)(*inputs)
        wanted = ofdm.LinearDetector("lmmse", "bit", "app", rg, sm, **given)(*inputs)
        torch.testing.assert_close(got, wanted, rtol=1e-3, atol=1e-3)
    with pytest.raises(ValueError, match=r"square QAM.*prior='gaussian'"):
        PJADMMDetector("bit", "app", rg, sm, constellation=points, prior="box")


def test_it_is_the_detector_of_a_pusch_receiver():
    config.seed = 1
    users = [nr.PUSCHConfig(), nr.PUSCHConfig()]
    users[1].dmrs.dmrs_port_set = [2]
    transmitter = nr.PUSCHTransmitter(users)
    rg, sm = transmitter.resource_grid, mimo.StreamManagement(np.ones((1, 2)), 1)
    detector = PJADMMDetector("bit", "maxlog", rg, sm, "qam", 4)
    receiver = nr.PUSCHReceiver(transmitter, mimo_detector=detector, stream_management=sm)
    x, bits = transmitter(2)
    y = channel.OFDMChannel(channel.RayleighBlockFading(1, 8, 2, 1), rg)(x, 0.05)
    assert torch.equal(receiver(y, 0.05), bits) and detector.stats.converged.all()


def test_gradients_reach_every_input():
    rg, sm, inputs = setup("two cells")
    block = PJADMMEqualizer(rg, sm, num_bits_per_symbol=2, max_iter=3, tol=0, **DOUBLE)
    assert torch.autograd.gradcheck(block, [x.requires_grad_() for x in inputs], fast_mode=True)


@pytest.mark.parametrize("backend", ["tensor", "auto"])
def test_it_compiles_as_one_graph(backend):
    rg, sm, inputs = setup("two cells")
    block = PJADMMEqualizer(rg, sm, num_bits_per_symbol=4, backend=backend, max_iter=2, **DOUBLE)
    torch.compiler.reset()
    torch.testing.assert_close(
        torch.compile(block, fullgraph=True, backend="aot_eager")(*inputs), block(*inputs)
    )


@pytest.mark.parametrize("backend", ["tensor", "numba"])
def test_an_empty_batch_an_erasure_and_small_chunks(backend, monkeypatch):
    rg, sm, (y, h, err_var, no) = setup("two cells", no_rank=0, err_axes=())
    block = PJADMMEqualizer(rg, sm, backend=backend)
    assert block(y[:0], h[:0], err_var, no)[0].shape == (0, 4, 2, rg.num_data_symbols)
    wanted = block(y, h, err_var, no)[0]
    monkeypatch.setenv("PJADMM_CHUNK_MIB", "0.1")
    y[1, 0, 0, 0, 3] = torch.nan
    x_hat = block(y, h, err_var, no)[0]
    assert block.stats.erased.nonzero().tolist() == [[1, 0, 0, 3]]
    wanted[1, [0, 2], :, 3] = 0
    torch.testing.assert_close(x_hat, wanted, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("backend", ["tensor", "numba"])
@pytest.mark.parametrize(
    "index, change, error, message",
    [
        (0, lambda y: y[..., 1:], ValueError, r"y must have shape.*got \[2, 1, 6, 5, 11\]"),
        (0, lambda y: y.real > 0, TypeError, "y must be a tensor of numbers"),
        (1, lambda h: h[:, :, :, 1:], ValueError, "h_hat must have shape.*StreamManagement"),
        (1, lambda h: h[:, :, 1:], ValueError, "h_hat must have shape"),
        (2, lambda _: torch.ones(5), ValueError, r"err_var must broadcast.*got \[5\]"),
        (2, lambda e: -e, ValueError, "err_var is a variance"),
        (3, lambda _: torch.ones(6), ValueError, r"no must have shape.*got \[6\]"),
        (3, lambda no: -no, ValueError, "no is a variance"),
    ],
)
def test_wrong_inputs(backend, index, change, error, message):
    rg, sm, inputs = setup("plain")
    inputs[index] = change(inputs[index])
    with pytest.raises(error, match=message):
        PJADMMEqualizer(rg, sm, backend=backend)(*inputs)


def test_a_repeated_call_still_notices_what_changed():
    rg, sm, (y, h, err_var, no) = setup("plain")
    block, plain = (PJADMMEqualizer(rg, sm, backend=b, **DOUBLE) for b in ("auto", "tensor"))
    first = block(y, h, err_var, no)
    for inputs in ((2 * y, h, err_var, no), (y, h.conj(), err_var, no), (y[:1], h[:1], 0, 0.5)):
        torch.testing.assert_close(block(*inputs), plain(*inputs))
    torch.testing.assert_close(copy.deepcopy(block)(y, h, err_var, no), first)
    block(y, h, err_var, no)
    with pytest.raises(ValueError, match="no is a variance"):
        block(y, h, err_var, -no)
    with torch.no_grad():
        block(y.requires_grad_(), h, err_var, no)
    assert block(y, h, err_var, no)[0].requires_grad


def test_wrong_arguments():
    rg, sm, _ = setup("plain")
    with pytest.raises(TypeError, match="resource_grid must be a Sionna ResourceGrid"):
        PJADMMEqualizer(sm, rg)
    with pytest.raises(ValueError, match=r"stream_management must have.*\[3, 1\], got \[2, 1\]"):
        PJADMMEqualizer(rg, mimo.StreamManagement(np.ones((1, 2)), 1))
    with pytest.raises(ValueError, match="output must be one of"):
        PJADMMDetector("lmmse", "bit", rg, sm, "qam", 4)
