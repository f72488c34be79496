"""The Keras layer, on Keras 3 (Sionna 1.2) and Keras 2 (Sionna 0.19)."""

import json
import os
import subprocess
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from problems import gaussian, literal, lmmse, rayleigh

from pjadmm import receivers
from pjadmm.receivers.keras import PJADMM

TESTS = Path(__file__).parents[1]
CHOICES = [
    {},
    {"prior": "gaussian", "tol": 0, "max_iter": 7},
    {"prior": "constellation"},
    {"max_iter": 9, "fallback": True},
    {"constellation_type": ["qam", "pam", "qam", "qam"]},
]
ON_TORCH = """
import json, sys, numpy as np
from problems import rayleigh
from running import solve
p = rayleigh(12, 6, 4, 0.05)
results = [solve("tensor", p, **options) for options in json.loads(sys.argv[1])]
np.save(sys.argv[2], [np.c_[x_hat, no_eff, stats.status] for x_hat, no_eff, stats in results])
"""


def internal(layer, **settings):
    return PJADMM.from_options(replace(layer._record.options, **settings))


@pytest.mark.parametrize("max_iter", [1, 10])
def test_iterates_are_those_of_the_literal_algorithm(max_iter):
    p = rayleigh(3, 16, 5, 0.3)
    layer = internal(
        PJADMM(num_bits_per_symbol=4, rho=0.016, tau=0.07, max_iter=max_iter, tol=0), raw=True
    )
    np.testing.assert_allclose(
        layer(p.y, p.h, no=p.no)[0], literal(p, 0.016, 0.07, max_iter), rtol=0, atol=1e-10
    )


def test_both_backends_match_the_torch_module(tmp_path):
    python = os.environ.get("PJADMM_TORCH_PYTHON", TESTS.parent / ".venv" / "bin" / "python")
    subprocess.run(
        [python, "-c", ON_TORCH, json.dumps(CHOICES), tmp_path / "torch.npy"], cwd=TESTS, check=True
    )
    p = rayleigh(12, 6, 4, 0.05)
    for options, wanted in zip(CHOICES, np.load(tmp_path / "torch.npy"), strict=True):
        for backend in ("tensor", "numba"):
            layer = PJADMM(num_bits_per_symbol=4, backend=backend, **options)
            got = layer(p.y, p.h, no=p.no)
            np.testing.assert_allclose(np.c_[(*got, layer.stats.status)], wanted, rtol=1e-9)


@pytest.mark.parametrize(
    "xla, dtype, options", [(False, np.complex128, CHOICES[3]), (True, np.complex64, CHOICES[2])]
)
def test_graphs_take_an_unknown_batch_size(xla, dtype, options):
    p, layer = rayleigh(5, 8, 3, 0.1, dtype=dtype), PJADMM(num_bits_per_symbol=4, **options)
    specs = [tf.TensorSpec([None, *shape], dtype) for shape in ([8], [8, 3], [8, 8])]
    graph = tf.function(lambda *x: (*layer(*x), layer.stats.erased), specs, jit_compile=xla)
    s = np.tile(p.no * np.eye(8, dtype=dtype), (5, 1, 1))
    p.h[1, 0, 0] = np.nan
    x_hat, no_eff, erased = graph(p.y, p.h, s)
    assert x_hat.dtype == dtype and erased.numpy().tolist() == [False, True, False, False, False]
    np.testing.assert_allclose((x_hat, no_eff), layer(p.y, p.h, no=p.no), rtol=1e-3)


def test_covariances_and_both_calling_conventions():
    p, g = rayleigh(5, 8, 3, 0.2), gaussian(np.random.default_rng(1), 5, 8, 2)
    layer = internal(PJADMM(), method="lmmse-fast")
    for s in (g @ g.conj().swapaxes(1, 2) + 0.2 * np.eye(8), np.diag(np.linspace(0.1, 1, 8)) + 0j):
        for got in (layer(p.y, p.h, s), layer([p.y, p.h, s])):
            np.testing.assert_allclose(got, lmmse(p.y, p.h, s), rtol=1e-9)
    assert layer(p.y, p.h[0], no=1, precision="single")[0].dtype == tf.complex64


def test_gradients_match_finite_differences():
    p, layer = rayleigh(2, 3, 2, 0.5), PJADMM(num_bits_per_symbol=4, max_iter=5, tol=0)
    rng = np.random.default_rng(2)
    inputs, turn = [tf.constant(a) for a in (p.y, p.h, 0.5 * np.eye(3) + 0j)], gaussian(rng, 3, 3)
    directions = gaussian(rng, 2, 3), gaussian(rng, 2, 3, 2), turn + turn.conj().T

    def loss(step):
        x_hat, no_eff = layer(
            *(x + tf.cast(step, x.dtype) * d for x, d in zip(inputs, directions, strict=True))
        )
        return tf.reduce_sum(tf.abs(x_hat) ** 2 / no_eff)

    step = tf.Variable(0.0, dtype=tf.float64)
    with tf.GradientTape() as tape:
        value = loss(step)
    wanted = (loss(step + 1e-6) - loss(step - 1e-6)) / 2e-6
    assert float(tape.gradient(value, step)) == pytest.approx(float(wanted), rel=1e-5)


def test_learned_parameters_train_under_xla_and_survive_saving(tmp_path):
    p = rayleigh(100, 16, 8, 0.1, dtype=np.complex64)
    layer = PJADMM(num_bits_per_symbol=4, max_iter=4, tol=0, learn=True)
    inputs = [keras.Input(shape, dtype="complex64") for shape in ((16,), (16, 8))]
    inputs.append(keras.Input((), dtype="float32"))
    model, data = (
        keras.Model(inputs, layer(*inputs[:2], no=inputs[2])),
        [tf.constant(a) for a in (p.y, p.h, np.full(100, 0.1, "f"))],
    )

    @tf.function(jit_compile=True)
    def step():
        with tf.GradientTape() as tape:
            loss = tf.reduce_mean(tf.abs(model(data)[0] - p.x) ** 2)
        return loss, tape.gradient(loss, model.trainable_weights)

    losses = []
    for _ in range(20):
        loss, gradients = step()
        losses.append(loss)
        for weight, gradient in zip(model.trainable_weights, gradients, strict=True):
            weight.assign_sub(0.05 * tf.sign(tf.convert_to_tensor(gradient)))
    assert len(gradients) == 2 and losses[-1] < 0.7 * losses[0]
    model.save(tmp_path / "model.keras")
    np.testing.assert_array_equal(
        keras.models.load_model(tmp_path / "model.keras")(data), model(data)
    )


def test_erasures_and_degenerate_inputs():
    p, layer = (
        rayleigh(4, 8, 2, 0.1, dtype=np.complex64),
        PJADMM(num_bits_per_symbol=4, max_iter=12, tol=0),
    )
    p.h[0, :, 1], p.y[1, 0], p.h[2, :, 0] = 0, np.inf, p.h[2, :, 1]
    with pytest.warns(receivers.PJADMMWarning, match="2 of 4"):
        x_hat, no_eff = (a.numpy() for a in layer(p.y, p.h, no=[0.1, 0.1, 0, 1e-30]))
    assert (
        (x_hat == 0).tolist()
        == (no_eff == np.inf).tolist()
        == [[False, True], [True, True], [False, False], [False, False]]
    )
    assert np.isfinite(x_hat).all() and np.all(no_eff > 0)
    assert layer(p.y[:0], p.h[:0], no=1)[0].shape == (0, 2)


def test_wrong_input():
    p, layer = rayleigh(2, 4, 2, 0.1), PJADMM()
    for call, error, message in (
        (lambda: layer(p.y.real > 0, p.h, no=1), TypeError, "y must be a tensor of numbers"),
        (lambda: layer(p.y[:, 1:], p.h, no=1), ValueError, "M = 4 as in h"),
        (lambda: layer(p.y, p.h, no=-1), ValueError, "no is a variance"),
        (lambda: layer(p.y, p.h), TypeError, "got neither"),
        (lambda: PJADMM(maxiter=3), TypeError, "did you mean 'max_iter'"),
        (lambda: PJADMM(backend="triton"), ValueError, "or 'tensor' in Keras"),
        (lambda: PJADMM(dtype=tf.float32), TypeError, "dtype must be tf.complex64"),
        (lambda: PJADMM.from_config({"format": 2}), ValueError, "upgrade pjadmm"),
    ):
        with pytest.raises(error, match=message):
            call()


def test_torch_is_absent_and_its_blocks_say_what_to_install():
    assert find_spec("torch") is None
    with pytest.raises(ImportError, match=r"pjadmm\[torch\]"):
        receivers.PJADMMEqualizer  # noqa: B018
