"""Tries the very kernels that a call would take, once, before "auto" relies on them."""

from typing import Any

import torch
from torch import Tensor

from ...options import Options
from ...stats import BackendWarning, warn
from .base import Call, Setup
from .tensor import TensorBackend

_verdicts: dict[Any, str | None] = {}


def _problem(
    setup: Setup, streams: int, fuses: bool, known: bool, dtype: torch.dtype, device: torch.device
) -> Call:
    """A seeded, well-conditioned call. A grid has one channel and one vector in all of its REs."""
    generator, layout = torch.Generator().manual_seed(0), setup.layout
    columns = layout.columns.shape[1] if layout else streams
    count, antennas = layout.num_rx if layout else 4, 4 * columns
    h, noise = (
        torch.randn(count, antennas, *last, dtype=dtype, device="cpu", generator=generator).to(
            device
        )
        for last in ([columns], [])
    )
    no = torch.ones(1, dtype=dtype.to_real(), device=device)
    if not layout:
        h = h if fuses else h[:1]
        return Call(0.5 * h.sum(-1) + noise, h, no, ())
    y = (0.5 * h.sum(-1) + noise)[None, ..., None, None].expand(
        -1, -1, -1, layout.num_symbols, layout.fft_size
    )
    h = h.reshape(1, count, antennas, layout.num_tx, -1, 1, 1)
    prior = 0.3 * no.expand(1, count, len(layout.symbols), layout.width, 3, columns)
    return Call(y, h, no, (), 0.01 * no, prior if known else None)


def _demapped(x_hat: Tensor, no_eff: Tensor, bits: int, maxlog: bool) -> Tensor:
    from sionna.phy.mapping import Demapper  # only a grid block demaps

    place = {
        "precision": "single" if no_eff.element_size() == 4 else "double",
        "device": str(no_eff.device),
    }
    return Demapper("maxlog" if maxlog else "app", "qam", bits, **place)(x_hat, no_eff).reshape(
        -1, bits
    )


def _disagreement(backend: Any, *variant: Any) -> str | None:
    # Only values that the kernels read at run time change.
    options = Options(max_iter=8, tol=0.0)
    setup = backend.setup._replace(options=options, plan=backend.setup.plan._replace(tol=0.0))
    call, grid = _problem(setup, *variant), setup.layout is not None
    if reason := backend.obstacle(call):
        return str(reason)
    got, wanted = (
        (each.solve_grid if grid else each.solve_systems)(call).outputs
        for each in (type(backend)(setup), TensorBackend(setup))
    )
    if len(got) == 1:
        got, wanted = [got[0].flatten(0, -2)], [_demapped(wanted[0], wanted[1], *setup.demapping)]
    agrees = all(
        torch.allclose(a, b, rtol=2e-2, atol=2e-2 if len(got) == 1 else 1e-3)
        for a, b in zip(got, wanted, strict=True)
    )
    return None if agrees else "it disagrees with the tensor path"


@torch.compiler.assume_constant_result
def doubt(backend: Any, *variant: Any) -> str | None:
    """Why not to use a backend for calls of this variant, if there is a reason. It warns once.

    The variant is the streams, whether the call is fused and has `known`, its dtype and device.
    """
    _, plan, layout, demapping = backend.setup
    key = plan, layout and layout.columns.shape, demapping, *variant
    if key not in _verdicts:
        try:
            with torch.no_grad(), torch.autocast(variant[-1].type, enabled=False):
                _verdicts[key] = _disagreement(backend, *variant)
        except Exception as error:  # any fault of the compiler or the driver
            _verdicts[key] = f"it failed with {type(error).__name__}: {error}"
        if _verdicts[key]:
            warn(
                f"PJADMM uses the tensor path in place of the Triton kernel: {_verdicts[key]}.",
                BackendWarning,
            )
    return _verdicts[key]
