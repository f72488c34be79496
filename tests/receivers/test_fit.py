"""Inputs on which a trusting prior or a slow iteration would lose to LMMSE."""

import warnings
from functools import cache

import numpy as np
import pytest
import torch
from grids import ORDERS, make_grid, sent_over
from problems import decisions, gaussian, lmmse, rayleigh, symbol_error_rate, transmit
from running import device, on_every_backend, solve
from sionna.phy import channel, config, mapping, mimo, ofdm
from sionna.phy.channel import tr38901
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.utils import ebnodb2no

from pjadmm.links import Uplink
from pjadmm.receivers import LDPC5GDecoder, PJADMMDetector, PJADMMEqualizer, PJADMMWarning

pytestmark = pytest.mark.filterwarnings("ignore::pjadmm.receivers.PJADMMWarning")
CHOICES = [{}, {"prior": "gaussian"}, {"prior": "constellation"}, {"fallback": True}]
each_choice = pytest.mark.parametrize("options", CHOICES, ids=str)


@on_every_backend
@each_choice
@pytest.mark.parametrize("error", [np.exp(0.3j), 1.5], ids=["phase", "gain"])
def test_a_wrong_estimate_on_correlated_users(backend, options, error):
    rng, count = np.random.default_rng(0), 50 if backend == "triton" else 2000
    h = gaussian(rng, count, 8, 1) + 0.3 * gaussian(rng, count, 8, 4)
    p = transmit(error * h, 1e-3, 2, dtype=np.complex64)._replace(h=h.astype(np.complex64))
    x_hat, _, stats = solve(backend, p, bits=2, **options)
    assert np.array_equal(decisions(x_hat, 2), decisions(lmmse(p.y, p.h, p.no)[0], 2))
    assert stats.backed_off.mean() == (options.get("prior") != "gaussian")


@each_choice
def test_a_right_model_seldom_backs_off(options):
    for m, k, bits, no in ((4, 4, 6, 1e-3), (16, 8, 2, 0.1), (64, 16, 4, 3.0), (2, 1, 8, 1e-4)):
        p = rayleigh(2000, m, k, no, bits, dtype=np.complex64)
        assert solve("numba", p, bits=bits, **options)[2].backed_off.mean() < 0.03


@each_choice
def test_a_square_system_at_high_snr(options):
    p = rayleigh(500, 32, 32, 1e-4, dtype=np.complex64)
    theirs = symbol_error_rate(p, lmmse(p.y, p.h, p.no)[0])
    assert symbol_error_rate(p, solve("numba", p, **options)[0]) <= theirs + 2 / p.x.size


@pytest.mark.parametrize("backend", ["tensor", "numba", "triton", "compiled", "chunks"])
@pytest.mark.parametrize("prior", ["box", "constellation"])
def test_a_slot_backs_off_whole_and_alone(backend, prior, monkeypatch):
    """At this noise most REs of the slots that are too strong would pass on their own."""
    rg, sm = make_grid("cells with own pilots", ofdm, mimo)
    chosen = {"compiled": "auto", "chunks": "tensor"}.get(backend, backend)
    place = {"backend": chosen, "device": device(backend), "precision": "double"}
    arrays = sent_over(rg, sm, ORDERS, [1, 1.7, 1, 1.7], 0.3)[0]
    y, h, err_var, no = (torch.tensor(a, device=device(backend)) for a in arrays)
    block = PJADMMEqualizer(rg, sm, num_bits_per_symbol=ORDERS, prior=prior, **place)
    alone, linear = (
        block(y[2:3], h[2:3], err_var, no),
        PJADMMEqualizer(rg, sm, **place)(y, h, err_var, no),
    )
    if backend == "chunks":
        monkeypatch.setenv("PJADMM_CHUNK_MIB", "0.2")
    torch.compiler.reset()
    call = torch.compile(block, fullgraph=True, backend="aot_eager") if chosen == "auto" else block
    for got, single, safe in zip(call(y, h, err_var, no), alone, linear, strict=True):
        torch.testing.assert_close(got[2:3], single, rtol=1e-10, atol=0)
        torch.testing.assert_close(got[1::2], safe[1::2])
    flags = block.stats.backed_off
    assert flags[1::2].all() and flags[::2].float().mean() < 0.05


def test_one_warning_names_the_likely_causes():
    rg, sm = make_grid("cells with own pilots", ofdm, mimo)
    block = PJADMMEqualizer(rg, sm, num_bits_per_symbol=ORDERS)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", PJADMMWarning)
        block(*sent_over(rg, sm, ORDERS, [1])[0])
        assert not said
        for _ in range(2):
            block(*sent_over(rg, sm, ORDERS, [2])[0])
    assert len(said) == 1 and "stale channel estimate" in str(said[0].message)


@cache
def cdl_tutorial(model, speed, prefix, in_time, ebno_db, bits, slots):
    """Sionna's MIMO OFDM tutorial: four streams to eight antennas, LS estimates, rate 1/2."""
    config.seed = 1
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
    rg = ofdm.ResourceGrid(14, 72, 15e3, 1, 4, prefix, (5, 6), True, **pilots)
    arrays = (tr38901.AntennaArray(1, n, "dual", "cross", "38.901", 2.6e9) for n in (2, 4))
    cdl = tr38901.CDL(model, 100e-9, 2.6e9, *arrays, "uplink", min_speed=speed)
    n, no = int(rg.num_data_symbols) * bits, ebnodb2no(ebno_db, bits, 0.5, rg)
    encoder, sent = LDPC5GEncoder(n // 2, n), mapping.BinarySource()([slots, 1, 4, n // 2])
    x = ofdm.ResourceGridMapper(rg)(mapping.Mapper("qam", bits)(encoder(sent)))
    if in_time:
        medium = channel.TimeChannel(cdl, rg.bandwidth, rg.num_time_samples, normalize_channel=True)
        y = ofdm.OFDMDemodulator(72, -6, prefix)(medium(ofdm.OFDMModulator(prefix)(x), no))
    else:
        y = channel.OFDMChannel(cdl, rg, normalize_channel=True)(x, no)
    arguments = "bit", "app", rg, mimo.StreamManagement(np.ones((1, 1)), 4), "qam", bits
    inputs, decode = (y, *ofdm.LSChannelEstimator(rg)(y, no), no), LDPC5GDecoder(encoder)

    def errors(detector):
        return int((decode(detector(*inputs)) != sent).any(-1).sum())

    return arguments, errors, errors(ofdm.LinearDetector("lmmse", *arguments))


@each_choice
@pytest.mark.parametrize(
    "link",
    [("D", 20, 6, False, 22, 2, 32), ("D", 20, 6, False, 30, 2, 32), ("C", 3, 2, True, 16, 2, 16)],
    ids=str,
)
def test_sionnas_cdl_tutorial(link, options):
    arguments, errors, theirs = cdl_tutorial(*link)
    assert errors(PJADMMDetector(*arguments, **options)) <= theirs + 1  # one block on the edge


@cache
def drawn(**keys):
    link = Uplink({"num_ofdm_symbols": 4, "num_subcarriers": 24, **keys}, "lmmse")
    return link, link.draw(24, seed=1)


@each_choice
@pytest.mark.parametrize(
    "keys, ebno_db",
    [
        ({"num_bs_antennas": 32, "num_users": 8, "power_control": False, "coderate": 1}, 150),
        (
            {
                "channel": "cdl-a",
                "num_bs_antennas": 8,
                "num_users": 1,
                "streams_per_user": 4,
                "coderate": 1,
            },
            35,
        ),
        ({"channel": "rayleigh", "modulation": "qpsk", "csi": "ls", "interpolation": "lin"}, -8.5),
    ],
    ids=["path loss", "correlated streams", "noisy estimate"],
)
def test_hard_links(keys, ebno_db, options):
    link, draw = drawn(**keys)
    y, no = link.observe(draw, ebno_db)
    ours, theirs = (
        int((link.receiver(receiver)(y, draw.h, no).bits != draw.bits).sum())
        for receiver in ({"name": "pjadmm", **options}, "lmmse")
    )
    assert ours <= 1.05 * theirs + 3  # the series gives LMMSE's variances to a few per cent
