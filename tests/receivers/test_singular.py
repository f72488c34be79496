"""Broken and degenerate inputs, on every backend."""

import warnings

import numpy as np
import pytest
import torch
from problems import lmmse, rayleigh, symbol_error_rate
from running import device, module, on_every_backend, solve
from sionna.phy import mapping
from sionna.sys import EESM

from pjadmm.receivers import PJADMMWarning
from pjadmm.receivers.torch.demapper import Demapper

pytestmark = on_every_backend


def tensors(backend, p):
    return (torch.tensor(a, device=device(backend)) for a in (p.y, p.h))


@pytest.mark.parametrize("fallback", [False, True])
def test_faults_are_erased_where_they_are_and_nowhere_else(backend, fallback):
    p = rayleigh(20, 16, 3, 0.1, dtype=np.complex64)
    clean = solve(backend, p, fallback=fallback)
    p.h[2, :, 1] = 0
    p.h[5, 3, 0], p.h[6, 0, 2], p.y[7, 1], p.y[8, 0] = np.nan, np.inf, np.nan, -np.inf
    no = np.full(20, p.no)
    no[9], no[10] = np.nan, np.inf
    x_hat, no_eff, stats = solve(backend, p._replace(no=no), fallback=fallback)
    erased = np.zeros((20, 3), bool)
    erased[2, 1] = erased[5:11] = True
    assert np.all(x_hat[erased] == 0) and np.array_equal(no_eff == np.inf, erased)
    assert np.isfinite(no_eff[~erased]).all()
    assert np.all(no_eff[~erased] < 1)
    np.testing.assert_array_equal(stats.erased, erased.any(1))
    np.testing.assert_allclose(x_hat[~stats.erased], clean[0][~stats.erased], rtol=1e-4)


def test_erasures_warn_once(backend):
    y, h = tensors(backend, rayleigh(4, 16, 2, 1.0))
    h[1, :, 0] = 0
    block = module(backend)
    with pytest.warns(PJADMMWarning, match="1 of 4 resource elements") as caught:
        block(y, h, no=1.0), block(y, h, no=1.0)
    assert sum(w.category is PJADMMWarning for w in caught) == 1


def test_many_unconverged_res_warn_once_and_name_the_cure(backend):
    y, h = tensors(backend, rayleigh(8, 4, 4, 1e-3))
    block = module(backend, max_iter=4)
    with pytest.warns(PJADMMWarning, match="fallback=True, or raise max_iter"):
        block(y, h, no=1e-3)
    with warnings.catch_warnings():
        warnings.simplefilter("error", PJADMMWarning)
        block(y, h, no=1e-3), module(backend, max_iter=4, fallback=True)(y, h, no=1e-3)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("options", [{}, {"prior": "constellation"}, {"fallback": True}])
def test_degenerate_systems_give_finite_output(backend, dtype, options):
    """REs 0-3 are noiseless, 4-7 have twin columns, and 8-11 use only two antennas."""
    p = rayleigh(12, 16, 4, 0.0, dtype=dtype)
    p.h[4:8, :, 1], p.h[8:, 2:] = p.h[4:8, :, 0], 0
    y = (p.h @ p.x[..., None])[..., 0].astype(dtype)
    no = np.tile([0, 1e-30, 1e-6, 1e-3], 3)
    x_hat, no_eff, stats = solve(backend, p._replace(y=y, no=no), max_iter=24, **options)
    assert np.isfinite(x_hat).all() and np.isfinite(no_eff).all() and np.all(no_eff > 0)
    assert not stats.erased.any()
    assert symbol_error_rate(p._replace(x=p.x[:4]), x_hat[:4]) == 0


def test_a_diverging_rho_gives_no_nan(backend):
    x_hat, no_eff, stats = solve(
        backend,
        rayleigh(4, 4, 4, 0.1, dtype=np.complex64),
        prior="gaussian",
        rho=50,
        tau=0,
        max_iter=40,
    )
    assert np.isfinite(x_hat).all() and np.all(np.isfinite(no_eff) & (no_eff > 0))
    assert stats.erased.all()


def test_empty_batch(backend):
    y, h = tensors(backend, rayleigh(0, 4, 2, 1.0))
    block = module(backend)
    x_hat, no_eff = block(y, h, no=1.0)
    assert x_hat.shape == no_eff.shape == (0, 2) and block.stats.fallback_share == 0


def test_views_are_read_as_they_mean_and_left_alone(backend):
    y, h = tensors(backend, rayleigh(19, 6, 3, 1.0))
    block, no = module(backend, max_iter=5, tol=0), torch.linspace(1, 2, 19).to(y.real)
    wanted = block(y, h, no=no)
    # NaN all around the view shows any read outside it.
    padded = torch.full((5, 14, 40), torch.nan, dtype=h.dtype, device=h.device)
    padded[1:4, 1:13:2, 1:39:2] = h.permute(2, 1, 0).conj()
    before = padded.clone()
    views = y.conj().resolve_conj().conj(), padded[1:4, 1:13:2, 1:39:2].permute(2, 1, 0).conj()
    torch.testing.assert_close(block(*views, no=(1j * -no).conj().imag), wanted)
    torch.testing.assert_close(padded, before, equal_nan=True, rtol=0, atol=0)


def test_an_unconverged_system_is_no_farther_off_than_lmmse(backend):
    """The last Newton step would throw outer symbols more than a level's distance outwards."""
    p = rayleigh(4000, 16, 16, 3e-4, dtype=np.complex64)
    hardest = np.argsort(np.linalg.svd(p.h, compute_uv=False)[:, -1])[:64]
    p = p._replace(y=p.y[hardest], h=p.h[hardest], x=p.x[hardest])
    x_hat, _, stats = solve(backend, p)
    unconverged = ~stats.converged & ~stats.backed_off
    assert unconverged.sum() > 20

    def errors(x):
        return (abs((x - p.x).view(float)) > 0.1**0.5).any(-1)[unconverged].sum()

    assert errors(x_hat.astype(complex)) < errors(lmmse(p.y, p.h, p.no)[0].astype(complex))


def test_an_unscheduled_re_counts_for_nothing_in_sionnas_eesm_and_demapper(backend):
    p = rayleigh(48, 8, 2, 0.5, dtype=np.complex64)
    p.h[24:, :, 1] = 0
    with pytest.warns(PJADMMWarning):
        x_hat, no_eff = module(backend, bits=None)(*tensors(backend, p), no=p.no)
    sinr = (1 / no_eff.cpu()).reshape(2, 24, 2, 1)
    whole, scheduled = (EESM()(x, torch.tensor([10, 10]))[1] for x in (sinr, sinr[:1]))
    torch.testing.assert_close(whole, scheduled)
    for demapper in (mapping.Demapper, Demapper):
        for method in ("app", "maxlog"):
            llr = demapper(method, "qam", 4)(x_hat.cpu(), no_eff.cpu())
            assert llr.isfinite().all() and not llr[24:, 4:].any()


def test_no_stream_is_far_less_sure_than_with_lmmse(backend):
    p = rayleigh(600, 16, 16, 1e-4, dtype=np.complex64)
    hardest = np.argsort(np.linalg.svd(p.h, compute_uv=False)[:, -1])[:32]
    p = p._replace(y=p.y[hardest], h=p.h[hardest])
    no_eff = solve(backend, p, max_iter=12, start="series")[1]
    assert np.all(no_eff < 3.1 * solve(backend, p, prior="gaussian")[1])  # see the test of fit
