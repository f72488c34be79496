"""Estimates the channel in one window of subcarriers, whose noise has unit variance."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from .basis import Basis, basis_of
from .choice import Statistics, squared, statistics_of
from .directions import directions_of, sharpen
from .models import UNSEEN_DOPPLER
from .pilots import lattice_of
from .regression import Symbols, regress
from .tables import Support, Tables, columns

_MOST_MODES = 1024  # of all streams together


class Estimate(NamedTuple):
    """The channel [B, K, M, T * F] is the product of the first two."""

    coefficients: Tensor  # [B, K, M, n]
    modes: Tensor  # [B, K, n, T * F]
    err_var: Tensor  # [B, K, M or 1, T * F]


class WindowEstimator:
    """Its y is [B, M, T * F]; for the `gains` [B, M or 1], see `sharpen`.

    Args:
        pilots: [K, T, F], 0 on all other REs.
        is_data: [K, T, F].
        bins: [F], the subcarriers' FFT bins.
    """

    def __init__(
        self, pilots: np.ndarray, is_data: np.ndarray, bins: np.ndarray, tables: Tables
    ) -> None:
        self._tables = tables
        self._bins = bins = bins - bins[0]
        self._everywhere = np.ones_like(is_data)
        self.on_pilots = tables.support(pilots != 0, bins)

        # Each stream's least-squares samples, and the variance [K] of their noise
        lattices = [lattice_of(pilots, bins, stream) for stream in range(len(pilots))]
        self.sampler = tables.sampler(lattices)
        self.noise = tables.tensor([(abs(x.weights) ** 2).sum(-1).mean() for x in lattices])
        self._sees_no_motion = tables.tensor([len(x.symbols) == 1 for x in lattices])

        # Windows of one geometry differ only in the values of their pilots.
        places = [pilots != 0, is_data, bins, *(x.places for x in lattices)]
        self.geometry = tuple((x.shape, x.tobytes()) for x in places)

        flat = pilots.reshape(len(pilots), -1)
        is_data = is_data.reshape(flat.shape)
        self.pilots = tables.tensor(flat)
        self.pilot_power = tables.tensor((abs(flat) ** 2).sum(1) / (flat != 0).sum(1))
        self.unknown = tables.tensor(1.0 * is_data)  # the symbols' variances, before any is decoded
        self._first = Symbols(*(self.on_pilots.read(x[None]) for x in (self.pilots, self.unknown)))

        # Directions come from the data, whose noise is independent of the pilots'.
        self.data_res = tables.tensor(np.flatnonzero(is_data.any(0) | ~is_data.any()))

    def everywhere(self) -> Support:
        return self._tables.support(self._everywhere, self._bins)

    def most_modes(self, with_data: bool) -> int:
        return min(_MOST_MODES, self.pilots.shape[-1] // 2) if with_data else _MOST_MODES

    def with_unseen_motion(self, statistics: Statistics) -> Statistics:
        """For a fit to the data, which can show motion that one symbol of pilots cannot."""
        shape = statistics.in_time.shape.masked_fill(self._sees_no_motion, UNSEEN_DOPPLER)
        return statistics._replace(in_time=statistics.in_time._replace(shape=shape))

    def _statistics(self, y: Tensor) -> Statistics:
        return statistics_of(self.sampler.samples(y), self.noise, self.sampler)

    def from_pilots(self, y: Tensor, gains: Tensor) -> Estimate:
        statistics = self._statistics(y)
        basis = basis_of(statistics, self.on_pilots, self.pilot_power, self.most_modes(False))
        return self._fit(y, gains, self._first, basis, self.on_pilots)

    def with_data(self, y: Tensor, gains: Tensor, data: Symbols) -> Estimate:
        """`data` is for all REs, and 0 where a stream has none."""
        statistics = self.with_unseen_motion(self._statistics(y))
        support = self.everywhere()
        basis = basis_of(statistics, support, 1.0, self.most_modes(True))
        return self._fit(y, gains, data._replace(mean=data.mean + self.pilots), basis, support)

    def _fit(
        self, y: Tensor, gains: Tensor, symbols: Symbols, basis: Basis, support: Support
    ) -> Estimate:
        directions = directions_of(columns(y.detach(), self.data_res))
        found = sharpen(regress(y, symbols, basis, support), directions, gains)
        modes = found.combinations.mT @ basis.modes

        # Antennas with one noise variance share their mean err_var, which detectors read faster.
        variance = found.variance if gains.shape[1] > 1 else found.variance.mean(-1, keepdim=True)
        omitted = basis.omitted[:, :, None] * gains[:, None, :, None]
        return Estimate(found.mean.mT, modes, variance.mT @ squared(modes) + omitted)
