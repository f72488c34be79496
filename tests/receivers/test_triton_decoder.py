"""The Triton decoder against a plain sum-product, the CPU kernel and Sionna."""

import copy

import numpy as np
import pytest
import torch
import triton.language as tl
from codewords import LIFTINGS, code_of_lifting
from decoding import failed, noisy, plain_sum_product
from races import as_on_a_gpu
from running import PLACE, interpreted
from sionna.phy import nr
from sionna.phy.fec import ldpc
from triton.runtime.interpreter import InterpreterBuilder

from pjadmm.receivers import LDPC5GDecoder, PJADMMWarning, TBDecoder
from pjadmm.receivers.ldpc.code import Code, Iterations
from pjadmm.receivers.ldpc.cpu.launch import KernelDecoder
from pjadmm.receivers.ldpc.gpu import launch, nodes
from pjadmm.receivers.simt import launching
from pjadmm.receivers.simt.tiles import items
from pjadmm.receivers.torch import selftest
from pjadmm.receivers.torch.gpu import decoding
from pjadmm.receivers.torch.memory import machine

pytestmark = pytest.mark.filterwarnings("ignore:Effective coderate")
SOFT = {"hard_out": False, "return_infobits": False}
schedules = pytest.mark.parametrize("schedule", ["flooding", "layered"])


def on_triton(kind, encoder, **options):
    """A decoder for tensors on the CPU."""
    decoder = kind(encoder, backend="triton", device="cpu", **options).to(PLACE)

    def decode(llr):
        found = decoder(llr)
        assert decoder.stats == ("triton", 'it has backend="triton"') and not decoder.slow_reason
        return [x.cpu() for x in found] if kind is TBDecoder else found.cpu()

    return decode


@pytest.mark.parametrize("z", LIFTINGS)
def test_every_lifting_size_gives_the_plain_algorithms_llrs(z):
    """The sizes take the schedules and the precisions in turn."""
    turn = LIFTINGS.index(z)
    layered = turn % 3 == 0
    precision, tolerance = (("single", 0.02), ("double", 1e-6))[turn % 2]
    encoder = ldpc.LDPC5GEncoder(*code_of_lifting(z), device="cpu")
    llr = noisy(encoder, [1], -3.0, z)[1]
    options = {"cn_schedule": "layered" if layered else "flooding", "precision": precision}
    got = on_triton(LDPC5GDecoder, encoder, num_iter=2, **SOFT, **options)(llr)[0].numpy()
    wanted = plain_sum_product(encoder, llr[0].numpy(), 2, layered)
    clear = np.abs(wanted) < 8  # single precision resolves a sum of phi to 2e-6
    np.testing.assert_allclose(got[clear], wanted[clear], atol=tolerance)
    assert np.array_equal(np.sign(got[~clear]), np.sign(wanted[~clear]))


@schedules
@pytest.mark.parametrize("k, n, snr_db", [(100, 160, 3.0), (330, 400, 5.5)])
def test_it_fails_the_blocks_that_the_cpu_kernel_fails(k, n, snr_db, schedule):
    encoder = ldpc.LDPC5GEncoder(k, n, 2, device="cpu")
    bits, llr = noisy(encoder, [32], snr_db, k)
    options = {"cn_schedule": schedule, "num_iter": 10}
    wanted = failed(LDPC5GDecoder(encoder, backend="numba", device="cpu", **options), bits, llr)
    assert 0 < wanted.sum() < 32
    assert torch.equal(failed(on_triton(LDPC5GDecoder, encoder, **options), bits, llr), wanted)


def test_odd_inputs_give_what_the_cpu_kernel_gives():
    encoder = ldpc.LDPC5GEncoder(40, 100, device="cpu")
    llr = noisy(encoder, [2, 3], 6.0)[1]
    llr[0, 0] = 0
    llr[0, 1, ::9] = torch.nan
    llr[0, 2] *= torch.inf
    for options in ({"llr_max": None}, {"llr_max": 3.0, **SOFT}):
        ours = on_triton(LDPC5GDecoder, encoder, num_iter=3, **options)
        theirs = LDPC5GDecoder(encoder, num_iter=3, device="cpu", **options)
        for x in (llr, llr.transpose(0, 1), llr[1, 0], llr[:0]):
            torch.testing.assert_close(ours(x), theirs(x), atol=1e-3, rtol=0)


def test_transport_blocks_of_unequal_codewords_get_sionnas_bits_and_crc():
    encoder = nr.TBEncoder(3976, 16004, 0.25, 4, n_rnti=[1, 2], n_id=[3, 4], device="cpu")
    assert len(set(map(int, encoder.cw_lengths))) == 2
    bits, llr = noisy(encoder, [1, 2], 5.0)
    llr[0, 1, -6000:] *= -1
    found, passed = on_triton(TBDecoder, encoder, num_bp_iter=3)(llr)
    assert passed.tolist() == nr.TBDecoder(encoder, 3, device="cpu")(llr)[1].tolist()
    assert passed.tolist() == [[True, False]] and torch.equal(found[0, 0], bits[0, 0])


@interpreted
@schedules
@pytest.mark.parametrize("transport", [False, True])
def test_shuffled_programs_have_no_race_and_feed_back_what_the_cpu_kernel_does(schedule, transport):
    encoder = ldpc.LDPC5GEncoder(80, 132, 6, "bg1")
    if transport:
        encoder = nr.TBEncoder(64, 132, 0.5, 6, n_rnti=[1, 2], n_id=[3, 4])
    llr = noisy(encoder, [2, 2], 9.0)[1].flatten(0, 1)
    llr[1:] = noisy(encoder, [2, 2], -1.0)[1].flatten(0, 1)[1:]
    settings = Code.of(encoder, 6), Iterations(schedule, 2)
    wanted = KernelDecoder(*settings, machine).start(llr.numpy(), 4)
    with as_on_a_gpu() as names:
        got = launch.TritonDecoder(*settings).start(llr, 4)
        for decoding_, x in ((got, llr), (wanted, llr.numpy())):
            decoding_.decode(x, np.arange(4))
            decoding_.forget(np.array([2, 3]))
            decoding_.decode(x[1:3], np.array([1, 2]))
    assert names == ["propagate", "deliver"] * 2
    assert got.valid.tolist() == wanted.valid.tolist() == [True, False, False, False]
    np.testing.assert_array_equal(got.bits, wanted.bits)
    np.testing.assert_allclose(got.moments, wanted.moments, atol=1e-4)
    np.testing.assert_allclose(got.signs[1:], wanted.signs[1:], atol=1e-4)


@launching.kernel
def _all_write_the_first(count, x, R: tl.constexpr):
    tl.store(x + 0 * items(count, R), 1.0)


@interpreted
def test_the_search_for_races_finds_both_kinds(monkeypatch):
    with as_on_a_gpu(), pytest.raises(AssertionError, match="share what they write"):
        launching.launch(_all_write_the_first, 2, 1, torch.zeros(1))
    monkeypatch.setattr(nodes, "barrier", lambda: None)
    with as_on_a_gpu(), pytest.raises(Exception, match="race: propagate"):
        LDPC5GDecoder(ldpc.LDPC5GEncoder(40, 100), backend="triton")(torch.ones(100))


@interpreted
def test_a_codeword_that_has_passed_costs_nothing_further(monkeypatch):
    encoder, loads = ldpc.LDPC5GEncoder(40, 100), []
    load = InterpreterBuilder.create_masked_load
    monkeypatch.setattr(
        InterpreterBuilder, "create_masked_load", lambda *a: loads.append(0) or load(*a)
    )

    def cost(snr_db, num_iter):
        loads.clear()
        LDPC5GDecoder(encoder, num_iter=num_iter, backend="triton")(noisy(encoder, [1], snr_db)[1])
        return len(loads)

    assert cost(10, 4) == cost(10, 1000) < cost(-10, 4) < cost(-10, 5)


@pytest.mark.parametrize("kind", [LDPC5GDecoder, TBDecoder])
def test_a_decoder_says_which_backend_ran_and_why(kind):
    encoder = ldpc.LDPC5GEncoder(40, 160, device="cpu")
    if kind is TBDecoder:
        encoder = nr.TBEncoder(40, 160, 0.25, 4, device="cpu")
    llr = noisy(encoder, [1, 1], 6.0)[1]
    tracked = llr.clone().requires_grad_()

    def stats(x, **options):
        decoder = copy.deepcopy(kind(encoder, device="cpu", **options))
        assert decoder.stats is None
        decoder(x)
        assert (decoder.slow_reason is None) == (decoder.stats.backend != "sionna")
        return decoder.stats

    assert stats(llr) == stats(llr, cn_update="minsum") == ("numba", "the tensors are on the CPU")
    assert stats(tracked) == ("sionna", "a gradient is needed")
    for rule in ("boxplus", "minsum"):
        assert stats(llr, backend="sionna", cn_update=rule) == ("sionna", 'it has backend="sionna"')
    for backend in ("numba", "triton"):
        with pytest.raises(ValueError, match=r'a gradient is needed.*Take backend="auto"'):
            stats(tracked, backend=backend)
    with pytest.raises(ValueError, match="only the sum-product rule"):
        stats(llr, backend="triton", cn_update="minsum")
    with pytest.raises(ValueError, match="backend must be one of 'auto', 'numba', 'triton'"):
        stats(llr, backend="tensor")
    with pytest.raises(ValueError, match="only in the CPU kernel"):
        stats(llr, backend="triton", fixed_point=True)


def test_it_compiles_as_one_graph():
    encoder = ldpc.LDPC5GEncoder(40, 100, device=PLACE)
    llr = torch.linspace(-3, 3, 200, device=PLACE).reshape(2, 100)
    decoder = LDPC5GDecoder(encoder, num_iter=2, backend="triton", device=PLACE, **SOFT)
    wanted = decoder(llr)
    torch.compiler.reset()
    assert torch.equal(torch.compile(decoder, fullgraph=True, backend="aot_eager")(llr), wanted)


@pytest.mark.parametrize(
    "variant", [(False, True, False), (True, False, False), (False, True, True)], ids=str
)
def test_the_trial_passes_and_finds_a_wrong_kernel(variant, monkeypatch):
    def failure():
        monkeypatch.setattr(selftest, "_verdicts", {})
        return selftest.verdict_of(
            decoding.decoder_test, torch.device(PLACE), *variant, torch.float32
        )

    assert failure() is None
    monkeypatch.setitem(launch._STRONGEST, 4, 0.0)
    with pytest.warns(PJADMMWarning, match="Sionna decodes in place of .*disagrees"):
        assert failure()
