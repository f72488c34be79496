"""What a layer says in a `tf.function`: nothing of AutoGraph, and which way it went."""

import logging

import numpy as np
import pytest
import tensorflow as tf
from direct import OLD, mimo, ofdm, phy
from grids import grid_inputs, make_grid
from problems import rayleigh

from pjadmm.receivers import keras as layers

pytestmark = pytest.mark.filterwarnings("ignore::pjadmm.receivers.PJADMMWarning")
DETECTORS = ["PJADMM", "PJADMMEqualizer", "PJADMMDetector", "PJADMMDetectorWithPrior"]
DECODERS = [] if OLD else ["LDPC5GDecoder", "TBDecoder"]


def built(name):
    """A layer, and inputs for it."""
    kind = getattr(layers, name)
    if name == "LDPC5GDecoder":
        return kind(phy.fec.ldpc.LDPC5GEncoder(100, 200)), [-tf.ones([2, 200])]
    if name == "TBDecoder":
        return kind(phy.nr.TBEncoder(100, 240, 0.4, 2)), [-tf.ones([2, 1, 240])]
    if name == "PJADMM":
        p = rayleigh(4, 8, 2, 0.1, dtype=np.complex64)
        return kind(max_iter=2), [p.y, p.h, np.eye(8, dtype=np.complex64)]
    rg, sm = make_grid("plain", ofdm, mimo)
    inputs = [x.astype("F" if x.dtype.kind == "c" else "f") for x in grid_inputs(rg, sm)]
    if name == "PJADMMEqualizer":
        return kind(rg, sm, max_iter=2), inputs
    if name == "PJADMMDetector":
        return kind("bit", "app", rg, sm, "qam", 2, max_iter=2), inputs
    inputs.insert(2, np.zeros([len(inputs[0]), 3, 1, 96], np.float32))
    return kind("bit", "app", rg, sm, 1, "qam", 2, max_iter=2), inputs


@pytest.fixture
def logged():
    heard, handler = [], logging.Handler()
    handler.emit = lambda record: heard.append(record.getMessage())
    tf.get_logger().addHandler(handler)
    yield heard
    tf.get_logger().removeHandler(handler)


@pytest.mark.parametrize("name", DETECTORS + DECODERS)
def test_it_traces_without_a_warning_and_says_that_the_kernel_ran(logged, name):
    layer, inputs = built(name)

    @tf.function
    def run(*inputs):
        return layer(*inputs), layer.on_kernel

    assert run(*map(tf.constant, inputs))[1]
    assert not [message for message in logged if "AutoGraph" in message]


@pytest.mark.parametrize("name", ["PJADMM", *DECODERS[:1]])
def test_it_says_that_the_tensor_path_ran_where_the_selector_did_not(name):
    layer, inputs = built(name)
    inputs = list(map(tf.constant, inputs))
    run = tf.function(lambda *x: (layer(*x), layer.on_kernel), autograph=False)
    traced = run.get_concrete_function(*inputs)
    tf.config.optimizer.set_experimental_options({"implementation_selector": False})
    try:
        assert not traced(*inputs)[1]
        if name == "PJADMM":
            assert layer.stats.backend == "tensor"
            with pytest.raises(ValueError, match="implementation selector is turned off"):
                tf.function(layers.PJADMM(backend="numba"), autograph=False)(*inputs)
    finally:
        tf.config.optimizer.set_experimental_options({"implementation_selector": True})
    assert traced(*inputs)[1]
    assert name != "PJADMM" or layer.stats.backend == "numba"


@pytest.mark.skipif(OLD, reason="needs Sionna 1.2")
def test_sionnas_decoder_still_serves_a_number_of_iterations_that_is_a_tensor(logged):
    decoder, (llr,) = built("LDPC5GDecoder")

    @tf.function
    def run(llr, count):
        return decoder(llr, num_iter=count), decoder.on_kernel

    bits, on_kernel = run(llr, tf.constant(5))
    assert not on_kernel and not np.any(bits)
    assert not [message for message in logged if "AutoGraph" in message]
