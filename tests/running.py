"""Runs the Torch module on NumPy problems, on any backend."""

import warnings
from dataclasses import replace

import pytest
import torch

from pjadmm.receivers import PJADMM, PJADMMWarning

on_every_backend = pytest.mark.parametrize(
    "backend", ["tensor", "numba", "triton", pytest.param("cuda", marks=pytest.mark.cuda)]
)

PLACE = "cuda:0" if torch.cuda.is_available() else "cpu"  # of the Triton kernels
interpreted = pytest.mark.skipif(PLACE != "cpu", reason="it watches Triton's interpreter")


def module(backend="auto", bits=4, internal=None, **options):
    """`backend="cuda"` is the tensor path on a GPU; `internal` sets the scenarios' own options."""
    block = PJADMM(
        num_bits_per_symbol=bits, backend="tensor" if backend == "cuda" else backend, **options
    )
    return PJADMM.from_options(replace(block._options, **internal)) if internal else block


def device(backend):
    return "cuda" if backend in ("triton", "cuda") and torch.cuda.is_available() else "cpu"


def solve(backend, p, **options):
    """x_hat and no_eff as arrays, and the statistics."""
    block = module(backend, **options)
    y, h = (torch.as_tensor(a, device=device(backend)) for a in (p.y, p.h))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PJADMMWarning)
        x_hat, no_eff = block(y, h, no=p.no)
    return (
        x_hat.cpu().numpy(),
        no_eff.cpu().numpy(),
        type(block.stats)(block.stats.status.cpu().numpy()),
    )
