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
from ...receivers.torch.inputs import Variance, check_variances
from ...receivers.torch.tunable import Tunable
from .swap import Declined

LMMSE: Keywords = {"prior": "gaussian", "fallback": "always"}
_SAMPLED_SUBCARRIERS = 3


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

    def equalize(self, y: Tensor, h: Tensor, s: Tensor, whitens: bool) -> tuple[Tensor, Tensor]:
        """Give what `lmmse_equalizer` gives, for inputs of one type."""
        # The kernel always whitens. Without that, Sionna is accurate however ill-conditioned s is.
        is_single = whitens and y.dtype == torch.complex64
        x_hat, no_eff = self(y, h, s, precision="single" if is_single else "double")

        # The variance does not depend on y, so it lacks the axes that only y has.
        shape = np.broadcast_shapes(h.shape[:-2], s.shape[:-2])
        first = (0,) * (no_eff.dim() - 1 - len(shape))
        if no_eff.shape[:-1] != shape:
            no_eff = no_eff[(*first, *map(slice, shape))]
        return x_hat.to(y.dtype), no_eff.to(y.dtype.to_real())
