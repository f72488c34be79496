"""The CPU kernels at another vector width than the host's; see PJADMM_VECTOR_BYTES in conftest.

Each kernel is held to something independent. Single precision is enough, since the two precisions
share their source, and each costs a compilation.
"""

import io
import lzma
import os

import numpy as np
import pytest
import torch
from codewords import plain_fixed_point
from grids import grid_inputs, make_grid
from manual import ROOT
from problems import expectation_propagation, literal, lmmse, rayleigh
from running import solve
from saved_blocks import noisy_llrs
from sionna.phy import mimo, nr, ofdm
from sionna.phy.fec import ldpc

from pjadmm import receivers
from pjadmm.links import Uplink
from pjadmm.receivers.simd.target import BYTES

pytestmark = pytest.mark.filterwarnings("ignore::pjadmm.receivers.PJADMMWarning")


def test_the_width_is_the_wanted_one():
    assert int(os.environ["PJADMM_VECTOR_BYTES"]) == BYTES


@pytest.mark.parametrize("m, k", [(1, 1), (9, 3), (40, 14)])
def test_the_detector_gives_the_papers_iterates_lmmse_and_ep(m, k):
    p = rayleigh(21, m, k, 0.3, dtype=np.complex64)
    rho = 0.1 / k
    x = solve("numba", p, rho=rho, tau=5 * rho, max_iter=7, tol=0, internal={"raw": True})[0]
    np.testing.assert_allclose(x, literal(p, rho, 5 * rho, 7), atol=1e-4)
    exact = solve("numba", p, bits=None, fallback="always")
    np.testing.assert_allclose(exact[:2], lmmse(p.y, p.h, p.no), rtol=1e-3, atol=1e-4)
    ep = solve("numba", p, fallback="always")
    kept = ~ep[2].backed_off
    np.testing.assert_allclose(ep[0][kept], expectation_propagation(p)[0][kept], atol=2e-3)


@pytest.mark.parametrize("name", ["guards", "cells with own pilots"])
def test_llrs_on_a_grid_are_the_tensor_paths(name):
    rg, sm = make_grid(name, ofdm, mimo)
    inputs = [torch.as_tensor(x) for x in grid_inputs(rg, sm, antennas=12)]
    kernel, tensors = (
        receivers.PJADMMDetector("bit", "app", rg, sm, "qam", 4, backend=backend)(*inputs)
        for backend in ("numba", "tensor")
    )
    torch.testing.assert_close(kernel, tensors, rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize("schedule", ["flooding", "layered"])
@pytest.mark.parametrize("k, n", [(20, 60), (50, 132), (300, 450), (1152, 2304)])
def test_the_decoder_gives_sionnas_llrs(k, n, schedule):
    encoder = ldpc.LDPC5GEncoder(k, n, 2)
    llr = torch.from_numpy(noisy_llrs(encoder, [3], 1.2))
    options = {"hard_out": False, "num_iter": 2, "cn_schedule": schedule}
    ours, theirs = (
        kind(encoder, **options) for kind in (receivers.LDPC5GDecoder, ldpc.LDPC5GDecoder)
    )
    torch.testing.assert_close(ours(llr), theirs(llr), rtol=0, atol=2e-2)


@pytest.mark.parametrize("k, n", [(20, 60), (50, 132), (300, 450), (1152, 2304)])
def test_fixed_point_gives_the_plain_algorithms_llrs_exactly(k, n):
    encoder = ldpc.LDPC5GEncoder(k, n, 2)
    llr = noisy_llrs(encoder, [3], 1.0)
    decoder = receivers.LDPC5GDecoder(encoder, hard_out=False, num_iter=6, fixed_point=True)
    wanted = [plain_fixed_point(encoder, row, 6)[:k] for row in llr]
    np.testing.assert_array_equal(decoder(torch.from_numpy(llr)), wanted)


def test_a_borrowed_series_gives_lmmse():
    link = Uplink({"channel": "tdl-a", "num_bs_antennas": 20, "num_users": 6, "speed": 1.0})
    slots = link.draw(1, seed=1)
    y, no = link.observe(slots, 0.0)
    grid = link.resource_grid, link.stream_management
    x_hat, no_eff = receivers.PJADMMEqualizer(*grid)(y, slots.h, 0.0, no)
    wanted, variance = ofdm.LMMSEEqualizer(*grid)(y, slots.h, torch.zeros(()), no)
    assert ((x_hat - wanted).abs() ** 2 / variance).max() < 0.005  # the default tol
    torch.testing.assert_close(no_eff, variance, rtol=0.06, atol=0)


def test_min_sum_gives_sionnas_llrs_and_state():
    encoder = ldpc.LDPC5GEncoder(50, 132, 2)
    llr = torch.from_numpy(noisy_llrs(encoder, [11], 1.2))
    options = {"hard_out": False, "num_iter": 2, "return_state": True}
    ours, theirs = (
        kind(encoder, "minsum", **options) for kind in (receivers.LDPC5GDecoder, ldpc.LDPC5GDecoder)
    )
    torch.testing.assert_close(ours(llr), theirs(llr), rtol=0, atol=1e-4)


def test_the_ls_estimate_is_sionnas():
    rg = nr.PUSCHTransmitter(nr.PUSCHConfig()).resource_grid
    y = torch.randn(1, 1, 3, 14, 48, dtype=torch.complex64, generator=torch.manual_seed(0))
    ours = receivers.PUSCHLSChannelEstimator(rg, 1, 0, 2, "lin")
    torch.testing.assert_close(ours(y, 0.1), nr.PUSCHLSChannelEstimator(rg, 1, 0, 2, "lin")(y, 0.1))
    assert ours._fused._kernel is not None


def test_rounds_in_kept_systems_decode_as_the_tensor_path_and_sionnas_decoder_do():
    link = Uplink(
        {"channel": "rayleigh", "num_bs_antennas": 12, "num_users": 8, "num_subcarriers": 9}
    )
    slots = link.draw(8, seed=1)
    y, no = link.observe(slots, -5.5)
    one, ours, theirs = (
        (link.receiver({"name": "lmmse-fast", **options})(y, slots.h, no).bits != slots.bits).any(
            -1
        )
        for options in ({}, {"rounds": 3}, {"rounds": 3, "backend": "tensor", "decoder": "sionna"})
    )
    assert ours.sum() < 0.7 * one.sum() and (ours != theirs).sum() <= 2  # blocks on the edge


def test_a_decoder_that_was_saved_with_wider_vectors_is_right():
    with lzma.open(ROOT / "tests/data/saved-blocks/beee39d-64-bytes.pt.xz") as file:
        decoder = torch.load(io.BytesIO(file.read()), weights_only=False)["decoder"]
    llr = torch.from_numpy(noisy_llrs(decoder.encoder, [8], 0.6))
    assert torch.equal(decoder(llr), ldpc.LDPC5GDecoder(decoder.encoder)(llr))
