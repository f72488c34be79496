"""Implements PJADMM for batches of MIMO systems. It needs Torch only."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from ..constants import MAX_ITER, TOL
from ..options import Options, Schedule, one_of, parse_options, tuning_in
from ..support.docstrings import documented
from ..support.installed import global_precision
from ..support.keywords import strict_keywords
from ..support.shapes import check_system, noise_padding, one_noise
from .backends import Call
from .inputs import COMPLEX, Variance, complex_input, variance_input, whiten
from .tunable import Tunable


def _dtype_for(y: Tensor, h: Tensor, precision: str | None) -> torch.dtype:
    if precision is not None:
        return COMPLEX[one_of("precision", precision, tuple(COMPLEX))]
    return torch.promote_types(torch.promote_types(y.dtype, h.dtype), COMPLEX[global_precision()])


@documented
@strict_keywords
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
        **others: object,
    ) -> None:
        options = parse_options(
            num_bits_per_symbol, tuning_in(locals()) | others, constellation_type
        )
        super().__init__()
        self._set_up(options)

    @classmethod
    def from_options(cls, options: Options) -> Self:
        """Build it from options, among them those that only a scenario's receivers have."""
        block = cls.__new__(cls)
        Tunable.__init__(block)
        block._set_up(options)
        return block

    def forward(
        self,
        y: Tensor,
        h: Tensor,
        s: Tensor | None = None,
        whiten_interference: bool = True,
        precision: str | None = None,
        *,
        no: Variance | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Equalize.

        Args:
            whiten_interference: accepted as by Sionna; the noise is always whitened.
            precision: "single" or "double"; by default the highest of y, h and Sionna's
                `config.precision`.
        """
        call = self._checked(y, h, s, no, precision)
        choice = self._backends.choose(call)
        result = self._backends.named(choice).solve_systems(call)
        self._record(call, choice, result)
        return result.found.x_hat, result.found.no_eff

    def _checked(
        self, y: Tensor, h: Tensor, s: Tensor | None, no: Variance | None, precision: str | None
    ) -> Call:
        one_noise(s, no)
        y = complex_input("y", y)
        h = complex_input("h", h)
        dtype = _dtype_for(y, h, precision)
        s = None if s is None else complex_input("s", s)
        for name, x in (("h", h), ("s", s)):
            if x is not None and x.device != y.device:
                raise ValueError(
                    f"{name} must be on y's device, {y.device}; got {x.device}. "
                    "Move it there with .to(y.device)."
                )
        full = check_system(y.shape, h.shape, None if s is None else s.shape)
        self._options.check_streams(h.shape[-1])

        # Either kind of noise becomes a variance [..., M or 1].
        y = y.to(dtype)
        h = h.to(dtype)
        if no is not None:
            variance = variance_input("no", no, y)
            variance = variance.reshape(
                (*variance.shape, *[1] * noise_padding(variance.shape, full))
            )
        elif s is not None:
            s = s.to(dtype)
            if self._leaves_whitening(y, h, s):
                y = y.expand(*torch.broadcast_shapes(full[:-1]), -1)
                return Call(y, h, y.real.new_ones(1), self._factors(), s=s)
            y, h, variance = whiten(y, h, s, self._backends.tensor.may_wait(s))
        batch = torch.broadcast_shapes(full[:-1], variance.shape[:-1])
        return Call(y.expand(*batch, -1), h, variance, self._factors())

    def _leaves_whitening(self, y: Tensor, h: Tensor, s: Tensor) -> bool:
        """A graph cannot see that s is diagonal, but the operator of the CPU kernel can."""
        if not torch.compiler.is_compiling():
            return False
        call = Call(y, h, y.real.new_ones(1), self._factors(), s=s)
        return self._backends.choose(call).backend == "numba"
