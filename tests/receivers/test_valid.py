"""A right block is valid, and a neighbour's block is not."""

import numpy as np
import pytest
import torch
from sionna.phy import config, mapping, mimo, nr, ofdm
from sionna.phy.fec.ldpc import LDPC5GEncoder

from pjadmm.receivers import PJADMMReceiver
from pjadmm.receivers.ldpc.code import Code, Iterations
from pjadmm.receivers.ldpc.cpu.launch import KernelDecoder
from pjadmm.receivers.ldpc.stock import StockDecoder
from pjadmm.receivers.torch.memory import machine

pytestmark = pytest.mark.filterwarnings("ignore::pjadmm.receivers.PJADMMWarning")
SLOTS = 24


@pytest.fixture(autouse=True)
def seeded():
    config.seed = 1
    torch.manual_seed(1)


def received(x, h, no):
    """For x [slots, users, streams, T, F] and h [slots, num_rx, antennas, users, streams]."""
    h = h[..., None, None].expand(*h.shape, *x.shape[-2:])
    y = (h * x[:, None, None]).sum((3, 4))
    return y + no**0.5 * torch.randn_like(y), h


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("k, n", [(400, 1200), (400, 600), (4000, 8000)])
def test_both_decoders_overturn_sure_and_wrong_bits_anywhere_in_a_codeword(k, n, dtype):
    encoder = LDPC5GEncoder(k, n, 4)
    bits = mapping.BinarySource()([4, k])
    sent = encoder(bits)
    llr = (200 * sent - 100).numpy().astype(dtype)
    llr[:, 5::97] *= -1
    settings = Code.of(encoder, 4), Iterations("flooding", 20)
    for decoder in KernelDecoder(*settings, machine), StockDecoder(*settings):
        decoding = decoder.start(llr, 4)
        decoding.decode(llr, np.arange(4))
        assert decoding.valid.all() and np.array_equal(decoding.bits[:, :k], bits)
        real, imag, _ = decoding.moments
        np.testing.assert_allclose(real + 1j * imag, mapping.Mapper("qam", 4)(sent), atol=1e-6)


@pytest.mark.parametrize("burst, no, told", [(True, 0.01, 0.01), (False, 2.0, 0.002)])
def test_right_blocks_are_valid_in_one_round_after_a_burst_or_with_too_small_a_no(burst, no, told):
    rg, sm = ofdm.ResourceGrid(12, 48, 30e3, 4), mimo.StreamManagement([[1] * 4], 1)
    encoder, bits = LDPC5GEncoder(576, 1152, 2), mapping.BinarySource()([SLOTS, 4, 1, 576])
    x = ofdm.ResourceGridMapper(rg)(mapping.Mapper("qam", 2)(encoder(bits)))
    if burst:
        x[..., 10, 10:14] *= -1
    y, h = received(x, torch.randn(SLOTS, 1, 24, 4, 1, dtype=x.dtype), no)
    receiver = PJADMMReceiver(encoder, rg, sm)
    found, valid = receiver(y, h, 0.0, told)
    assert torch.equal(found, bits) and valid.all() and receiver.rounds_used.max() == 1


def senders(pusch, users, same):
    """Users who share a code and a scrambling. Those in `same` send the first one's bits."""
    if pusch:
        configs = [nr.PUSCHConfig() for _ in range(users)]
        for port, user in enumerate(configs):
            user.tb.mcs_index, user.dmrs.dmrs_port_set = 4, [port]
        coder, shape = nr.PUSCHTransmitter(configs), [SLOTS, users, configs[0].tb_size]
        rg = coder.resource_grid
    else:
        coder, shape = LDPC5GEncoder(150, 576, 2), [SLOTS, users, 1, 150]
        rg = ofdm.ResourceGrid(6, 48, 30e3, users)
    bits = mapping.BinarySource()(shape)
    bits[:, same] = bits[:, :1]
    if pusch:
        return coder, rg, nr.PUSCHTransmitter(configs, return_bits=False)(bits), bits
    return coder, rg, ofdm.ResourceGridMapper(rg)(mapping.Mapper("qam", 2)(coder(bits))), bits


def along_one_direction(gains, antennas=1):
    direction = torch.exp(2j * torch.pi * torch.rand(SLOTS, 1, antennas, 1, 1))
    return direction * torch.tensor(gains)[:, None]


@pytest.mark.parametrize("pusch", [True, False])
@pytest.mark.parametrize(
    "gains, antennas", [([1, 0.25], 1), ([0.7, 1], 1), ([1, 0.5], 4), ([1, 0.5, 0.25], 1)], ids=str
)
def test_a_drowned_user_is_not_valid_with_its_neighbours_block_and_then_decodes(
    pusch, gains, antennas
):
    coder, rg, x, bits = senders(pusch, len(gains), [])
    y, h = received(x, along_one_direction(gains, antennas), 0.01)
    sm = mimo.StreamManagement([[1] * len(gains)], 1)
    found, valid = PJADMMReceiver(coder, rg, sm, rounds=1)(y, h, 0.0, 0.01)
    assert torch.equal(found[valid], bits[valid])
    assert valid[:, np.argmax(gains)].sum() >= SLOTS - 2  # a short code may need more iterations
    found, valid = PJADMMReceiver(coder, rg, sm, rounds=6)(y, h, 0.0, 0.01)
    assert torch.equal(found, bits) and valid.all()


@pytest.mark.parametrize("pusch", [True, False])
def test_a_neighbour_in_another_cell_is_no_sender_either(pusch):
    coder, rg, x, bits = senders(pusch, 2, [])
    gains = torch.tensor([[1, 0.1], [1, 0.6]]).to(x.dtype)
    y, h = received(x, gains.reshape(1, 2, 1, 2, 1).expand(SLOTS, -1, -1, -1, -1), 0.01)
    found, valid = PJADMMReceiver(coder, rg, mimo.StreamManagement(np.eye(2), 1))(y, h, 0.0, 0.01)
    assert (found[:, 1] == bits[:, 0]).all(-1).any(), "the weak user should see the other's block"
    assert valid[:, 0].all() and torch.equal(found[valid], bits[valid])


@pytest.mark.parametrize("pusch", [True, False])
@pytest.mark.parametrize("rounds", [1, 4])
def test_users_who_send_the_same_bits_are_valid(pusch, rounds):
    coder, rg, x, bits = senders(pusch, 2, [1])
    y, h = received(x, along_one_direction([1, 0.5]), 0.01)
    receiver = PJADMMReceiver(coder, rg, mimo.StreamManagement([[1, 1]], 1), rounds=rounds)
    found, valid = receiver(y, h, 0.0, 0.01)
    assert torch.equal(found, bits) and valid.all()


def test_the_same_bits_stay_valid_with_ls_estimates_below_the_noise():
    coder, rg, x, bits = senders(True, 4, [1, 2])
    y, _ = received(x, torch.randn(SLOTS, 1, 64, 4, 1, dtype=x.dtype), no := 5.0)
    h_hat, err_var = nr.PUSCHLSChannelEstimator(rg, 1, 0, 2, "nn")(y, torch.tensor(no))
    assert err_var.mean() > 1
    receiver = PJADMMReceiver(coder, rg, mimo.StreamManagement([[1] * 4], 1))
    found, valid = receiver(y, h_hat, err_var, no)
    assert valid.sum() > 3 * SLOTS and torch.equal(valid, (found == bits).all(-1))


def test_an_unknown_sender_and_silent_users_give_no_valid_block():
    coder, rg, x, _ = senders(True, 3, [])
    y, h = received(x, along_one_direction([1, 0.2, 0]), 0.01)
    h = h * torch.tensor([0, 1, 0]).reshape(3, 1, 1, 1)
    receiver = PJADMMReceiver(coder, rg, mimo.StreamManagement([[1] * 3], 1))
    assert not receiver(y, h, 0.0, 1.01)[1].any()


@pytest.mark.parametrize("pusch", [True, False])
@pytest.mark.parametrize("gain", [0.85, 0.99])
def test_users_of_nearly_equal_channels_are_not_valid_with_each_others_blocks(pusch, gain):
    coder, rg, x, bits = senders(pusch, 2, [])
    y, h = received(x, along_one_direction([1, gain]), 0.15)
    found, valid = PJADMMReceiver(coder, rg, mimo.StreamManagement([[1, 1]], 1))(y, h, 0.0, 0.15)
    assert torch.equal(found[valid], bits[valid])


def test_users_with_scramblings_of_their_own_may_have_one_channel():
    users = [nr.PUSCHConfig(n_rnti=1 + port) for port in range(2)]
    for port, user in enumerate(users):
        user.tb.mcs_index, user.dmrs.dmrs_port_set = 3, [port]
    sender = nr.PUSCHTransmitter(users)
    x, bits = sender(SLOTS)
    y, h = received(x, along_one_direction([1, 1]), 0.01)
    receiver = PJADMMReceiver(sender, sender.resource_grid, mimo.StreamManagement([[1, 1]], 1))
    found, valid = receiver(y, h, 0.0, 0.01)
    assert valid.all() and torch.equal(found, bits)


def test_a_block_that_is_forgotten_starts_afresh_in_both_decoders():
    encoder = LDPC5GEncoder(400, 1000, 4)
    signs = 2 * encoder(mapping.BinarySource()([3, 1, 400])) - 1
    *earlier, llr = (2 * (signs + torch.randn(signs.shape))).numpy()
    settings = Code.of(encoder, 4), Iterations("flooding", 3)
    for decoder in KernelDecoder(*settings, machine), StockDecoder(*settings):
        decodings, block = [decoder.start(llr, 1) for _ in earlier], np.arange(1)
        for decoding, other in zip(decodings, earlier, strict=True):
            decoding.decode(other, block)
            decoding.forget(block)
            decoding.decode(llr, block)
        np.testing.assert_array_equal(decodings[0].signs, decodings[1].signs)
