"""`CellReceiver` on single slots."""

import numpy as np
import pytest
import torch
from cells import bits_for, carrier_of, config_of, grants_of, slot, through_channel
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from sionna.phy import mimo, nr, ofdm

from pjadmm.links import CellTransmitter, LMMSECellReceiver
from pjadmm.receivers import CellReceiver, Grant, PJADMMReceiver

pytestmark = pytest.mark.filterwarnings("ignore::pjadmm.receivers.PJADMMWarning")
CARRIER = carrier_of(n_cell_id=321)
PAIR = ({"size": 6}, {"start": 3, "size": 6, "ports": (2,)})
CELLS = {
    "one resource block": [{"start": 11, "size": 1}],
    "partly overlapping, with gaps": [
        {"start": 1, "size": 5, "mcs": 4},
        {"start": 3, "size": 5, "mcs": 17, "ports": (1,)},
        {"start": 5, "size": 2, "mcs": 12, "ports": (2, 3)},
        {"start": 10, "size": 2, "mcs": 22, "table": 2},
    ],
    "a mini-slot over a slot's data": [
        {"size": 6},
        {"start": 2, "size": 6, "mapping_type": "B", "symbol_allocation": [5, 4], "mcs": 6},
    ],
    "one after the other": [
        {"mapping_type": "B", "symbol_allocation": [0, 7]},
        {"mapping_type": "B", "symbol_allocation": [7, 7]},
    ],
    "one port with two scramblings": [{"size": 6}, {"size": 6, "dmrs": {"n_scid": 1}}],
    "data on the other's DMRS": [
        {"dmrs": {"num_cdm_groups_without_data": 1}},
        {"start": 1, "ports": (2,)},
    ],
    "both types of DMRS": [{"size": 6}, {"size": 6, "ports": (2,), "dmrs": {"config_type": 2}}],
    "precoded": [{"ports": (0, 1), "num_antenna_ports": 4, "precoding": "codebook", "tpmi": 15}],
    "the lowest MCS": [{"size": 12, "table": 3, "mcs": 0}],
}


def assert_received(blocks, bits):
    for block, sent in zip(blocks, bits, strict=True):
        assert block.valid.all() and torch.equal(block.bits, sent)


@pytest.mark.parametrize("users", CELLS.values(), ids=CELLS)
def test_every_user_is_received_from_y_alone(users):
    grants = grants_of(CARRIER, *users)
    y, bits = slot(CARRIER, grants, snr_db=18, slot_number=7)
    blocks = CellReceiver(CARRIER)(y, grants, slot_number=7)
    assert_received(blocks, bits)
    for grant, block in zip(grants, blocks, strict=True):
        assert block.llr.shape == (4, grant.num_coded_bits) and block.sinr.shape == (4,)
        assert block.llr.dtype == block.sinr.dtype == torch.float32


@st.composite
def users_of_a_slot(draw):
    users = []
    for port in range(draw(st.integers(1, 4))):
        start = draw(st.integers(0, 11))
        first = draw(st.sampled_from([0, 0, 2, 7]))
        users.append(
            {
                "start": start,
                "size": draw(st.integers(1, 12 - start)),
                "mcs": draw(st.integers(0, 10)),
                "ports": (port,),
                "mapping_type": "B" if first else "A",
                "symbol_allocation": [first, draw(st.integers(5, 14 - first))],
            }
        )
    return users


@settings(
    max_examples=12,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(users_of_a_slot())
def test_any_schedule_is_received(users):
    grants = grants_of(CARRIER, *users)
    y, bits = slot(CARRIER, grants, batch=1, antennas=16, snr_db=15)
    assert_received(CellReceiver(CARRIER)(y, grants), bits)


def sionnas_slot(batch, antennas, snr_db, **keys):
    """Two clones of one config, as in Sionna's tutorial, away from resource block 0."""
    configs = [config_of(CARRIER, start=5, ports=(port,), **keys) for port in (0, 1)]
    transmitter = nr.PUSCHTransmitter(configs, return_bits=False)
    grants = [Grant(transmitter, user=user) for user in range(2)]
    bits = bits_for(grants, batch)
    own = through_channel(transmitter(torch.stack(bits, 1)).unbind(1), antennas, snr_db)
    return transmitter, grants, bits, own, torch.nn.functional.pad(own, (60, 36))


def test_a_grant_from_sionnas_transmitter_is_received_as_well_as_by_pjadmm_receiver():
    transmitter, grants, bits, own, y = sionnas_slot(64, 4, 0.0)
    blocks = CellReceiver(CARRIER)(y, grants)
    streams = mimo.StreamManagement(np.ones((1, 2)), 1)
    grid = transmitter.resource_grid
    _, wanted = PJADMMReceiver(transmitter, grid, streams, cn_schedule="layered")(own)
    valid = torch.stack([block.valid for block in blocks], 1)
    assert 0.3 < wanted.float().mean() < 0.95 and (valid != wanted).sum() <= 3  # by rounding
    for block, sent in zip(blocks, bits, strict=True):
        assert torch.equal(block.bits[block.valid], sent[block.valid])


@pytest.mark.parametrize("length", [1, 2])
def test_the_baseline_gives_the_llrs_of_sionnas_ls_and_lmmse(length):
    transmitter, grants, _, own, y = sionnas_slot(3, 4, 5.0, dmrs={"length": length})
    grid = transmitter.resource_grid
    estimate = nr.PUSCHLSChannelEstimator(grid, length, 1, 2, "lin")(own, 1.0)
    streams = mimo.StreamManagement(np.ones((1, 2)), 1)
    detector = ofdm.LinearDetector("lmmse", "bit", "app", grid, streams, "qam", 4)
    wanted = detector(own, *estimate, 1.0)[:, :, 0]
    blocks = LMMSECellReceiver(CARRIER)(y, grants, 1.0)
    torch.testing.assert_close(
        torch.stack([x.llr for x in blocks], 1), wanted, atol=2e-3, rtol=2e-3
    )
    with pytest.raises(TypeError, match="needs `no`"):
        LMMSECellReceiver(CARRIER)(y, grants)


def test_cancellation_works_across_allocations_that_overlap_in_part():
    """On one antenna, the weak user decodes only once the strong one is gone."""
    grants = grants_of(CARRIER, {"size": 8, "mcs": 2}, {"start": 2, "size": 5, "ports": (2,)})
    bits = bits_for(grants, 8)
    strong, weak = CellTransmitter(CARRIER)(grants, bits)
    y = through_channel([3 * strong, weak], 1, 20, taps=1)
    for kind in (CellReceiver, LMMSECellReceiver):
        assert not kind(CARRIER, rounds=1)(y, grants, 1.0)[1].valid.any()
        assert_received(kind(CARRIER, rounds=4)(y, grants, 1.0), bits)


def test_a_neighbour_that_covers_part_of_the_band_is_rejected():
    grants = grants_of(CARRIER, *PAIR)
    neighbour = grants_of(carrier_of(n_cell_id=5), {"start": 2, "size": 6})
    bits = bits_for(grants + neighbour, 8)
    *own, other = CellTransmitter(CARRIER)(grants + neighbour, bits)
    y = through_channel([*own, 10 * other], 8, 8)
    assert_received(CellReceiver(CARRIER)(y, grants), bits[:2])
    white = CellReceiver(CARRIER, reject_interference=False)(y, grants, 1.0)
    assert sum(int(block.valid.sum()) for block in white) <= 4


@pytest.mark.parametrize("snr_db", [0, 20, 60])
@pytest.mark.parametrize("rnti", [1, 2])
def test_a_user_who_sent_nothing_is_not_valid(snr_db, rnti):
    """Its neighbour in the CDM group leaks into its estimate, and may have the same scrambling."""
    users = config_of(CARRIER, mcs=2), config_of(CARRIER, rnti, mcs=2, ports=(1,))
    grants = [*map(Grant, users), Grant(config_of(CARRIER, 3, start=8, size=1, mcs=0))]
    bits = bits_for(grants, 16)
    y = through_channel(CellTransmitter(CARRIER)(grants[:1], bits[:1]), 8, snr_db)
    sender, *silent = CellReceiver(CARRIER)(y, grants)
    assert_received([sender], bits[:1])
    for block in silent:
        assert not block.valid.any() and (block.sinr < 0.1 * sender.sinr).all()


def test_zeros_give_nothing_valid_and_a_nan_spoils_only_its_slot():
    grants = grants_of(CARRIER, *PAIR)
    y, bits = slot(CARRIER, grants, snr_db=15)
    y[0] = 0
    y[1] = torch.nan
    y[..., 9 * 12 :] = torch.nan  # no grant lies there
    for block, sent in zip(CellReceiver(CARRIER)(y, grants), bits, strict=True):
        assert block.valid.tolist() == [False, False, True, True]
        assert torch.equal(block.bits[2:], sent[2:])
        assert block.llr.isfinite().all() and block.sinr.isfinite().all()


@pytest.mark.parametrize("mcs, snr_db", [(4, -3), (12, 4), (20, 12)])
def test_the_sinr_is_that_of_the_channel(mcs, snr_db):
    """Four antennas of equal gain add 6 dB, and the estimate costs a little."""
    grants = grants_of(CARRIER, {"size": 12, "mcs": mcs})
    y, _ = slot(CARRIER, grants, 8, 4, snr_db, taps=1)
    (block,) = CellReceiver(CARRIER)(y, grants)
    assert (10 * block.sinr.log10() - (snr_db + 6)).abs().max() < 1


@pytest.mark.parametrize("snr_db", [-12, -4, 0])
@pytest.mark.parametrize("neighbour", [0, 4])
def test_the_llrs_of_a_failed_block_are_as_sure_as_they_are_right(snr_db, neighbour):
    """For true LLRs L of signs s, E[s tanh(L / 2)] = E[tanh(L / 2)^2]. Over 16 channels and 70,000
    bits, the ratio of the two is good to about 0.05."""
    grants = grants_of(CARRIER, {"size": 8, "mcs": 16}, {"size": 8, "mcs": 0, "ports": (2,)})
    bits = bits_for(grants, 16)
    own, other = CellTransmitter(CARRIER)(grants, bits)
    y = through_channel([own, neighbour * other], 2, snr_db)
    block, _ = CellReceiver(CARRIER)(y, grants)
    signs = CellReceiver(CARRIER)(own[:, None] + 0.01 * y[:, :, :1], grants[:1])[0].llr.sign()
    means = torch.tanh(block.llr / 2)
    assert not block.valid.any()
    assert (signs * means).sum() / means.square().sum() == pytest.approx(1, abs=0.15)


def recorded(name, y):
    symbol, subcarrier = torch.arange(14)[:, None], torch.arange(y.shape[-1])
    antenna = torch.arange(4)[:, None, None]
    return {
        "in integers": lambda: (300 * y.numpy()).round().astype(complex),
        "in volts": lambda: 1e-7 * y,
        "2 us late": lambda: y * torch.exp(-2j * torch.pi * 0.06 * subcarrier),
        "1 us early": lambda: y * torch.exp(2j * torch.pi * 0.03 * subcarrier),
        "600 Hz off": lambda: y * torch.exp(2j * torch.pi * 600 * 0.5e-3 / 14 * symbol),
        "with a dead antenna": lambda: y * (antenna > 0),
        "with unequal gains": lambda: y * 10 ** (antenna / 4),
        "with a leak at DC": lambda: y + 30 * (subcarrier == 72),
    }[name]()


@pytest.mark.parametrize(
    "name",
    [
        "in integers",
        "in volts",
        "2 us late",
        "1 us early",
        "600 Hz off",
        "with a dead antenna",
        "with unequal gains",
        "with a leak at DC",
    ],
)
def test_what_a_recording_has_is_borne(name):
    carrier = carrier_of(n_start_grid=30, n_cell_id=442, slot_number=4)
    grants = grants_of(carrier, {"start": 31, "size": 10, "mcs": 12, "table": 2})
    y, bits = slot(carrier, grants, 8, 4, 16)
    assert_received(CellReceiver(carrier)(recorded(name, y), grants), bits)


def test_double_precision_and_empty_calls():
    grants = grants_of(CARRIER, *PAIR)
    y, bits = slot(CARRIER, grants)
    receiver = CellReceiver(CARRIER, "double")
    assert_received(blocks := receiver(y, grants, torch.ones(4)), [x.double() for x in bits])
    assert blocks[0].llr.dtype == blocks[0].bits.dtype == torch.float64
    assert receiver(y, []) == [] and receiver(y[:0], grants)[1].bits.shape == (0, grants[1].tb_size)
