"""The layers and the decoders on the CPU kernels."""

import doctest
import tracemalloc

import numpy as np
import pytest
import tensorflow as tf
from codewords import plain_fixed_point
from direct import OLD, call, mimo, ofdm, phy
from grids import grid_inputs, make_grid
from problems import rayleigh

from pjadmm.receivers import keras as layers
from pjadmm.receivers.detection.cpu.launch import Launch
from pjadmm.receivers.keras import PJADMMDetector, PJADMMEqualizer
from pjadmm.receivers.ldpc.cpu import launch as ldpc_launch
from pjadmm.scenarios.studies import check

pytestmark = pytest.mark.filterwarnings("ignore::pjadmm.receivers.PJADMMWarning")
new_only = pytest.mark.skipif(OLD, reason="needs Sionna 1.2")


def setup(name="guards", **shapes):
    rg, sm = make_grid(name, ofdm, mimo)
    arrays = grid_inputs(rg, sm, **shapes)
    return rg, sm, [tf.constant(a.astype("F" if a.dtype.kind == "c" else "f")) for a in arrays]


@pytest.fixture
def channels(monkeypatch):
    """The address of h in each launch."""
    seen, launch = [], Launch.run
    monkeypatch.setattr(
        Launch,
        "run",
        lambda self, job, plan=None: (plan or seen.append(job.h), launch(self, job, plan))[1],
    )
    return seen


def test_the_kernel_reads_h_where_it_lies_eagerly_and_in_a_graph(channels):
    rg, sm, inputs = setup("plain", batch=200, antennas=32, err_axes=())
    layer = PJADMMEqualizer(rg, sm, num_bits_per_symbol=4, max_iter=4)
    graph = tf.function(layer, [tf.TensorSpec([None, *x.shape[1:]], x.dtype) for x in inputs])
    np.testing.assert_array_equal(graph(*inputs), layer(*inputs))
    tracemalloc.start()
    layer(*inputs), graph(*inputs)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert channels == [np.asarray(inputs[1]).ctypes.data] * 4
    assert peak < np.asarray(inputs[1]).nbytes / 4
    assert graph(*(x[:1] for x in inputs))[0].shape == (1, 3, 1, 48)


def test_xla_and_a_saved_model_keep_the_tensor_path(channels, tmp_path):
    rg, sm, inputs = setup()
    layer, module = PJADMMEqualizer(rg, sm, max_iter=2), tf.Module()
    inner = tf.function(lambda *x: layer(*x))
    wanted = inner(*inputs)
    module.run = tf.function(lambda *x: layer(*x), [tf.TensorSpec.from_tensor(x) for x in inputs])
    module.run(*inputs)
    tf.saved_model.save(module, str(tmp_path))
    assert b"PyFunc" not in (tmp_path / "saved_model.pb").read_bytes()
    for run in (tf.function(inner, jit_compile=True), tf.saved_model.load(str(tmp_path)).run):
        np.testing.assert_allclose(run(*inputs), wanted, rtol=1e-3, atol=1e-4)
    assert len(channels) == 2
    with pytest.raises(ValueError, match="'numba' cannot run: XLA"):
        tf.function(PJADMMEqualizer(rg, sm, backend="numba"), jit_compile=True, autograph=False)(
            *inputs
        )


@pytest.mark.parametrize("in_a_graph", [False, True])
def test_the_gradient_is_the_tensor_paths(channels, in_a_graph):
    rg, sm, inputs = setup()
    found = []
    for backend in ("auto", "tensor"):
        layer = PJADMMDetector(
            "bit", "app", rg, sm, "qam", 4, max_iter=2, learn=True, backend=backend
        )
        run = tf.function(layer) if in_a_graph and backend == "auto" else layer
        with tf.GradientTape() as tape:
            tape.watch(inputs)
            loss = tf.reduce_sum(tf.tanh(run(*inputs) / 10))
        gradients = tape.gradient(loss, [*inputs, *layer.trainable_weights])
        found.append([loss, *map(tf.convert_to_tensor, gradients)])
    assert len(channels) == 1 and len(found[0]) == 7
    for ours, wanted in zip(*found, strict=True):
        np.testing.assert_allclose(ours, wanted, rtol=2e-2, atol=1e-3 * np.abs(wanted).max())


@pytest.mark.parametrize("backend", ["numba", "tensor"])
def test_a_graph_names_a_negative_variance_and_serves_any_later_batch(backend):
    rg, sm, (y, h, err_var, no) = setup("plain")
    layer = PJADMMEqualizer(rg, sm, max_iter=2, backend=backend)
    specs = [tf.TensorSpec([None, *x.shape[1:]], x.dtype) for x in (y, h, err_var, no)]
    graph = tf.function(layer, specs)
    for name, inputs in (("err_var", (y, h, -err_var, no)), ("no", (y, h, err_var, -no))):
        with pytest.raises(tf.errors.InvalidArgumentError, match=f"{name} is a variance"):
            graph(*inputs)
    still = tf.repeat(h[..., :1, :], h.shape[-2], -2)
    for inputs in (
        (y, h, err_var, no),
        (y, still, err_var, no),
        (y[1:], h[1:], err_var[1:], no[1:]),
    ):
        np.testing.assert_allclose(graph(*inputs), layer(*inputs), rtol=1e-3, atol=1e-4)


def test_sionnas_detector_may_hold_the_layer_in_a_graph(channels):
    rg, sm, inputs = setup()
    detector = ofdm.OFDMEqualizer(layers.PJADMM(num_bits_per_symbol=4, max_iter=5), rg, sm)
    got = tf.function(lambda *x: call(detector, *x))(*inputs)
    wanted = PJADMMEqualizer(rg, sm, num_bits_per_symbol=4, max_iter=5)(*inputs)
    np.testing.assert_allclose(got, wanted, rtol=1e-3, atol=1e-4)
    assert len(channels) == 2


@new_only
@pytest.mark.parametrize("name", layers.__all__)
def test_help_names_every_option_and_its_example_runs(name):
    block = getattr(layers, name)
    assert name in dir(layers) and "max_iter: most" in block.__doc__
    (example,) = doctest.DocTestFinder(recurse=False).find(block, globs={name: block})
    assert example.examples and not doctest.DocTestRunner().run(example).failed


def noisy(codewords, sigma):
    noise = np.random.default_rng(0).normal(size=codewords.shape)
    return tf.cast(2 * (2 * codewords - 1 + sigma * noise) / sigma**2, tf.float32)


@new_only
def test_the_decoder_fails_the_blocks_that_sionnas_fails(monkeypatch):
    jobs, decode = [], ldpc_launch.Launch.__call__
    monkeypatch.setattr(
        ldpc_launch.Launch, "__call__", lambda *job: (jobs.append(job), decode(*job))[1]
    )
    encoder = phy.fec.ldpc.LDPC5GEncoder(200, 400, 4)
    bits = np.random.default_rng(1).integers(2, size=(3, 50, 200)).astype("f")
    llr, ours = noisy(encoder(bits), 0.85), layers.LDPC5GDecoder(encoder)
    graph = tf.function(ours, [tf.TensorSpec([None, 50, 400])])
    got, wanted = (np.any(f(llr) != bits, -1) for f in (graph, phy.fec.ldpc.LDPC5GDecoder(encoder)))
    assert 10 < wanted.sum() < 140 and np.sum(got != wanted) <= 2  # rounding, on the edge
    assert len(jobs) == 1

    found = []
    for kind in (layers.LDPC5GDecoder, phy.fec.ldpc.LDPC5GDecoder):
        with tf.GradientTape() as tape:
            tape.watch(few := llr[0, :2])
            soft = kind(encoder, hard_out=False, return_infobits=False, num_iter=2)(few)
        found.append((soft, tape.gradient(soft, few)))
    np.testing.assert_allclose(*found, atol=2e-3)


@new_only
def test_the_fixed_point_decoder_is_the_plain_one_and_refuses_xla():
    encoder = phy.fec.ldpc.LDPC5GEncoder(200, 400, 4)
    llr = noisy(encoder(np.random.default_rng(1).integers(2, size=(3, 200)).astype("f")), 0.85)
    decoder = layers.LDPC5GDecoder(encoder, hard_out=False, num_iter=3, fixed_point=True)
    wanted = [plain_fixed_point(encoder, row, 3)[: encoder.k] for row in llr.numpy()]
    np.testing.assert_array_equal(tf.function(decoder)(llr), wanted)
    with pytest.raises(ValueError, match="fixed_point=True runs only in the CPU kernel, but XLA"):
        tf.function(decoder, jit_compile=True)(llr)
    with pytest.raises(ValueError, match="fixed_point=True cannot serve return_state"):
        layers.LDPC5GDecoder(encoder, return_state=True, fixed_point=True)

    transport = phy.nr.TBEncoder(300, 1200, 0.3, 2, n_rnti=[1, 2], n_id=[1, 1])
    bits = np.random.default_rng(2).integers(2, size=(3, 2, transport.k)).astype("f")
    found, valid = layers.TBDecoder(transport, fixed_point=True)(noisy(transport(bits), 0.8))
    assert np.array_equal(found, bits) and np.all(valid)


@new_only
@pytest.mark.parametrize("size", [300, 8968])
def test_the_transport_block_decoder(size):
    encoder = phy.nr.TBEncoder(size, 2 * size + 40, 0.5, 4, n_rnti=[1, 2], n_id=[3, 4])
    bits = np.random.default_rng(1).integers(2, size=(2, 2, encoder.k)).astype("f")
    llr = noisy(encoder(bits), 0.6) * np.array([[[1], [1]], [[1], [-1]]], "f")
    for schedule, run in (("flooding", tf.function), ("layered", lambda f: f)):
        got, valid = run(layers.TBDecoder(encoder, cn_schedule=schedule))(llr)
        assert valid.numpy().tolist() == [[True, True], [True, False]]
        np.testing.assert_array_equal(got[valid], bits[valid])
    assert got.shape == phy.nr.TBDecoder(encoder, 1)(llr)[0].shape


def test_the_check_command(monkeypatch, capsys):
    monkeypatch.setattr(check, "_TIMED", 4)
    assert check.main(None) and 'backend="auto" takes numba' in capsys.readouterr().out


def test_beside_a_gpu_with_tf32_products_stay_exact_in_single_precision(monkeypatch):
    p, product, seen = rayleigh(8, 16, 4, 1e-3, dtype=np.complex64), tf.matmul, set()
    layer = layers.PJADMM(
        num_bits_per_symbol=4, backend="tensor", start="series", max_iter=8, tol=0
    )
    wanted = layer(p.y, p.h, no=p.no)[0]

    def rounding(*operands):
        seen.add(operands[0].dtype)
        return product(*((x.numpy().view("i") & -(2**13)).view("f") for x in operands))

    def error(capability):
        monkeypatch.setattr(tf.config, "get_visible_devices", lambda kind: [kind])
        monkeypatch.setattr(
            tf.config.experimental,
            "get_device_details",
            lambda _: {"compute_capability": capability},
        )
        return np.abs(layer(p.y, p.h, no=p.no)[0] - wanted).max()

    monkeypatch.setattr(tf, "matmul", rounding)
    assert error((7, 5)) > 1e-4  # which has no TF32, so this shows that the emulation bites
    assert error((8, 6)) < 1e-5 and seen == {tf.float32}
