"""PJADMM for batches of MIMO systems. It needs Torch only."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ..constants import MAX_ITER, TOL
from ..detection.tensor.frontend import decorrelate
from ..generation import global_precision
from ..manual import documented
from ..options import Options, Schedule, one_of, parse_options, tuning_in
from ..shapes import check_system, noise_padding, one_noise
from .backends import Call, Setup, choose
from .engine import Tunable
from .inputs import COMPLEX, check_variances, complex_input, is_diagonal, variance_input
from .ops import TorchOps


@documented
class PJADMM(Tunable):
    """Equalizes a batch of MIMO systems; a replacement for `sionna.phy.mimo.lmmse_equalizer`.

    {model}

    Args:
        {alphabet}
        {tuning}

    Inputs:
        {systems}

    Outputs:
        x_hat, no_eff: [..., K].

    Example:
        >>> import torch
        >>> h = torch.randn(100, 16, 4, dtype=torch.complex64)
        >>> y = h.sum(-1) * (1 + 1j) / 2**0.5  # every stream sends the same QPSK symbol
        >>> x_hat, no_eff = PJADMM(num_bits_per_symbol=2)(y, h, no=0.01)
        >>> x_hat.shape
        torch.Size([100, 4])
    """

    def __init__(
        self,
        *,
        num_bits_per_symbol: int | Sequence[int] | None = None,
        constellation_type: str | Sequence[str] = "qam",
        prior: str | None = None,
        start: str = "auto",
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        rho: Schedule = None,
        tau: Schedule = None,
        fallback: bool | str = False,
        backend: str = "auto",
        learn: bool = False,
        **others: Any,
    ) -> None:
        options = parse_options(
            num_bits_per_symbol, tuning_in(locals()) | others, constellation_type
        )
        super().__init__()
        self._set_up(Setup(options, options.plan()))

    @classmethod
    def from_options(cls, options: Options) -> Self:
        """For the options that only a scenario's receivers have."""
        block = cls.__new__(cls)
        Tunable.__init__(block)
        block._set_up(Setup(options, options.plan()))
        return block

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
        """Equalize.

        Args:
            whiten_interference: accepted as by Sionna; the noise is always whitened.
            precision: "single" or "double"; by default the highest of y, h and Sionna's
                `config.precision`.
        """
        call = self._checked(y, h, s, no, precision)
        backend = choose(self._backends, call)
        result = backend.solve_systems(call)
        self._record(call, backend, result)
        return result.outputs[0], result.outputs[1]

    def _checked(
        self, y: Tensor, h: Tensor, s: Tensor | None, no: Any, precision: str | None
    ) -> Call:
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
        y, h = y.to(dtype), h.to(dtype)
        self._options.check_streams(h.shape[-1])
        if s is None:
            no = variance_input("no", no, y)
            no = no.reshape((*no.shape, *[1] * noise_padding(no.shape, full)))
        else:
            y, h, no = self._whiten(y, h, s.to(dtype))
        batch = torch.broadcast_shapes(full[:-1], no.shape[:-1])
        return Call(y.expand(*batch, -1), h, no, self._factors())

    def _whiten(self, y: Tensor, h: Tensor, s: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return y, h and no [..., M or 1] with uncorrelated noise."""
        if self._backends["tensor"].may_wait(s):
            diagonal = s.diagonal(0, -2, -1).real
            check_variances(**{"the diagonal of s": diagonal})
            if not (s.requires_grad and torch.is_grad_enabled()) and is_diagonal(s):
                return y, h, diagonal
        return decorrelate(TorchOps(False), y, h, s)
