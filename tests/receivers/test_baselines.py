"""Each baseline against its fixed point, its limit, or its textbook step."""

import numpy as np
import pytest
from problems import levels, lmmse, rayleigh, symbol_error_rate, variance_ratio
from running import solve
from scipy.optimize import lsq_linear

from pjadmm.links import ReceiverConfig
from pjadmm.receivers.reference import real_model


def baseline(name, p, max_iter=None, **internal):
    options = ReceiverConfig(name=name, max_iter=max_iter).options(4)
    return solve(
        "auto",
        p,
        prior=options.prior,
        max_iter=options.max_iter,
        internal={"method": name, **internal},
    )


def normal_equations(p):
    adjoint = p.h.conj().swapaxes(1, 2)
    return adjoint @ p.h + p.no * np.eye(p.h.shape[-1]), adjoint @ p.y[..., None]


@pytest.mark.parametrize("name, max_iter", [("neumann", 600), ("cg", 4), ("gauss-seidel", 100)])
def test_linear_ones_reach_lmmse(name, max_iter):
    """Conjugate gradient needs just K steps."""
    p = rayleigh(5, 12, 4, 0.5)
    wanted = np.linalg.solve(*normal_equations(p))[..., 0]
    np.testing.assert_allclose(baseline(name, p, max_iter, raw=True)[0], wanted, atol=1e-9)


@pytest.mark.parametrize("name, max_iter", [("altmin", 600), ("ocd", 100), ("admin", 200)])
def test_boxed_ones_reach_bounded_least_squares(name, max_iter):
    p, limit = rayleigh(4, 12, 4, 2.0), levels(4)[-1]
    x = baseline(name, p, max_iter, raw=True, ridge=0.0)[0]
    for i in range(4):
        y, h = real_model(p.y[i], p.h[i])
        wanted = lsq_linear(h, y, (-limit, limit), "bvls").x
        np.testing.assert_allclose(np.r_[x[i].real, x[i].imag], wanted, atol=1e-8)


def test_first_steps_are_the_published_ones():
    p = rayleigh(3, 64, 3, 0.5)
    a, z = normal_equations(p)
    d = a * np.eye(3)
    two_terms = np.linalg.solve(d, z - (a - d) @ np.linalg.solve(d, z))
    np.testing.assert_allclose(baseline("neumann", p, 2, raw=True)[0], two_terms[..., 0])
    sweep = np.linalg.solve(np.tril(a), z)
    np.testing.assert_allclose(baseline("gauss-seidel", p, 1, raw=True)[0], sweep[..., 0])
    half = z[..., 0] / (2 * np.sum(np.abs(p.h) ** 2, 1))
    np.testing.assert_allclose(baseline("altmin", p, 1, raw=True, ridge=0.0)[0], half)


def test_lama_reaches_its_state_evolution():
    """On a large i.i.d. channel its variance solves v = (no + K mse(v)) / M."""
    p, pam, v = rayleigh(30, 128, 64, 3.0), levels(4), 1.0
    nodes, weights = np.polynomial.hermite.hermgauss(60)
    for _ in range(200):
        r = pam[:, None] + np.sqrt(v) * nodes
        posterior = np.exp(-((r[..., None] - pam) ** 2) / v)
        error = (posterior @ pam / posterior.sum(-1) - pam[:, None]) ** 2
        v = (p.no + 64 * 2 * np.mean(error @ weights) / np.sqrt(np.pi)) / 128
    # 1920 streams measure a variance to 2.3 %, and the finite size adds a few.
    assert np.mean(np.abs(baseline("lama", p)[0] - p.x) ** 2) == pytest.approx(v, rel=0.1)


@pytest.mark.parametrize(
    "name", ["altmin", "neumann", "cg", "gauss-seidel", "ocd", "admin", "lama"]
)
def test_defaults_are_fair(name):
    p = rayleigh(300, 64, 16, 2.0, dtype=np.complex64)
    x_hat, no_eff, _ = baseline(name, p)
    assert 0.8 < variance_ratio(p, x_hat, no_eff) < 1.25
    assert symbol_error_rate(p, x_hat) < 1.05 * symbol_error_rate(p, lmmse(p.y, p.h, p.no)[0])


@pytest.mark.parametrize("backend", ["tensor", "numba"])
def test_lmmse_fast_keeps_its_variance_where_single_precision_needs_loading(backend):
    p = rayleigh(50, 64, 16, 1e-5, dtype=np.complex64)
    got, wanted = solve(backend, p, internal={"method": "lmmse-fast"}), lmmse(p.y, p.h, p.no)
    np.testing.assert_allclose(got[1], wanted[1], rtol=1e-2)
