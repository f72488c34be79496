"""Two cells that share their pilots, their code and their scrambling."""

import numpy as np
import pytest
import torch
from sionna.phy import channel, config, mapping, mimo, ofdm
from sionna.phy.fec.ldpc import LDPC5GEncoder

from pjadmm.receivers import PJADMMReceiver

pytestmark = pytest.mark.filterwarnings("ignore::pjadmm.receivers.PJADMMWarning")


def receive(amplitudes, association=((1, 1, 0, 0), (0, 0, 1, 1)), told=True, **options):
    """Which blocks [slots, cells, users] are valid and right. `amplitudes` is [stations, cells]."""
    config.seed = 1
    one = ofdm.KroneckerPilotPattern(ofdm.ResourceGrid(14, 24, 30e3, 2, 1), [2, 11])
    pattern = ofdm.PilotPattern(one.mask.repeat(2, 1, 1, 1), one.pilots.repeat(2, 1, 1))
    grid = ofdm.ResourceGrid(14, 24, 30e3, 4, 1, pilot_pattern=pattern)
    encoder = LDPC5GEncoder(200, 576, 2)
    bits = mapping.BinarySource()([16, 4, 1, 200])
    x = ofdm.ResourceGridMapper(grid)(mapping.Mapper("qam", 2)(encoder(bits)))
    stations = len(association)
    tdl = channel.tr38901.TDL("C", 100e-9, 3.5e9, num_rx_ant=16 * stations, num_tx_ant=4)
    h = channel.GenerateOFDMChannel(tdl, grid)(16).reshape(16, stations, 16, 4, 1, 14, 24)
    h = h * torch.tensor(amplitudes).repeat_interleave(2, 1).reshape(stations, 1, 4, 1, 1, 1)
    y = channel.ApplyOFDMChannel()(x, h, 0.3)
    streams = mimo.StreamManagement(np.array(association), 1)
    found, valid = PJADMMReceiver(encoder, grid, streams, **options)(y, 0.3 if told else None)
    return valid.reshape(16, 2, 2), (found == bits).all(-1).reshape(16, 2, 2)


@pytest.mark.parametrize("options", [{}, {"told": False}, {"reject_interference": False}], ids=str)
@pytest.mark.parametrize("weaker", [0.5, 0.8, 1.0, 0.0])
def test_a_word_that_both_stations_hear_alike_is_never_wrongly_valid(weaker, options):
    valid, right = receive([[1, weaker], [1, weaker]], **options)
    assert not (valid & ~right).any()


@pytest.mark.parametrize("across", [0.5, 0.1])
def test_users_who_are_heard_best_in_their_own_cell_are_valid(across):
    valid, right = receive([[1, across], [across, 1]])
    assert not (valid & ~right).any() and valid.sum() >= 62


def test_a_silent_user_does_not_get_its_neighbours_word_which_stays_valid():
    valid, right = receive([[1, 0], [0.15, 0]])
    assert valid[:, 0].all() and right[:, 0].all() and not valid[:, 1].any()


def test_users_of_one_cell_cannot_be_told_apart():
    valid, _ = receive([[1, 0.3]], association=((1, 1, 1, 1),))
    assert not valid.any()
