"""What depends on TF_ENABLE_ONEDNN_OPTS; `make test` runs this file with it on and off."""

import numpy as np
import pytest
import tensorflow as tf
from direct import mimo, ofdm
from grids import grid_inputs, make_grid
from problems import rayleigh

from pjadmm.receivers.keras import PJADMM, PJADMMEqualizer

pytestmark = pytest.mark.filterwarnings("ignore::pjadmm.receivers.PJADMMWarning")


@pytest.mark.parametrize("prior", ["box", "gaussian", "constellation"])
@pytest.mark.parametrize("batch", [(2, 1, 3, 1, 2), (2, 1, 3, 1, 2, 1), (1, 2, 1, 3, 1, 1, 2, 1)])
def test_many_batch_dimensions_give_the_results_and_gradients_of_one(prior, batch):
    """oneDNN serves single precision only, so the flat batch in double is independent of it."""
    p = rayleigh(12, 6, 3, 0.1)
    layer = PJADMM(num_bits_per_symbol=4, prior=prior, max_iter=5, fallback=True)
    s = p.no * (np.eye(6) + 0.1) + 0j

    def solve(shape, dtype):
        y, h = (tf.constant(a.reshape(*shape, *a.shape[1:]), dtype) for a in (p.y, p.h))
        with tf.GradientTape() as tape:
            tape.watch(y)
            x_hat, no_eff = layer(y, h, tf.constant(s, dtype))
            loss = tf.reduce_sum(tf.math.real(x_hat) + no_eff)
        return np.concatenate([np.ravel(x) for x in (x_hat, no_eff, tape.gradient(loss, y))])

    np.testing.assert_allclose(solve(batch, tf.complex64), solve([12], tf.complex128), atol=1e-3)


def test_many_batch_dimensions_broadcast():
    p, layer = rayleigh(6, 6, 3, 0.1), PJADMM(num_bits_per_symbol=4, max_iter=5)
    y, h = p.y.reshape(2, 1, 1, 1, 1, 1, 3, 6), p.h[:3]
    got = layer(y, h, no=np.array([0.1, 0.2]))
    assert layer.stats.erased.shape == (2, 1, 1, 1, 1, 1, 3)
    wanted = layer(p.y.reshape(2, 3, 6), h, no=np.array([0.1, 0.2]))
    np.testing.assert_allclose(np.squeeze(got), wanted, rtol=1e-9)


def test_a_grid_with_an_erasure_runs_eagerly_and_in_a_graph():
    rg, sm = make_grid("two cells", ofdm, mimo)
    y, h, _, _ = grid_inputs(rg, sm)
    y[0, 0, 0, 0, 0] = np.nan
    options = {"num_bits_per_symbol": 4, "max_iter": 5, "tol": 0}
    wanted = PJADMMEqualizer(rg, sm, precision="double", **options)(y, h, 0.01, 0.3)
    layer = PJADMMEqualizer(rg, sm, **options)
    for run in (layer, tf.function(layer)):
        got = run(tf.constant(y, tf.complex64), tf.constant(h, tf.complex64), 0.01, 0.3)
        np.testing.assert_allclose(got, wanted, rtol=1e-3, atol=1e-3)
        assert np.sum(got[1] > 1e11) == 4
