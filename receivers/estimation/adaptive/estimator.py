"""Estimates the channel of a whole grid, window by window: first from pilots, then with data."""

from __future__ import annotations

from contextlib import nullcontext
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...arrays import rounds_products
from ...host import host
from ...interfaces import IMAG, REAL, VARIANCE, Observation
from ...layout import Layout
from ..worth import error_matters
from .models import over_subcarriers, over_symbols
from .pilots import Window, on_grid, windows_of
from .regression import Symbols
from .tables import Tables
from .window import Estimate, WindowEstimator

if TYPE_CHECKING:
    from sionna.phy.ofdm import ResourceGrid

_CLEAREST = 3e-6  # noise's deviation over the largest sample; less is lost in rounding
# Slots times streams times REs that are estimated at once, which bounds the memory
_AT_ONCE = {"cpu": 2**17}
_AT_ONCE_ELSEWHERE = 2**21

# A failed block's symbols were inferred with the very estimate that they are to correct, and their
# errors come from the users' own directions, not as white noise. So their variance is raised by
# this times the root of the number of antennas.
_DISTRUST = 0.5


class _Prepared(NamedTuple):
    pilots: Tensor  # the pattern's, as they were then
    subcarriers: Tensor  # the effective ones' FFT bins
    windows: list[tuple[Window, WindowEstimator]]


class _Whitened(NamedTuple):
    y: Tensor  # [B, M, T, effective subcarriers]
    deviation: Tensor  # [B, M or 1], of the noise that it had
    gains: Tensor  # likewise, each antenna's signal power over their mean


def _whitened(y: Tensor, no: Tensor) -> _Whitened:
    """For y [batch, num_rx, M, T, F] and no with three axes. A NaN or Inf counts as 0."""
    parts = torch.view_as_real(y.resolve_conj()).nan_to_num(0, 0, 0)
    largest = parts.detach().flatten(2).abs().amax(-1, keepdim=True)
    deviation = no.detach().nan_to_num(0).clamp(min=1e-36).sqrt().maximum(_CLEAREST * largest)
    y = torch.view_as_complex(parts / deviation[..., None, None, None])
    deviation = deviation.flatten(0, 1)
    gains = (deviation.amin(1, keepdim=True) / deviation).square().nan_to_num(1).clamp(min=1e-12)
    return _Whitened(y.flatten(0, 1), deviation, gains / gains.mean(1, keepdim=True))


def _write(found: Estimate, deviation: Tensor, kept: slice, h: Tensor, err_var: Tensor) -> None:
    """Into the `kept` subcarriers of a window's h [B, K, M, T, F] and err_var, less whitening."""
    deviation = deviation[:, None, :, None]
    err_var[..., kept] = (found.err_var * deviation.square()).reshape(err_var.shape)[..., kept]
    coefficients = found.coefficients * deviation
    modes = found.modes.unflatten(-1, h.shape[-2:])[..., kept].flatten(3)
    h = h[..., kept]
    if h.is_contiguous() and not coefficients.requires_grad:  # h is too large to copy lightly
        torch.matmul(coefficients, modes, out=h.flatten(3))
    else:
        h.copy_((coefficients @ modes).reshape(h.shape))


class AdaptiveEstimator:
    """Its tables are made by the first call on a device, and again if the pilots change."""

    def __init__(self, grid: ResourceGrid) -> None:
        self._grid = grid
        self.mask = host(grid.pilot_pattern.mask) != 0
        self._prepared: dict[tuple[torch.device, torch.dtype], _Prepared] = {}

    def pilots(self) -> np.ndarray:
        """[K, T, effective subcarriers], or an error if a stream has none."""
        return on_grid(self.mask, host(self._grid.pilot_pattern.pilots))

    def _prepare(self, like: Tensor) -> _Prepared:
        grid = self._grid
        pilots = self.pilots()
        is_data = ~self.mask.reshape(pilots.shape)
        bins = np.asarray(grid.effective_subcarrier_ind)
        tables = Tables(
            over_symbols(float(grid.ofdm_symbol_duration)),
            over_subcarriers(float(grid.subcarrier_spacing)),
            like,
        )

        def estimator(read: slice) -> WindowEstimator:
            return WindowEstimator(pilots[..., read], is_data[..., read], bins[read], tables)

        windows = [(window, estimator(window.read)) for window in windows_of(pilots)]
        return _Prepared(grid.pilot_pattern.pilots.detach().clone(), tables.tensor(bins), windows)

    def _for(self, y: Tensor) -> _Prepared:
        key = y.device, y.dtype
        pilots = self._grid.pilot_pattern.pilots
        prepared = self._prepared.get(key)
        if prepared is None or not torch.equal(pilots, prepared.pilots.to(pilots)):
            with torch.inference_mode(False):
                prepared = self._prepared[key] = self._prepare(y)
        return prepared

    def __call__(self, y: Tensor, no: Tensor, data: Symbols | None = None) -> tuple[Tensor, Tensor]:
        """Sionna's h_hat and err_var, which is a view where it is the same on all antennas.

        Args:
            y: [batch, num_rx, M, T, fft_size].
            no: [batch, num_rx, M], or its first dimensions.
            data: [B, K, T, effective subcarriers], 0 where a stream has no data symbol.
        """
        if y.dtype == torch.complex64 and rounds_products():
            h_hat, err_var = self(y.to(torch.complex128), no.double(), data)
            return h_hat.to(y.dtype), err_var.to(no.dtype)
        prepared = self._for(y)
        shape = *y.shape[:3], *self.mask.shape
        if not y.numel():
            return y.new_empty(shape), no.new_empty(shape)
        if len(prepared.subcarriers) < y.shape[-1]:
            y = y[..., prepared.subcarriers]
        with torch.autocast(y.device.type, enabled=False):
            whitened = _whitened(y, no[(..., *[None] * (3 - no.dim()))])
            h, err_var = self._in_windows(whitened, data, prepared)
        err_var = err_var.transpose(1, 2).reshape(*shape[:2], -1, *shape[3:])
        return h.transpose(1, 2).reshape(shape), err_var.expand(shape)

    def _in_windows(
        self, given: _Whitened, data: Symbols | None, prepared: _Prepared
    ) -> tuple[Tensor, Tensor]:
        """h [B, K, M, T, F], and err_var [B, K, M or 1, T, F]."""
        batch, antennas, symbols, width = given.y.shape
        streams = self.mask.shape[0] * self.mask.shape[1]
        h = given.y.new_empty((batch, streams, antennas, symbols, width))
        err_var = given.deviation.new_empty((batch, streams, given.gains.shape[1], symbols, width))
        at_once = _AT_ONCE.get(h.device.type, _AT_ONCE_ELSEWHERE)

        # The steps are many and small, and inference mode spares them autograd's bookkeeping.
        with nullcontext() if given.y.requires_grad else torch.inference_mode():
            for window, estimator in prepared.windows:
                size = max(at_once // h[0, :, 0, :, window.read].numel(), 1)
                for first in range(0, batch, size):
                    slots = slice(first, first + size)
                    part = slots, ..., window.read
                    y = given.y[part].flatten(2)
                    gains = given.gains[slots]
                    if data is None:
                        found = estimator.from_pilots(y, gains)
                    else:
                        beliefs = Symbols(*(x[part].flatten(2) for x in data))
                        found = estimator.with_data(y, gains, beliefs)
                    _write(found, given.deviation[slots], window.kept, h[part], err_var[part])
        return h, err_var


class DataAided:
    """An `interfaces.Estimator`, which starts again from y."""

    def __init__(self, estimator: AdaptiveEstimator, layout: Layout) -> None:
        self._estimator = estimator
        self._layout = layout

    def would_gain(self, given: Observation) -> np.ndarray:
        """Also if a stream has one symbol of pilots, since its err_var then leaves out motion."""
        unseen = (self._estimator.pilots().any(2).sum(1) == 1).any()
        return error_matters(given, self._layout) | unseen

    def estimate_again(
        self, given: Observation, moments: Tensor, wanted: np.ndarray
    ) -> Observation:
        layout = self._layout
        moments = torch.as_tensor(moments, device=given.y.device)

        # A receiver knows nothing of other cells' data: [B, K, T, F]
        own = torch.as_tensor(layout.association, device=given.y.device)
        own = own.reshape(layout.num_rx, -1, 1, 1)
        mean = layout.on_grid(torch.complex(moments[REAL], moments[IMAG]))[:, None] * own
        unknown = layout.on_grid(torch.ones_like(moments[VARIANCE, :1]))
        distrust = _DISTRUST * given.y.shape[2] ** 0.5 * (moments[VARIANCE] > 0)
        variance = layout.on_grid(moments[VARIANCE] + distrust)[:, None].where(own, unknown)
        data = Symbols(mean.flatten(0, 1), variance.flatten(0, 1))

        h_hat, err_var = self._estimator(given.y, given.no, data)
        if not wanted.all():
            chosen = torch.as_tensor(wanted, device=given.y.device).reshape(-1, *[1] * 6)
            h_hat = h_hat.where(chosen, given.h_hat)
            err_var = err_var.where(chosen, given.err_var)
        return given._replace(h_hat=h_hat, err_var=err_var)
