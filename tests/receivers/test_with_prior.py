"""The detector with priors, against Sionna's MMSE-PIC."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from grids import grid_inputs, make_grid
from scipy.optimize import lsq_linear
from sionna.phy import mapping, mimo, ofdm

from pjadmm.links import Uplink
from pjadmm.receivers import LDPC5GDecoder, PJADMMDetector, PJADMMDetectorWithPrior, PJADMMEqualizer
from pjadmm.receivers.interfaces import Observation
from pjadmm.receivers.reference import real_model

pytestmark = pytest.mark.filterwarnings("ignore::pjadmm.receivers.PJADMMWarning")
DOUBLE = {"precision": "double"}
on_both = pytest.mark.parametrize("backend", ["numba", "tensor"])


def setup(name="guards", each=4, antennas=12):
    rg, sm = make_grid(name, ofdm, mimo)
    y, h, err_var, no = map(torch.as_tensor, grid_inputs(rg, sm, antennas=antennas))
    shape = 2, rg.num_tx, rg.num_streams_per_tx, int(rg.num_data_symbols) * each
    prior = torch.from_numpy(np.random.default_rng(2).normal(0, 2, shape))
    return rg, sm, [y, h, prior, err_var, no]


def close(got, wanted, share):
    """By the root mean square, which a constant bias raises too."""
    assert got.shape == wanted.shape
    assert (got - wanted).square().mean().sqrt() < share * wanted.std()


@on_both
@pytest.mark.parametrize(
    "method, passes, kind, bits",
    [("app", 1, "qam", 4), ("maxlog", 1, "qam", 6), ("app", 2, "qam", 2), ("app", 1, "custom", 3)],
)
def test_the_gaussian_prior_gives_sionnas_mmse_pic(backend, method, passes, kind, bits):
    """The series knows each precision to a few per cent at worst."""
    rg, sm, inputs = setup(each=bits)
    points = {"points": torch.exp(0.25j * torch.pi * torch.arange(8))} if kind == "custom" else {}
    shared = {"constellation": mapping.Constellation(kind, bits, **points, **DOUBLE), **DOUBLE}
    ours = PJADMMDetectorWithPrior(
        "bit", method, rg, sm, passes, prior="gaussian", backend=backend, **shared
    )
    close(
        ours(*inputs),
        ofdm.MMSEPICDetector("bit", method, rg, sm, passes, **shared)(*inputs),
        0.02 * passes,
    )


@pytest.mark.parametrize("output, hard", [("symbol", False), ("symbol", True), ("bit", True)])
def test_symbols_and_decisions(output, hard):
    rg, sm, inputs = setup(each=16 if output == "symbol" else 4)
    inputs[2] = inputs[2].unflatten(-1, (-1, 16)) if output == "symbol" else inputs[2]
    arguments = output, "app", rg, sm, 1, "qam", 4, None, hard, "double"
    got = PJADMMDetectorWithPrior(*arguments, prior="gaussian")(*inputs)
    wanted = ofdm.MMSEPICDetector(*arguments)(*inputs)
    assert (got.dtype, got.shape) == (wanted.dtype, wanted.shape)
    if hard:
        assert (got == wanted).double().mean() > 0.98
    else:
        close(got, wanted, 0.02)


@on_both
@pytest.mark.parametrize(
    "name, kind", [("two cells", "qam"), ("cells with own pilots", "qam"), ("plain", "pam")]
)
def test_no_prior_gives_the_plain_detector(backend, name, kind):
    rg, sm, (y, h, prior, *noise) = setup(name, 2)
    got = PJADMMDetectorWithPrior("bit", "app", rg, sm, 1, kind, 2, backend=backend, **DOUBLE)(
        y, h, 0 * prior, *noise
    )
    torch.testing.assert_close(
        got, PJADMMDetector("bit", "app", rg, sm, kind, 2, **DOUBLE)(y, h, *noise)
    )


@on_both
def test_the_iteration_ends_at_bounded_least_squares_with_the_prior(backend):
    rg, sm, (y, h, *_) = setup("plain")
    options = PJADMMEqualizer(
        rg, sm, num_bits_per_symbol=2, max_iter=400, tol=0, backend=backend
    )._options
    block = PJADMMEqualizer.from_options(rg, sm, replace(options, informed=True, raw=True))
    moments = torch.from_numpy(np.random.default_rng(0).uniform(0.05, 0.7, (3, 2, 3, 48))).float()
    got = block._equalize(Observation(3 * y, h, 0.0, 2.0), moments.flatten(2)).x_hat
    for slot, re in ((0, 0), (1, 7)):
        seen, columns = real_model(3 * y[slot, 0, :, 0, re], h[slot, 0, :, :, 0, 0, re])
        mean = moments[:2, slot, :, re].flatten().numpy()
        root = np.tile(moments[2, slot, :, re] ** -0.5, 2)
        wanted = lsq_linear(
            np.r_[columns, np.diag(root)], np.r_[seen, root * mean], (-(0.5**0.5), 0.5**0.5), "bvls"
        ).x
        np.testing.assert_allclose(got[slot, :, 0, re], wanted[:3] + 1j * wanted[3:], atol=1e-4)


@pytest.mark.parametrize("name", ["guards", "cells with own pilots"])
def test_both_backends_agree_and_infinite_priors_give_finite_extrinsic_llrs(name):
    rg, sm, inputs = setup(name)
    inputs[2][0] *= torch.inf
    inputs[2][1, 0, 0, :9], inputs[1][1, :, :, 1] = torch.nan, 0
    blocks = [
        PJADMMDetectorWithPrior("bit", "app", rg, sm, 1, "qam", 4, backend=b, **DOUBLE)
        for b in ("numba", "tensor")
    ]
    got, wanted = (block(*inputs) for block in blocks)
    torch.testing.assert_close(got, wanted, rtol=1e-6, atol=1e-6)
    assert got.isfinite().all() and got[1, 1].abs().max() < 1e-6 < got[0].abs().min()


def test_sure_priors_leave_each_stream_alone_with_the_noise():
    link = Uplink(
        {
            "num_bs_antennas": 8,
            "num_users": 4,
            "modulation": "qpsk",
            "coderate": 1,
            "pilot_symbols": [],
        }
    )
    draw = link.draw(2, seed=1)
    y, no = link.observe(draw, 0.0)
    detector = PJADMMDetectorWithPrior(
        "bit", "app", link.resource_grid, link.stream_management, 1, "qam", 2
    )
    got = detector(y, draw.h, torch.inf * (2 * draw.bits[:, :, None] - 1), 0.0, no)
    alone = (y - draw.signal)[:, :, :, None, None] + draw.h * draw.x[:, None, None]
    matched = (draw.h.conj() * alone).sum((1, 2))
    close(got, torch.view_as_real(-(8**0.5) * matched / no).flatten(3), 0.02)


def test_the_loop_of_sionnas_tutorial_gains_and_beats_mmse_pic():
    link = Uplink({"num_bs_antennas": 8, "num_users": 6, "num_subcarriers": 12})
    draw = link.draw(40, seed=1)
    arguments = ("bit", "app", link.resource_grid, link.stream_management, 1, "qam", 4)
    y, no = link.observe(draw, 0.0)
    soft = LDPC5GDecoder(link.waveform.coder, hard_out=False, return_infobits=False)
    hard, errors = LDPC5GDecoder(link.waveform.coder), []
    for detector in (PJADMMDetectorWithPrior(*arguments), ofdm.MMSEPICDetector(*arguments)):
        prior = torch.zeros(40, 6, 1, 576)
        for _ in range(3):
            prior = soft(llr := detector(y, draw.h, prior, 0.0, no))
            errors.append(int((hard(llr)[:, :, 0] != draw.bits).any(-1).sum()))
    assert errors[2] < errors[0] / 2 and errors[2] <= errors[5]


def test_the_gradient_reaches_the_prior():
    rg, sm, inputs = setup("plain")
    block = PJADMMDetectorWithPrior("bit", "app", rg, sm, 1, "qam", 4, max_iter=4, tol=0, **DOUBLE)
    inputs[2][0] = 0  # where its two penalties meet

    def loss(prior):
        return block(*inputs[:2], prior, *inputs[3:]).tanh().sum()

    step = 1e-6 * torch.from_numpy(np.random.default_rng(0).normal(size=inputs[2].shape))
    wanted = (loss(inputs[2] + step) - loss(inputs[2] - step)) / 2
    loss(inputs[2].requires_grad_()).backward()
    assert float((inputs[2].grad * step).sum()) == pytest.approx(float(wanted), rel=1e-3)


def test_it_compiles_and_takes_an_empty_batch():
    rg, sm, inputs = setup("plain")
    block = PJADMMDetectorWithPrior("bit", "app", rg, sm, 1, "qam", 4)
    torch.compiler.reset()
    got = torch.compile(block, fullgraph=True, backend="eager")(*inputs)
    torch.testing.assert_close(got, block(*inputs), rtol=1e-3, atol=1e-3)
    assert block(*(x[:0] for x in inputs)).shape == (0, *got.shape[1:])


def test_wrong_priors_and_options():
    rg, sm, (y, h, prior, *noise) = setup()
    arguments = "app", rg, sm, 1, "qam", 4
    for wrong in (prior[..., 1:], prior[:1], prior[:, :, 0], prior.unflatten(-1, (-1, 4))):
        with pytest.raises(ValueError, match=r"prior must have shape .* = \[2, 2, 2, 192\], got"):
            PJADMMDetectorWithPrior("bit", *arguments)(y, h, wrong, *noise)
    with pytest.raises(ValueError, match=r"num_points\] = \[2, 2, 2, 48, 16\]"):
        PJADMMDetectorWithPrior("symbol", *arguments)(y, h, prior[..., 1:], *noise)
    with pytest.raises(TypeError, match="prior must be a tensor"):
        PJADMMDetectorWithPrior("bit", *arguments)(y, h, None, *noise)
    with pytest.raises(TypeError, match="no option 'fallback'"):
        PJADMMDetectorWithPrior("bit", *arguments, fallback=True)
    with pytest.raises(ValueError, match="num_iter must be at least 1"):
        PJADMMDetectorWithPrior("bit", "app", rg, sm, 0, "qam", 4)
