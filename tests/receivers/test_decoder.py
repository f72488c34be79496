"""The LDPC and transport-block decoders against Sionna's, and against a plain sum-product."""

import copy
import ctypes
import pickle

import numpy as np
import pytest
import torch
from codewords import LIFTINGS, code_of_lifting, fenced
from decoding import failed, noisy, plain_sum_product
from sionna.phy import channel, config, nr
from sionna.phy.fec import ldpc

from pjadmm.receivers import LDPC5GDecoder, TBDecoder
from pjadmm.receivers.ldpc.cpu import kernel, launch
from pjadmm.receivers.ldpc.cpu import table as tables
from pjadmm.receivers.ldpc.framings import Framing

pytestmark = pytest.mark.filterwarnings("ignore:Effective coderate")


@pytest.mark.parametrize("z", LIFTINGS)
def test_every_lifting_size_gives_the_plain_algorithms_llrs_within_its_memory(z):
    """Each array ends at a page that cannot be read, and the workspace starts as NaN."""
    encoder = ldpc.LDPC5GEncoder(*code_of_lifting(z))
    assert encoder.z == z
    n = encoder.n
    llr = noisy(encoder, [2], -3.0, z)[1].numpy()
    for layered in (False, True):
        wanted = [plain_sum_product(encoder, row, 2, layered) for row in llr]
        for real, tolerance in ((np.float32, 0.02), (np.float64, 1e-6)):
            framing = Framing([n], encoder.out_int.numpy(), None)
            table = fenced(tables.tabulate(encoder, framing, real().itemsize))
            out = fenced(0 * llr.astype(real))
            job = launch.new_job(table, launch.Settings(2, layered, False, 20)).pack(
                llr=fenced(llr.astype(real)),
                out=out,
                codewords=2,
                scratch=fenced(np.full(table[tables.SIZE], np.nan, real)),
                shared=np.zeros(3, np.int64),
            )
            kernel.compiled(real().itemsize).call(ctypes.addressof(job))
            # Single precision resolves 1 - tanh(LLR / 2) to 1e-7, so an LLR of 10 to 0.002.
            clear = np.abs(wanted) < 10
            np.testing.assert_allclose(out[clear], np.array(wanted)[clear], atol=tolerance)
            assert np.array_equal(np.sign(out[~clear]), np.sign(wanted)[~clear])


# k, n, the SNR in dB at the waterfall, and blocks
WATERFALLS = [
    (40, 200, -3.5, 200),
    (100, 120, 6.0, 400),
    (300, 900, -1.2, 100),
    (1152, 2304, 1.0, 40),
    (3000, 9000, -1.5, 10),
    (4000, 5332, 4.05, 16),
    (8448, 8988, 7.45, 16),
]


def test_flooding_fails_the_blocks_that_sionna_fails_and_layered_no_more():
    differ = total = flooding = layered = 0
    for k, n, snr_db, count in WATERFALLS:
        encoder = ldpc.LDPC5GEncoder(k, n, 2)
        bits, llr = noisy(encoder, [count], snr_db, k)
        ours = failed(LDPC5GDecoder(encoder), bits, llr)
        theirs = failed(ldpc.LDPC5GDecoder(encoder), bits, llr)
        assert 0 < theirs.sum() < count, (k, n)
        assert (ours != theirs).sum() <= max(0.01 * count, 1), (k, n)
        differ, total = differ + (ours != theirs).sum(), total + count
        flooding += ours.sum()
        layered += failed(LDPC5GDecoder(encoder, cn_schedule="layered"), bits, llr).sum()
    assert differ <= 0.01 * total and layered < flooding


def test_layered_fails_the_blocks_that_sionnas_layered_fails():
    encoder, options = ldpc.LDPC5GEncoder(300, 450), {"cn_schedule": "layered", "num_iter": 10}
    bits, llr = noisy(encoder, [100], 3.0)
    theirs = failed(ldpc.LDPC5GDecoder(encoder, **options), bits, llr)
    assert 10 < theirs.sum() < 90
    assert (failed(LDPC5GDecoder(encoder, **options), bits, llr) != theirs).sum() <= 1


@pytest.mark.parametrize("schedule", ["flooding", "layered"])
def test_confident_llrs_that_are_wrong_are_outvoted_as_by_sionna(schedule):
    """Every message saturates, so products of ratios leave the range of a float."""
    encoder, options = ldpc.LDPC5GEncoder(60, 240), {"cn_schedule": schedule, "num_iter": 5}
    bits = noisy(encoder, [30], 0)[0]
    flips = torch.tensor(np.random.default_rng(1).random((30, 240)) < 0.03)
    llr = torch.where(flips, -100.0, 100.0) * (2 * encoder(bits) - 1)
    theirs = failed(ldpc.LDPC5GDecoder(encoder, **options), bits, llr).sum()
    assert failed(LDPC5GDecoder(encoder, **options), bits, llr).sum() <= theirs + 1 < 15


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"return_infobits": False},
        {"cn_schedule": "layered", "llr_max": 4},
        {"cn_update": "boxplus", "prune_pcm": False, "llr_max": 50.0},
        {"hard_out": True, "return_infobits": False, "llr_max": None},
    ],
    ids=str,
)
def test_options_and_shapes_are_sionnas(options):
    encoder = ldpc.LDPC5GEncoder(50, 132, 6)
    llr = noisy(encoder, [3, 2], 0.0, dtype=torch.float64)[1].transpose(0, 1)
    options = {"hard_out": False, "num_iter": 3, "precision": "double", **options}
    ours, theirs = LDPC5GDecoder(encoder, **options), ldpc.LDPC5GDecoder(encoder, **options)
    for x in (llr, llr[0, 0], llr.numpy().astype("f")):
        torch.testing.assert_close(ours(x), theirs(x), rtol=0, atol=1e-4)
    torch.testing.assert_close(ours(llr, num_iter=1), theirs(llr, num_iter=1), rtol=0, atol=1e-4)
    ours.num_iter = theirs.num_iter = 2
    ours.llr_max = theirs.llr_max = 3
    torch.testing.assert_close(ours(llr), theirs(llr), rtol=0, atol=1e-4)
    assert ours(llr[:0]).shape == (0, *theirs(llr).shape[1:]) and isinstance(ours, type(theirs))


@pytest.mark.parametrize(
    "options, call",
    [
        ({"cn_update": "minsum"}, {}),
        ({"c2v_callbacks": [lambda messages, _: 0.5 * messages]}, {}),
        ({"return_state": True}, {}),
        ({"harq_mode": True}, {"rv": [2]}),
        ({"llr_max": None}, {}),
        ({}, {"num_iter": 0}),
    ],
)
def test_other_calls_give_sionnas_result_exactly_or_by_the_second_kernel(options, call):
    encoder = ldpc.LDPC5GEncoder(50, 100)
    llr, options = noisy(encoder, [4], 2.0)[1], {"hard_out": False, "num_iter": 3, **options}
    ours, theirs = (d(encoder, **options) for d in (LDPC5GDecoder, ldpc.LDPC5GDecoder))
    got, wanted = ours(llr, **call), theirs(llr, **call)
    by_kernel = "c2v_callbacks" not in options and "num_iter" not in call
    assert (ours.slow_reason is None) == by_kernel
    torch.testing.assert_close(got, wanted, rtol=0, atol=1e-2 * by_kernel)
    torch.testing.assert_close(ours(llr.requires_grad_(), **call), wanted, rtol=0, atol=0)


def test_gradients_are_sionnas():
    encoder = ldpc.LDPC5GEncoder(50, 100)
    llr = noisy(encoder, [4], 2.0)[1].requires_grad_()
    got, wanted = (
        torch.autograd.grad(d(encoder, hard_out=False, num_iter=2)(llr).sum(), llr)
        for d in (LDPC5GDecoder, ldpc.LDPC5GDecoder)
    )
    torch.testing.assert_close(got, wanted, rtol=0, atol=0)


@pytest.mark.parametrize("schedule", ["flooding", "layered"])
@pytest.mark.parametrize("hard_out", [True, False])
def test_bad_llrs_stay_in_their_codeword_on_any_number_of_threads(schedule, hard_out):
    encoder, before = ldpc.LDPC5GEncoder(200, 500), torch.get_num_threads()
    decoder = LDPC5GDecoder(encoder, cn_schedule=schedule, hard_out=hard_out)
    bits, llr = noisy(encoder, [12], 2.0)
    wanted, signs = decoder(llr), 2 * encoder(bits) - 1
    llr[0], llr[2, ::9], llr[4], llr[6] = np.nan, np.nan, np.inf * signs[4], 3e38 * signs[6]
    llr[8] = np.inf * llr[9]
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            got = decoder(llr)
            assert torch.equal(got[1::2], wanted[1::2]) and got.isfinite().all()
            assert torch.equal(got[2:7:2] > 0, bits[2:7:2] > 0)
    finally:
        torch.set_num_threads(before)
    theirs = ldpc.LDPC5GDecoder(encoder, hard_out=hard_out, num_iter=2)(torch.zeros(500))
    torch.testing.assert_close(got[0], theirs)  # NaN is an erasure


def test_a_wrong_length_names_both_lengths_on_any_call():
    decoder = LDPC5GDecoder(ldpc.LDPC5GEncoder(50, 100))
    for _ in range(2):
        with pytest.raises(ValueError, match=r"n = 100; got 200"):
            decoder(torch.zeros(3, 200))
        assert decoder(torch.zeros(3, 100)).shape == (3, 50)


def transport(size, coded, users=2, **options):
    ids = {"n_rnti": list(range(1, users + 1)), "n_id": [7] * users} if users > 1 else {}
    return nr.TBEncoder(size, coded, size / coded, 4, **ids, **options)


@pytest.mark.parametrize(
    "encoder, snr_db, batch",
    [
        (lambda: transport(100, 240, 1, use_scrambler=False), 0.3, 20),  # cut to 96; CRC16
        (lambda: transport(4000, 5200), 4.3, 4),  # padded
        (lambda: transport(3840, 5200), 3.85, 4),  # CRC24A
        (lambda: transport(17000, 21004), 4.9, 3),  # three codewords, of two lengths
    ],
)
def test_transport_blocks_and_their_crc_are_sionnas(encoder, snr_db, batch):
    encoder = encoder()
    bits, llr = noisy(encoder, [batch, encoder.num_tx], snr_db)
    (got, valid), (wanted, theirs) = TBDecoder(encoder)(llr), nr.TBDecoder(encoder)(llr)
    assert 0 < valid.sum() < valid.numel() and got.shape == wanted.shape
    torch.testing.assert_close(valid, theirs)
    assert torch.equal(got[valid], wanted[valid]) and (got != wanted).float().mean() < 1e-3
    assert torch.equal(got[valid][:, : encoder.tb_size], bits[valid][:, : encoder.tb_size])
    assert TBDecoder(encoder, cn_schedule="layered")(llr)[1].sum() >= valid.sum()


def test_transport_blocks_with_other_rules_and_wrong_shapes():
    encoder = transport(104, 240)
    llr = noisy(encoder, [3, 2], 0.0)[1]
    got, wanted = (d(encoder, 4, "minsum")(llr) for d in (TBDecoder, nr.TBDecoder))
    torch.testing.assert_close(got, wanted)
    assert not TBDecoder(encoder)(np.nan * llr)[1].any()
    with pytest.raises(ValueError, match="n = 240; got 239"):
        TBDecoder(encoder)(llr[..., 1:])
    with pytest.raises(ValueError, match=r"num_tx = 2; got \[3, 240\]"):
        TBDecoder(encoder)(llr[:, 0])
    with pytest.raises(ValueError, match="cn_schedule must be one of"):
        TBDecoder(encoder, cn_schedule="serial")


def test_it_is_the_decoder_of_a_pusch_receiver():
    config.seed, transmitter = 1, nr.PUSCHTransmitter(nr.PUSCHConfig())
    x, bits = transmitter(8)
    fading = channel.OFDMChannel(channel.RayleighBlockFading(1, 2, 1, 1), transmitter.resource_grid)
    y, decoder = fading(x, 0.2), TBDecoder(transmitter._tb_encoder)
    (got, valid), (_, theirs) = (
        nr.PUSCHReceiver(transmitter, tb_decoder=d, return_tb_crc_status=True)(y, 0.2)
        for d in (decoder, None)
    )
    torch.testing.assert_close(valid, theirs)
    assert valid.any() and torch.equal(valid, (got == bits).all(-1))


def test_they_compile_whole_and_can_be_copied():
    encoder = transport(104, 240)
    llr = noisy(encoder, [3, 2], 1.0)[1]
    for decoder in (TBDecoder(encoder), LDPC5GDecoder(encoder.ldpc_encoder, hard_out=False)):
        wanted = decoder(llr)
        torch.compiler.reset()
        compiled = torch.compile(decoder, fullgraph=True, backend="aot_eager")
        for other in (compiled, copy.deepcopy(decoder), pickle.loads(pickle.dumps(decoder))):
            torch.testing.assert_close(other(llr), wanted, rtol=0, atol=0)
        assert compiled(llr[:2])[0].shape[-1] == wanted[0].shape[-1]
