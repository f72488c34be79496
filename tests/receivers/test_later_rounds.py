"""Later rounds on the CPU kernel, which cancel in the systems that the first round has kept."""

import numpy as np
import pytest
import torch
from grids import grid_inputs, make_grid
from problems import gaussian, levels, lmmse
from sionna.phy import mimo, ofdm

from pjadmm.receivers import PJADMMEqualizer
from pjadmm.receivers.interfaces import Observation, Remainder

pytestmark = pytest.mark.filterwarnings("ignore::pjadmm.receivers.PJADMMWarning")
EXACT = {"prior": "gaussian", "fallback": "always"}


def tensors(inputs, precision):
    kinds = {"single": ("c8", "f4"), "double": ("c16", "f8")}[precision]
    return [torch.from_numpy(np.array(x, kinds[np.isrealobj(x)])) for x in inputs]


def later(block, inputs, slots, moments, reduced=None):
    """x_hat and no_eff [slots, streams, symbols], given moments [3, slots, streams, symbols]."""
    flat = moments.reshape(3, len(slots), -1).astype(inputs[3].numpy().dtype)
    remainder = Remainder(
        Observation(*inputs), slots, moments[2].any(-1), flat, True, reduced, slots
    )
    return [x.numpy().reshape(moments[0].shape) for x in block.detect_later(remainder).outputs]


@pytest.mark.parametrize("options", [{}, EXACT], ids=["box", "lmmse"])
@pytest.mark.parametrize("name", ["plain", "guards", "own pilots"])
@pytest.mark.parametrize("static", [False, True], ids=["moving", "static"])
def test_they_read_neither_y_nor_h_and_agree_with_the_tensor_path(name, options, static):
    rg, sm = make_grid(name, ofdm, mimo)
    y, h, *noise = grid_inputs(rg, sm, batch=3, antennas=12, err_axes=[0, 2, 3, 4, 6])
    h = h[..., :1, :].repeat(5, -2) if static else h
    y[2, 0, 1, 0, 4], h[2, 0, 0, 0, 0, 2, 1], h[1, 0, :, 1] = np.nan, np.inf, 0
    inputs, rng = tensors([y, h, *noise], "double"), np.random.default_rng(1)
    shared = {"precision": "double", "num_bits_per_symbol": 2, **options}
    kernel, by_tensors = (PJADMMEqualizer(rg, sm, backend=b, **shared) for b in ("numba", "tensor"))
    shape = 2, h.shape[3] * h.shape[4], int(rg.num_data_symbols)
    variance = rng.uniform(0.1, 1, shape) * (rng.random(shape) < 0.8)
    variance[0, 0] = variance[1, -1] = 0
    moments, slots = np.stack([*rng.uniform(-0.5, 0.5, (2, *shape)), variance]), np.array([1, 2])

    first = kernel.detect_first(Observation(*inputs), keep=True)
    reduced = first.systems
    torch.testing.assert_close(first.outputs, list(kernel(*inputs)), rtol=0, atol=0)
    spoiled = [inputs[0] * torch.nan, inputs[1] * torch.nan, *inputs[2:]]
    found = later(kernel, spoiled, slots, moments, reduced)
    for ours, read in zip(found, later(kernel, inputs, slots, moments), strict=True):
        np.testing.assert_allclose(ours[variance > 0], read[variance > 0], rtol=1e-8, atol=1e-10)
    if options:  # the box's test of fit also counts the tensor path's empty columns
        for ours, wanted in zip(found, later(by_tensors, inputs, slots, moments), strict=True):
            np.testing.assert_allclose(ours[variance > 0], wanted[variance > 0], rtol=1e-6)


@pytest.mark.parametrize("lead_db", [0, 80])
def test_a_strong_stream_leaves_no_trace_in_single_precision(lead_db):
    """Its rounding is about 1e-7 of its amplitude, so at 80 dB 1e-3 of the others'."""
    rng, rg = np.random.default_rng(2), ofdm.ResourceGrid(3, 7, 30e3, num_tx=4)
    x, h = rng.choice(levels(4), (4, 3, 7, 2)) @ [1, 1j], gaussian(rng, 16, 4, 3, 7)
    h[:, 1] *= 10 ** (lead_db / 20)
    y = (h * x).sum(1) + 0.1 * gaussian(rng, 16, 3, 7)
    noise = np.zeros([1] * 7), np.full([1] * 3, 0.01)
    inputs = tensors([y[None, None], h[None, None, :, :, None], *noise], "single")
    block = PJADMMEqualizer(rg, mimo.StreamManagement(np.ones((1, 4)), 1), **EXACT)
    moments = np.zeros((3, 1, 4, 21))
    moments[:2, 0, 1], moments[2, 0, [0, 2, 3]] = (x[1].real.ravel(), x[1].imag.ravel()), 1
    reduced = block.detect_first(Observation(*inputs), keep=True).systems
    x_hat, no_eff = (
        a[0, [0, 2, 3]].T for a in later(block, inputs, np.arange(1), moments, reduced)
    )
    rest = (y - h[:, 1] * x[1]).reshape(16, -1).T
    wanted = lmmse(rest, np.delete(h, 1, 1).reshape(16, 3, -1).transpose(2, 0, 1), 0.01)
    assert reduced is not None
    np.testing.assert_allclose(x_hat, wanted[0], atol=2e-3 if lead_db else 1e-5)
    np.testing.assert_allclose(no_eff, wanted[1], rtol=1e-3)


@pytest.mark.parametrize("name, antennas", [("plain", 4), ("two cells", 32)])
def test_nothing_is_kept_for_few_antennas_or_several_cells(name, antennas):
    rg, sm = make_grid(name, ofdm, mimo)
    inputs = tensors(grid_inputs(rg, sm, antennas=antennas), "single")
    assert PJADMMEqualizer(rg, sm).detect_first(Observation(*inputs), keep=True).systems is None
