"""Rounds that stay on the device, against those on the host."""

import pytest
import torch
import triton
import triton.language as tl
from races import as_on_a_gpu
from running import PLACE, interpreted
from sionna.phy import mapping

from pjadmm.links import Uplink
from pjadmm.receivers import PJADMMReceiver, PJADMMWarning
from pjadmm.receivers.detection.gpu import demapper
from pjadmm.receivers.feedback.demap import demap_with_prior
from pjadmm.receivers.plan import Demapping
from pjadmm.receivers.torch.selftest import normal
from pjadmm.scenarios.studies.profiling import tally

LINK = {"channel": "rayleigh", "num_bs_antennas": 6, "num_users": 4, "num_subcarriers": 12}
LINK |= {"num_ofdm_symbols": 6}


def slots_at(ebno_db, **keys):
    """A link, and y, h_hat, err_var and no of a slot for each Eb/N0."""
    link = Uplink(LINK | keys)
    draw = link.draw(len(ebno_db), seed=1)
    y, no = link.observe(draw, torch.tensor(ebno_db).reshape(-1, 1, 1, 1, 1))
    h_hat, err_var = link.estimate(y, draw.h, no.flatten())
    return link, (y, h_hat.contiguous(), err_var, no.flatten())


def receiver(link, backend, **options):
    grid = link.resource_grid, link.stream_management
    device = PLACE if backend == "triton" else "cpu"
    options = {"num_bp_iter": 4, "backend": backend, "device": device} | options
    return PJADMMReceiver(link.waveform.coder, *grid, **options)


@interpreted
@pytest.mark.parametrize("bits", [2, 4, 6, 8])
def test_the_demappers_give_sionnas_llrs_and_the_hosts_without_a_race(bits):
    x_hat = normal((2, 75), torch.cdouble)
    no_eff = 0.05 + normal((2, 75), torch.double, 1).abs()
    signs = (3 * normal((2, 75 * bits), torch.double, 2)).tanh()
    llr = torch.empty_like(signs)
    with as_on_a_gpu():
        demapper.demap_all(x_hat, no_eff, llr, Demapping(bits, maxlog=False))
        informed = demapper.demap_with_prior(x_hat, no_eff, signs)
    torch.testing.assert_close(
        llr, mapping.Demapper("app", "qam", bits, precision="double")(x_hat, no_eff)
    )
    torch.testing.assert_close(informed, demap_with_prior(x_hat, no_eff, signs))


@pytest.mark.parametrize("maxlog", [False, True])
@pytest.mark.parametrize("spoilt", range(3), ids=["x_hat", "no_eff", "prior"])
def test_the_demappers_pass_on_a_nan_and_make_no_sure_bit_of_it(spoilt, maxlog):
    inputs = normal((1, 3), torch.cfloat), torch.full((1, 3), 0.1), torch.zeros(1, 12)
    inputs[spoilt][0, 0] = torch.nan
    x_hat, no_eff, signs = (x.to(PLACE) for x in inputs)
    llr = torch.empty_like(signs)
    demapper.demap_all(x_hat, no_eff, llr, Demapping(4, maxlog))
    sionnas = mapping.Demapper("maxlog" if maxlog else "app", "qam", 4, device=PLACE)
    informed = demapper.demap_with_prior(x_hat, no_eff, signs)
    assert informed[0, 0].isnan() and llr[0, 0].isnan() == (spoilt < 2)
    assert not llr[0, 4:].isnan().any() and not informed[0, 4:].isnan().any()
    if spoilt == 1:
        torch.testing.assert_close(llr, sionnas(x_hat, no_eff), equal_nan=True)
    torch.testing.assert_close(informed, demap_with_prior(x_hat, no_eff, signs), equal_nan=True)


@interpreted
def test_the_interpreter_drops_a_nan_where_a_gpu_does():
    @triton.jit
    def clip(x):
        tl.store(x, tl.maximum(tl.load(x), 1.0))
        tl.store(x + 1, tl.minimum(tl.load(x + 1), 2.0))

    clip[(1,)](x := torch.full((2,), torch.nan))
    assert x.tolist() == [1, 2]


@pytest.mark.filterwarnings("ignore::pjadmm.receivers.PJADMMWarning")
@pytest.mark.parametrize(
    "keys, ebno_db, from_y, launches",
    [
        ({"csi": "ls", "interpolation": "lin"}, [4.0, 30.0, -1.0, 2.0], False, 600),
        (
            {"waveform": "pusch", "mcs_index": 12, "csi": "ls", "interpolation": "lin"},
            [0.0, 30.0, 2.0],
            False,
            600,
        ),
        ({"csi": "ls", "num_bs_antennas": 4}, [4.0, 30.0, 6.0], True, 1900),
    ],
    ids=["ls", "pusch", "from y"],
)
def test_they_find_the_hosts_blocks_with_one_read_in_each_round(keys, ebno_db, from_y, launches):
    link, inputs = slots_at(ebno_db, **keys)
    h_hat = inputs[1]
    inputs = inputs[::3] if from_y else inputs
    options = {"reject_interference": False}
    host, device = (receiver(link, backend, **options) for backend in ("numba", "triton"))
    wanted, valid = host(*inputs)
    assert host.rounds_used.max() > 2 and valid.any()

    found = []
    if PLACE == "cpu":
        row = tally.count(lambda: found.append(device(*inputs)), h=h_hat, as_gpu=True)
        # An adaptive estimate waits for the pilots, three eigendecompositions and its size.
        assert row["host_reads"] == host.rounds_used.max() * (1 + 5 * from_y)
        assert row["launches"] <= launches
    bits, accepted = (x.cpu() for x in (found[0] if found else device(*inputs)))
    assert torch.equal(accepted, valid) and torch.equal(bits[valid], wanted[valid])
    assert torch.equal(device.rounds_used, host.rounds_used)


@interpreted
def test_one_round_at_64x16_takes_few_launches_and_one_read():
    sizes = {"num_bs_antennas": 64, "num_users": 16, "num_ofdm_symbols": 2, "pilot_symbols": ()}
    link, inputs = slots_at([0.0], **sizes)
    row = tally.count(receiver(link, "triton", rounds=1, num_bp_iter=20), *inputs, as_gpu=True)
    assert row["launches"] <= 55 and row["host_reads"] == 1


def test_the_detectors_warnings_and_errors_come_with_that_read():
    link, (y, h_hat, err_var, no) = slots_at([10.0], num_ofdm_symbols=3, num_users=2)
    block = receiver(link, "triton", rounds=1)
    with pytest.raises(ValueError, match="no is a variance and must be >= 0"):
        block(y, h_hat, err_var, -no)
    h_hat[:, :, :, 0] = 0
    with pytest.warns(PJADMMWarning, match="erased streams"):
        assert block(y, h_hat, err_var, no)[1].flatten().tolist() == [False, True]


@pytest.mark.filterwarnings("ignore::pjadmm.receivers.PJADMMWarning")
def test_a_neighbours_word_is_not_valid_there_either():
    """A silent user has nearly the channel of one who sends."""
    link = Uplink(LINK | {"num_users": 2, "num_bs_antennas": 1, "modulation": "qpsk"})
    x = link.draw(1, seed=1).x
    h_hat = torch.tensor([1, 0.9 + 0j]).reshape(1, 1, 1, 2, 1, 1, 1)
    y = x[:, None, 0] + 0.1 * normal((1, 1, 1, 6, 12), torch.cfloat)
    for backend in ("numba", "triton"):
        block = receiver(link, backend, rounds=1, prior="gaussian")
        assert block(y, h_hat, 0.0, 0.01)[1].flatten().tolist() == [True, False]
