"""PJADMM for batches of MIMO systems. It needs Torch only."""

from typing import Any, Unpack

import torch
from torch import Tensor

from ..generation import global_precision
from ..options import Tuning, one_of, parse_options
from ..shapes import check_system, noise_padding, one_noise
from ..tensor.frontend import decorrelate
from .chunks import in_chunks, largest_chunk
from .engine import Tunable, fused
from .inputs import COMPLEX, check_variances, compact, complex_input, is_diagonal, variance_input
from .ops import TorchOps


class PJADMM(Tunable):
    """Estimates x in y = h x + n; a replacement for `sionna.phy.mimo.lmmse_equalizer`.

    Args:
        num_bits_per_symbol: of the unit-energy square QAM. Without it the prior is "gaussian".
        tuning: `prior`, `max_iter`, `tol`, `rho`, `tau`, `fallback`, `backend` and `learn`.
    """

    def __init__(
        self,
        *,
        num_bits_per_symbol: Any = None,
        constellation_type: Any = "qam",
        **tuning: Unpack[Tuning],
    ) -> None:
        super().__init__()
        self._configure(parse_options(num_bits_per_symbol, tuning, constellation_type))

    def forward(
        self,
        y: Tensor,
        h: Tensor,
        s: Tensor | None = None,
        whiten_interference: bool = True,
        precision: str | None = None,
        *,
        no: Any = None,
    ) -> tuple[Tensor, Tensor]:
        """Equalize. Batch dimensions broadcast.

        Args:
            y: [..., M], complex.
            h: [..., M, K], complex.
            s: [..., M, M], noise covariance. Give this or `no`.
            whiten_interference: accepted as by Sionna; the noise is always whitened.
            precision: "single" or "double"; by default the highest of y, h and Sionna's
                `config.precision`.
            no: noise variance: a scalar, [M], or the first dimensions of [..., M].

        Returns:
            x_hat: [..., K], unbiased estimates.
            no_eff: [..., K], their error variances.
        """
        one_noise(s, no)
        y, h = complex_input("y", y), complex_input("h", h)
        dtype = torch.promote_types(
            torch.promote_types(y.dtype, h.dtype), COMPLEX[global_precision()]
        )
        if precision is not None:
            dtype = COMPLEX[one_of("precision", precision, tuple(COMPLEX))]
        s = None if s is None else complex_input("s", s)
        for name, x in (("h", h), ("s", s)):
            if x is not None and x.device != y.device:
                raise ValueError(f"{name} must be on y's device, {y.device}; got {x.device}")
        full = check_system(y.shape, h.shape, None if s is None else s.shape)
        y, h, engine = y.to(dtype), h.to(dtype), self._engine
        engine.options.check_streams(h.shape[-1])
        if s is None:
            no = variance_input("no", no, y)
            no = no.reshape((*no.shape, *[1] * noise_padding(no.shape, full)))
        else:
            y, h, no = self._whiten(y, h, s.to(dtype))

        batch, factors = list(torch.broadcast_shapes(full[:-1], no.shape[:-1])), self._factors()
        y = y.expand(*batch, -1)
        backend = engine.backend(h.shape[-1], y, h, no, *factors)
        if backend == "numba" and not torch.compiler.is_compiling():
            table = engine.kernel_schedule(factors)
            x_hat, no_eff, status, report = fused().solve(y, h, no, table, engine.plan)
            engine.record_kernel(status, report, no=no)
            return x_hat, no_eff

        if may_wait := engine.may_wait(y):
            check_variances(no=no)
        rank = len(batch)
        h = compact(h[(None,) * (rank + 2 - h.dim())], range(rank))
        no = compact(no)[(None,) * (rank + 1 - no.dim())]
        # Split where the channel differs first, so that a shared one is formed once.
        axes = [i for shared in (False, True) for i in range(rank) if (h.shape[i] == 1) == shared]
        x_hat, no_eff, status, *_ = in_chunks(
            engine.solver(backend, engine.plan, no, factors),
            (y, h, no),
            batch,
            [] if backend == "numba" else axes,
            largest_chunk(h, h.shape[-2], h.shape[-1]),
        )
        engine.record(status, may_wait)
        return x_hat, no_eff

    def _whiten(self, y: Tensor, h: Tensor, s: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return y, h and no [..., M or 1] with uncorrelated noise."""
        if self._engine.may_wait(s):
            diagonal = s.diagonal(0, -2, -1).real
            check_variances(**{"the diagonal of s": diagonal})
            if not (s.requires_grad and torch.is_grad_enabled()) and is_diagonal(s):
                return y, h, diagonal
        return decorrelate(TorchOps(False), y, h, s)
