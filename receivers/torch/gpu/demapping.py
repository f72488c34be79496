"""The trials of the Triton demappers, against Sionna's and against `feedback.demap`."""

from functools import partial

import torch
from sionna.phy import mapping
from torch import Tensor

from ...feedback import demap
from ...plan import Demapping
from . import trust

_SYMBOLS = 3, 50


def _inputs(dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    return trust.normal(_SYMBOLS, dtype.to_complex()), 0.1 + trust.normal(_SYMBOLS, dtype, 1).abs()


def _differs(got: Tensor, wanted: Tensor) -> str | None:
    agrees = torch.allclose(got.cpu(), wanted, rtol=1e-2, atol=1e-2)
    return None if agrees else "its LLRs disagree"


def _plain_trial(form: Demapping, dtype: torch.dtype, device: torch.device) -> str | None:
    from ...detection.gpu.demapper import demap_all

    method = "maxlog" if form.maxlog else "app"
    precision = trust.precision_of(dtype)
    x_hat, no_eff = _inputs(dtype)
    sionnas = mapping.Demapper(method, "qam", form.bits, precision=precision, device="cpu")
    wanted = sionnas(x_hat, no_eff)
    got = torch.empty(wanted.shape, dtype=dtype, device=device)
    demap_all(x_hat.to(device), no_eff.to(device), got, form)
    return _differs(got, wanted)


@torch.compiler.assume_constant_result
def doubt(bits: int, maxlog: bool, dtype: torch.dtype, device: torch.device) -> str | None:
    """Why not to demap such calls in Triton."""
    trial = partial(_plain_trial, Demapping(bits, maxlog), dtype, device)
    return trust.tried(("demap", bits, maxlog, dtype), device, trial, "Sionna demaps")


def _prior_trial(bits: int, dtype: torch.dtype, device: torch.device) -> str | None:
    from ...detection.gpu.demapper import demap_with_prior

    blocks, symbols = _SYMBOLS
    inputs = *_inputs(dtype), trust.normal((blocks, symbols * bits), dtype, 2).tanh()
    got = demap_with_prior(*(x.to(device) for x in inputs))
    return _differs(got, demap.demap_with_prior(*inputs))


def doubt_with_prior(bits: int, dtype: torch.dtype, device: torch.device) -> str | None:
    trial = partial(_prior_trial, bits, dtype, device)
    return trust.tried(("priors", bits, dtype), device, trial, "Torch demaps with priors")
