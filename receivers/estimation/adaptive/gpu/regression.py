"""One Bayesian regression of y on the streams' modes, whose matrix all antennas share."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ....simt import pairs
from ....simt.launching import kernel, launch, tile
from ....simt.pairs import Pair
from ....simt.tiles import across, down, items, zeros
from ..regression import Posterior, Symbols
from .basis import Basis, Sizes


class Window(NamedTuple):
    places: Tensor  # [read], the REs that the regression reads
    read: int
    res: int  # all of the window's
    streams: int
    antennas: int


@kernel
def form_rows(
    count: tl.int32,
    y: tl.tensor,
    symbols: Symbols,
    period: tl.int32,
    basis: Basis,
    window: Window,
    rows: tl.tensor,
    size: tl.int32,
    total: tl.int32,
    R: tl.constexpr,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Fill rows [B, total + M, read] with the regressors and then y, in units of the noise.

    An item is so many REs of a slot. Its streams have room for `size` modes each. The symbols
    repeat after `period` slots.
    """
    pieces = (window.read + LANES - 1) // LANES
    item = items(count, R)
    slot = item // pieces
    column = item % pieces * LANES + across(LANES)
    inside = column < window.read
    re = tl.load(window.places + column, inside, 0)
    sent = slot % period * window.streams * window.res + re
    rows += 2 * slot * (total + window.antennas) * window.read

    # Unknown symbols, and what the modes leave out, add to each RE's noise.
    noise = zeros(y, R, 1, LANES) + 1
    for k in range(window.streams):
        stream = slot * window.streams + k
        energy = pairs.squared(pairs.load(symbols.mean, sent + k * window.res, inside))
        noise += tl.load(basis.omitted + stream * window.res + re) * energy
        noise += tl.load(basis.power + stream) * tl.load(symbols.variance + sent + k * window.res)
    weight = 1 / tl.sqrt(noise)

    # Each mode that is used, times its stream's symbols
    for k in range(window.streams):
        stream = slot * window.streams + k
        symbol = pairs.scaled(pairs.load(symbols.mean, sent + k * window.res, inside), weight)
        for top in range(0, size, ROWS):
            i = top + down(ROWS)
            live = inside & (i < tl.load(basis.kept + stream))
            mode = pairs.load(basis.modes, (stream * size + i) * window.res + re, live)
            row = tl.load(basis.first + stream) + i
            pairs.store(rows, row * window.read + column, pairs.times(mode, symbol), live)

    for top in range(0, window.antennas, ROWS):
        m = top + down(ROWS)
        live = inside & (m < window.antennas)
        seen = pairs.load(y, (slot * window.antennas + m) * window.res + re, live)
        pairs.store(rows, (total + m) * window.read + column, pairs.scaled(seen, weight), live)


@kernel
def by_stream(
    count: tl.int32,
    means: tl.tensor,
    covariances: tl.tensor,
    basis: Basis,
    window: Window,
    posterior: Posterior,
    size: tl.int32,
    total: tl.int32,
    R: tl.constexpr,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """From [B, M, total] and the transposed [B, total, total]. Unused modes keep their prior."""
    stream = items(count, R)
    slot = stream // window.streams
    first = tl.load(basis.first + stream)
    kept = tl.load(basis.kept + stream)
    for top in range(0, size, ROWS):
        i = top + down(ROWS)
        row = stream * size + i
        for left in range(0, window.antennas, LANES):
            m = left + across(LANES)
            live = (i < size) & (m < window.antennas)
            place = (slot * window.antennas + m) * total + first + i
            mean = pairs.load(means, place, live & (i < kept))
            pairs.store(posterior.mean, row * window.antennas + m, mean, live)
        for left in range(0, size, LANES):
            j = left + across(LANES)
            place = (slot * total + first + i) * total + first + j
            entry = pairs.load(covariances, place, (i < kept) & (j < kept))
            entry = Pair(tl.where((i == j) & (i >= kept), 1.0, entry.real), entry.imag)
            pairs.store(posterior.covariance, row * size + j, entry, (i < size) & (j < size))


def regress(y: Tensor, symbols: Symbols, basis: Basis, places: Tensor, sizes: Sizes) -> Posterior:
    """For y [B, M, T * F] and symbols [B or W, K, T * F], on the REs at `places`."""
    slots, antennas, res = y.shape
    streams = basis.kept.shape[1]
    size, total, precise = sizes
    symbols = Symbols(*(x.contiguous() for x in symbols))
    window = Window(places, len(places), res, streams, antennas)
    rows = y.new_zeros(
        slots, total + antennas, window.read, dtype=torch.cdouble if precise else None
    )
    fixed = {"ROWS": tile(4, max(size, antennas)), "LANES": tile(128, window.read)}
    count = slots * triton.cdiv(window.read, fixed["LANES"])
    launch(
        form_rows,
        count,
        fixed["ROWS"] * fixed["LANES"],
        y,
        symbols,
        len(symbols.mean),
        basis,
        window,
        rows,
        size,
        total,
        **fixed,
    )

    # In rows, c = y A' (A A' + I)^-1.
    products = rows @ rows[:, :total].mH
    precision = products[:, :total]
    precision.diagonal(0, 1, 2).add_(1)
    covariance = torch.linalg.inv_ex(precision).inverse
    means = (products[:, total:] @ covariance).contiguous()

    posterior = Posterior(*(y.new_empty(slots, streams, size, last) for last in (antennas, size)))
    fixed = {"ROWS": tile(8, size), "LANES": tile(32, max(size, antennas))}
    launch(
        by_stream,
        slots * streams,
        fixed["ROWS"] * fixed["LANES"],
        means,
        covariance.mT.contiguous(),
        basis,
        window,
        posterior,
        size,
        total,
        **fixed,
    )
    return posterior
