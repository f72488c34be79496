"""A constellation for each stream, and symbols that are known."""

import numpy as np
import pytest
import torch
from grids import ORDERS, lmmse_with_known_pilots, make_grid, sent_over
from problems import Problem, gaussian, variance_ratio
from running import device, on_every_backend, solve
from scipy.optimize import lsq_linear
from sionna.phy import mapping, mimo, ofdm

from pjadmm.receivers import PJADMM, PJADMMDetector, PJADMMEqualizer
from pjadmm.receivers.reference import real_model

pytestmark = pytest.mark.filterwarnings("ignore::pjadmm.receivers.PJADMMWarning")
KINDS, BITS = ["pam", "pam", "qam", "qam", "pam"], [1, 3, 2, 12, 2]
DOUBLE = {"precision": "double"}


def mixed(count, antennas, no):
    """Symbols from Sionna's own constellations."""
    rng = np.random.default_rng(0)
    points = [
        (mapping.pam if k == "pam" else mapping.qam)(b, **DOUBLE)
        for k, b in zip(KINDS, BITS, strict=True)
    ]
    x = np.stack([rng.choice(np.asarray(each), count) for each in points], -1) + 0j
    h = gaussian(rng, count, antennas, len(BITS))
    y = (h @ x[..., None])[..., 0] + no**0.5 * gaussian(rng, count, antennas)
    return Problem(y, h, x, no), [np.asarray(each) for each in points]


@on_every_backend
def test_each_stream_has_its_own_box(backend):
    p, points = mixed(4, 8, 1.0)
    options = {"tol": 1e-20, "max_iter": 900, "internal": {"raw": True}}
    x = solve(backend, p, bits=BITS, constellation_type=KINDS, **options)[0]
    limits = np.array(
        [[np.abs(part(each)).max() for each in points] for part in (np.real, np.imag)]
    )
    free, outer = limits.ravel() > 0, limits[limits > 0]
    for i in range(len(x)):
        y, h = (np.sqrt(2 / p.no) * a for a in real_model(p.y[i], p.h[i]))
        wanted, system = np.zeros(10), np.vstack([h, np.eye(10)])[:, free]
        wanted[free] = lsq_linear(system, np.r_[y, np.zeros(10)], (-outer, outer), "bvls").x
        np.testing.assert_allclose(np.r_[x[i].real, x[i].imag], wanted, atol=1e-7)


@pytest.mark.parametrize(
    "options", [{}, {"prior": "constellation"}, {"fallback": "always"}], ids=str
)
def test_mixed_streams_gain_and_stay_honest_on_every_backend(options):
    p, options = mixed(2000, 6, 0.1)[0], {"bits": BITS, "constellation_type": KINDS, **options}
    x_hat, no_eff, stats = solve("numba", p, **options)
    linear = solve("numba", p, bits=None)[0]
    assert stats.backed_off.mean() < 0.01
    # The real part is what a demapper reads. Each mean of 2000 scatters by 3 %.
    errors = (x_hat - p.x).real ** 2
    assert np.all(errors.mean(0) < 0.9 * ((linear - p.x).real ** 2).mean(0))
    np.testing.assert_allclose((2 * errors / no_eff).mean(0), 1, atol=0.3)
    assert 0.7 < variance_ratio(p, x_hat, no_eff) < 1.3
    few = p._replace(y=p.y[:9], h=p.h[:9])
    for backend in ("tensor", "triton"):
        np.testing.assert_allclose(
            solve(backend, few, **options)[:2], (x_hat[:9], no_eff[:9]), rtol=1e-8
        )


def test_bpsk_doubles_the_streams_that_fit():
    rng = np.random.default_rng(0)
    h, x = gaussian(rng, 500, 8, 10), rng.choice([-1.0, 1.0], (500, 10))
    p = Problem((h @ x[..., None])[..., 0] + 0.3 * gaussian(rng, 500, 8), h, x, 0.09)
    box, linear = (np.sum(solve("numba", p, bits=b)[0].real * x < 0) for b in (1, None))
    assert 20 * box < linear > 50


@pytest.mark.parametrize("kind, bits", [("pam", 1), ("pam", 3), ("qam", 12)])
def test_the_detector_takes_its_box_from_the_constellation(kind, bits):
    rg, sm = make_grid("plain", ofdm, mimo)
    sent = mapping.BinarySource()([2, 3, 1, bits * rg.num_data_symbols])
    x = ofdm.ResourceGridMapper(rg)(mapping.Mapper(kind, bits)(sent))
    h = torch.tensor(gaussian(np.random.default_rng(0), 2, 1, 8, 3, 1, 5, 12)).cfloat()
    inputs = (h * x[:, None, None]).sum((3, 4)), h, 0.0, 1e-5
    detector = PJADMMDetector("bit", "app", rg, sm, kind, bits, hard_out=True)
    assert torch.equal(detector(*inputs), sent) and detector.stats.iterations.min() > 0


def test_orders_come_per_user_or_per_stream_and_a_wrong_count_is_named():
    rg, sm = make_grid("guards", ofdm, mimo)
    forms = [2, 6], [2, 2, 6, 6], [[2, 2], [6, 6]], np.array([2, 6]), torch.tensor([[2, 2], [6, 6]])
    plans = {
        PJADMMEqualizer(rg, sm, num_bits_per_symbol=form)._backends.setup.plan for form in forms
    }
    assert [plan.codes for plan in plans] == [(2, 2, 6, 6)]
    with pytest.raises(ValueError, match="each of the 2 transmitters or each of the 4 streams"):
        PJADMMEqualizer(rg, sm, num_bits_per_symbol=[2, 4, 6])
    with pytest.raises(ValueError, match="got 3 for 'qam'"):
        PJADMM(num_bits_per_symbol=[2, 3])
    with pytest.raises(ValueError, match="each of the 3 streams"):
        PJADMM(num_bits_per_symbol=[2, 2])(torch.ones(4) + 0j, torch.ones(4, 3) + 0j, no=1.0)


@pytest.mark.parametrize("backend", ["tensor", "numba", "triton", "compiled"])
def test_pilots_on_other_streams_data_are_subtracted(backend):
    rg, sm = make_grid("cells with own pilots", ofdm, mimo)
    arrays, x = sent_over(rg, sm, ORDERS, [1, 1])
    inputs = [torch.tensor(a, device=device(backend)) for a in arrays]

    def run(**options):
        chosen = "auto" if backend == "compiled" else backend
        block = PJADMMEqualizer(rg, sm, backend=chosen, device=device(backend), **DOUBLE, **options)
        torch.compiler.reset()
        call = (
            torch.compile(block, fullgraph=True, backend="aot_eager") if chosen == "auto" else block
        )
        found = [a.cpu().numpy() for a in call(*inputs)]
        assert not block.stats.erased.any() and block.stats.backed_off.float().mean() < 0.02
        return found

    wanted = lmmse_with_known_pilots(rg, sm, *arrays)
    np.testing.assert_allclose(run(fallback="always"), wanted, rtol=1e-7)
    for prior in ("box", "constellation"):
        x_hat = run(num_bits_per_symbol=ORDERS, prior=prior)[0]
        assert np.mean(np.abs(x_hat - x) ** 2) < np.mean(np.abs(wanted[0] - x) ** 2)


def test_new_pilots_count_from_the_next_call():
    rg, sm = make_grid("cells with own pilots", ofdm, mimo)
    block = PJADMMEqualizer(rg, sm, fallback="always", **DOUBLE)
    for _ in range(2):
        arrays = sent_over(rg, sm, ORDERS, [1])[0]
        got = block(*map(torch.tensor, arrays))
        np.testing.assert_allclose(got, lmmse_with_known_pilots(rg, sm, *arrays), rtol=1e-7)
        rg.pilot_pattern.pilots = 1j * rg.pilot_pattern.pilots
