import numpy as np
import pytest
from problems import levels, rayleigh
from scipy.optimize import lsq_linear

from pjadmm.receivers.reference import algorithm1, real_model

LIMIT = levels(2)[-1]


@pytest.fixture
def model():
    p = rayleigh(1, 12, 4, 2.0, bits=2)
    return real_model(p.y[0], p.h[0])


def test_fixed_point_is_bounded_least_squares(model):
    y, h = model
    trace = algorithm1(y, h, 0.02, 0.1, limit=LIMIT, max_iter=3000)
    wanted = lsq_linear(h, y, (-LIMIT, LIMIT), "bvls").x
    assert np.any(np.abs(wanted) == LIMIT)
    np.testing.assert_allclose(trace.x, wanted, atol=1e-9)
    np.testing.assert_allclose(trace.y_parts.sum(0), y, atol=1e-9)


def test_without_the_clip_it_is_zero_forcing(model):
    y, h = model
    trace = algorithm1(y, h, 0.02, 0.1, limit=LIMIT, max_iter=3000, omit_clip=True)
    np.testing.assert_allclose(trace.x, np.linalg.lstsq(h, y)[0], atol=1e-9)


def test_the_printed_sign_fails_on_unit_columns(model):
    y, h = (a / np.linalg.norm(model[1][:, 0]) for a in model)
    wanted = lsq_linear(h, y, (-LIMIT, LIMIT), "bvls").x
    right, printed = (
        algorithm1(y, h, 0.02, 0.1, limit=LIMIT, max_iter=3000, printed_sign=flag).x
        for flag in (False, True)
    )
    assert np.abs(right - wanted).max() < 1e-8 < 0.1 < np.abs(printed - wanted).max()


def test_stops_at_the_first_change_below_delta(model):
    trace = algorithm1(*model, 0.02, 0.1, limit=LIMIT, max_iter=3000, delta=1e-6)
    changes = np.abs(np.diff(trace.objective))
    assert changes[-1] < 1e-6 <= changes[:-1].min()


def test_refuses_complex_or_mismatched_input(model):
    with pytest.raises(TypeError, match="real_model"):
        algorithm1(model[0] + 0j, model[1], 0.1, 0.1, limit=1, max_iter=1)
    with pytest.raises(ValueError, match=r"\(23,\)"):
        algorithm1(model[0][1:], model[1], 0.1, 0.1, limit=1, max_iter=1)
