"""The Keras grid layers against the blocks of Sionna 1.2 or 0.19."""

import json
from importlib import import_module
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from direct import OLD, DirectLink, call, channel, mapping, mimo, ofdm, phy, utils
from grids import GRIDS, ORDERS, grid_inputs, lmmse_with_known_pilots, make_grid, sent_over

from pjadmm.receivers.keras import PJADMM, PJADMMDetector, PJADMMDetectorWithPrior, PJADMMEqualizer

pytestmark = pytest.mark.filterwarnings("ignore::pjadmm.receivers.PJADMMWarning")
DOUBLE = {"dtype": tf.complex128} if OLD else {"precision": "double"}
EXACT = {"prior": "gaussian", "fallback": "always"}  # the front end, with LMMSE by Cholesky
DATA = Path(__file__).parents[1] / "data" / "format-1"


def setup(name, single=False, **shapes):
    rg, sm = make_grid(name, ofdm, mimo)
    arrays = [np.asarray(a) for a in grid_inputs(rg, sm, **shapes)]
    return (
        rg,
        sm,
        [
            tf.constant(
                a.astype(a.dtype.char.replace("D", "F").replace("d", "f") if single else a.dtype)
            )
            for a in arrays
        ],
    )


@pytest.mark.parametrize("name", [name for name in GRIDS if name != "own pilots"])
@pytest.mark.parametrize(
    "shapes", [{}, {"no_rank": 0, "err_axes": None}, {"no_rank": 1, "err_axes": (3, 5, 6)}], ids=str
)
def test_the_front_end_is_sionnas(name, shapes, monkeypatch):
    if not OLD:  # its LMMSE computes in the global precision, whatever the block's is
        monkeypatch.setattr(phy.config, "precision", "double")
    rg, sm, inputs = setup(name, **shapes)
    wanted = call(ofdm.LMMSEEqualizer(rg, sm, **DOUBLE), *inputs)
    for backend in ("tensor", "numba"):
        got = call(PJADMMEqualizer(rg, sm, backend=backend, **DOUBLE, **EXACT), *inputs)
        np.testing.assert_allclose(got, wanted, rtol=1e-7)


@pytest.mark.parametrize(
    "output, hard_out", [("bit", False), ("bit", True), ("symbol", False), ("symbol", True)]
)
def test_the_detector_is_linear_detector_around_pjadmm(output, hard_out):
    rg, sm, inputs = setup("guards", single=True)
    arguments = output, "app", rg, sm, "qam", 4, None, hard_out
    wanted = call(
        ofdm.LinearDetector(PJADMM(num_bits_per_symbol=4, max_iter=6), *arguments), *inputs
    )
    np.testing.assert_allclose(
        call(PJADMMDetector(*arguments, max_iter=6), *inputs), wanted, rtol=1e-3, atol=1e-3
    )


@pytest.mark.parametrize("inside_sionna", [False, True])
def test_xla_with_an_unknown_batch_size(inside_sionna):
    rg, sm, inputs = setup("two cells", single=True)
    layer = PJADMMEqualizer(rg, sm, num_bits_per_symbol=4, max_iter=3)
    traced = (
        ofdm.OFDMEqualizer(PJADMM(num_bits_per_symbol=4, max_iter=3), rg, sm)
        if inside_sionna
        else layer
    )
    specs = [tf.TensorSpec([None, *x.shape[1:]], x.dtype) for x in inputs]
    graph = tf.function(lambda *x: call(traced, *x), specs, jit_compile=not inside_sionna)
    np.testing.assert_allclose(graph(*inputs), layer(*inputs), rtol=1e-3, atol=1e-4)


def test_a_model_with_a_detector_saves_and_loads(tmp_path):
    rg, sm, inputs = setup("guards", single=True)
    points = {
        "initial_value" if OLD else "points": np.exp(0.25j * np.pi * np.arange(8)).astype("F")
    }
    custom = mapping.Constellation("custom", 3, **points)
    with pytest.raises(ValueError, match="square QAM"):
        PJADMMDetector("bit", "app", rg, sm, constellation=custom, prior="box")
    layer = PJADMMDetector("bit", "maxlog", rg, sm, constellation=custom, max_iter=2)
    slots = [keras.Input(tuple(x.shape[1:]), dtype=x.dtype.name) for x in inputs]
    keras.Model(slots, call(layer, *slots)).save(tmp_path / "model.keras")
    loaded = keras.models.load_model(tmp_path / "model.keras")
    np.testing.assert_allclose(loaded(inputs), layer(*inputs), rtol=1e-5, atol=1e-5)


def test_a_layer_saved_in_format_1_opens_whole():
    rg, sm, inputs = setup("guards", single=True)
    stored = json.loads((DATA / "detector.json").read_text())
    layer = PJADMMDetector.from_config(stored)
    assert json.loads(json.dumps(layer.get_config())).items() >= stored.items()
    fresh = PJADMMDetector(
        "bit", "maxlog", rg, sm, "qam", 4, max_iter=3, rho=[0.01, 0.02, 0.03], fallback=True
    )
    np.testing.assert_array_equal(layer(*inputs), fresh(*inputs))


def test_pilots_on_data_and_an_order_for_each_user_also_after_saving():
    rg, sm = make_grid("cells with own pilots", ofdm, mimo)
    inputs, x = sent_over(rg, sm, ORDERS, [1, 1.8, 1])
    layer = PJADMMEqualizer(rg, sm, num_bits_per_symbol=ORDERS, **DOUBLE)
    x_hat, no_eff = layer(*inputs)
    assert layer.stats.backed_off.numpy().mean((1, 2, 3)).round().tolist() == [0, 1, 0]
    assert not layer.stats.erased.numpy().any()
    linear = PJADMMEqualizer(rg, sm, **DOUBLE, **EXACT)(*inputs)
    np.testing.assert_allclose(linear, lmmse_with_known_pilots(rg, sm, *inputs), rtol=1e-7)
    np.testing.assert_allclose(x_hat[1], linear[0][1], atol=0.01)
    errors = [np.mean(np.abs(a.numpy() - x)[::2] ** 2) for a in (x_hat, linear[0])]
    assert errors[0] < errors[1]

    config = json.loads(json.dumps(layer.get_config()))
    loaded = PJADMMEqualizer.from_config(config | {"backend": "tensor"})
    np.testing.assert_allclose(loaded(*inputs), (x_hat, no_eff), rtol=1e-6)


def test_it_takes_what_sionna_takes_and_gives_the_same_dtype(monkeypatch):
    rg, sm, (y, h, err_var, no) = setup("plain", single=True)
    blocks = PJADMMEqualizer(rg, sm), ofdm.LMMSEEqualizer(rg, sm)
    cases = [[call(b, y, h, tf.cast(err_var, h.dtype), tf.cast(no, h.dtype)) for b in blocks]]
    y, h, s = y[:, 0, :, 0, 0], h[:, 0, :, :, 0, 0, 0], tf.eye(6, batch_shape=[2])
    for precision in () if OLD else ("single", "double"):
        monkeypatch.setattr(phy.config, "precision", precision)
        for inputs in ((y, h, s), (tf.math.real(y), tf.math.real(h), s)):
            cases += [
                [f, mimo.lmmse_equalizer(*inputs)] for f in (PJADMM()(*inputs), PJADMM()(inputs))
            ]
    for ours, theirs in cases:
        assert [x.dtype for x in ours] == [x.dtype for x in theirs]
        np.testing.assert_allclose(ours, theirs, rtol=0.05)  # the series' variances


def test_a_stream_that_no_receiver_detects_is_refused():
    with pytest.raises(ValueError, match="each stream to exactly one receiver"):
        PJADMMEqualizer(ofdm.ResourceGrid(2, 4, 30e3), mimo.StreamManagement(np.ones((2, 1)), 1))


def test_wrong_inputs():
    rg, sm, (y, h, err_var, no) = setup("plain")
    layer = PJADMMEqualizer(rg, sm)
    with pytest.raises(ValueError, match=r"h_hat must have shape.*StreamManagement"):
        layer(y, h[:, :, :, 1:], err_var, no)
    with pytest.raises(ValueError, match="err_var is a variance"):
        layer(y, h, -err_var, no)
    with pytest.raises(TypeError, match="got 3 of them"):
        layer([y, h, no])


def test_it_is_the_detector_of_a_pusch_receiver():
    phy.config.seed, nr = 1, import_module(f"{phy.__name__}.nr")
    transmitter = nr.PUSCHTransmitter(nr.PUSCHConfig())
    rg, sm = transmitter.resource_grid, mimo.StreamManagement(np.ones((1, 1)), 1)
    receiver = nr.PUSCHReceiver(
        transmitter, mimo_detector=PJADMMDetector("bit", "maxlog", rg, sm, "qam", 4)
    )
    x, bits = transmitter(2)
    y = call(channel.OFDMChannel(channel.RayleighBlockFading(1, 8, 1, 1), rg), x, 0.05)
    np.testing.assert_array_equal(call(receiver, y, 0.05), bits)


def test_bler_on_umi_is_no_worse_than_lmmse_and_sim_ber_takes_it():
    phy.config.seed, link = 1, DirectLink()
    link.detectors.append(PJADMMDetector("bit", "app", link.rg, link.sm, "qam", 4))
    bits, decoded = link.all_decoded(150, -2.0)
    theirs, ours = (np.any(d != bits, -1).sum() for d in decoded)
    assert 30 < ours <= theirs  # on the same bits, channels and noise
    del link.detectors[0]
    _, bler = utils.sim_ber(link, np.array([-2.0], "f"), 150, 1, verbose=False)
    assert float(bler[0]) == pytest.approx(ours / 600, abs=0.08)  # three deviations of a difference


def with_prior(output, rg, sm, kind=PJADMMDetectorWithPrior, **options):
    """Each generation has its own order of arguments."""
    first = (rg, sm, "app") if OLD else ("app", rg, sm)
    return kind(output, *first, 1, "qam", 4, **options)


def prior_of(*last):
    return tf.constant(np.random.default_rng(2).normal(0, 2, (2, 2, 2, *last)), tf.float32)


@pytest.mark.parametrize("output", ["bit", "symbol"])
def test_the_detector_with_a_gaussian_prior_is_mmse_pic(output):
    rg, sm, (y, h, *noise) = setup("guards", True, antennas=12)
    inputs = y, h, prior_of(192) if output == "bit" else prior_of(48, 16), *noise
    # In single precision, Sionna's block fails where TensorFlow takes oneDNN's softmax.
    double = {"dtype": tf.complex128} if OLD else {"precision": "double"}
    wide = [tf.cast(x, tf.complex128 if x.dtype.is_complex else tf.float64) for x in inputs]
    converts = OLD and output == "symbol"  # there it cannot do so itself in double precision
    if converts:
        wide[2] = mapping.SymbolLogits2LLRs("app", 4, dtype=tf.float64)(wide[2])
        wide[2] = tf.reshape(wide[2], [2, 2, 2, -1])
    theirs = with_prior("bit" if converts else output, rg, sm, ofdm.MMSEPICDetector, **double)
    wanted = np.array(call(theirs, *wide))
    if converts:
        to_logits = mapping.LLRs2SymbolLogits(4, dtype=tf.float64)
        wanted = np.array(to_logits(wanted.reshape(2, 2, 2, -1, 4)))
    got = call(with_prior(output, rg, sm, prior="gaussian"), *inputs)
    assert got.shape == wanted.shape and np.std(got - wanted) < 0.02 * np.std(wanted)


def test_the_detector_with_a_prior_in_a_graph_saved_and_differentiated():
    rg, sm, (y, h, *noise) = setup("cells with own pilots", True)
    prior = tf.reshape(prior_of(192), [2, 4, 1, 192])
    layer = with_prior("bit", rg, sm, max_iter=2)
    inputs = y, h, prior * [[[[np.inf]]], [[[1]]]], *noise
    graph = tf.function(layer, [tf.TensorSpec([None, *x.shape[1:]], x.dtype) for x in inputs])
    got = graph(*inputs)
    assert np.isfinite(got).all()
    copy = type(layer).from_config(
        json.loads(json.dumps(layer.get_config())) | {"backend": "tensor"}
    )
    with tf.GradientTape() as tape:
        tape.watch(inputs[2])
        wanted = copy(*inputs)
    np.testing.assert_allclose(got, wanted, rtol=1e-2, atol=1e-2)
    gradient = tape.gradient(wanted, inputs[2])
    assert np.isfinite(gradient).all() and np.any(gradient[1])
    with pytest.raises(ValueError, match=r"prior must have shape .* = \[2, 4, 1, 192\]"):
        layer(y, h, prior[..., 1:], *noise)
