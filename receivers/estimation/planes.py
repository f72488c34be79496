"""Estimates the channel again, with the data symbols as pilots; see docs/iterative.md."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array, beside, library, on_grid
from ..host import host
from ..layout import Layout

_WIDTH = 12  # subcarriers over which a channel is taken as a plane in time and frequency
_TINY = 1e-30
_POOR = 0.05  # error over noise; it costs 0.2 dB, about what soft feedback would gain


def _slope(places: np.ndarray, used: np.ndarray) -> np.ndarray:
    """With mean 0 and mean square 1 over the `used` places; 0 if there is just one."""
    return (places - used.mean()) / (used.std() or np.inf)


def _power(x: Array) -> Array:
    return x.real * x.real + x.imag * x.imag


class _Planes:
    """Windows of a grid's symbols with data, and in each a constant and the two slopes."""

    def __init__(self, layout: Layout, like: Array) -> None:
        total, rows, self._xp = layout.width, layout.symbols, library(like)
        width, times = min(_WIDTH, total), np.arange(layout.num_symbols)
        # The last window may overlap its neighbour.
        carriers = np.minimum(np.arange(0, total, width), total - width)[:, None] + np.arange(width)
        self._carriers, self._firsts = carriers, np.unique(carriers, return_index=True)[1]
        self._rows, in_time, in_band = rows, _slope(times, rows), _slope(carriers[0], carriers[0])
        planes = np.broadcast_arrays(1.0, in_band, in_time[rows, None])
        means = np.isin(times, rows) * np.array([1 + 0 * in_time, in_time]) / len(rows)
        self.values = beside(np.reshape(planes, (3, -1)) + 0j, like)  # [3, REs of a window]
        self._means, self._in_time, self._in_band = (
            beside(x + 0j, like) for x in (means, in_time[:, None], in_band)
        )

    def _cut(self, x: Array) -> Array:
        return self._xp.moveaxis(x[..., self._carriers], -2, 1)

    def windows(self, x: Array) -> Array:
        """From [slots, ..., T, F] to [slots, windows, ..., REs of a window]."""
        x = self._cut(x[..., self._rows, :])
        return x.reshape(*x.shape[:-2], -1)

    def joined(self, x: Array) -> Array:
        """From [slots, windows, ..., width or 1] to [slots, ..., 1, F]."""
        x = self._xp.moveaxis(x + 0 * self._in_band.real, 1, -2)
        return x.reshape(*x.shape[:-2], 1, -1)[..., self._firsts]

    def fit(self, h: Array) -> Array:
        """From [slots, ..., T, F] to the coefficients [slots, windows, ..., 3]."""
        level, drift = self._xp.moveaxis(self._cut(self._means @ h), -2, 0)
        return self._xp.stack(
            [level.mean(-1), (level * self._in_band).mean(-1), drift.mean(-1)], -1
        )

    def add(self, h: Array, coefficients: Array) -> None:
        h += self.joined(coefficients[..., :1] + coefficients[..., 1:2] * self._in_band)
        h += self.joined(coefficients[..., 2:]) * self._in_time


def _of_receiver(
    planes: _Planes, y: Array, h: Array, err_var: Array, no: Array, x: Array, doubt: Array
) -> tuple[Array, Array]:
    """A new h and err_var, or the old ones for a slot with NaN or Inf.

    Args:
        y, h, err_var: [slots, M, T, F], [slots, M, K, T, F] and [slots, K, T, F].
        no: [slots], with the power of other cells.
        x, doubt: [slots, K, T, F], the mean and the variance of each symbol.
    """
    xp, streams, first = library(y), h.shape[2], planes.fit(h)  # [slots, windows, M, K, 3]
    shape = *first.shape[:2], 3 * streams, -1
    regressors = (planes.windows(x)[:, :, :, None] * planes.values).reshape(shape)
    smooth = first.reshape(*first.shape[:3], -1) @ regressors
    residual, detail = planes.windows(y) - smooth, planes.windows((h * x[:, None]).sum(2)) - smooth

    gain = _power(first).sum(-1).mean(2)
    noise = no[:, None] + (gain * planes.windows(doubt).mean(-1)).sum(-1)
    noise = (noise + 1e-6 * gain.sum(-1) + _TINY)[..., None]
    before = planes.windows(err_var).mean(-1)[..., None] * _power(planes.values).mean(-1)
    before = before.reshape(shape[:3])
    weight = ((before / noise) ** 0.5)[..., None]
    scaled = regressors * weight
    adjoint = scaled.conj().swapaxes(-1, -2)
    inverse = xp.linalg.inv(scaled @ adjoint + beside(np.eye(3 * streams), y))
    fitted, fitted_detail = (a @ adjoint @ inverse for a in (residual, detail))
    residual, detail = residual - fitted @ scaled, detail - fitted_detail @ scaled

    # Keep as much of what the planes leave out of the old estimate as the data bear out.
    kept = (residual * detail.conj()).real.sum((1, 2, 3)) / (_power(detail).sum((1, 2, 3)) + _TINY)
    kept = kept.clip(0, 1)[:, None, None, None]
    found = first + ((fitted - kept * fitted_detail) * weight.swapaxes(-1, -2)).reshape(first.shape)
    after = (inverse.diagonal(0, -2, -1).real * before).reshape(*shape[:2], 1, streams, 3)
    # A Wiener filter for each term, whose power the antennas and windows show.
    share = (1 - after.mean(1) / (_power(found).mean((1, 2))[:, None] + _TINY)).clip(0, 1)[:, None]
    change = found * share - kept[..., None] * first
    good = xp.isfinite(change.sum((1, 2, 3, 4)))[:, None, None, None]
    h = h * (xp.where(good, kept, 1)[..., None] + 0j)
    planes.add(h, xp.where(good[..., None], change, 0))
    return h, xp.where(good, planes.joined((after * share).sum(-1)[:, :, 0, :, None]), err_var)


def poorly_estimated(layout: Layout, err_var: Array, no: Array) -> np.ndarray:
    """[batch or 1], whether the error of all streams' estimates matters beside the noise."""
    error, noise = (host(x.mean(tuple(range(1, x.ndim)))) for x in (err_var, no))
    return np.asarray(error * layout.columns.shape[1] > _POOR * noise)


def reestimated(
    layout: Layout, inputs: Sequence[Array], moments: Array, wanted: np.ndarray
) -> list[Array]:
    """y, h_hat, err_var and no with all their axes, given the moments of `loop.Remainder`.

    Only the `wanted` [slots] change.
    """
    (y, h, err_var, no), xp = inputs, library(inputs[0])
    x, doubt = (beside(on_grid(layout, a), y) for a in (moments[0] + 1j * moments[1], moments[2]))
    full, planes = (*y.shape[:3], *layout.mask.shape), _Planes(layout, y)
    h = xp.broadcast_to(h, full).reshape(*full[:3], *x.shape[1:])
    err_var = xp.broadcast_to(err_var.mean(2), (*full[:2], *full[3:])).reshape(
        *full[:2], *x.shape[1:]
    )
    seen = y[..., layout.subcarriers]
    if layout.num_rx == 1:
        h, err_var = _of_receiver(
            planes, seen[:, 0], h[:, 0], err_var[:, 0], no[:, 0].mean(-1), x, doubt
        )
    else:
        h, err_var = h + 0, err_var + 0
        for rx, columns in enumerate(layout.columns):
            others, own = np.split(columns, [layout.num_interferers])
            noise = no[:, rx % no.shape[1]].mean(-1) + _power(h[:, rx][:, :, others]).mean(
                (1, 3, 4)
            ).sum(-1)
            given = (
                seen[:, rx],
                h[:, rx][:, :, own],
                err_var[:, rx][:, own],
                noise,
                x[:, own],
                doubt[:, own],
            )
            h[:, rx][:, :, own], err_var[:, rx][:, own] = _of_receiver(planes, *given)
    found = [h.reshape(full), err_var.reshape(*full[:2], 1, *full[3:])]
    if not wanted.all():
        where = beside(wanted.reshape(-1, *[1] * 6), y)
        found = [xp.where(where, new, old) for new, old in zip(found, inputs[1:3], strict=True)]
    return [y, *found, no]
