"""Estimates the channel in windows of subcarriers, whose noise has unit variance."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .basis import Basis, basis_of
from .choice import Statistics, squared, statistics_of
from .directions import directions_of, sharpen
from .models import UNSEEN_DOPPLER
from .pilots import WindowPilots
from .regression import Symbols, regress
from .scattered import ScatteredModels
from .tables import ModelTables, Support, columns

_MOST_MODES = 1024  # of all streams together
_MORE_PASSES = 2  # where other streams disturb a stream's samples


class WindowEstimate(NamedTuple):
    """The channel [B, K, M, T * F] is the product of the first two."""

    coefficients: Tensor  # [B, K, M, n]
    modes: Tensor  # [B, K, n, T * F]
    err_var: Tensor  # [B, K, M or 1, T * F]
    excess: Tensor  # [B, K, M or 1, 1], the part of it that may be interference as well


class _PilotValues(NamedTuple):
    """Holds what differs between windows of one geometry. The first axis is the windows."""

    everywhere: Tensor  # [W, K, T * F], 0 where a stream has no pilot
    observed: Tensor  # [W, K, R], those on the REs that have any pilot
    power: Tensor  # [W, K], of each stream's pilots, as a mean over the REs that they span
    weights: Tensor  # [W, K, J, P, REs]; see `Lattice`
    noise: Tensor  # [W, K], the variance of each stream's least-squares samples

    def for_batch(self, size: int) -> "_PilotValues":
        """Repeat them for a batch that takes the windows in turn. One window broadcasts."""
        windows = len(self.power)
        if windows == 1:
            return self
        return _PilotValues(*(x.expand(size // windows, *x.shape).flatten(0, 1) for x in self))


class WindowEstimator:
    """Serves windows of one geometry.

    Its y is [B, M, T * F], where the batch takes the windows in turn. For the `gains` [B, M or 1],
    see `sharpen`.
    """

    def __init__(self, windows: Sequence[WindowPilots], tables: ModelTables) -> None:
        first = windows[0]
        self._tables = tables
        self._bins = first.bins
        self._everywhere = np.ones_like(first.is_data)
        self._on_pilots = tables.support(first.values != 0, first.bins)
        self._sees_no_motion = tables.tensor([not np.ptp(x.symbols) for x in first.lattices])

        self._places = tables.stacked([x.places for x in first.lattices])
        self._choose: Callable[[Tensor, Tensor], Statistics]
        if first.is_scattered:
            self._choose = ScatteredModels(first.lattices, tables).statistics_of
        else:
            self._choose = partial(statistics_of, axes=tables.axes(first.lattices))

        # The modes are found on all the symbols and subcarriers that have any of a stream's pilots.
        used = first.values != 0
        self._most = min(_MOST_MODES, int(used.sum()))
        spanned = used.any(2).sum(1) * used.any(1).sum(1)
        values = np.array([window.values.reshape(len(first.values), -1) for window in windows])
        pilots = tables.tensor(values)
        self._pilots = _PilotValues(
            everywhere=pilots,
            observed=self._on_pilots.read(pilots),
            power=tables.tensor((abs(values) ** 2).sum(-1) / spanned),
            weights=torch.stack([tables.stacked([x.weights for x in w.lattices]) for w in windows]),
            noise=tables.tensor([[x.noise for x in window.lattices] for window in windows]),
        )

        # Before any data symbol is decoded, each has the variance 1.
        is_data = first.is_data.reshape(values.shape[1:])
        self._unknown = tables.tensor(1.0 * is_data[None])
        self._unknown_on_pilots = self._on_pilots.read(self._unknown)
        self._more_passes = _MORE_PASSES * any(window.is_disturbed for window in windows)

        # Directions come from the data, whose noise is independent of the pilots'.
        self._data_res = tables.tensor(np.flatnonzero(is_data.any(0) | ~is_data.any()))

    def _samples(self, y: Tensor, weights: Tensor) -> Tensor:
        """Take each stream's samples [B, K, J, P, M] from y [B, M, T * F]."""
        return (y.detach().mT[:, self._places] * weights[..., None]).sum(-2)

    def _without_others(
        self, y: Tensor, pilots: _PilotValues, sent: Symbols, found: WindowEstimate
    ) -> Statistics:
        """Choose again, on samples from which the other streams' estimates are subtracted."""
        h = (found.coefficients @ found.modes).detach()
        signals = h * sent.mean[:, :, None]
        streams = torch.arange(len(self._places), device=y.device)[:, None, None, None]
        own = (signals.mT[:, streams, self._places] * pilots.weights[..., None]).sum(-2)
        samples = self._samples(y - signals.sum(1), pilots.weights) + own

        # What is not known of the others joins the noise: their symbols, and their channels.
        power = squared(h).mean(2)
        error = found.err_var.detach().mean(2)
        unknown = (power + error) * sent.variance + error * squared(sent.mean)
        others = (unknown.sum(1, keepdim=True) - unknown)[:, streams, self._places]
        count = (pilots.weights != 0).any(-1).sum((2, 3))
        added = (others * squared(pilots.weights)).sum((2, 3, 4)) / count
        return self._choose(samples, pilots.noise + added)

    def _in_passes(
        self,
        y: Tensor,
        pilots: _PilotValues,
        sent: Symbols,
        fit: Callable[[Statistics], WindowEstimate],
    ) -> WindowEstimate:
        found = fit(self._choose(self._samples(y, pilots.weights), pilots.noise))
        for _ in range(self._more_passes):
            found = fit(self._without_others(y, pilots, sent, found))
        return found

    def from_pilots(self, y: Tensor, gains: Tensor) -> WindowEstimate:
        """Fit the channel to the REs that have pilots."""
        pilots = self._pilots.for_batch(len(y))
        symbols = Symbols(pilots.observed, self._unknown_on_pilots)

        def fit(statistics: Statistics) -> WindowEstimate:
            basis = basis_of(statistics, self._on_pilots, pilots.power, self._most)
            return self._fit(y, gains, symbols, basis, self._on_pilots)

        return self._in_passes(y, pilots, Symbols(pilots.everywhere, self._unknown), fit)

    def with_data(self, y: Tensor, gains: Tensor, data: Symbols) -> WindowEstimate:
        """Fit the channel to all REs. `data` is [B, K, T * F], and 0 where a stream has none."""
        pilots = self._pilots.for_batch(len(y))
        support = self._tables.support(self._everywhere, self._bins)
        symbols = data._replace(mean=data.mean + pilots.everywhere)

        def fit(statistics: Statistics) -> WindowEstimate:
            # The data can show motion that one symbol of pilots cannot.
            shape = statistics.in_time.shape.masked_fill(self._sees_no_motion, UNSEEN_DOPPLER)
            statistics = statistics._replace(in_time=statistics.in_time._replace(shape=shape))
            basis = basis_of(statistics, support, 1.0, min(_MOST_MODES, y.shape[-1] // 2))
            return self._fit(y, gains, symbols, basis, support)

        return self._in_passes(y, pilots, symbols, fit)

    def _fit(
        self, y: Tensor, gains: Tensor, symbols: Symbols, basis: Basis, support: Support
    ) -> WindowEstimate:
        directions = directions_of(columns(y.detach(), self._data_res))
        found = sharpen(regress(y, symbols, basis, support), directions, gains)
        modes = found.combinations.mT @ basis.modes

        # Antennas with one noise variance share their mean err_var, which detectors read faster.
        variance = found.variance if gains.shape[1] > 1 else found.variance.mean(-1, keepdim=True)
        omitted = basis.omitted[:, :, None] * gains[:, None, :, None]
        excess = basis.excess[..., None, None] * gains[:, None, :, None]
        return WindowEstimate(found.mean.mT, modes, variance.mT @ squared(modes) + omitted, excess)
