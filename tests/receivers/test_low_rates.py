"""Rates below 1/5, and below 1/3 on base graph 1, which repeat bits."""

import pickle

import pytest
import standard
import torch
from sionna.phy import config
from sionna.phy.fec import ldpc
from tiny import LINK

from pjadmm.links import Uplink, accelerate
from pjadmm.receivers import LDPC5GDecoder, LDPC5GEncoder, PJADMMReceiver

pytestmark = pytest.mark.filterwarnings("ignore::pjadmm.receivers.PJADMMWarning")


def random_bits(*shape):
    torch.manual_seed(0)
    return torch.randint(2, shape).float()


@pytest.mark.parametrize(
    "k, n, bits, graph",
    [
        (1336, 6912, 2, 2),  # G-FR1-A3-11 goes just beyond the buffer
        (650, 3400, 4, 2),  # below 1/5, but within the buffer
        (701, 23004, 6, 2),
        (700, 9001, None, 2),
        (3900, 13000, 2, 1),
    ],
)
def test_the_encoder_sends_the_bits_of_the_standard(k, n, bits, graph):
    encoder = LDPC5GEncoder(k, n, bits)
    sent = random_bits(1, k)
    wanted = [standard.coded(sent[0], graph, n, bits or 1, rv).tolist() for rv in range(4)]
    assert (encoder.n, encoder.coderate) == (n, k / n)
    for given, reason in ((sent, None), (sent.clone().requires_grad_(), "a gradient is needed")):
        assert encoder(given)[0].tolist() == wanted[0]
        assert encoder(given, rv=[0, 1, 2, 3])[0].tolist() == wanted
        assert encoder.slow_reason == reason


def noisy(encoder, ebno_db, words=20):
    bits = random_bits(words, encoder.k)
    no = encoder.n / encoder.k / 10 ** (ebno_db / 10)
    y = 2 * encoder(bits) - 1 + (no / 2) ** 0.5 * torch.randn(words, encoder.n)
    return bits, 4 * y / no


@pytest.mark.parametrize(
    "options, backend",
    [
        ({}, "numba"),
        ({"cn_schedule": "layered"}, "numba"),
        ({"fixed_point": True}, "numba"),
        ({"cn_update": "minsum"}, "numba"),
        ({"harq_mode": True}, "numba"),
        ({"backend": "sionna"}, "sionna"),
        ({"backend": "triton"}, "triton"),
    ],
    ids=str,
)
def test_every_decoder_uses_all_copies_of_a_bit(options, backend):
    """Each bit is sent 5 times, so one copy alone has an Eb/N0 of -2 dB, beyond any code."""
    encoder = LDPC5GEncoder(61, 2500, 4)
    bits, llr = noisy(encoder, 5.0, 2 if backend == "triton" else 20)
    decoder = pickle.loads(pickle.dumps(LDPC5GDecoder(encoder, **options)))
    assert torch.equal(decoder(llr), bits) and decoder.stats.backend == backend


def test_repetition_gives_what_sionna_gives_for_the_sums():
    once, thrice = ldpc.LDPC5GEncoder(1280, 6400), LDPC5GEncoder(1280, 3 * 6400)
    _, llr = noisy(thrice, 0.0, 2)
    soft = {"hard_out": False, "return_infobits": False, "num_iter": 3}
    wanted = ldpc.LDPC5GDecoder(once, **soft)(llr.reshape(2, 3, -1).sum(1)).repeat(1, 3)
    decoder = LDPC5GDecoder(thrice, **soft)
    torch.testing.assert_close(decoder(llr), wanted, atol=1e-3, rtol=1e-3)
    decoder(llr.requires_grad_()).sum().backward()
    assert llr.grad[:, :6400].any() and torch.equal(llr.grad[:, :6400], llr.grad[:, -6400:])


def test_accelerate_does_not_change_what_sionnas_decoder_makes_of_repeated_bits():
    encoder = LDPC5GEncoder(61, 2500, 4)
    _, llr = noisy(encoder, 10.0)
    decoder = ldpc.LDPC5GDecoder(encoder, prune_pcm=False)
    wanted = decoder(llr)
    with accelerate():
        assert torch.equal(decoder(llr), wanted)


LOW = {
    "ofdm": LINK | {"modulation": "qpsk", "coderate": 0.04, "num_ofdm_symbols": 14},
    "pusch": {"waveform": "pusch", "mcs_table": 3, "mcs_index": 0},
}


@pytest.mark.parametrize(
    "waveform, receiver",
    [
        *((waveform, {"name": "lmmse"}) for waveform in LOW),
        *((waveform, {"name": "pjadmm", "rounds": 2}) for waveform in LOW),
        *((waveform, {"name": "pjadmm", "rounds": 2, "decoder": "sionna"}) for waveform in LOW),
        ("pusch", {"name": "pjadmm", "decoder": "fixed-point"}),
        ("ofdm", {"name": "mmse-pic", "rounds": 2}),
    ],
    ids=str,
)
def test_links_decode_at_an_ebno_that_needs_the_repetition(waveform, receiver):
    """8 antennas give 9 dB, so the code sees 7 dB, and one copy of each bit 1 dB or less."""
    sizes = {"channel": "rayleigh", "num_bs_antennas": 8, "num_users": 2, "csi": "perfect"}
    link = Uplink(LOW[waveform] | sizes | {"num_subcarriers": 240}, receiver)
    config.seed = 1
    sent, received = link(8, -1.0)
    assert link.waveform.coderate < 0.05 and torch.equal(sent, received)


def test_users_and_interferers_of_one_link_may_have_the_lowest_mcs():
    sizes = {"channel": "tdl-a", "num_bs_antennas": 8, "num_users": 2, "csi": "adaptive"}
    keys = {"mcs_index": [0, 6], "interferers": 1, "inr_db": 0}
    sent, received = Uplink(LOW["pusch"] | sizes | keys, {"name": "pjadmm", "rounds": 2})(2, 15.0)
    assert torch.equal(sent, received)


def test_a_pusch_at_a_low_rate_on_base_graph_1_is_the_standards_and_decodes_from_y():
    sizes = {"channel": "tdl-a", "num_bs_antennas": 4, "num_users": 1, "num_subcarriers": 1200}
    link = Uplink(sizes | {"waveform": "pusch", "mcs_index": 4, "csi": "adaptive"})
    slots = link.draw(1, seed=0)
    encoder = link.waveform.coder._tb_encoder
    descrambled = encoder.scrambler(encoder(slots.bits))[0, 0]
    wanted = standard.transport_block(slots.bits[0, 0], 308 / 1024, encoder.n, 2)
    assert encoder.num_cbs == 2 and descrambled.tolist() == wanted.tolist()

    receiver = PJADMMReceiver(link.waveform.coder, link.resource_grid, link.stream_management)
    bits, valid = receiver(link.observe(slots, 3.0)[0])
    assert valid.all() and torch.equal(bits, slots.bits)
