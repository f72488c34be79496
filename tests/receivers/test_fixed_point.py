"""The fixed-point decoder, against its plain algorithm and the floating-point one."""

import ctypes
import pickle

import numpy as np
import pytest
import torch
from codewords import LIFTINGS, code_of_lifting, fenced, plain_fixed_point
from sionna.phy import nr
from sionna.phy.fec import ldpc

from pjadmm.links import Uplink
from pjadmm.receivers import LDPC5GDecoder, LDPC5GEncoder, PJADMMReceiver, TBDecoder
from pjadmm.receivers.ldpc.code import Code, Iterations, qam_moments
from pjadmm.receivers.ldpc.cpu import launch
from pjadmm.receivers.ldpc.cpu import table as tables
from pjadmm.receivers.ldpc.cpu.fixed import kernel
from pjadmm.receivers.ldpc.framings import of_codeword
from pjadmm.receivers.torch.memory import machine

pytestmark = pytest.mark.filterwarnings(
    "ignore:Effective coderate", "ignore::pjadmm.receivers.PJADMMWarning"
)


def sent(encoder, *shape):
    """Bits, and a function from the SNR in dB to their LLRs, always with the same noise."""
    torch.manual_seed(0)
    bits = torch.randint(2, (*shape, encoder.k)).float()
    x = 2 * encoder(bits) - 1
    noise = torch.randn_like(x)
    return bits, lambda snr_db: 2 * 10 ** (snr_db / 10) * (x + 10 ** (-snr_db / 20) * noise)


def failures(decoder, bits, llr):
    return int((decoder(llr) != bits).any(-1).sum())


@pytest.mark.parametrize("z", LIFTINGS)
def test_every_lifting_size_gives_the_plain_algorithms_llrs_exactly_within_its_memory(z):
    encoder = LDPC5GEncoder(*code_of_lifting(z))
    llr = sent(encoder, 2)[1](0.0).numpy()
    llr[0, ::5] *= 1e-4
    llr[1] *= 30  # which drives the posteriors to the end of their range
    llr[1, ::7], llr[1, 1::11] = np.nan, np.inf * llr[1, 1::11]
    table = fenced(launch.table_for(encoder, of_codeword(encoder, True), 4, fixed_point=True))
    out = fenced(np.zeros((2, encoder.k), np.float32))
    job = launch.new_job(table, launch.Settings(4, True, False, 20)).pack(
        llr=fenced(llr),
        out=out,
        codewords=2,
        scratch=fenced(np.full(table[tables.SIZE], -12345, np.int16)),
        shared=np.zeros(3, np.int64),
    )
    kernel.compiled(4).call(ctypes.addressof(job))
    np.testing.assert_array_equal(out, [plain_fixed_point(encoder, x, 4)[: encoder.k] for x in llr])


def test_no_posterior_can_overflow():
    """The first column of base graph 1 has all of its 30 edges at rate 1/3."""
    encoder = LDPC5GEncoder(440, 1320, bg="bg1")
    bits, llr = sent(encoder, 4)
    decoder = LDPC5GDecoder(encoder, hard_out=False, llr_max=30.0, fixed_point=True)
    assert torch.equal(decoder(np.inf * llr(30.0)), 60 * bits - 30)


@pytest.mark.parametrize(
    "k, n, snr_db, blocks",
    [
        (600, 3000, -3.9, 600),
        (1000, 2220, 0.3, 600),
        (1152, 2304, 1.0, 600),
        (1800, 2000, 6.45, 600),
    ],
)
def test_it_loses_under_a_tenth_of_a_decibel(k, n, snr_db, blocks):
    """On the same noise. A loss of 0.06 dB leaves it about a quarter fewer failures."""
    encoder = LDPC5GEncoder(k, n)
    bits, llr = sent(encoder, blocks)
    layered = failures(LDPC5GDecoder(encoder, cn_schedule="layered"), bits, llr(snr_db))
    fixed = failures(LDPC5GDecoder(encoder, fixed_point=True), bits, llr(snr_db + 0.1))
    assert 0.04 * blocks < layered < 0.3 * blocks and fixed < layered


@pytest.mark.parametrize("k, n, snr_db", [(200, 1000, 0.0), (1152, 2304, 4.0), (900, 1000, 11.0)])
def test_easy_blocks_never_fail_whatever_their_llrs(k, n, snr_db):
    encoder = LDPC5GEncoder(k, n)
    decoder = LDPC5GDecoder(encoder, fixed_point=True)
    bits, llr = sent(encoder, 1500)
    right = 2 * encoder(bits) - 1
    some = torch.rand(right.shape) < 0.005
    for odd in (np.nan * right, 1e-30 * llr(snr_db), np.inf * right, 3e38 * right):
        assert not failures(decoder, bits, torch.where(some, odd, llr(snr_db)))
    for size in (1e-30, 0.1, 1.0, 1e4, np.inf):
        assert not failures(decoder, bits, size * right)


def test_precision_threads_compiling_and_copying_change_no_bit():
    encoder = LDPC5GEncoder(300, 600, 4)
    llr = sent(encoder, 2, 9)[1](0.5)
    decoder = LDPC5GDecoder(encoder, cn_schedule="layered", fixed_point=True)
    wanted, threads = decoder(llr), torch.get_num_threads()
    assert decoder.slow_reason is None and not torch.equal(wanted, LDPC5GDecoder(encoder)(llr))
    try:
        torch.set_num_threads(3)
        for other in (
            decoder,
            LDPC5GDecoder(encoder, fixed_point=True, precision="double"),
            pickle.loads(pickle.dumps(decoder)),
            torch.compile(decoder, fullgraph=True, backend="eager"),
        ):
            assert torch.equal(other(llr).float(), wanted)
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(decoder(llr.requires_grad_()), wanted)


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"cn_schedule": "flooding"}, 'only cn_schedule="layered", but it is .flooding.'),
        ({"cn_schedule": torch.arange(4)[None]}, "only cn_schedule"),
        ({"cn_update": "minsum"}, "sum-product rule, but .* 'minsum'"),
        ({"return_state": True}, "cannot serve return_state"),
        ({"harq_mode": True}, "cannot serve harq_mode"),
        ({"c2v_callbacks": [print]}, "cannot serve c2v_callbacks"),
        ({"llr_max": None}, "llr_max from 1 to 30, but it is None"),
        ({"llr_max": 100.0}, "llr_max from 1 to 30"),
        ({"num_iter": 0}, "at least 1, but has 0"),
        ({"fixed_point": "yes"}, "must be one of False, True"),
    ],
)
def test_an_option_that_it_cannot_serve_is_named(options, cause):
    with pytest.raises(ValueError, match=f"fixed_point.*{cause}"):
        LDPC5GDecoder(ldpc.LDPC5GEncoder(40, 100), **{"fixed_point": True, **options})


def test_a_call_that_it_cannot_serve_is_refused_and_not_left_to_floating_point():
    decoder = LDPC5GDecoder(LDPC5GEncoder(40, 100), hard_out=False, fixed_point=True)
    llr = torch.ones(2, 100)
    with pytest.raises(ValueError, match="cannot serve msg_v2c"):
        decoder(llr, msg_v2c=llr)
    with pytest.raises(ValueError, match="only in the CPU kernel, but a gradient is needed"):
        decoder(llr.clone().requires_grad_())
    decoder.llr_max = 50.0
    with pytest.raises(ValueError, match="llr_max"):
        decoder(llr)
    with pytest.raises(ValueError, match="sum-product"):
        TBDecoder(nr.TBEncoder(100, 400, 0.3, 2), cn_update="minsum", fixed_point=True)


@pytest.mark.parametrize("size, coded, snr_db", [(300, 900, -0.9), (8968, 18004, 0.8)])
def test_transport_blocks_are_valid_just_where_they_are_right(size, coded, snr_db):
    encoder = nr.TBEncoder(size, coded, size / coded, 2, n_rnti=[1, 2], n_id=[1, 1])
    bits, llr = sent(encoder, 20, 2)
    found, valid = TBDecoder(encoder, fixed_point=True)(llr(snr_db))
    assert torch.equal(valid, (found == bits).all(-1)) and 10 < valid.sum() < 40


def test_a_later_round_carries_on_from_its_messages_and_gives_the_moments_of_its_llrs():
    encoder = LDPC5GEncoder(300, 600, 4)
    llr = sent(encoder, 4)[1](-1.0).clamp(-12, 12)  # too noisy to stop early
    soft = LDPC5GDecoder(encoder, hard_out=False, return_infobits=False, fixed_point=True)
    decoder = launch.KernelDecoder(Code.of(encoder, 4), Iterations("layered", 2, True), machine)
    decoding = decoder.start(llr.numpy(), 4)
    decoding.decode(llr.numpy(), np.arange(4))
    decoding.forget(np.array([3]))
    decoding.decode(llr.numpy()[2:], np.array([2, 3]))

    posteriors = [soft(row, num_iter=count) for row, count in zip(llr, (2, 2, 4, 2), strict=True)]
    signs = torch.tanh(torch.stack(posteriors) / -2).numpy()
    np.testing.assert_allclose(decoding.signs, signs, atol=1e-5)
    np.testing.assert_allclose(decoding.moments, qam_moments(signs.reshape(4, -1, 4)), atol=1e-4)


@pytest.mark.parametrize("keys, ebno_db", [({}, 1.0), ({"waveform": "pusch", "csi": "ls"}, 6.0)])
def test_rounds_gain_as_much_as_in_floating_point_as_a_block_and_in_a_link(keys, ebno_db):
    link = Uplink(
        {"channel": "tdl-a", "num_bs_antennas": 6, "num_users": 6, "num_subcarriers": 24} | keys
    )
    slots = link.draw(24, seed=1)
    y, no = link.observe(slots, ebno_db)
    arguments = link.waveform.coder, link.resource_grid, link.stream_management
    found, valid = PJADMMReceiver(*arguments, fixed_point=True)(
        y, *link.estimate(y, slots.h, no), no
    )
    wrong = (found.reshape(slots.bits.shape) != slots.bits).any(-1)
    assert not (wrong & valid.reshape(wrong.shape)).any()

    once, fixed, layered = (
        link.receiver({"name": "pjadmm", "decoder": name, "rounds": rounds})(y, slots.h, no).bits
        for name, rounds in (("fixed-point", 1), ("fixed-point", 4), ("layered", 4))
    )
    assert torch.equal(fixed, found.reshape(fixed.shape))
    once, fixed, layered = (int((x != slots.bits).any(-1).sum()) for x in (once, fixed, layered))
    assert fixed < 0.7 * once and fixed <= layered + 8  # a slot of 6 blocks may tip either way


def test_a_block_without_llrs_is_not_valid():
    link = Uplink({"channel": "rayleigh", "num_bs_antennas": 4, "num_users": 1})
    slots = link.draw(1, seed=1)
    y, no = link.observe(slots, 10.0)
    arguments = link.waveform.coder, link.resource_grid, link.stream_management
    receiver = PJADMMReceiver(*arguments, fixed_point=True)
    assert receiver(y, slots.h, 0.0, no)[1].all() and not receiver(0 * y, slots.h, 0.0, no)[1].any()
    with pytest.raises(ValueError, match="MMSE-PIC loop needs the decoder's state"):
        link.receiver({"name": "mmse-pic", "rounds": 2, "decoder": "fixed-point"})
