"""Estimates the channel of a whole grid, window by window: first from pilots, then with data."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...alphabet import PerStream, per_stream
from ...interfaces import IMAG, REAL, VARIANCE, Observation, SharedPilots
from ...layout import Layout
from ...support.arrays import Array, DeviceTable, allows_tf32, host, placed_like
from ...support.recent import Recent
from ..planes import error_matters
from ..snapshot import PilotSnapshot
from .models import Shapes, shapes_for
from .pilots import WindowPilots, on_grid, shared_pilots, windows_of
from .regression import Symbols
from .stacks import AT_ONCE_ON_A_GPU, Stack, stacks_of
from .tables import ModelTables
from .tracking import Stream, is_sparse, qam_points, rescue

if TYPE_CHECKING:
    from sionna.phy.ofdm import ResourceGrid

CLEAREST = 3e-6  # noise's deviation over the largest sample; less is lost in rounding

# A failed block's symbols were inferred with the very estimate that they are to correct, and their
# errors come from the users' own directions, not as white noise. So their variance is raised by
# this times the root of the number of antennas.
_VARIANCE_MARGIN = 0.5
_MOST_FAILED = 0.25  # share of a slot's streams, up to which they are tracked


class Prepared(NamedTuple):
    snapshot: PilotSnapshot | None  # of the pilots that it was made for, if those can change
    sees_no_motion: bool  # whether a stream has one symbol of pilots
    subcarriers: Tensor  # the effective ones' FFT bins
    stacks: list[Stack]
    tables: ModelTables
    shared: SharedPilots | None
    has_pilots: np.ndarray  # [K, effective subcarriers]


class Whitened(NamedTuple):
    y: Tensor  # [B, M, T, effective subcarriers]
    deviation: Tensor  # [B, M or 1], of the noise that it had
    gains: Tensor  # likewise, each antenna's signal power over their mean


def _whitened(y: Tensor, no: Tensor) -> Whitened:
    """Whiten y [batch, num_rx, M, T, F] by no, which has three axes. A NaN or Inf counts as 0."""
    parts = torch.view_as_real(y.resolve_conj()).nan_to_num(0, 0, 0)
    largest = parts.detach().flatten(2).abs().amax(-1, keepdim=True)
    deviation = no.detach().nan_to_num(0).clamp(min=1e-36).sqrt().maximum(CLEAREST * largest)
    y = torch.view_as_complex(parts / deviation[..., None, None, None])
    deviation = deviation.flatten(0, 1)
    gains = (deviation.amin(1, keepdim=True) / deviation).square().nan_to_num(1).clamp(min=1e-12)
    return Whitened(y.flatten(0, 1), deviation, gains / gains.mean(1, keepdim=True))


class AdaptiveEstimator:
    """Its tables are made by the first call on a device, and again if the pilots change."""

    def __init__(self, grid: ResourceGrid) -> None:
        self._grid = grid
        self.mask = host(grid.pilot_pattern.mask) != 0
        self._prepared: dict[tuple[torch.device, torch.dtype], Prepared] = {}

    def pilots(self) -> np.ndarray:
        """Return the pilots [K, T, effective subcarriers], or raise if a stream has none."""
        return on_grid(self.mask, host(self._grid.pilot_pattern.pilots))

    def _prepare(self, like: Tensor) -> Prepared:
        bins = np.asarray(self._grid.effective_subcarrier_ind)
        prepared = self._prepared_with(bins, partial(ModelTables, like=like), like)
        return prepared._replace(snapshot=PilotSnapshot(self._grid.pilot_pattern))

    def _prepared_with(
        self, bins: np.ndarray, tables_of: Callable[[Shapes, Shapes], ModelTables], like: Tensor
    ) -> Prepared:
        pilots = self.pilots()
        is_data = ~self.mask.reshape(pilots.shape)
        windows = [WindowPilots.of(x, pilots, is_data, bins) for x in windows_of(pilots)]
        tables = tables_of(*shapes_for([x for window in windows for x in window.lattices]))

        # A CPU takes one window at a time, which stays in its caches.
        stacks = stacks_of(windows, tables, 0 if like.is_cpu else AT_ONCE_ON_A_GPU)
        sees_no_motion = bool((pilots.any(2).sum(1) == 1).any())
        return Prepared(
            snapshot=None,
            sees_no_motion=sees_no_motion,
            subcarriers=tables.tensor(bins),
            stacks=stacks,
            tables=tables,
            shared=shared_pilots(pilots),
            has_pilots=np.asarray(pilots.any(1)),
        )

    def prepared_for(self, y: Tensor) -> Prepared:
        key = y.device, y.dtype
        prepared = self._prepared.get(key)
        if prepared is None or (prepared.snapshot and prepared.snapshot.is_outdated()):
            with torch.inference_mode(False):
                prepared = self._prepared[key] = self._prepare(y)
        return prepared

    def last_prepared(self, y: Tensor) -> Prepared:
        """Return the tables with which y was last estimated, without reading the pilots again."""
        work = torch.complex128 if allows_tf32() else y.dtype
        return self._prepared.get((y.device, work)) or self.prepared_for(y.new_empty(0, dtype=work))

    def __call__(self, y: Tensor, no: Tensor, data: Symbols | None = None) -> tuple[Tensor, Tensor]:
        """Return Sionna's h_hat and err_var, which is a view where it is the same on all antennas.

        Args:
            y: [batch, num_rx, M, T, fft_size].
            no: [batch, num_rx, M], or its first dimensions.
            data: [B, K, T, effective subcarriers], 0 where a stream has no data symbol.
        """
        if y.dtype == torch.complex64 and allows_tf32():
            wide = data and Symbols(data.mean.to(torch.complex128), data.variance.double())
            h_hat, err_var = self(y.to(torch.complex128), no.double(), wide)
            return h_hat.to(y.dtype), err_var.to(no.dtype)
        prepared = self.prepared_for(y)
        shape = *y.shape[:3], *self.mask.shape
        if not y.numel():
            return y.new_empty(shape), no.new_empty(shape)
        if len(prepared.subcarriers) < y.shape[-1]:
            y = y[..., prepared.subcarriers]
        with torch.autocast(y.device.type, enabled=False):
            h, err_var = self._estimate(y, no[(..., *[None] * (3 - no.dim()))], data, prepared)
        err_var = err_var.transpose(1, 2).reshape(*shape[:2], -1, *shape[3:])
        return h.transpose(1, 2).reshape(shape), err_var.expand(shape)

    def _estimate(
        self, y: Tensor, no: Tensor, data: Symbols | None, prepared: Prepared
    ) -> tuple[Tensor, Tensor]:
        """Return h [B, K, M, T, F] and err_var [B, K, M or 1, T, F].

        y has only the effective subcarriers, and no has three axes.
        """
        given = _whitened(y, no)
        batch, antennas, *grid = given.y.shape
        streams = self.mask.shape[0] * self.mask.shape[1]
        h = given.y.new_empty(batch, streams, antennas, *grid)
        err_var = given.deviation.new_empty(batch, streams, given.gains.shape[1], *grid)

        # The steps are many and small, and inference mode spares them autograd's bookkeeping.
        with nullcontext() if given.y.requires_grad else torch.inference_mode():
            for stack in prepared.stacks:
                for slots in stack.parts(given.y):
                    own = stack.cut(given.y[slots])
                    gains = stack.for_each_window(given.gains[slots])
                    if data is None:
                        found = stack.estimator.from_pilots(own, gains)
                    else:
                        beliefs = Symbols(*(stack.cut(x[slots]) for x in data))
                        found = stack.estimator.with_data(own, gains, beliefs)
                    stack.write(found, given.deviation[slots], h[slots], err_var[slots])
        return h, err_var


class SlotEstimator(AdaptiveEstimator):
    """Serves pilots [K, T, F] that hold for one slot, with tables that other slots have left."""

    def __init__(self, pilots: np.ndarray, is_data: np.ndarray, kept: Recent[ModelTables]) -> None:
        self.mask = ~is_data[:, None]
        self._pilots = pilots
        self._kept = kept
        self._prepared = {}

    def pilots(self) -> np.ndarray:
        return self._pilots

    def _prepare(self, like: Tensor) -> Prepared:
        def tables_of(in_time: Shapes, in_band: Shapes) -> ModelTables:
            key = id(in_time), id(in_band), like.device, like.dtype
            return self._kept.get(key, partial(ModelTables, in_time, in_band, like))

        return self._prepared_with(np.arange(self.mask.shape[-1]), tables_of, like)


class DataAided:
    """Implements an `interfaces.Estimator` that starts again from y, and an `interfaces.Tracker`.

    Args:
        bits: those of each stream's square QAM. With them, it also tracks failed streams.
    """

    def __init__(
        self, estimator: AdaptiveEstimator, layout: Layout, bits: PerStream | None = None
    ) -> None:
        self._bits = bits
        self._estimator = estimator
        self._layout = layout
        self._own = DeviceTable(layout.association.reshape(layout.num_rx, -1, 1, 1))

    def would_gain(self, given: Observation) -> Array:
        """Say yes also for one symbol of pilots, since err_var then leaves out motion."""
        if self._estimator.last_prepared(given.y).sees_no_motion:
            return np.ones(1, bool)
        return error_matters(given, self._layout)

    def beliefs(self, moments: Tensor) -> Symbols:
        """Return what each receiver believes of the symbols, as [slots * num_rx, K, T, F]."""
        return self.symbols(moments, 0)

    def symbols(self, moments: Tensor, antennas: int) -> Symbols:
        """Return the `beliefs`, with the margin that an estimate for so many antennas needs."""
        layout = self._layout
        grid = layout.on_grid(moments.flatten(0, 1)).unflatten(0, moments.shape[:2])
        mean = torch.complex(grid[REAL], grid[IMAG])
        variance = grid[VARIANCE].add(grid[VARIANCE].sign(), alpha=_VARIANCE_MARGIN * antennas**0.5)
        if layout.num_rx == 1:
            return Symbols(mean, variance)

        # A receiver knows nothing of other cells' data.
        own = self._own.on_device_of(mean)
        unknown = layout.on_grid(torch.ones_like(moments[VARIANCE, :1]))
        variance = variance[:, None].where(own, unknown)
        return Symbols((mean[:, None] * own).flatten(0, 1), variance.flatten(0, 1))

    def estimate_again(
        self, given: Observation, moments: Tensor, wanted: np.ndarray
    ) -> Observation:
        data = self.symbols(torch.as_tensor(moments, device=given.y.device), given.y.shape[2])
        h_hat, err_var = self._estimator(given.y, given.no, data)
        if not wanted.all():
            chosen = placed_like(wanted.reshape(-1, *[1] * 6), given.y)
            h_hat = h_hat.where(chosen, given.h_hat)
            err_var = err_var.where(chosen, given.err_var)
        return given._replace(h_hat=h_hat, err_var=err_var)

    def _streams(self, prepared: Prepared) -> list[Stream]:
        layout = self._layout
        bits = per_stream("num_bits_per_symbol", self._bits, layout.mask.shape[:2])
        is_data = ~layout.mask.reshape(prepared.has_pilots.shape[0], *layout.mask.shape[2:])
        return [
            Stream(data, np.flatnonzero(pilots), qam_points(count))
            for data, pilots, count in zip(is_data, prepared.has_pilots, bits, strict=True)
        ]

    def may_track(self, y: Tensor, left: np.ndarray) -> np.ndarray:
        """Return which [slots * num_rx] have sparse pilots, and few streams `left` [slots, K]."""
        has_pilots = self._estimator.last_prepared(y).has_pilots
        if self._bits is None or y.shape[-3] < 2 or not is_sparse(has_pilots):
            return np.zeros(len(left) * self._layout.num_rx, bool)
        is_foreign = self._layout.association.reshape(self._layout.num_rx, -1) == 0
        failed = np.ravel((left[:, None] | is_foreign).sum(2))
        return (failed > 0) & (failed <= max(len(has_pilots) * _MOST_FAILED, 1))

    def tracked(self, given: Observation, moments: Tensor, left: np.ndarray) -> Observation:
        """Track the failed streams where that may help. It writes into `given.h_hat`."""
        rows = np.flatnonzero(self.may_track(given.y, left))
        if not len(rows):
            return given
        beliefs = self.beliefs(torch.as_tensor(moments, device=given.y.device))
        prepared = self._estimator.last_prepared(given.y)
        given = given.with_all_axes()
        streams = self._streams(prepared)
        err_var = given.err_var.expand(given.h_hat.shape)
        for row in rows.tolist():
            place = divmod(row, self._layout.num_rx)
            no = given.no.expand(given.y.shape[:3])[place].clamp(min=1e-30)[:, None, None]
            y = given.y[place][..., prepared.subcarriers] / no.sqrt()
            h = given.h_hat[place].flatten(1, 2).transpose(0, 1) / no.sqrt()
            error = err_var[place].flatten(1, 2).transpose(0, 1) / no
            own = Symbols(beliefs.mean[row], beliefs.variance[row])
            for k in rescue(y.where(y.isfinite(), 0), h, error, own, streams):
                err_var = err_var.contiguous()
                given.h_hat[place].flatten(1, 2)[:, k] = h[k] * no.sqrt()
                err_var[place].flatten(1, 2)[:, k] = error[k] * no
        return given._replace(err_var=err_var)
