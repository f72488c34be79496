"""`CellReceiver` from slot to slot: its soft buffers, its caches, and calls that it refuses."""

import copy
import pickle

import pytest
import torch
from cells import bits_for, carrier_of, config_of, through_channel
from sionna.phy.fec import ldpc
from sionna.phy.fec.scrambling import TB5GScrambler

from pjadmm.links import CellTransmitter
from pjadmm.receivers import CellReceiver, Grant, PJADMMWarning
from pjadmm.receivers.torch.cell import receiver as module

pytestmark = pytest.mark.filterwarnings("ignore::pjadmm.receivers.PJADMMWarning")
CARRIER = carrier_of()
CONFIG = config_of(CARRIER, rnti=7, mcs=16)
BITS = bits_for([Grant(CONFIG)], 6)
SNR_DB = 2.5  # with 2 antennas, 3.5 dB too little for one transmission, and enough for two


def sent(grant, bits=BITS, snr_db=SNR_DB, seed=0):
    """The arguments of a call."""
    grids = CellTransmitter(CARRIER)([grant], bits)
    return through_channel(grids, 2, snr_db, seed, taps=1), [grant]


def again(rv=2, config=CONFIG, **keys):
    return sent(Grant(config, rv, new_data=False, **keys), seed=1 + rv)


def after_a_failure(**options):
    receiver = CellReceiver(CARRIER, **options)
    assert not receiver(*sent(Grant(CONFIG)))[0].valid.any()
    return receiver


def is_received(blocks):
    return bool(blocks[0].valid.all()) and torch.equal(blocks[0].bits, BITS[0])


@pytest.mark.parametrize("rv", [1, 2, 3])
def test_two_transmissions_decode_where_neither_does_alone(rv):
    assert not CellReceiver(CARRIER)(*again(rv))[0].valid.any()
    receiver = after_a_failure()
    blocks = receiver(*again(rv))
    assert is_received(blocks) or (rv == 3 and is_received(receiver(*again(0))))


def test_a_retransmission_may_move():
    moved = config_of(CARRIER, rnti=7, mcs=16, start=6, ports=(3,))
    assert is_received(after_a_failure()(*again(2, moved)))


def test_the_buffer_is_the_sum_of_the_last_llrs_as_sionnas_decoder_would_add_them():
    """However many rounds there were, each transmission counts once."""
    receiver = CellReceiver(CARRIER)
    versions = [0, 2, 3, 0]
    grants = [Grant(CONFIG, rv, new_data=not turn) for turn, rv in enumerate(versions)]
    llrs = [receiver(*sent(x, snr_db=-5, seed=i))[0].llr for i, x in enumerate(grants)]
    encoder = ldpc.LDPC5GEncoder(grants[0].tb_size + 16, grants[0].num_coded_bits, 4)
    scrambler = CONFIG.n_rnti, CARRIER.n_cell_id
    plain = TB5GScrambler(*scrambler, binary=False)(torch.stack(llrs, 1))
    decoder = ldpc.LDPC5GDecoder(encoder, harq_mode=True, num_iter=0, hard_out=False, llr_max=99.0)
    wanted = decoder(plain, rv=versions)[:, 2 * encoder.z :]
    (kept,) = receiver._soft_buffers._buffers.values()
    torch.testing.assert_close(torch.from_numpy(kept.llr[:, 0, : wanted.shape[1]]), wanted)


def test_new_data_clears_the_buffer():
    receiver = CellReceiver(CARRIER)
    assert receiver(*sent(Grant(CONFIG), [1 - BITS[0]], 30))[0].valid.all()
    assert not receiver(*sent(Grant(CONFIG)))[0].valid.any()
    assert is_received(receiver(*again()))


def test_users_processes_and_batch_entries_have_their_own():
    receiver = after_a_failure()
    assert not receiver(*again(harq_process=1))[0].valid.any()
    assert not receiver(*again(config=config_of(CARRIER, rnti=8, mcs=16)))[0].valid.any()
    y, grants = again()
    y[1] = torch.nan
    y[2:4] = y[2:4].flip(0)
    assert receiver(y, grants)[0].valid.tolist() == [True, False, False, False, True, True]
    assert receiver(*again(1))[0].valid[1]  # the NaN has not stayed


def test_buffers_can_be_dropped_and_are_bounded():
    receiver = after_a_failure()
    one = receiver.buffer_bytes
    receiver.drop_buffers(n_rnti=8)
    receiver.drop_buffers(7, harq_process=1)
    assert receiver.buffer_bytes == one > 0
    receiver.drop_buffers(7, 0)
    assert receiver.buffer_bytes == 0 and not receiver(*again())[0].valid.any()

    receiver = after_a_failure(max_buffer_bytes=2 * one)
    receiver(*sent(Grant(CONFIG, harq_process=1)))
    with pytest.warns(PJADMMWarning, match="max_buffer_bytes"):
        receiver(*sent(Grant(CONFIG, harq_process=2)))
    assert receiver.buffer_bytes == 2 * one
    assert is_received(copy.deepcopy(receiver)(*again(harq_process=1)))
    assert not receiver(*again())[0].valid.any()


def test_a_saved_receiver_carries_on():
    assert is_received(pickle.loads(pickle.dumps(after_a_failure()))(*again()))


def refused_calls():
    y, _ = again()
    fresh = Grant(CONFIG)  # it would clear the buffer

    def beside(new_data=True, **keys):
        return y, [fresh, Grant(config_of(CARRIER, **{"rnti": 9} | keys), new_data=new_data)]

    larger = Grant(config_of(CARRIER, rnti=7, mcs=16, size=5), 2, new_data=False)
    return {
        r"grant 1 \(n_rnti 9\) lies outside the carrier.* 10 to 13": beside(start=10),
        r"grant 0 .* grant 1 .* DMRS port 0 with one scrambling.* 2 to 3": beside(start=2),
        r"grant 1 .* another grant names that process": beside(False, rnti=7, start=6),
        r"grant 0 \(n_rnti 7\) is a retransmission.* tb_size": (y, [larger]),
        r"grant 0 .* batch size is 2": (y[:2], again()[1]),
        r"whole carrier's grid.* 14, 144\]; got \[6, 1, 2, 14, 48\]": (y[..., :48], [fresh]),
        r"whole carrier's grid.* got \[6, 2, 14, 144\]": (y[:, 0], [fresh]),
        "no is a variance": (y, [fresh], -1.0),
        "slot_number must be 0 or more": (y, [fresh], None, -1),
        "grants must be a list": (y, fresh),
        "grant 1 must be a Grant, got PUSCHConfig": (y, [fresh, CONFIG]),
    }


def test_a_refused_call_names_its_cause_and_leaves_the_buffers():
    receiver = after_a_failure()
    for cause, arguments in refused_calls().items():
        with pytest.raises((ValueError, TypeError), match=cause):
            receiver(*arguments)
    assert is_received(receiver(*again()))


def test_full_caches_stay_bounded_and_change_no_result(monkeypatch):
    grants = [Grant(config_of(CARRIER, size=size, mcs=3 * size)) for size in (1, 2, 3, 4, 1)]
    calls = [sent(grant, bits_for([grant], 1), 10) for grant in grants]
    wanted = [CellReceiver(CARRIER)(*call) for call in calls]
    for name in ("_EQUALIZERS", "_DECODERS", "_ESTIMATOR_TABLES"):
        monkeypatch.setattr(module, name, 2)
    receiver = CellReceiver(CARRIER)
    torch.testing.assert_close([receiver(*call) for call in calls], wanted, rtol=0, atol=0)
    assert max(len(getattr(receiver, name)) for name in receiver._tables) == 2
