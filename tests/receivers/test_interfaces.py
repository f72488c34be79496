"""The loop of the rounds, around a detector, a decoder and an estimator that are not ours."""

from types import SimpleNamespace

import numpy as np
from sionna.phy import mimo, ofdm

from pjadmm.receivers.feedback.blocks import Blocks, Group, codeword_places
from pjadmm.receivers.feedback.loop import Rounds
from pjadmm.receivers.interfaces import VARIANCE, Detected, Observation
from pjadmm.receivers.layout import Layout

SYMBOLS = 64
LAYOUT = Layout.of(ofdm.ResourceGrid(1, SYMBOLS, 30e3, 3), mimo.StreamManagement([[1, 1, 1]], 1))


class MatchedFilter:
    """BPSK on one antenna."""

    def _filtered(self, y, h):
        return Detected(llr=-100 * (h.conj() * y[:, :, :, None, None]).real[:, 0, 0, :, :, 0])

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


def test_they_plug_in_without_a_change_to_the_loop():
    bits = np.random.default_rng(0).integers(2, size=(1, 3, SYMBOLS))
    h = np.array([1, 0.4, 0.1]).reshape(1, 1, 1, 3, 1, 1, 1) + 0j
    y = (h * (1 - 2 * bits)[:, None, None, :, None, None]).sum((3, 4))
    blocks = Blocks([Group(Genie(bits), np.arange(3), codeword_places(3, LAYOUT, SYMBOLS))], LAYOUT)

    def valid(h_hat, estimator, rounds):
        given = Observation(y, h_hat, np.zeros(()), np.zeros(()))
        return Rounds(MatchedFilter(), blocks, estimator, rounds, False)(given).valid[0].tolist()

    assert [sum(valid(h, None, rounds)) for rounds in (1, 2, 3)] == [1, 2, 3]
    assert valid(2 * h, None, 3) == [True, False, False]
    assert valid(2 * h, Oracle(h), 3) == [True] * 3
