"""Defines the self-test of the Triton detector. It runs the very kernels that a call would take."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...interfaces import Detected
from ...options import Options
from ...plan import Demapping
from ..selftest import SelfTest, precision_of
from .base import Backend, Call, Setup
from .tensor import TensorBackend


class _Variant(NamedTuple):
    """Holds what decides, besides the setup, which kernels a call takes."""

    streams: int
    fuses: bool
    known: bool
    dtype: torch.dtype
    device: torch.device


def _problem(setup: Setup, variant: _Variant) -> Call:
    """Make a seeded, well-conditioned call.

    A grid has one channel and one vector in all of its REs.
    """
    layout = setup.layout
    columns = layout.num_streams if layout else variant.streams
    count = layout.num_rx if layout else 4
    antennas = 4 * columns
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> Tensor:
        values = torch.randn(shape, dtype=variant.dtype, device="cpu", generator=generator)
        return values.to(variant.device)

    h = normal(count, antennas, columns)
    noise = normal(count, antennas)
    no = torch.ones(1, dtype=variant.dtype.to_real(), device=variant.device)
    if not layout:
        h = h if variant.fuses else h[:1]
        return Call(0.5 * h.sum(-1) + noise, h, no, ())

    y = (0.5 * h.sum(-1) + noise)[None, ..., None, None]
    y = y.expand(-1, -1, -1, layout.num_symbols, layout.fft_size)
    h = h.reshape(1, count, antennas, layout.num_tx, -1, 1, 1)
    prior = 0.3 * no.expand(1, count, len(layout.symbols), layout.width, 3, columns)
    return Call(y, h, no, (), 0.01 * no, prior if variant.known else None)


def _sionnas_llrs(found: Detected, demapping: Demapping) -> Tensor:
    from sionna.phy.mapping import Demapper  # only a grid block demaps

    demapper = Demapper(
        "maxlog" if demapping.maxlog else "app",
        "qam",
        demapping.bits,
        precision=precision_of(found.no_eff.dtype),
        device=str(found.no_eff.device),
    )
    return demapper(found.x_hat, found.no_eff)


def _disagreement(backend: Backend, variant: _Variant) -> str | None:
    # Only values that the kernels read at run time change.
    options = Options(max_iter=8, tol=0.0)
    setup = backend.setup._replace(options=options, plan=backend.setup.plan._replace(tol=0.0))
    call = _problem(setup, variant)
    if reason := backend.why_too_large(call):
        return reason

    got, wanted = (
        (each.solve_grid if setup.layout else each.solve_systems)(call).found
        for each in (type(backend)(setup), TensorBackend(setup))
    )
    if got.llr is not None and setup.demapping:
        llr = _sionnas_llrs(wanted, setup.demapping)
        agrees = torch.allclose(got.llr.flatten(), llr.flatten(), rtol=2e-2, atol=2e-2)
    else:
        pairs = zip(got.outputs, wanted.outputs, strict=True)
        agrees = all(torch.allclose(a, b, rtol=2e-2, atol=1e-3) for a, b in pairs)
    return None if agrees else "it disagrees with the tensor path"


def detector_test(
    backend: Backend,
    device: torch.device,
    streams: int,
    fuses: bool,
    known: bool,
    dtype: torch.dtype,
) -> SelfTest:
    """Compare a backend with the tensor path. The last arguments are those of a `_Variant`."""
    variant = _Variant(streams, fuses, known, dtype, device)
    setup = backend.setup
    key = setup.plan, setup.layout and setup.layout.columns.shape, setup.demapping, variant
    warning = "PJADMM uses the tensor path in place of the Triton kernel"
    return SelfTest(key, device, partial(_disagreement, backend, variant), warning)
