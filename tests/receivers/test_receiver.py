"""The iterative receiver, against a loop written out with Sionna's blocks."""

import copy
import pickle
from functools import cache

import numpy as np
import pytest
import torch
from grids import make_grid
from sionna.phy import config, mapping, mimo, nr, ofdm, utils
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

from pjadmm.links import Uplink
from pjadmm.receivers import PJADMMReceiver
from pjadmm.receivers.ldpc.code import Code, Iterations, qam_moments
from pjadmm.receivers.ldpc.cpu.launch import KernelDecoder
from pjadmm.receivers.ldpc.stock import StockDecoder
from pjadmm.receivers.torch.memory import machine

pytestmark = pytest.mark.filterwarnings("ignore::pjadmm.receivers.PJADMMWarning")


@cache
def crowded(csi="perfect", ebno_db=-2.0, antennas=8, users=6, **keys):
    link = Uplink(
        {**keys, "num_bs_antennas": antennas, "num_users": users, "num_subcarriers": 24, "csi": csi}
    )
    draw = link.draw(24, seed=1)
    y, no = link.observe(draw, ebno_db)
    arguments = link.waveform.coder, link.resource_grid, link.stream_management
    return arguments, (y, *link.estimate(y, draw.h, no), no), draw.bits[:, :, None]


def failed(found, bits):
    return (found[0] != bits).any(-1)


@pytest.mark.parametrize("csi, ebno_db", [("perfect", -2.0), ("ls", 4.0)])
def test_it_fails_the_blocks_that_a_loop_of_sionnas_blocks_fails(csi, ebno_db):
    (encoder, rg, sm), inputs, bits = crowded(csi, ebno_db)
    y, h, err_var, no = (x[:8] if x.dim() else x for x in inputs)
    bits, exact = bits[:8], {"prior": "gaussian", "fallback": "always", "data_pilots": False}
    ours = PJADMMReceiver(encoder, rg, sm, rounds=3, feedback="hard", **exact)(y, h, err_var, no)

    detect = ofdm.LinearDetector("lmmse", "bit", "app", rg, sm, "qam", 4)
    decode = LDPC5GDecoder(encoder, return_state=True)
    x = ofdm.ResourceGridMapper(rg)(mapping.Mapper("qam", 4)(encoder(bits)))
    done, state = torch.zeros(bits.shape[:-1], dtype=bool), None
    for _ in range(3):
        gone = done[:, None, None, :, :, None, None]
        left = y - (h * gone * x[:, None, None]).sum((3, 4))
        found, state = decode(
            detect(left, h * torch.where(gone, 1e-6, 1), err_var, no), msg_v2c=state
        )
        done = done | (found == bits).all(-1)
    # That loop knows the bits, so it also cancels a block whose parity bits are still wrong.
    assert 3 < (~done).sum() < 24 and (failed(ours, bits) != ~done).sum() <= 2


def test_rounds_and_soft_feedback_each_gain_and_a_valid_block_stays():
    arguments, inputs, bits = crowded(ebno_db=-4.7, antennas=16, users=16, modulation="qpsk")
    choices = {"rounds": 1}, {"feedback": "hard"}, {}
    blocks = [PJADMMReceiver(*arguments, **options) for options in choices]
    one, hard, soft = found = [block(*inputs) for block in blocks]
    errors = [int(failed(x, bits).sum()) for x in found]
    assert errors[0] > 2 * errors[1] and errors[1] > errors[2]
    assert (soft[1] & hard[1])[one[1]].all() and not any(failed(x, bits)[x[1]].any() for x in found)
    rounds, first = blocks[2].rounds_used, one[1].sum((1, 2))
    assert torch.equal(rounds == 1, first == 16) and rounds.max() == 4


@pytest.mark.parametrize(
    "options",
    [{}, {"feedback": "hard"}, {"fallback": "always"}, {"prior": "constellation"}],
    ids=str,
)
def test_the_tensor_path_decodes_alike_and_no_slot_affects_another(options):
    arguments, (y, h, *noise), _ = crowded()
    block = PJADMMReceiver(*arguments, **options)
    valid = block(y[:8], h[:8], *noise)[1]
    assert torch.equal(
        torch.cat([block(y[i, None], h[i, None], *noise)[1] for i in range(8)]), valid
    )
    by_tensors = PJADMMReceiver(*arguments, backend="tensor", **options)(y[:8], h[:8], *noise)[1]
    assert (by_tensors != valid).sum() <= 1  # it keeps the known streams as empty columns


def test_data_as_pilots_gain_on_ls_estimates_and_keep_a_good_estimate():
    arguments, inputs, bits = crowded("ls", 3.0)
    without, ours = (PJADMMReceiver(*arguments, data_pilots=on) for on in (False, True))
    assert failed(ours(*inputs), bits).sum() < 0.7 * failed(without(*inputs), bits).sum()
    _, (y, h, _, no), bits = crowded()
    exact = failed(ours(y, h, 0.0, no), bits).sum()
    assert abs(failed(ours(y, h, 1e-5, no), bits).sum() - exact) <= 1
    # An error that is only claimed starts a new estimate, which must not spoil the old one.
    claimed, soft = no / 60, PJADMMReceiver(*arguments, feedback="soft")
    assert failed(soft(y, h, claimed, no), bits).sum() <= exact + 2


def test_each_slot_decides_for_itself_whether_to_estimate_again():
    arguments, (y, h, err_var, no), _ = crowded("ls", 3.0)
    block, good = PJADMMReceiver(*arguments), torch.arange(len(y)) % 2 == 0
    err_var = err_var * torch.where(good, 1e-3, 1).reshape(-1, *[1] * 6)
    valid = block(y, h, err_var, no)[1]
    for part, data_pilots in ((good, False), (~good, True)):
        alone = PJADMMReceiver(*arguments, data_pilots=data_pilots)
        assert torch.equal(alone(y[part], h[part], err_var[part], no)[1], valid[part])


def staircase(x, sm, rg):
    """Streams 9 dB apart on one antenna, so a weak one at first shows another's codeword."""
    shape = len(x), sm.num_rx, 1, *x.shape[1:3]
    own = torch.as_tensor(np.asarray(sm.stream_association) != 0).flatten(1)
    gains = torch.where(own, 0.35 ** (own.cumsum(1) - 1.0), 1e-3).reshape(sm.num_rx, 1, *shape[3:])
    h = (torch.exp(2j * torch.pi * torch.rand(shape)) * gains)[..., None, None].expand(
        *shape, *x.shape[3:]
    )
    y = (h * x[:, None, None]).sum((3, 4))
    return y + 1e-2 * utils.complex_normal(y.shape), h[..., rg.effective_subcarrier_ind]


@pytest.mark.parametrize("backend", ["numba", "tensor"])
@pytest.mark.parametrize(
    "name, n, shape",
    [
        ("guards", 96, (2, 2)),
        ("guards", 44, (2, 2, 2)),
        ("guards", 192, (2,)),
        ("two cells", 64, (4, 2)),
        ("cells with own pilots", 96, (4, 1)),
    ],
)
def test_codewords_streams_cells_and_pilots_on_data(backend, name, n, shape):
    config.seed = 1
    (rg, sm), encoder = make_grid(name, ofdm, mimo), LDPC5GEncoder(n // 3, n)
    bits, size = mapping.BinarySource()([6, *shape, n // 3]), 2 * int(rg.num_data_symbols)
    coded = encoder(bits).reshape(6, *sm.stream_association.shape[1:], -1)
    coded = torch.cat(
        [coded, mapping.BinarySource()([*coded.shape[:3], size - coded.shape[3]])], -1
    )
    y, h = staircase(ofdm.ResourceGridMapper(rg)(mapping.Mapper("qam", 2)(coded)), sm, rg)
    one, more = (
        PJADMMReceiver(encoder, rg, sm, 2, rounds=r, prior="gaussian", backend=backend)(
            y, h, 0.0, 1e-4
        )
        for r in (1, 5)
    )
    assert more[0].shape == bits.shape and more[1].shape == bits.shape[:-1]
    assert failed(one, bits).any() and torch.equal(more[0], bits) and more[1].all()


def pusch(layers, blocks, mcs=6):
    users = [
        nr.PUSCHConfig(num_layers=layers, num_antenna_ports=layers, n_rnti=i + 1) for i in range(2)
    ]
    for i, user in enumerate(users):
        user.carrier.n_size_grid, user.tb.mcs_index = blocks, mcs
        user.dmrs.dmrs_port_set = list(range(i * layers, (i + 1) * layers))
    return nr.PUSCHTransmitter(users)


@pytest.mark.parametrize("layers, blocks", [(1, 2), (2, 36)])
def test_pusch_with_layers_and_several_code_blocks(layers, blocks):
    config.seed = 1
    transmitter, sm = pusch(layers, blocks), mimo.StreamManagement(np.ones((1, 2)), layers)
    (x, bits), rg = transmitter(2), transmitter.resource_grid
    y, h = staircase(x, sm, rg)
    one, more = (PJADMMReceiver(transmitter, rg, sm, rounds=r)(y, h, 0.0, 1e-4) for r in (1, 2))
    assert one[1].tolist() == [[True, False]] * 2 and more[1].all() and torch.equal(more[0], bits)


@pytest.mark.parametrize("transport", [False, True])
def test_both_decoders_tell_what_is_valid_and_carry_on(transport):
    config.seed = 1
    encoder = (
        nr.TBEncoder(3976, 16004, 0.25, 4, n_rnti=[1, 2], n_id=[3, 4])
        if transport
        else LDPC5GEncoder(400, 1000, 4)
    )
    bits = mapping.BinarySource()([2, 2, encoder.k])
    signs, bits = 1 - 2 * encoder(bits).flatten(0, 1), bits.flatten(0, 1).numpy()
    no = torch.tensor([0.2, 1.3 if transport else 0.75, 9, 1e9])[:, None]
    llr = (-2 * (signs + no**0.5 * torch.randn(signs.shape)) / no * (no < 1e9)).numpy()
    sent, moments = mapping.Mapper("qam", 4)((1 - signs) / 2), []
    settings = Code.of(encoder, 4), Iterations("flooding", 5)
    kernel, stock = KernelDecoder(*settings, machine), StockDecoder(*settings)
    for decoder, x in ((kernel, llr), (stock, llr), (stock, torch.from_numpy(llr))):
        decoding = decoder.start(x, 4)
        decoding.decode(x, np.arange(4))
        decoding.forget(np.array([3]))  # as the rounds do with an erased block
        assert decoding.valid.tolist() == [True, False, False, False]
        moments.append(np.asarray(decoding.moments).copy())
        for _ in range(4):
            left = np.flatnonzero(~decoding.valid)
            decoding.decode(x[left], left)
            decoding.forget(np.array([3]))
        assert decoding.valid.tolist() == [True, True, False, False]
        assert np.array_equal(decoding.bits[:2, : encoder.k], bits[:2])
        real, imag, variance = np.asarray(decoding.moments)
        np.testing.assert_allclose((real + 1j * imag)[:2], sent[:2], atol=1e-6)
        assert not variance[:2].any() and np.allclose(variance[3], 1)
    np.testing.assert_allclose(moments[0], moments[1], atol=1e-3)


@pytest.mark.parametrize("fixed_point", [False, True])
def test_a_block_whose_crc_holds_before_its_parity_checks_feeds_back_decisions(fixed_point):
    """Its last parity bit is sure and wrong, and one iteration cannot overturn it."""
    config.seed = 1
    encoder = nr.TBEncoder(104, 480, 0.22, 4)
    code = Code.of(encoder, 4)
    sent = encoder(mapping.BinarySource()([1, 1, encoder.k]))[0].numpy()
    llr = 1.5 * (2 * sent - 1)
    llr[0, code.framing.places.argmax()] *= -8
    decoding = KernelDecoder(code, Iterations("layered", 1, fixed_point), machine).start(llr, 1)
    decoding.decode(llr, np.arange(1))
    assert decoding.valid.all() and not decoding._passed.any()
    real, imag, variance = decoding.moments
    gaps = abs((real + 1j * imag)[0, :, None] - mapping.qam(4))
    assert gaps.min(1).max() < 1e-6 and not variance.any()
    symbols = mapping.Mapper("qam", 4)(torch.from_numpy(sent)).numpy()
    assert (
        abs(real + 1j * imag - symbols) > 1e-6
    ).sum() <= 2  # the wrong bit, and one of its check


@pytest.mark.parametrize("bits", [2, 4, 6, 8])
def test_the_moments_are_sionnas(bits):
    llr = torch.from_numpy(np.random.default_rng(0).normal(0, 3, (50, bits))).float()
    mean, variance = mapping.SymbolLogits2Moments("qam", bits)(mapping.LLRs2SymbolLogits(bits)(llr))
    torch.testing.assert_close(
        qam_moments(torch.tanh(-llr / 2)), (mean.real, mean.imag, variance.real)
    )


@pytest.mark.parametrize("err_var", [0.0, 1e-3])
def test_an_erased_stream_nan_and_slots_in_which_all_or_none_decode(err_var):
    arguments, (_, h, *_), bits = crowded()
    h = h[:4].clone()
    x = ofdm.ResourceGridMapper(arguments[1])(mapping.Mapper("qam", 4)(arguments[0](bits[:4])))
    h[2:, :, :, 0] = 0
    y = (h * x[:, None, None]).sum((3, 4))
    y[1], y[3, 0, 0, 0, 0], h[3, 0, 0, 1, 0, 1, 1] = y[1].flip(-1), torch.nan, torch.inf
    block = PJADMMReceiver(*arguments, rounds=12)
    found, valid = block(y, h, err_var, 1e-3)
    assert valid.sum((1, 2)).tolist() == [6, 0, 5, 5]
    assert block.rounds_used[[0, 2, 3]].tolist() == [1, 2, 2] and block.rounds_used[1] <= 4
    assert found.isfinite().all() and torch.equal(found[valid], bits[:4][valid])
    assert block(y[:0], h[:0], 0.0, 1.0)[0].shape == (0, *bits.shape[1:])
    assert block.rounds_used.shape == (0,) and len(block.detector.stats.converged) == 0


def test_copies_double_precision_and_a_compiled_caller():
    arguments, (y, h, *noise), _ = crowded()
    block, inputs = PJADMMReceiver(*arguments), (y[:4], h[:4], *noise)
    wanted = block(*inputs)
    for other in (
        copy.deepcopy(block),
        pickle.loads(pickle.dumps(block)),
        torch.compile(block, backend="eager"),
    ):
        torch.testing.assert_close(other(*inputs), wanted)
    bits, valid = PJADMMReceiver(*arguments, precision="double")(*inputs)
    assert bits.dtype == torch.float64 and (valid != wanted[1]).sum() <= 1


def test_wrong_arguments():
    (encoder, rg, sm), (y, h, *noise), _ = crowded()
    for coder, options, error, message in (
        (LDPC5GDecoder(encoder), {}, TypeError, "LDPC5GEncoder or PUSCHTransmitter, got LDPC5GDec"),
        (LDPC5GEncoder(100, 200), {}, ValueError, "give num_bits_per_symbol"),
        (LDPC5GEncoder(100, 202), {"num_bits_per_symbol": 4}, ValueError, "multiple of num_bits"),
        (LDPC5GEncoder(1000, 2000, 4), {}, ValueError, "at most a transmitter's 1152 bits"),
        (pusch(1, 2), {}, ValueError, "PUSCHTransmitter has 2 users"),
        (encoder, {"rounds": 0}, ValueError, "rounds must be at least 1"),
        (encoder, {"feedback": "none"}, ValueError, "feedback must be one of"),
        (encoder, {"round": 2}, TypeError, "unknown option 'round'"),
    ):
        with pytest.raises(error, match=message):
            PJADMMReceiver(coder, rg, sm, **options)
    with pytest.raises(ValueError, match="h_hat must have shape"):
        PJADMMReceiver(encoder, rg, sm)(y, h[:, :, :, 1:], *noise)
