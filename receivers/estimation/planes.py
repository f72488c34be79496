"""Estimates the channel again, with the data symbols as pilots; see docs/background/rounds.md.

In each window of subcarriers, a stream's channel is a plane over time and frequency. T and F are
the grid's symbols and subcarriers, W the windows, and R the REs with data in one.
"""

from typing import NamedTuple

import numpy as np

from ..interfaces import IMAG, REAL, VARIANCE, Observation
from ..layout import Layout
from ..support.arrays import (
    Array,
    DeviceTable,
    compact,
    complex_of,
    inverse_without_waiting,
    library,
    placed_like,
)

_POOR = 0.05  # error over noise; it costs 0.2 dB, about what soft feedback would gain
_WIDTH = 12  # subcarriers of a window
TINY = 1e-30
ROUNDING = 1e-6  # share of the signal's power that counts as noise


def _slope(places: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return a line with mean 0 and mean square 1 over the `used` places; 0 for one place."""
    return (places - used.mean()) / (used.std() or np.inf)


def _power(x: Array) -> Array:
    return x.real * x.real + x.imag * x.imag


class Windows(NamedTuple):
    """Describes the windows of a grid's symbols with data.

    Each has three planes: a constant, and two slopes.
    """

    rows: np.ndarray  # the symbols with data
    carriers: np.ndarray  # [W, width], each window's subcarriers; the last may overlap another
    firsts: np.ndarray  # [F], where each subcarrier first stands among those
    in_time: np.ndarray  # [T]
    in_band: np.ndarray  # [width]

    @classmethod
    def of(cls, layout: Layout) -> "Windows":
        width = min(_WIDTH, layout.width)
        starts = np.minimum(np.arange(0, layout.width, width), layout.width - width)
        carriers = starts[:, None] + np.arange(width)
        _, firsts = np.unique(carriers, return_index=True)
        in_time = _slope(np.arange(layout.num_symbols), layout.symbols)
        return cls(layout.symbols, carriers, firsts, in_time, _slope(carriers[0], carriers[0]))

    @property
    def values(self) -> np.ndarray:
        """Return the planes' values [3, R]."""
        planes = np.broadcast_arrays(1.0, self.in_band, self.in_time[self.rows, None])
        return np.reshape(planes, (3, -1))


class _Planes:
    """Holds the windows, in the library and on the device of an array."""

    def __init__(self, windows: Windows, like: Array) -> None:
        self._xp = library(like)
        self._rows, self._carriers, self._firsts, in_time, in_band = windows
        used = np.isin(np.arange(len(in_time)), windows.rows)
        means = used * np.array([1 + 0 * in_time, in_time]) / len(windows.rows)
        self.values = placed_like(windows.values + 0j, like)
        self._means = placed_like(means + 0j, like)  # [2, T], which give the level and the drift
        self._in_time = placed_like(in_time[:, None] + 0j, like)
        self._in_band = placed_like(in_band + 0j, like)

    def _cut(self, x: Array) -> Array:
        return self._xp.moveaxis(x[..., self._carriers], -2, 1)

    def windows(self, x: Array) -> Array:
        """Cut [slots, ..., T, F] into windows [slots, W, ..., R]."""
        x = self._cut(x[..., self._rows, :])
        return x.reshape(*x.shape[:-2], -1)

    def joined(self, x: Array) -> Array:
        """Join windows [slots, W, ..., width or 1] into a band [slots, ..., 1, F]."""
        x = self._xp.moveaxis(x + 0 * self._in_band.real, 1, -2)
        return x.reshape(*x.shape[:-2], 1, -1)[..., self._firsts]

    def fit(self, h: Array) -> Array:
        """Project h [slots, ..., T, F] on the planes, for coefficients [slots, W, ..., 3]."""
        level, drift = self._xp.moveaxis(self._cut(self._means @ h), -2, 0)
        tilt = level * self._in_band
        return self._xp.stack([level.mean(-1), tilt.mean(-1), drift.mean(-1)], -1)

    def add(self, h: Array, coefficients: Array) -> None:
        h += self.joined(coefficients[..., :1] + coefficients[..., 1:2] * self._in_band)
        h += self.joined(coefficients[..., 2:]) * self._in_time


class CellObservation(NamedTuple):
    """Holds what one receiver knows of its own K streams."""

    y: Array  # [slots, M, T, F]
    h: Array  # [slots, M, K, T, F]
    err_var: Array  # [slots, K, T, F]
    no: Array  # [slots], with the power of other cells
    x: Array  # [slots, K, T, F], the mean of each symbol
    variance: Array  # [slots, K, T, F], its variance


class _PlaneFit(NamedTuple):
    coefficients: Array  # [slots, W, M, K, 3]
    variance: Array  # [slots, W, 1, K, 3], of those
    kept: Array  # [slots, 1, 1, 1], the share that stays of what the planes leave out of h


def _noise(planes: _Planes, cell: CellObservation, first: Array) -> Array:
    """Return the noise [slots, W, 1], with what the symbols' variances and rounding add."""
    gain = _power(first).sum(-1).mean(2)  # [slots, W, K]
    noise = cell.no[:, None] + (gain * planes.windows(cell.variance).mean(-1)).sum(-1)
    return (noise + ROUNDING * gain.sum(-1) + TINY)[..., None]


def _regress(planes: _Planes, cell: CellObservation, first: Array) -> _PlaneFit:
    """Fit the planes to the data, starting from those of the old estimate."""
    slots, windows, antennas, streams, _ = first.shape

    # Each plane times its stream's symbols: [slots, W, 3 K, R]
    regressors = planes.windows(cell.x)[:, :, :, None] * planes.values
    regressors = regressors.reshape(slots, windows, 3 * streams, -1)

    # What the old planes leave of y, and of the old estimate's signal: [slots, W, M, R]
    smooth = first.reshape(slots, windows, antennas, -1) @ regressors
    residual = planes.windows(cell.y) - smooth
    detail = planes.windows((cell.h * cell.x[:, None]).sum(2)) - smooth

    # The coefficients' prior variances [slots, W, 3 K] are the old estimate's error.
    before = planes.windows(cell.err_var).mean(-1)[..., None] * _power(planes.values).mean(-1)
    before = before.reshape(slots, windows, 3 * streams)

    # A Bayesian regression in units of those: c = residual A' (A A' + I)^-1. All antennas share
    # the matrix [3 K, 3 K].
    weight = ((before / _noise(planes, cell, first)) ** 0.5)[..., None]
    scaled = regressors * weight
    adjoint = scaled.conj().swapaxes(-1, -2)
    precision = scaled @ adjoint + placed_like(np.eye(3 * streams), first)
    if getattr(precision, "is_cpu", True):
        inverse = library(precision).linalg.inv(precision)
    else:
        inverse = inverse_without_waiting(precision)
    fitted = residual @ adjoint @ inverse
    fitted_detail = detail @ adjoint @ inverse

    # Keep the share Re<residual, detail> / |detail|^2 of the old estimate's detail.
    residual = residual - fitted @ scaled
    detail = detail - fitted_detail @ scaled
    kept = (residual * detail.conj()).real.sum((1, 2, 3)) / (_power(detail).sum((1, 2, 3)) + TINY)
    kept = kept.clip(0, 1)[:, None, None, None]

    move = (fitted - kept * fitted_detail) * weight.swapaxes(-1, -2)
    after = inverse.diagonal(0, -2, -1).real * before
    return _PlaneFit(
        first + move.reshape(first.shape), after.reshape(slots, windows, 1, streams, 3), kept
    )


def estimate(windows: Windows, cell: CellObservation) -> tuple[Array, Array]:
    """Return a new h and err_var, or the old ones for a slot with NaN or Inf."""
    xp = library(cell.y)
    planes = _Planes(windows, cell.y)
    first = planes.fit(cell.h)
    fit = _regress(planes, cell, first)

    # The Wiener factor 1 - variance / power [slots, 1, 1, K, 3] of each term, over all antennas
    power = _power(fit.coefficients).mean((1, 2))[:, None] + TINY
    share = (1 - fit.variance.mean(1) / power).clip(0, 1)[:, None]

    # The new planes, plus what is kept of the old estimate less its planes
    change = fit.coefficients * share - fit.kept[..., None] * first
    good = xp.isfinite(change.sum((1, 2, 3, 4)))[:, None, None, None]
    h = cell.h * (xp.where(good, fit.kept, 1)[..., None] + 0j)
    planes.add(h, xp.where(good[..., None], change, 0))
    err_var = planes.joined((fit.variance * share).sum(-1)[:, :, 0, :, None])
    return h, xp.where(good, err_var, cell.err_var)


def error_matters(given: Observation, layout: Layout) -> Array:
    """Return in which slots [batch or 1] the estimates' error counts beside the noise."""
    error, noise = (compact(x).mean(tuple(range(1, x.ndim))) for x in (given.err_var, given.no))
    return error > noise * (_POOR / layout.num_streams)


class PlaneEstimator:
    """Refines an estimate by planes, as an `interfaces.Estimator`."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._windows = Windows.of(layout)
        self._subcarriers = DeviceTable(layout.subcarriers)

    def would_gain(self, given: Observation) -> Array:
        return error_matters(given, self._layout)

    def estimate_again(self, given: Observation, moments: Array, wanted: np.ndarray) -> Observation:
        layout = self._layout
        xp = library(given.y)
        slots, num_rx, antennas = given.y.shape[:3]
        grid = layout.num_streams, layout.num_symbols, layout.width
        full = slots, num_rx, antennas, *layout.mask.shape

        # One axis for all streams, and one err_var for all antennas
        beliefs = layout.on_grid(moments.reshape(3 * slots, -1)).reshape(3, slots, *grid)
        beliefs = placed_like(beliefs, given.y)
        x = complex_of(beliefs[REAL], beliefs[IMAG])
        h = xp.broadcast_to(given.h_hat, full).reshape(slots, num_rx, antennas, *grid)
        err_var = compact(given.err_var)
        err_var = err_var.mean(2) if err_var.shape[2] > 1 else err_var[:, :, 0]
        err_var = xp.broadcast_to(err_var, (slots, num_rx, *layout.mask.shape))
        err_var = err_var.reshape(slots, num_rx, *grid)

        h, err_var = self._of_all_cells(given, h, err_var, x, beliefs[VARIANCE])
        h = h.reshape(full)
        err_var = err_var.reshape(slots, num_rx, 1, *layout.mask.shape)
        if not wanted.all():
            chosen = placed_like(wanted.reshape(-1, *[1] * 6), given.y)
            h = xp.where(chosen, h, given.h_hat)
            err_var = xp.where(chosen, err_var, given.err_var)
        return given._replace(h_hat=h, err_var=err_var)

    def _of_all_cells(
        self, given: Observation, h: Array, err_var: Array, x: Array, variance: Array
    ) -> tuple[Array, Array]:
        """Refine h [slots, num_rx, M, streams, T, F] and err_var [slots, num_rx, streams, T, F]."""
        layout = self._layout
        y = given.y
        if layout.width < layout.fft_size:
            y = y[..., self._subcarriers.on_device_of(y)]
        if layout.num_rx == 1:
            no = library(y).broadcast_to(given.no[:, 0], (len(y), given.no.shape[2])).mean(-1)
            return estimate(
                self._windows, CellObservation(y[:, 0], h[:, 0], err_var[:, 0], no, x, variance)
            )

        # Each receiver renews its own streams in a copy, and takes the others as noise.
        h = h + 0
        err_var = err_var + 0
        for rx, columns in enumerate(layout.columns):
            others, own = np.split(columns, [layout.num_interferers])
            interference = _power(h[:, rx][:, :, others]).mean((1, 3, 4)).sum(-1)
            cell = CellObservation(
                y=y[:, rx],
                h=h[:, rx][:, :, own],
                err_var=err_var[:, rx][:, own],
                no=given.no[:, rx % given.no.shape[1]].mean(-1) + interference,
                x=x[:, own],
                variance=variance[:, own],
            )
            h[:, rx][:, :, own], err_var[:, rx][:, own] = estimate(self._windows, cell)
        return h, err_var
