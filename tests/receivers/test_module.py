"""The Torch module's arguments, noise forms, gradients and errors."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from problems import gaussian, lmmse, rayleigh
from running import module

from pjadmm.receivers import PJADMM
from pjadmm.receivers.stats import Reporter, Troubles


def tensors(*sizes, **options):
    p = rayleigh(*sizes, **options)
    return torch.tensor(p.y), torch.tensor(p.h)


@pytest.mark.parametrize("backend", ["tensor", "numba"])
@pytest.mark.parametrize("shape, place", [((), ()), ((5,), (5, 1)), ((8,), (8,)), ((5, 8), (5, 8))])
def test_every_form_of_noise_means_its_covariance(backend, shape, place):
    (y, h), rng = tensors(5, 8, 3, 0.2), np.random.default_rng(1)
    no = torch.tensor(rng.uniform(0.1, 1, shape))
    s = torch.diag_embed(no.reshape(place).expand(5, 8)) + 0j
    block = module(backend, internal={"method": "lmmse-fast"})
    for got in (block(y, h, no=no), block(y, h, s)):
        np.testing.assert_allclose(got, lmmse(y.numpy(), h.numpy(), s.numpy()), rtol=1e-9)


def test_a_full_covariance_is_whitened():
    (y, h), g = tensors(5, 8, 3, 0.2), gaussian(np.random.default_rng(1), 5, 8, 2)
    s = g @ g.conj().swapaxes(1, 2) + 0.2 * np.eye(8)
    got = module(internal={"method": "lmmse-fast"})(y, h, torch.tensor(s))
    np.testing.assert_allclose(got, lmmse(y.numpy(), h.numpy(), s), rtol=1e-9)


def test_an_invalid_covariance_is_an_erasure():
    (y, h), s, block = tensors(2, 2, 1, 0.2), torch.eye(2).repeat(2, 1, 1) + 0j, module()
    s[0, 0, 1] = s[0, 1, 0] = 3
    with pytest.warns(RuntimeWarning, match="covariance"):
        block(y, h, s)
    assert block.stats.erased.tolist() == [True, False]


@pytest.mark.parametrize("prior", ["box", "gaussian", "constellation"])
def test_gradients(prior):
    y, h = (x.requires_grad_() for x in tensors(2, 3, 2, 0.5))
    no = torch.tensor([0.5, 0.7], dtype=torch.float64, requires_grad=True)
    block = module(prior=prior, max_iter=6, tol=0)
    assert torch.autograd.gradcheck(lambda y, h, no: block(y, h, no=no), (y, h, no), fast_mode=True)


def test_gradient_through_a_covariance_and_the_fallback():
    y, h = tensors(2, 3, 2, 0.01)
    root = torch.eye(3, dtype=torch.complex128, requires_grad=True)
    block = module(max_iter=2, fallback=True)
    assert torch.autograd.gradcheck(lambda r: block(y, h, 0.01 * r @ r.mH), (root,), fast_mode=True)
    assert block.stats.fallback.all()


def test_an_erasure_does_not_poison_gradients():
    y, h = tensors(3, 6, 2, 0.5)
    h[0, :, 1], h[1, 0, 0] = 0, torch.nan
    x_hat, no_eff = module(max_iter=8, tol=0)(y.requires_grad_(), h.requires_grad_(), no=0.5)
    (x_hat.abs().square() / no_eff).sum().backward()
    assert y.grad.isfinite().all() and h.grad.isfinite().all() and h.grad[2].abs().min() > 0


def test_learned_parameters_train_save_and_run_on_the_kernel():
    p = rayleigh(200, 16, 8, 0.1, dtype=np.complex64)
    y, h, x = (torch.tensor(a) for a in p[:3])
    block = module(max_iter=4, tol=0, learn=True)
    torch.testing.assert_close(
        block(y, h, no=0.1), module("tensor", max_iter=4, tol=0)(y, h, no=0.1)
    )
    optimizer, losses = torch.optim.Adam(block.parameters(), 0.1), []
    for _ in range(20):
        optimizer.zero_grad()
        losses.append((block(y, h, no=0.1)[0] - x).abs().square().mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.7 * losses[0]
    fused = module("numba", max_iter=4, tol=0, learn=True)
    fused.load_state_dict(block.state_dict())
    with torch.no_grad():
        got = fused(y, h, no=0.1)
    torch.testing.assert_close(got, block(y, h, no=0.1), rtol=1e-3, atol=1e-4)


def test_precision_follows_the_inputs_unless_given():
    y, h = tensors(2, 4, 2, 0.1, dtype=np.complex64)
    assert module()(y, h.cdouble(), no=1)[1].dtype == torch.float64
    assert module()(y.cdouble(), h, no=1, precision="single")[0].dtype == torch.complex64


def test_a_used_module_copies_and_pickles():
    (y, h), block = tensors(3, 8, 2, 0.1), module()
    wanted = block(y, h, no=0.1)
    for clone in (copy.deepcopy(block), pickle.loads(pickle.dumps(block))):
        torch.testing.assert_close(clone(y, h, no=0.1), wanted)


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"num_bits_per_symbol": 3}, ValueError, "square QAM.*got 3"),
        ({"num_bits_per_symbol": 4.5}, TypeError, "num_bits_per_symbol must be an integer"),
        ({"prior": "box"}, ValueError, "num_bits_per_symbol must be.*got None"),
        ({"prior": "boxes"}, ValueError, "prior must be one of 'box'.*got 'boxes'"),
        ({"max_iter": 0}, ValueError, "max_iter must be at least 1, got 0"),
        ({"tol": float("nan")}, ValueError, "tol must be finite"),
        ({"rho": 0}, ValueError, "rho must be finite and > 0"),
        ({"tau": [1, 2], "max_iter": 3}, ValueError, "tau must have max_iter = 3 values, got 2"),
        ({"rho": torch.ones(())}, TypeError, "learn=True"),
        ({"fallback": "yes"}, ValueError, "fallback must be one of"),
        ({"backend": "cuda"}, ValueError, "backend must be one of"),
        ({"maxiter": 3}, TypeError, "did you mean 'max_iter'"),
    ],
)
def test_wrong_options(options, error, message):
    with pytest.raises(error, match=message):
        PJADMM(**options)


@pytest.mark.parametrize("backend", ["tensor", "numba"])
@pytest.mark.parametrize(
    "change, error, message",
    [
        ({"y": torch.ones(5, 8) > 0}, TypeError, "y must be a tensor of numbers, got torch.bool"),
        ({"h": None}, TypeError, "h must be a tensor.*got NoneType"),
        ({"y": torch.ones(5, 7) + 0j}, ValueError, r"M = 8 as in h, got \[5, 7\]"),
        ({"y": torch.ones(4, 8) + 0j}, ValueError, r"batch dimensions of y, \[4\]"),
        ({"h": torch.ones(8, 0) + 0j}, ValueError, "M, K >= 1"),
        ({"h": torch.ones(5, 8, 3, device="meta") + 0j}, ValueError, "h must be on y's device"),
        ({"no": -0.5}, ValueError, "no is a variance and must be >= 0, got -0.5"),
        ({"no": torch.tensor([1, 1, -2.0, 1, 1])}, ValueError, "no is a variance.*got -2"),
        ({"no": torch.ones(3)}, ValueError, r"no must be a scalar.*got shape \[3\]"),
        ({"no": "1"}, TypeError, "no must be a tensor.*got str"),
        ({"no": None}, TypeError, "got neither"),
        ({"s": torch.eye(8) + 0j}, TypeError, "got both"),
        ({"s": torch.eye(7) + 0j, "no": None}, ValueError, r"s must have shape.*got \[7, 7\]"),
        ({"s": 0j - torch.eye(8), "no": None}, ValueError, "diagonal of s is a variance"),
        ({"precision": "half"}, ValueError, "precision must be one of"),
    ],
)
def test_wrong_inputs(backend, change, error, message):
    y, h = tensors(5, 8, 3, 0.1)
    with pytest.raises(error, match=message):
        module(backend)(**{"y": y, "h": h, "no": 0.1, **change})


def test_ambiguous_noise_and_a_gradient_on_the_kernel_are_refused():
    y, h = tensors(4, 4, 2, 0.1)
    with pytest.raises(ValueError, match="per batch entry or per antenna"):
        module()(y, h, no=torch.ones(4))
    with pytest.raises(ValueError, match="no gradient"):
        module("numba")(y.requires_grad_(), h, no=0.1)


def test_it_needs_neither_sionna_nor_tensorflow():
    code = (
        "import sys, torch; from pjadmm.receivers import PJADMM;"
        "PJADMM()(torch.ones(2) + 0j, torch.eye(2) + 0j, no=1.0);"
        "print({'sionna', 'tensorflow'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_the_keras_layers_say_what_to_install():
    with pytest.raises(ImportError, match=r"pjadmm\[keras\]"):
        import pjadmm.receivers.keras  # noqa: F401


@pytest.mark.parametrize("trouble", ["backed_off", "unfinished"])
@pytest.mark.parametrize("count, warned", [(10, 0), (11, 1)])
def test_it_warns_of_over_a_tenth_of_the_res(recwarn, trouble, count, warned):
    Reporter().tell(Troubles(0, 0, 0, 100)._replace(**{trouble: count}), True)
    assert len(recwarn) == warned
