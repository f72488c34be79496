"""The loop of the rounds, around a detector, a decoder and an estimator that are not ours."""

from types import SimpleNamespace

import numpy as np
from sionna.phy import mimo, ofdm

from pjadmm.receivers.estimation.planes import PlaneEstimator
from pjadmm.receivers.feedback.blocks import Blocks, Group, codeword_places
from pjadmm.receivers.feedback.loop import Rounds
from pjadmm.receivers.interfaces import VARIANCE, Detected, Observation
from pjadmm.receivers.layout import Layout

SYMBOLS = 64
LAYOUT = Layout.of(ofdm.ResourceGrid(1, SYMBOLS, 30e3, 3), mimo.StreamManagement([[1, 1, 1]], 1))


class MatchedFilter:
    """BPSK on one antenna."""

    def _filtered(self, y, h):
        return Detected(llr=-1000 * (h.conj() * y[:, :, :, None, None]).real[:, 0, 0, :, :, 0])

    def detect_first(self, given, keep):
        return self._filtered(given.y, given.h_hat)

    def detect_later(self, remainder):
        given = remainder.given.of_slots(remainder.slots)
        x = LAYOUT.on_grid(remainder.moments[0])[:, None, None, :, None]
        return self._filtered(given.y - (given.h_hat * x).sum((3, 4)), given.h_hat)

    def demap(self, detected):
        return [detected.llr]


class Genie:
    """Decides each bit alone, and knows whether a block is right."""

    k = n = SYMBOLS
    bits_per_symbol = 1

    def __init__(self, sent):
        self.sent = sent.reshape(-1, SYMBOLS)

    def start(self, like, blocks):
        def decode(llr, chosen):
            state.bits[chosen] = llr > 0
            state.valid = (state.bits == self.sent).all(1)
            state.moments[0] = (1 - 2 * state.bits) * state.valid[:, None]
            state.moments[VARIANCE] = ~state.valid[:, None]

        def forget(chosen):
            state.valid[chosen] = False
            state.moments[:, chosen] = np.array([0, 0, 1])[:, None, None]

        state = SimpleNamespace(bits=np.zeros((blocks, SYMBOLS)), decode=decode, forget=forget)
        state.moments = np.zeros((3, blocks, SYMBOLS))
        return state


class Oracle:
    def __init__(self, h):
        self.h = h

    def would_gain(self, given):
        return np.array([True])

    def estimate_again(self, given, moments, wanted):
        return given._replace(h_hat=self.h)


def blocks_of(bits):
    """The genie mistakes no user for another, as if each had a scrambling of its own."""
    users = np.arange(3)
    return Blocks([Group(Genie(bits), users, codeword_places(3, LAYOUT, SYMBOLS), users)], LAYOUT)


def test_they_plug_in_without_a_change_to_the_loop():
    bits = np.random.default_rng(0).integers(2, size=(1, 3, SYMBOLS))
    h = np.array([1, 0.4, 0.1]).reshape(1, 1, 1, 3, 1, 1, 1) + 0j
    y = (h * (1 - 2 * bits)[:, None, None, :, None, None]).sum((3, 4))
    blocks = blocks_of(bits)

    def valid(h_hat, estimator, rounds):
        given = Observation(y, h_hat, np.zeros(()), np.zeros(()))
        return Rounds(MatchedFilter(), blocks, estimator, rounds, False)(given).valid[0].tolist()

    assert [sum(valid(h, None, rounds)) for rounds in (1, 2, 3)] == [1, 2, 3]
    assert valid(2 * h, None, 3) == [True, False, False]
    assert valid(2 * h, Oracle(h), 3) == [True] * 3


class Recording(MatchedFilter):
    def __init__(self):
        self.asked = []

    def detect_later(self, remainder):
        self.asked.append(remainder)
        return super().detect_later(remainder)


def test_a_new_estimate_earns_a_round_and_voids_the_systems_of_the_first():
    bits = np.random.default_rng(0).integers(2, size=(1, 3, SYMBOLS))
    h = np.array([1, 0.4, 0.1]).reshape(1, 1, 1, 3, 1, 1, 1) + 0j
    y = (h * (1 - 2 * bits)[:, None, None, :, None, None]).sum((3, 4))
    blocks = blocks_of(bits)
    for h_hat, estimator, origin in ((0 * h, Oracle(h), -1), (h, None, 0)):
        detector, given = Recording(), Observation(y, h_hat, np.zeros(()), np.zeros(()))
        assert Rounds(detector, blocks, estimator, 4, False)(given).valid.all()
        assert {int(remainder.origins[0]) for remainder in detector.asked} == {origin}


def test_spare_symbols_on_another_blocks_res_stay_unknown():
    """User 0 leaves eight symbols spare, and users 1 and 2 none."""
    genie = Genie(np.zeros(SYMBOLS))
    short = Group(genie, np.arange(1), codeword_places(1, LAYOUT, SYMBOLS - 8))
    blocks = Blocks(
        [short, Group(genie, np.arange(1, 3), codeword_places(2, LAYOUT, SYMBOLS))], LAYOUT
    )
    assert blocks.streams_left(np.array([[True, True, False]])).tolist() == [[True, False, True]]
    known = [SimpleNamespace(moments=np.zeros((3, *group.places.shape))) for group in blocks.groups]
    variance = blocks.moments(known, np.arange(1), 1)[VARIANCE, 0]
    assert np.flatnonzero(variance == 1).tolist() == list(range(SYMBOLS - 8, SYMBOLS))


def test_the_planes_shrink_an_estimate_that_is_mostly_noise():
    """Nothing is known of the data, so only the Wiener filter can gain on the plane's fit."""
    rng, shape = np.random.default_rng(0), (1, 1, 256, 3, 1, 1, SYMBOLS)
    h, error = (rng.normal(size=(*shape[:-1], 1, 2)).view(complex)[..., 0] for _ in range(2))
    h_hat = np.broadcast_to(h + 2 * error, shape)
    given = Observation(
        np.zeros((1, 1, 256, 1, SYMBOLS), complex), h_hat, np.array(8.0), np.ones(1)
    )
    moments = np.zeros((3, 1, 3 * SYMBOLS))
    moments[VARIANCE] = 1
    new = PlaneEstimator(LAYOUT).estimate_again(given.with_all_axes(), moments, np.ones(1, bool))
    # Powers of 2 and 8 leave a squared error of 1.6.
    assert abs(np.mean(abs(new.h_hat - h) ** 2) - 1.6) < 0.2
