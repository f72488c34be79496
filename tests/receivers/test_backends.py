"""The suite that every backend passes: against the literal algorithm, SciPy and Sionna."""

import numpy as np
import pytest
import torch
from problems import (
    expectation_propagation,
    gaussian,
    levels,
    literal,
    lmmse,
    rayleigh,
    soft_output,
    transmit,
)
from running import device, module, on_every_backend, solve
from scipy.optimize import lsq_linear
from sionna.phy.mimo import lmmse_equalizer

from pjadmm.receivers.reference import real_model
from pjadmm.receivers.torch.backends.triton import TritonBackend

pytestmark = on_every_backend
PRIORS = ["box", "gaussian", "constellation"]


@pytest.mark.parametrize("m, k, bits, ridge", [(16, 5, 4, 1.0), (7, 1, 2, 0.0), (40, 18, 10, 0.0)])
@pytest.mark.parametrize("max_iter", [1, 2, 7, 16])
def test_iterates_are_those_of_the_literal_algorithm(backend, m, k, bits, ridge, max_iter):
    p, rho = rayleigh(3, m, k, 0.3, bits), 0.08 / k
    internal = {"raw": True, "ridge": ridge}
    x = solve(
        backend, p, bits=bits, rho=rho, tau=4 * rho, max_iter=max_iter, tol=0, internal=internal
    )[0]
    np.testing.assert_allclose(
        x, literal(p, rho, 4 * rho, max_iter, bits, ridge), rtol=0, atol=1e-10
    )


@pytest.mark.parametrize("start", ["zero", "series"])
def test_fixed_point_is_bounded_least_squares(backend, start):
    p, limit = rayleigh(4, 12, 4, 2.0), levels(4)[-1]
    x = solve(backend, p, start=start, tol=1e-20, max_iter=700, internal={"raw": True})[0]
    assert np.any(np.abs(x.real) == limit)
    for i in range(len(x)):
        y, h = (np.sqrt(2 / p.no) * a for a in real_model(p.y[i], p.h[i]))
        # The ridge of 1 is an identity block under H.
        wanted = lsq_linear(
            np.vstack([h, np.eye(8)]), np.r_[y, np.zeros(8)], (-limit, limit), "bvls"
        ).x
        np.testing.assert_allclose(np.r_[x[i].real, x[i].imag], wanted, atol=1e-8)


@pytest.mark.parametrize("start", ["zero", "series"])
def test_gaussian_prior_converges_to_sionnas_lmmse(backend, start):
    p = rayleigh(20, 16, 4, 0.5)
    s = torch.eye(16, dtype=torch.complex128) * p.no
    wanted, variance = (
        a.cpu().numpy() for a in lmmse_equalizer(*map(torch.tensor, p[:2]), s, precision="double")
    )
    x = solve(backend, p, bits=None, start=start, tol=1e-20, max_iter=700, internal={"raw": True})[
        0
    ]
    np.testing.assert_allclose(x, wanted / (1 + variance), atol=1e-8)
    # The unbiasing uses an inversion-free variance, which is exact to a few per cent.
    x_hat, no_eff, _ = solve(backend, p, bits=None, start=start, tol=1e-8)
    np.testing.assert_allclose(no_eff, variance, rtol=0.03)
    np.testing.assert_allclose(x_hat, wanted, rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("dtype, tolerance", [(np.complex64, 2e-3), (np.complex128, 1e-9)])
@pytest.mark.parametrize("start", ["zero", "series"])
def test_soft_output_agrees_with_another_backend_in_double(backend, prior, start, dtype, tolerance):
    p = rayleigh(37, 11, 7, 0.05, dtype=dtype)
    options = {"prior": prior, "max_iter": 22, "tol": 0, "start": start}
    other = "numba" if backend == "tensor" else "tensor"
    wanted, variance, _ = solve(other, p._replace(y=p.y.astype(complex)), **options)
    x_hat, no_eff, stats = solve(backend, p, **options)
    iterations = 0 if (prior, start) == ("gaussian", "series") else 22
    assert x_hat.dtype == dtype and np.all(stats.iterations == iterations)
    assert np.max(np.abs(x_hat - wanted) / np.sqrt(variance)) < tolerance
    np.testing.assert_allclose(no_eff, variance, rtol=tolerance)


def test_the_soft_output_is_that_of_the_manual(backend):
    """The oracle takes the optimum from SciPy, and the precision from an inverse.

    The series has that precision to 3 % here, which sets the tolerances.
    """
    p = rayleigh(12, 24, 6, 2.0)
    x_hat, no_eff, stats = solve(backend, p, tol=1e-12)
    wanted, variance = np.transpose(
        [soft_output(y, h, p.no) for y, h in zip(p.y, p.h, strict=True)], (1, 0, 2)
    )
    assert not stats.backed_off.any()
    np.testing.assert_allclose(no_eff, variance.real, rtol=0.03)
    assert np.max(np.abs(x_hat - wanted) / np.sqrt(no_eff)) < 0.05
    assert np.abs(no_eff / lmmse(p.y, p.h, p.no)[1] - 1).max() > 0.06  # so LMMSE's would fail


def test_schedules_apply_per_iteration(backend):
    p, options = rayleigh(5, 12, 4, 0.3), {"max_iter": 6, "tol": 0}
    rho, tau = np.linspace(0.01, 0.03, 6), np.linspace(0.1, 0.05, 6)
    varied = solve(backend, p, rho=rho, tau=tau, **options)[0]
    other = "numba" if backend == "tensor" else "tensor"
    np.testing.assert_allclose(varied, solve(other, p, rho=rho, tau=tau, **options)[0], atol=1e-10)
    assert np.abs(varied - solve(backend, p, rho=rho[0], tau=tau[0], **options)[0]).max() > 1e-3


@pytest.mark.parametrize("options", [{"start": "zero"}, {"tol": 1e-4}], ids=str)
def test_each_re_stops_on_its_own_and_ignores_its_neighbours(backend, options):
    p = rayleigh(21, 8, 4, 0.1)
    x_hat, no_eff, stats = solve(backend, p, **options)
    assert len(set(stats.iterations)) > 2 and stats.converged.all()
    other = "numba" if backend == "tensor" else "tensor"
    np.testing.assert_array_equal(stats.status, solve(other, p, **options)[2].status)
    for part in (slice(3, 4), slice(20, 9, -1)):
        alone = solve(backend, p._replace(y=p.y[part].copy(), h=p.h[part].copy()), **options)
        np.testing.assert_allclose(alone[0], x_hat[part], atol=1e-12)
        np.testing.assert_allclose(alone[1], no_eff[part], rtol=1e-11)


@pytest.mark.parametrize(
    "dtype, scale", [(np.complex64, 1e-7), (np.complex64, 1e6), (np.complex128, 1e-60)]
)
def test_scale_changes_nothing(backend, dtype, scale):
    p, options = rayleigh(9, 12, 4, 0.1, dtype=dtype), {"max_iter": 12, "tol": 0}
    scaled = p._replace(y=p.y * scale, h=p.h * scale, no=p.no * scale**2)
    for got, wanted in zip(
        solve(backend, scaled, **options)[:2], solve(backend, p, **options), strict=False
    ):
        np.testing.assert_allclose(got, wanted, rtol=1e-3)


def test_permuting_users_permutes_the_result(backend):
    p, order = rayleigh(9, 12, 5, 0.1), [3, 0, 4, 1, 2]
    permuted = solve(backend, p._replace(h=p.h[..., order]))
    for got, wanted in zip(permuted[:2], solve(backend, p), strict=False):
        np.testing.assert_allclose(got, wanted[:, order], rtol=1e-9)


@pytest.mark.parametrize(
    "y_batch, h_batch", [((), ()), ((19,), ()), ((2, 1), (3,)), ((3, 5), (3, 1))]
)
def test_batch_dimensions_broadcast(backend, y_batch, h_batch):
    rng, block = np.random.default_rng(0), module(backend, max_iter=5)
    y, h = (
        torch.tensor(gaussian(rng, *s), device=device(backend))
        for s in ((*y_batch, 6), (*h_batch, 6, 3))
    )
    batch = np.broadcast_shapes(y_batch, h_batch)
    wanted = block(
        y.expand(*batch, 6).reshape(-1, 6).clone(),
        h.expand(*batch, 6, 3).reshape(-1, 6, 3).clone(),
        no=30.0,
    )
    for got, flat in zip(block(y, h, no=30.0), wanted, strict=True):
        torch.testing.assert_close(got, flat.reshape(*batch, 3))
    assert block.stats.iterations.shape == batch


@pytest.fixture
def unfused(monkeypatch):
    """The fallback has the tensor path's front end, so a call with the same bits needs it too."""
    monkeypatch.setattr(TritonBackend, "_fuses", lambda *_: False)


def test_the_gaussian_priors_fallback_replaces_just_the_flagged_res_by_lmmse(backend, unfused):
    p = rayleigh(40, 4, 4, 0.01)
    plain, _, before = solve(backend, p, bits=None, max_iter=32)
    x_hat, no_eff, stats = solve(backend, p, bits=None, max_iter=32, fallback=True)
    chosen, (wanted, variance) = stats.fallback, lmmse(p.y, p.h, p.no)
    assert not before.fallback.any() and np.all(chosen | stats.converged)
    assert 0.1 < stats.fallback_share == chosen.mean() < 0.9
    np.testing.assert_allclose(x_hat[chosen], wanted[chosen], rtol=1e-8)
    np.testing.assert_allclose(no_eff[chosen], variance[chosen], rtol=1e-8)
    np.testing.assert_array_equal(x_hat[~chosen], plain[~chosen])


@pytest.mark.parametrize("start", ["zero", "series"])
def test_the_fallback_replaces_just_the_flagged_res_by_ep(backend, start, unfused):
    p = rayleigh(40, 9, 4, 0.3)
    plain = solve(backend, p, start=start)[0]
    x_hat, no_eff, stats = solve(backend, p, start=start, fallback=True)
    chosen, (wanted, variance) = stats.fallback, expectation_propagation(p)
    assert 0.1 < stats.fallback_share < 0.9 and not stats.backed_off.any()
    np.testing.assert_array_equal(x_hat[~chosen], plain[~chosen])
    np.testing.assert_allclose(x_hat[chosen], wanted[chosen], rtol=1e-8)
    np.testing.assert_allclose(no_eff[chosen], variance[chosen], rtol=1e-8)
    np.testing.assert_allclose(
        solve(backend, p, fallback="always")[:2], (wanted, variance), rtol=1e-8
    )


def test_tuned_options_keep_the_papers_start(backend):
    p = rayleigh(3, 8, 4, 0.1)
    for options in ({"max_iter": 99}, {"rho": 0.02}, {"tau": 0.05}, {}):
        start = "zero" if options else "series"
        given, auto = solve(backend, p, start=start, **options), solve(backend, p, **options)
        np.testing.assert_array_equal(auto[:2], given[:2])
    assert np.any(auto[2].iterations < solve(backend, p, start="zero")[2].iterations)
    assert not module(backend, learn=True)._options.series


@pytest.mark.parametrize("dtype, no", [(np.complex64, 1e-4), (np.complex128, 1e-10)])
def test_the_series_reaches_modes_that_the_iteration_cannot(backend, dtype, no):
    h = gaussian(np.random.default_rng(0), 10, 8, 4)
    h[..., 1] = h[..., 0] + no**0.5 * 10 * h[..., 1]
    p = transmit(h, no, dtype=dtype)
    x_hat, no_eff, _ = solve(backend, p, bits=None)
    adjoint = np.conj(p.h.astype(complex)).swapaxes(1, 2)
    covariance = np.linalg.inv(adjoint @ p.h / no + np.eye(4))
    gain = 1 - covariance.diagonal(0, 1, 2).real
    wanted = (covariance @ adjoint @ p.y[..., None])[..., 0] / no / gain
    # What is left of the series, and rounding, each stay under a few per cent of the noise.
    assert np.mean(np.abs(x_hat - wanted) ** 2 / no_eff) < 0.02
    np.testing.assert_allclose(no_eff, 1 / gain - 1, rtol=0.1)
