"""Seeded problems and independent answers, in NumPy, for every environment."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear
from scipy.special import softmax

from pjadmm.receivers.reference import algorithm1, real_model


class Problem(NamedTuple):
    y: np.ndarray
    h: np.ndarray
    x: np.ndarray
    no: float


def levels(bits):
    side = 2 ** (bits // 2)
    odd = np.arange(1 - side, side, 2)
    return odd / np.sqrt(2 * np.mean(odd**2))


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def transmit(h, no, bits=4, seed=0, dtype=np.complex128):
    rng = np.random.default_rng([seed, 1])
    x = rng.choice(levels(bits), (*h.shape[:-2], h.shape[-1], 2)) @ [1, 1j]
    y = (h @ x[..., None])[..., 0] + np.sqrt(no) * gaussian(rng, *h.shape[:-1])
    return Problem(y.astype(dtype), h.astype(dtype), x, no)


def rayleigh(count, m, k, no, bits=4, seed=0, dtype=np.complex128):
    return transmit(gaussian(np.random.default_rng(seed), count, m, k), no, bits, seed, dtype)


def literal(p, rho, tau, max_iter, bits=4, ridge=1.0):
    """Algorithm 1's last iterate for each RE, on the whitened real model."""
    rows = []
    for y, h in zip(p.y, p.h, strict=True):
        real_y, real_h = (np.sqrt(2 / p.no) * a for a in real_model(y, h))
        limit = levels(bits)[-1]
        x = algorithm1(real_y, real_h, rho, tau, limit=limit, max_iter=max_iter, ridge=ridge).x
        rows.append([1, 1j] @ x.reshape(2, -1))
    return np.array(rows)


def lmmse(y, h, s):
    """The textbook unbiased LMMSE estimate and its variance, through the M x M covariance."""
    y, h = y.astype(complex), h.astype(complex)
    s = s * np.eye(h.shape[-2]) if np.ndim(s) == 0 else s
    adjoint = h.conj().swapaxes(-1, -2)
    g = adjoint @ np.linalg.inv(h @ adjoint + s)
    gain = np.einsum("...km,...mk->...k", g, h).real
    return (g @ y[..., None])[..., 0] / gain, 1 / gain - 1


def soft_output(y, h, no, bits=4):
    """x_hat and no_eff of one RE at the optimum over the box, as docs/algorithm.md states them."""
    y, h = (np.sqrt(2 / no) * a for a in real_model(y, h))
    pam, a, eye = levels(bits), h.T @ h, np.eye(h.shape[1])
    x = lsq_linear(np.vstack([h, eye]), np.r_[y, 0 * eye[0]], (pam[0], pam[-1]), "bvls").x
    d, free = np.diag(a), np.abs(x) < pam[-1] - 1e-9
    base = 1 / np.diag(np.linalg.inv(a + 2 * eye)) - 2
    coupling = a**2 * (1 - eye)  # scaled to give LMMSE's noise rise for LMMSE's variances
    coupling *= ((d / base - 1) / (coupling @ (1 / (base + 2))))[:, None]
    precision = d / (1 + coupling @ (free / (base + 1)))
    r = x + (h.T @ y - a @ x) / precision
    belief = softmax(-precision[:, None] * (r[:, None] - pam) ** 2 / 2, 1)
    clipped_wrongly = ~free * (belief * (pam - x[:, None]) ** 2).sum(1)
    variance = 1 / precision + coupling @ clipped_wrongly / d
    reach = pam[-1] + 2 * np.sqrt(variance)
    return [1, 1j] @ np.clip(r, -reach, reach).reshape(2, -1), variance.reshape(2, -1).sum(0)


def expectation_propagation(p, bits=4):
    """The EP of docs/algorithm.md, on the real model and with an explicit inverse."""
    pam = levels(bits)
    y, h = (np.sqrt(2 / p.no) * np.array(a) for a in zip(*map(real_model, p.y, p.h), strict=True))
    gram, z = h.swapaxes(1, 2) @ h, np.einsum("bmn,bm->bn", h, y)
    weight, pull = np.full(z.shape, 2.0), np.zeros_like(z)
    for _ in range(6):
        covariance = np.linalg.inv(gram + weight[..., None] * np.eye(z.shape[-1]))
        mean, spread = np.einsum("bmn,bn->bm", covariance, z + pull), covariance.diagonal(0, 1, 2)
        cavity = 1 / spread - weight
        r = (mean / spread - pull) / cavity
        belief = softmax(-cavity[..., None] * (r[..., None] - pam) ** 2 / 2, -1)
        average, sure = belief @ pam, cavity * (pam[1] - pam[0]) ** 2
        spread = 0.6 * spread * (1 - 0.4 * sure / (sure + 300)) + 0.4 * (
            belief @ pam**2 - average**2
        )
        mean = 0.6 * mean + 0.4 * average
        weight = np.maximum(1 / spread - cavity, np.maximum(0.01 * cavity, 0.5))
        pull = mean * (weight + cavity) - r * cavity
    return [1, 1j] @ r.reshape(len(r), 2, -1), (1 / cavity).reshape(len(r), 2, -1).sum(1)


def variance_ratio(p, x_hat, no_eff):
    return np.mean(np.abs(np.asarray(x_hat) - p.x) ** 2 / np.asarray(no_eff))


def decisions(x_hat, bits=4):
    pam = levels(bits)
    parts = np.stack([np.real(x_hat), np.imag(x_hat)], -1)
    return pam[np.abs(parts[..., None] - pam).argmin(-1)] @ [1, 1j]


def symbol_error_rate(p, x_hat, bits=4):
    return np.mean(np.abs(decisions(np.asarray(x_hat), bits) - p.x) > 1e-6)
