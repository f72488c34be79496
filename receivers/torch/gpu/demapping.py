"""Defines the self-tests of the Triton demappers, against Sionna's and against `feedback.demap`."""

from functools import partial

import torch
from sionna.phy import mapping
from torch import Tensor

from ...feedback import demap
from ...plan import Demapping
from ..selftest import SelfTest, normal, precision_of

_SYMBOLS = 3, 50


def _inputs(dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    return normal(_SYMBOLS, dtype.to_complex()), 0.1 + normal(_SYMBOLS, dtype, 1).abs()


def _differs(got: Tensor, wanted: Tensor) -> str | None:
    agrees = torch.allclose(got.cpu(), wanted, rtol=1e-2, atol=1e-2)
    return None if agrees else "its LLRs disagree"


def _compare_plain(form: Demapping, dtype: torch.dtype, device: torch.device) -> str | None:
    from ...detection.gpu.demapper import demap_all

    method = "maxlog" if form.maxlog else "app"
    precision = precision_of(dtype)
    x_hat, no_eff = _inputs(dtype)
    sionnas = mapping.Demapper(method, "qam", form.bits, precision=precision, device="cpu")
    wanted = sionnas(x_hat, no_eff)
    got = torch.empty(wanted.shape, dtype=dtype, device=device)
    demap_all(x_hat.to(device), no_eff.to(device), got, form)
    return _differs(got, wanted)


def demapper_test(device: torch.device, bits: int, maxlog: bool, dtype: torch.dtype) -> SelfTest:
    """Compare the demapper of a square QAM with Sionna's."""
    compare = partial(_compare_plain, Demapping(bits, maxlog), dtype, device)
    warning = "Sionna demaps in place of the Triton kernel"
    return SelfTest(("demap", bits, maxlog, dtype), device, compare, warning)


def _compare_with_prior(bits: int, dtype: torch.dtype, device: torch.device) -> str | None:
    from ...detection.gpu.demapper import demap_with_prior

    blocks, symbols = _SYMBOLS
    inputs = *_inputs(dtype), normal((blocks, symbols * bits), dtype, 2).tanh()
    got = demap_with_prior(*(x.to(device) for x in inputs))
    return _differs(got, demap.demap_with_prior(*inputs))


def prior_demapper_test(device: torch.device, bits: int, dtype: torch.dtype) -> SelfTest:
    """Compare the demapper that takes priors with its tensor form."""
    compare = partial(_compare_with_prior, bits, dtype, device)
    warning = "Torch demaps with priors in place of the Triton kernel"
    return SelfTest(("priors", bits, dtype), device, compare, warning)
