"""Estimates the channel again, with the data symbols as pilots; see docs/iterative.md."""

from collections.abc import Sequence

import numpy as np

from ..layout import Layout
from .arrays import Array, beside, library, on_grid

_WIDTH = 12  # subcarriers over which a channel is taken as a plane in time and frequency
_TINY = 1e-30


def _planes(symbols: np.ndarray, width: int) -> np.ndarray:
    """[terms, symbols * width]: a constant and the two slopes, each with unit mean square."""
    grid = [x.ravel() - x.mean() for x in np.meshgrid(symbols, np.arange(width), indexing="ij")]
    return np.array([np.ones(len(grid[0])), *(x / x.std() for x in grid if x.any())]) + 0j


def _power(x: Array) -> Array:
    return x.real * x.real + x.imag * x.imag


def _reestimated(
    y: Array, h: Array, err_var: Array, no: Array, x: Array, doubt: Array, symbols: np.ndarray
) -> tuple[Array, Array]:
    """A new h and err_var of the same shapes, or the old ones for a slot with NaN or Inf.

    Args:
        y, h, err_var: [slots, M, T, F], [slots, M, K, T, F] and [slots, K, T, F].
        no: [slots], with the power of other cells.
        x, doubt: [slots, K, T, F], the mean and the variance of each symbol.
        symbols: [T], the OFDM symbols that these are.
    """
    xp, (slots, antennas, streams, rows, total) = library(y), h.shape
    width = min(_WIDTH, total)
    # The last window may overlap its neighbour.
    carriers = np.minimum(np.arange(0, total, width), total - width)[:, None] + np.arange(width)
    planes, count = beside(_planes(symbols, width), y), len(carriers)

    def windows(a: Array) -> Array:
        """[slots, windows, ..., T * width]"""
        a = a[..., carriers] if total % width else a.reshape(*a.shape[:-1], count, width)
        return xp.moveaxis(a, -2, 1).reshape(slots, count, *a.shape[1:-3], rows * width)

    def joined(a: Array) -> Array:
        a = xp.moveaxis(a, 1, -2).reshape(slots, *a.shape[2:-1], count * width)
        return a[..., np.unique(carriers, return_index=True)[1]] if total % width else a

    old, x, terms = windows(h), windows(x), len(planes)
    first = old @ (planes.T / (rows * width))  # [slots, windows, M, K, terms]
    regressors = (x[:, :, :, None] * planes).reshape(slots, count, streams * terms, -1)
    smooth = first.reshape(slots, count, antennas, -1) @ regressors
    residual, detail = windows(y) - smooth, (old * x[:, :, None]).sum(3) - smooth

    gain = _power(first).sum(-1).mean(2)
    noise = no[:, None] + (gain * windows(doubt).mean(-1)).sum(-1)
    noise = (noise + 1e-6 * gain.sum(-1) + _TINY)[..., None]
    before = windows(err_var).mean(-1)[..., np.repeat(np.arange(streams), terms)]
    weight = ((before / noise) ** 0.5)[..., None]
    scaled = regressors * weight
    adjoint = scaled.conj().swapaxes(-1, -2)
    inverse = xp.linalg.inv(scaled @ adjoint + beside(np.eye(streams * terms), y))
    fitted, fitted_detail = (a @ adjoint @ inverse for a in (residual, detail))
    residual, detail = residual - fitted @ scaled, detail - fitted_detail @ scaled

    # Keep as much of what the planes leave out of the old estimate as the data bear out.
    kept = (residual * detail.conj()).real.sum((1, 2, 3)) / (_power(detail).sum((1, 2, 3)) + _TINY)
    kept = kept.clip(0, 1)[:, None, None, None]
    found = first + ((fitted - kept * fitted_detail) * weight.swapaxes(-1, -2)).reshape(first.shape)
    after = (inverse.diagonal(0, -2, -1).real * before).reshape(slots, count, 1, streams, terms)
    # A Wiener filter for each term, whose power the antennas and windows show.
    share = (1 - after.mean(1) / (_power(found).mean((1, 2))[:, None] + _TINY)).clip(0, 1)[:, None]
    new = (found * share - kept[..., None] * first) @ planes + kept[..., None] * old
    after = (after * share).sum(-1)[:, :, 0, :, None, None] + 0 * planes.real[0, :width]
    good = xp.isfinite(found.sum((1, 2, 3, 4)))[:, None, None, None]
    new = joined(new.reshape(*new.shape[:-1], rows, width))
    return new if good.all() else xp.where(good[..., None], new, h), xp.where(
        good, joined(after), err_var
    )


def reestimated(layout: Layout, inputs: Sequence[Array], moments: Array) -> list[Array]:
    """y, h_hat, err_var and no with all their axes, given the moments of `loop.Remainder`."""
    (y, h, err_var, no), xp, rows = inputs, library(inputs[0]), layout.symbols
    mean, doubt = (
        beside(on_grid(layout, x), y) for x in (moments[0] + 1j * moments[1], moments[2])
    )
    full, flat = (*y.shape[:3], *layout.mask.shape), mean.shape[1:]
    h = (xp.broadcast_to(h, full) + 0).reshape(*full[:3], *flat)
    err_var = (xp.broadcast_to(err_var.mean(2), (*full[:2], *full[3:])) + 0).reshape(
        *full[:2], *flat
    )
    for rx, columns in enumerate(layout.columns):
        others, own = np.split(columns, [layout.num_interferers])
        place, seen = np.ix_(own, rows), h[:, rx]
        seen[:, :, *place], err_var[:, rx][:, *place] = _reestimated(
            y[:, rx][:, :, *np.ix_(rows, layout.subcarriers)],
            seen[:, :, *place],
            err_var[:, rx][:, *place],
            no[:, rx % no.shape[1]].mean(-1) + _power(seen[:, :, others]).mean((1, 3, 4)).sum(-1),
            mean[:, *place],
            doubt[:, *place],
            rows,
        )
    return [y, h.reshape(full), err_var.reshape(*full[:2], 1, *full[3:]), no]
