"""Mean |error|^2 / no_eff, and error rates. Each mean is over 4000 streams or more, so its own
scatter is a few per cent, well inside the bands."""

from functools import cache

import numpy as np
import pytest
from problems import gaussian, levels, lmmse, rayleigh, symbol_error_rate, transmit, variance_ratio
from running import solve
from scipy.special import log_softmax

from pjadmm.links import Uplink


@cache
def channels(kind):
    rng = np.random.default_rng(5)
    if kind in ("twins", "close"):
        h = gaussian(rng, 2000, 8, 4)
        h[..., 1] = h[..., 0] + (kind == "close") * 0.03 * gaussian(rng, 2000, 8)
        return h
    name, m, k = kind
    if name == "iid":
        return gaussian(rng, 8000 // k, m, k)
    grid = {"num_subcarriers": 64, "subcarrier_spacing": 240e3, "num_ofdm_symbols": 1}
    link = Uplink({"channel": name, "num_bs_antennas": m, "num_users": k, **grid}, "lmmse")
    return link.draw(4, seed=1).h[:, 0, :, :, 0, 0].permute(0, 3, 1, 2).flatten(0, 1).numpy()


def ratio(kind, no, bits=4, **options):
    p = transmit(channels(kind), no, bits, dtype=np.complex64)
    return variance_ratio(p, *solve("numba", p, bits=bits, **options)[:2])


@pytest.mark.parametrize("kind", [("iid", 64, 16), ("umi", 64, 16)], ids=str)
@pytest.mark.parametrize("bits, no", [(2, 6.0), (4, 3.0), (6, 0.3), (8, 0.05), (10, 0.01)])
@pytest.mark.parametrize("prior", ["box", "gaussian"])
def test_ordinary_channels(kind, bits, no, prior):
    assert 0.8 < ratio(kind, no, bits, prior=prior) < 1.25


@pytest.mark.parametrize("backend", ["numba", "tensor", "triton"])
@pytest.mark.parametrize(
    "m, k, weak_db, strong_db",
    [(8, 8, -15, 30), (8, 8, -40, 30), (16, 17, -10, 10), (3, 6, 0, 20), (1, 3, -20, 0)],
)
def test_streams_far_below_the_noise_get_lmmses_result(backend, m, k, weak_db, strong_db):
    """Their variance is LMMSE's within the few per cent to which the series knows any."""
    h = gaussian(np.random.default_rng(3), 200, m, k)
    h *= 10 ** (np.where(np.arange(k) < 2, weak_db, strong_db) / 20)
    p = transmit(h, 1.0, 2, dtype=np.complex64)
    x_hat, no_eff = (x[:, :2] for x in solve(backend, p, bits=None)[:2])
    wanted, variance = (x[:, :2] for x in lmmse(p.y, p.h, 1.0))
    np.testing.assert_allclose(no_eff, variance, rtol=0.06)
    assert np.mean(abs(x_hat - wanted) ** 2 / variance) < 0.01


@pytest.mark.parametrize("prior, most", [("constellation", 1.3), ("box", 4.5)])
@pytest.mark.parametrize("weak_db", [-15, -40])
def test_their_variance_with_the_other_priors(prior, most, weak_db):
    h = gaussian(np.random.default_rng(3), 2000, 8, 8)
    h *= 10 ** (np.where(np.arange(8) < 2, weak_db, 30) / 20)
    p = transmit(h, 1.0, 2, dtype=np.complex64)
    x_hat, no_eff, _ = solve("numba", p, bits=2, prior=prior)
    assert 0.8 < np.mean((abs(x_hat - p.x) ** 2 / no_eff)[:, :2]) < most


HARD = [
    ("iid", 4, 4),
    ("iid", 3, 4),
    ("iid", 16, 20),
    "twins",
    "close",
    ("umi", 64, 32),
    ("cdl-d", 64, 16),
    ("iid", 32, 32),
    ("umi", 64, 16),
]


@pytest.mark.parametrize("kind", HARD, ids=str)
@pytest.mark.parametrize("no", [1e-1, 1e-3, 1e-5])
def test_nearly_singular_channels(kind, no):
    ratios = [ratio(kind, no, prior=prior) for prior in ("box", "gaussian")]
    assert all(0.6 < r < 1.5 for r in ratios), ratios
    choices = [{"max_iter": t, "start": "zero"} for t in (1, 8)] + [
        {"max_iter": 1, "start": "series"}
    ]
    choices += [{"fallback": True}, {"prior": "constellation"}]
    if kind not in [("iid", 32, 32), ("umi", 64, 16)]:
        choices += [
            {"start": "zero", "prior": prior} for prior in ("box", "gaussian", "constellation")
        ]
    ratios = [ratio(kind, no, **options) for options in choices]
    assert all(0.5 < r < 2 for r in ratios), ratios


@pytest.mark.parametrize("no", [1e-3, 1e-5, 1e-7])
def test_only_the_zero_start_leaves_a_floor(no):
    p = transmit(channels(("umi", 64, 32)), no, dtype=np.complex64)

    def rate(**options):
        return symbol_error_rate(p, solve("numba", p, **options)[0])

    safe = [rate(prior=prior) for prior in ("box", "gaussian", "constellation")]
    safe += [rate(fallback=True), rate(fallback=True, start="zero")]
    # Single precision limits the slowest modes; allow it 8 more errors in 8192.
    assert max(safe) <= symbol_error_rate(p, lmmse(p.y, p.h, no)[0]) + 1e-3 < rate(start="zero")


@pytest.mark.parametrize("backend", ["tensor", "numba"])
@pytest.mark.parametrize("options", [{}, {"prior": "gaussian"}, {"fallback": "always"}], ids=str)
@pytest.mark.parametrize("antennas", [4, 16, 128])
@pytest.mark.parametrize("gain_db", [60, 110, 130, 200])
def test_one_huge_stream_leaves_the_others_honest(backend, options, antennas, gain_db):
    """From 110 dB up, the rounding of y is part of their error."""
    h = gaussian(np.random.default_rng(0), 1000, antennas, 3)
    h[..., 0] *= 10 ** (gain_db / 20)
    p = transmit(h, 0.2, dtype=np.complex64)
    x_hat, no_eff, _ = solve(backend, p, **options)
    low, high = (0.6, 1.5) if gain_db < 110 else (0.2, 2)  # rounding varies with the CPU
    assert low < variance_ratio(p._replace(x=p.x[:, 1:]), x_hat[:, 1:], no_eff[:, 1:]) < high


@pytest.mark.parametrize("backend", ["tensor", "numba"])
@pytest.mark.parametrize("kind", [("umi", 64, 32), ("cdl-d", 64, 16)], ids=str)
@pytest.mark.parametrize("gain_db", [60, 90, 110])
def test_correlated_streams_allow_for_a_huge_ones_rounding(backend, kind, gain_db):
    """Without that allowance the ratio reaches 1000. How products round varies with the CPU."""
    h = channels(kind).copy()
    h[..., 0] *= 10 ** (gain_db / 20)
    p = transmit(h, 0.01, dtype=np.complex64)
    x_hat, no_eff, _ = solve(backend, p)
    assert 1 / 3 < variance_ratio(p._replace(x=p.x[:, 1:]), x_hat[:, 1:], no_eff[:, 1:]) < 3


def equivocation(p, x_hat, no_eff, bits):
    """Nats that the demapper's posterior lacks about each real symbol."""
    parts, sent = (np.stack([a.real, a.imag], -1)[..., None] for a in (x_hat, p.x))
    logits = log_softmax(-((parts - levels(bits)) ** 2) / no_eff[..., None, None], -1)
    return -logits[np.isclose(sent, levels(bits))].mean()


@pytest.mark.parametrize("bits, no", [(2, 8.0), (4, 3.0)])
def test_each_prior_improves_on_the_last_and_iterations_do_no_harm(bits, no):
    p = transmit(np.tile(channels(("umi", 64, 16)), (4, 1, 1)), no, bits, dtype=np.complex64)

    def loss(**options):
        return equivocation(p, *solve("numba", p, bits=bits, **options)[:2], bits)

    assert (
        loss(prior="constellation")
        < loss(prior="box")
        < equivocation(p, *lmmse(p.y, p.h, no), bits)
    )
    course = [loss(prior="constellation", max_iter=t, tol=0) for t in (4, 8, 16, 32, 64, 128, 512)]
    # The loss settles; 2 % is its scatter between neighbouring iterations on this sample.
    assert np.all(course <= 1.02 * np.minimum.accumulate(course))


def test_an_estimate_is_unbiased():
    p = rayleigh(4000, 16, 8, 2.0)
    x_hat = solve("numba", p)[0]
    # 32000 streams with error variance 0.25 give the slope a deviation of 0.002.
    assert np.vdot(p.x, x_hat).real / np.vdot(p.x, p.x).real == pytest.approx(1, abs=0.02)
