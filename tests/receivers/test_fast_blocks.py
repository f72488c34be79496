"""The encoder, the decoder's other options and the PUSCH receiver against Sionna's."""

import copy

import pytest
import torch
from grids import grid_inputs, make_grid
from saved_blocks import noisy_llrs
from sionna.phy import mapping, mimo, nr, ofdm
from sionna.phy.fec import ldpc

from pjadmm import receivers
from pjadmm.links import Uplink

CODE = ldpc.LDPC5GEncoder(90, 200, 4)
SOFT = {"hard_out": False, "num_iter": 3}


def random_bits(*shape):
    return torch.randint(2, shape, generator=torch.manual_seed(0)).float()


@pytest.mark.parametrize(
    "k, n, options",
    [
        (12, 60, {}),
        (100, 120, {"num_bits_per_symbol": 6}),
        (200, 500, {"bg": "bg1", "precision": "double"}),
        (640, 3200, {"num_bits_per_symbol": 2}),
        (3900, 4400, {}),
    ],
)
def test_the_encoder_gives_sionnas_bits(k, n, options):
    ours = receivers.LDPC5GEncoder(k, n, **options)
    bits = random_bits(5, 14, k).to(ours.dtype)
    for inputs, rv in ((bits, None), (bits[0, 0].int(), None), (bits[:2, 0], [3, 0, 1, 2])):
        got = ours(inputs, rv=rv)
        assert ours.slow_reason is None
        torch.testing.assert_close(
            got, ldpc.LDPC5GEncoder.call(ours, inputs, rv=rv), rtol=0, atol=0
        )
    assert torch.equal(copy.deepcopy(ours)(bits), ours(bits))


def test_the_encoder_leaves_bad_input_to_sionnas_errors():
    ours = receivers.LDPC5GEncoder(20, 60)
    with pytest.raises(ValueError, match="binary"):
        ours(2 * random_bits(3, 20))
    with pytest.raises(ValueError, match=r"rv|RV"):
        ours(random_bits(3, 20), rv=[4])


def decoders(*arguments, **options):
    return [
        kind(CODE, *arguments, **options) for kind in (receivers.LDPC5GDecoder, ldpc.LDPC5GDecoder)
    ]


@pytest.mark.parametrize("schedule", ["flooding", "layered"])
@pytest.mark.parametrize("rule", ["minsum", "offset-minsum", "boxplus-phi", "boxplus"])
def test_every_rule_gives_sionnas_llrs_and_state_and_carries_on_from_it(rule, schedule):
    """Sionna's sum-product rules round coarsely beyond an LLR of about 12."""
    llr = torch.from_numpy(noisy_llrs(CODE, [19], 1.3))
    options = {"return_state": True, "return_infobits": False, "llr_max": 9.0, **SOFT}
    ours, theirs = decoders(rule, cn_schedule=schedule, **options)
    first = theirs(llr)
    torch.testing.assert_close(ours(llr), first, rtol=0, atol=2e-2 if "box" in rule else 1e-4)
    more = {"msg_v2c": first[1], "num_iter": 1}
    torch.testing.assert_close(
        ours(llr.flip(0), **more), theirs(llr.flip(0), **more), rtol=0, atol=2e-2
    )
    assert ours.slow_reason is None


@pytest.mark.parametrize(
    "options", [{"llr_max": None}, {"precision": "double"}, {"prune_pcm": False}]
)
def test_min_sum_decides_as_sionna_does(options):
    llr = torch.from_numpy(noisy_llrs(CODE, [2, 20], 0.9))
    ours, theirs = (block(llr) for block in decoders("minsum", num_iter=8, **options))
    assert ours.dtype == theirs.dtype and (ours != theirs).any(-1).sum() <= 1  # a tie at 0


def test_harq_combines_as_sionna_does():
    sent = 2 * CODE(random_bits(6, 90), rv=[0, 2, 3]) - 1
    llr = sent + 1.5 * torch.randn(sent.shape, generator=torch.manual_seed(1))
    ours, theirs = decoders(harq_mode=True, **SOFT)
    torch.testing.assert_close(
        ours(llr, rv=[0, 2, 3]), theirs(llr, rv=[0, 2, 3]), rtol=0, atol=2e-2
    )
    assert ours.slow_reason is None


def test_the_state_is_checked_and_compiles_and_a_nan_is_an_erasure():
    ours, _ = decoders("minsum", return_state=True, **SOFT)
    llr = torch.from_numpy(noisy_llrs(CODE, [3], 0.9))
    llr[0, :9] = 0
    wanted = ours(llr)
    compiled = torch.compile(ours, backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(compiled(llr), wanted)
    torch.testing.assert_close(ours(llr.where(llr != 0, torch.nan)), wanted)
    with pytest.raises(ValueError, match=r"msg_v2c must have shape .* = \[3, "):
        ours(llr, msg_v2c=wanted[1][:2])


def test_each_block_says_why_it_was_slow():
    llr = torch.from_numpy(noisy_llrs(CODE, [1], 0.9))
    rg, sm = make_grid("plain", ofdm, mimo)
    y, *others = (torch.as_tensor(x) for x in grid_inputs(rg, sm))
    transport = nr.TBEncoder(80, 200, 0.4, 4)
    for block, first, rest in (
        (receivers.LDPC5GEncoder(90, 200), random_bits(1, 90), []),
        (receivers.LDPC5GDecoder(CODE, num_iter=1), llr, []),
        (receivers.TBDecoder(transport, 1), llr, []),
        (receivers.TBDecoder(transport, 1, "minsum"), llr, []),
        (receivers.Demapper("app", "qam", 4), y, [0.1]),
        (receivers.LSChannelEstimator(rg), y, [0.1]),
        (receivers.PJADMMEqualizer(rg, sm), y, others),
    ):
        block(first.clone().requires_grad_(), *rest)
        assert block.slow_reason == "a gradient is needed", block
        block(first, *rest)
        assert block.slow_reason is None, block
    hooked = receivers.LDPC5GDecoder(CODE, num_iter=1, c2v_callbacks=[lambda x, _: x])
    hooked(llr)
    assert hooked.slow_reason == "it has callbacks"


def test_the_demapper_takes_any_noise_that_sionnas_takes():
    y = torch.randn(3, 2, 5, dtype=torch.complex64, generator=torch.manual_seed(0))
    ours, theirs = (kind("app", "qam", 6) for kind in (receivers.Demapper, mapping.Demapper))
    for no in (0.3, torch.full((3, 1, 1), 0.2), 0.1 + y.abs()[0]):
        torch.testing.assert_close(ours(y, no), theirs(y, no), rtol=1e-4, atol=1e-4)
        assert ours.slow_reason is None


@pytest.mark.parametrize("csi", [None, "perfect"])
def test_the_pusch_receiver_decodes_the_blocks_that_sionnas_decodes(csi):
    keys = {"waveform": "pusch", "channel": "tdl-a", "num_bs_antennas": 4, "num_subcarriers": 12}
    link = Uplink(keys | {"num_users": 2, "streams_per_user": 2})
    slots = link.draw(6, seed=1)
    inputs = [*link.observe(slots, 5.0 if csi else 9.0), *([slots.h] if csi else [])]
    ours, theirs = (
        kind(link.waveform.coder, csi, return_tb_crc_status=True)(*inputs)
        for kind in (receivers.PUSCHReceiver, nr.PUSCHReceiver)
    )
    passed = theirs[1]
    assert 0 < passed.sum() < 12 and torch.equal(ours[1], passed)
    assert torch.equal(ours[0][passed], slots.bits[passed])


def test_a_compiled_call_with_a_covariance_is_the_eager_one():
    generator = torch.manual_seed(0)
    h, root = (torch.randn(7, 5, n, dtype=torch.complex64, generator=generator) for n in (2, 9))
    block = receivers.PJADMM()
    compiled = torch.compile(block, backend="aot_eager", fullgraph=True)
    for s in (root @ root.mH, torch.diag_embed(root[..., 0].abs() + 0j)):
        torch.testing.assert_close(
            compiled(h.sum(-1), h, s), block(h.sum(-1), h, s), rtol=0, atol=0
        )
