"""Runs our kernel as Sionna's LMMSE, and declines each call on which the two would differ."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from ...receivers import PJADMM, PJADMMEqualizer
from ...receivers.constants import LIMITS
from ...receivers.options import Keywords
from ...receivers.stats import Stats
from ...receivers.support.arrays import Array, numpy_unless_on_gpu
from ...receivers.torch.backends import Call
from ...receivers.torch.inputs import Variance, check_variances, is_diagonal
from ...receivers.torch.selftest import precision_of
from ...receivers.torch.tunable import Tunable
from .swap import Declined

LMMSE: Keywords = {"prior": "gaussian", "fallback": "always"}
_SAMPLED_SUBCARRIERS = 3
_LARGEST_VARIANCE = 3e3  # at which a result in single precision still has three digits


def _check_snr(h: Array, no: Array, antennas: int) -> None:
    """Beyond a stream's SNR |h|^2 / no of 54 dB, the kernel regularises in single precision."""
    with np.errstate(all="ignore"):
        snr = ((h.real**2 + h.imag**2) / no).sum(antennas)
    if not float(snr.max()) * LIMITS[h.real.itemsize].loading <= 1:
        raise Declined("a stream's SNR is beyond the precision, or is no number")


def check_grid_snr(h_hat: Tensor, no: Tensor) -> None:
    """Check some REs of h_hat [batch, num_rx, antennas, num_tx, streams, symbols, subcarriers]."""
    symbols, subcarriers = h_hat.shape[-2:]
    step = -(-subcarriers // _SAMPLED_SUBCARRIERS)
    some = numpy_unless_on_gpu(h_hat)[..., symbols // 2, step // 2 :: step]
    _check_snr(
        some, numpy_unless_on_gpu(no).reshape(*no.shape, *[1] * (some.ndim - no.ndim)), antennas=2
    )


def needs_double(no_eff: Tensor, streams: int) -> bool:
    """Return whether a stream lies so far below the others that the kernel's bias is rounding.

    That bias is 1 / (1 + no_eff), and the kernel finds it as a difference from 1.
    """
    is_single = no_eff.dtype == torch.float32
    return is_single and streams > 1 and numpy_unless_on_gpu(no_eff).max() > _LARGEST_VARIANCE


class _WithoutErasures(Tunable):
    def _review(self, call: Call, status: Tensor, counts: Iterable[int] | None) -> None:
        check_variances(no=call.no, err_var=call.no if call.err_var is None else call.err_var)
        if Stats(status).erased.any():
            raise Declined(
                "a stream is silent, an input is not finite, or a covariance is singular"
            )


class GridLMMSE(_WithoutErasures, PJADMMEqualizer):
    """Like Sionna, it treats a pilot on another stream's data as an unknown symbol."""

    _subtracts_pilots = False


class SystemsLMMSE(_WithoutErasures, PJADMM):
    def _checked(
        self, y: Tensor, h: Tensor, s: Tensor | None, no: Variance | None, precision: str | None
    ) -> Call:
        call = super()._checked(y, h, s, no, precision)
        _check_snr(
            numpy_unless_on_gpu(call.h), numpy_unless_on_gpu(call.no)[..., None], antennas=-2
        )
        return call

    def equalize(self, y: Tensor, h: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        """Give what `lmmse_equalizer` gives, for inputs of one type."""
        # Whitening by a full s takes as long as all of Sionna's work, and fails if s is singular.
        # The first matrix nearly always tells.
        if not (is_diagonal(s[(0,) * (s.dim() - 2)]) and is_diagonal(s)):
            raise Declined("s is not diagonal")
        x_hat, no_eff = self(y, h, s, precision=precision_of(y.dtype))
        if needs_double(no_eff, h.shape[-1]):
            x_hat, no_eff = self(y, h, s, precision="double")

        # The variance does not depend on y, so it lacks the axes that only y has.
        shape = np.broadcast_shapes(h.shape[:-2], s.shape[:-2])
        first = (0,) * (no_eff.dim() - 1 - len(shape))
        if no_eff.shape[:-1] != shape:
            no_eff = no_eff[(*first, *map(slice, shape))]
        return x_hat.to(y.dtype), no_eff.to(y.dtype.to_real())
