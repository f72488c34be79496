"""The CPU kernel lends an RE's series to the next symbols of its subcarrier, where that is safe."""

import numpy as np
import pytest
import torch
from problems import gaussian, levels, lmmse
from sionna.phy import mimo, ofdm

from pjadmm.links import Uplink
from pjadmm.receivers import PJADMMDetector, PJADMMEqualizer
from pjadmm.receivers.constants import MAX_STREAM_DRIFT, TOL

pytestmark = pytest.mark.filterwarnings("ignore::pjadmm.receivers.PJADMMWarning")
ALONE = {"tol": TOL * (1 - 1e-9)}  # with this, every RE has its own series


def drifting(speed, no, slots=3, antennas=12, users=6, symbols=13, width=20):
    """h [slots, symbols, width, M, K], which moves by about `speed` in each symbol, after its y."""
    rng = np.random.default_rng(0)
    start, direction = gaussian(rng, 2, slots, 1, width, antennas, users)
    h = start + (np.exp(1j * speed * np.arange(symbols)) - 1)[:, None, None, None] * direction
    return received(h, no), h


def received(h, no):
    rng, users = np.random.default_rng(1), h.shape[-1]
    x = rng.choice(levels(4), (*h.shape[:3], users, 2)) @ [1, 1j]
    return (h @ x[..., None])[..., 0] + no**0.5 * gaussian(rng, *h.shape[:-1])


def equalize(y, h, no, **options):
    """x_hat and no_eff [slots, symbols, width, K]."""
    slots, symbols, width, _, users = h.shape
    grid = (
        ofdm.ResourceGrid(symbols, width, 30e3, users),
        mimo.StreamManagement(np.ones((1, users)), 1),
    )
    y = torch.tensor(y.transpose(0, 3, 1, 2)[:, None].astype("F", order="C"))
    h = torch.tensor(h.transpose(0, 3, 4, 1, 2)[:, None, :, :, None].astype("F", order="C"))
    found = PJADMMEqualizer(*grid, **options)(y, h, 0.0, no)
    return [x.reshape(slots, users, symbols, width).permute(0, 2, 3, 1).numpy() for x in found]


def assert_is_lmmse(found, y, h, no):
    """A share s of the drift can move a stream's variance by 2 sqrt(s), but seldom does."""
    x_hat, no_eff = lmmse(y, h, no * np.eye(h.shape[-2]))
    heard = no_eff < 2  # no series resolves the precision of a stream that is far below the noise
    assert np.max((np.abs(found[0] - x_hat) ** 2 / no_eff)[heard]) < 2 * TOL
    error = np.abs(found[1] / no_eff - 1)[heard]
    assert error.max() < 2 * MAX_STREAM_DRIFT**0.5 and np.mean(error**2) ** 0.5 < 0.025


@pytest.mark.parametrize("no", [3.0, 0.1, 1e-4])
@pytest.mark.parametrize(
    "speed, borrowers", [(0.001, (0.8, 0.85)), (0.012, (0.2, 0.85)), (2.0, (0, 0))]
)
def test_it_gives_lmmse_at_any_speed_and_snr(speed, borrowers, no):
    """Of 13 symbols, the first and the eighth never borrow."""
    y, h = drifting(speed, no)
    shared, alone = equalize(y, h, no), equalize(y, h, no, **ALONE)
    assert_is_lmmse(shared, y, h, no)
    borrowed = (shared[1] != alone[1]).any(-1)
    assert not borrowed[:, [0, 7]].any()
    assert borrowers[0] <= borrowed.mean() <= borrowers[1]


@pytest.mark.parametrize("change", ["gain", "column", "silence", "faint", "twin"])
def test_a_sudden_change_of_one_user_is_seen(change):
    y, h = drifting(0.001, 0.01)
    h[..., 2] *= 1e-3 if change == "faint" else 1
    later = h[:, 3:, ..., 2]
    later[...] = {
        "gain": 3 * later,
        "column": later[..., ::-1],
        "faint": later[..., ::-1],
        "silence": 1e-2 * later,
        "twin": h[:, 3:, ..., 0] + 0.1 * later,
    }[change]
    y = received(h, 0.01)
    shared, alone = equalize(y, h, 0.01), equalize(y, h, 0.01, **ALONE)
    assert_is_lmmse(shared, y, h, 0.01)
    # A gain hardly changes the matrix that is scaled to a unit diagonal.
    assert np.array_equal(shared[1][:, 3], alone[1][:, 3]) == (change != "gain")


def test_a_change_that_the_test_of_drift_underrates_is_caught_by_the_corrections():
    """All of it lies along one weak mode, which every stream shares."""
    rng, users = np.random.default_rng(0), 32
    mode = np.full((users, users), 1 / users)
    gains = np.where(np.arange(2), 0.019, 0.01)[:, None, None, None]
    h = np.broadcast_to(np.eye(users) - mode + gains * mode + 0j, (1, 2, 12, users, users))
    y = (h @ gaussian(rng, 1, 2, 12, users, 1))[..., 0]
    assert_is_lmmse(equalize(y, h, 1e-6), y, h, 1e-6)


def test_no_result_depends_on_other_slots_on_the_threads_or_on_the_order_of_work():
    y, h = drifting(0.012, 0.1)
    wanted, threads = equalize(y, h, 0.1, num_bits_per_symbol=4), torch.get_num_threads()
    h[0] = h[0, :1]  # a first slot that stands still makes the kernel follow whole slots
    h[1, 2, 5] = np.nan
    try:
        for count, first in ((1, 0), (5, 0), (2, 1), (3, 2)):
            torch.set_num_threads(count)
            found = equalize(y[first:], h[first:], 0.1, num_bits_per_symbol=4)
            np.testing.assert_array_equal([x[-1] for x in found], [x[-1] for x in wanted])
    finally:
        torch.set_num_threads(threads)


@pytest.mark.parametrize("prior", ["box", "constellation"])
def test_llrs_keep_their_information_with_walking_users(prior):
    link = Uplink({"num_bs_antennas": 16, "num_users": 8, "speed": 1.0})
    slots = link.draw(2, seed=1)
    y, no = link.observe(slots, -2.0)
    arguments = "bit", "app", link.resource_grid, link.stream_management, "qam", 4
    signs = 2 * link.waveform.coder(slots.bits)[:, :, None] - 1
    shared, alone = (
        torch.nn.functional.softplus(-signs * llr).mean()
        for options in ({}, ALONE)
        for llr in [PJADMMDetector(*arguments, prior=prior, **options)(y, slots.h, 0.0, no)]
    )
    # 0.1 % of the cross-entropy is under 0.01 dB.
    assert shared != alone and abs(shared / alone - 1) < 1e-3
