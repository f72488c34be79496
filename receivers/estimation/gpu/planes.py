"""`estimation.planes` in four kernels, around Torch's matrix products and its inverse.

B is the slots, M the antennas and K the streams. A window has N REs with data, and the grid G.
"""

from typing import NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ...arrays import beside
from ...simt import pairs
from ...simt.launching import kernel, launch, tile
from ...simt.pairs import Pair
from ...simt.tiles import across, down, items, sum_across, sum_down, zeros
from .. import planes
from ..planes import Cell, Windows

TINY = tl.constexpr(planes.TINY)
ROUNDING = tl.constexpr(planes.ROUNDING)
_TILE = 1024


class Grid(NamedTuple):
    places: Tensor  # [W, N], each window's REs in the grid
    terms: Tensor  # [3, N], the planes there
    window: Tensor  # [G], the one that serves each RE
    everywhere: Tensor  # [3, G], its planes there
    windows: int
    size: int  # N
    res: int  # G
    antennas: int
    streams: int


class Solved(NamedTuple):
    """The regression, in units of the prior's deviations."""

    first: Tensor  # [B, W, M, 3 K], the old estimate's coefficients
    fitted: Tensor  # [B, W, 2, M, 3 K], those of the residual and of the detail
    weight: Tensor  # [B, W, 3 K]
    before: Tensor  # [B, W, 3 K], the prior's variances
    inverse: Tensor  # [B, W, 3 K, 3 K]
    sums: Tensor  # [B, 2], of the detail times the residual and times itself


class Change(NamedTuple):
    coefficients: Tensor  # [B, W, M, 3 K]
    err_var: Tensor  # [B, W, K]


@kernel
def split(
    count: tl.int32,
    y: tl.tensor,
    h: tl.tensor,
    x: tl.tensor,
    grid: Grid,
    first: tl.tensor,
    rows: tl.tensor,
    R: tl.constexpr,
    STREAMS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Fit the planes to h. Fill rows [B, W, 2, M, N] with the residual and the detail.

    An item is one antenna in one window.
    """
    item = items(count, R)
    window = item // grid.antennas
    slot = window // grid.windows
    antenna = slot * grid.antennas + item % grid.antennas
    re = across(LANES)
    inside = re < grid.size
    place = tl.load(grid.places + window % grid.windows * grid.size + re, inside, 0)

    # The signal through the old estimate, and through its planes alone
    zero = zeros(y, R, 1, LANES)
    whole = Pair(zero, zero)
    smooth = Pair(zero, zero)
    for start in range(0, grid.streams, STREAMS):
        k = start + down(STREAMS)
        live = inside & (k < grid.streams)
        old = pairs.load(h, (antenna * grid.streams + k) * grid.res + place, live)
        symbol = pairs.load(x, (slot * grid.streams + k) * grid.res + place, live)
        whole = pairs.plus(whole, pairs.add_down(pairs.times(old, symbol)))
        for term in range(3):
            value = tl.load(grid.terms + term * grid.size + re, inside, 0.0)
            coefficient = pairs.add_across(pairs.scaled(old, value / grid.size))
            pairs.store(first, (item * grid.streams + k) * 3 + term, coefficient, k < grid.streams)
            signal = pairs.add_down(pairs.times(coefficient, symbol))
            smooth = pairs.plus(smooth, pairs.scaled(signal, value))

    row = (item + window * grid.antennas) * grid.size + re
    seen = pairs.load(y, antenna * grid.res + place, inside)
    pairs.store(rows, row, pairs.minus(seen, smooth), inside)
    pairs.store(rows, row + grid.antennas * grid.size, pairs.minus(whole, smooth), inside)


@kernel
def weigh(
    count: tl.int32,
    x: tl.tensor,
    doubt: tl.tensor,
    err_var: tl.tensor,
    no: tl.tensor,
    norms: tl.tensor,
    grid: Grid,
    weight: tl.tensor,
    before: tl.tensor,
    regressors: tl.tensor,
    R: tl.constexpr,
    STREAMS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Fill the regressors [B, W, 3 K, N] of a window, given the norms [B, W, K] of `first`."""
    window = items(count, R)
    slot = window // grid.windows
    re = across(LANES)
    inside = re < grid.size
    place = tl.load(grid.places + window % grid.windows * grid.size + re, inside, 0)

    # The symbols' doubt and rounding add to the noise.
    noise = tl.load(no + slot) + TINY
    for start in range(0, grid.streams, STREAMS):
        k = start + down(STREAMS)
        used = k < grid.streams
        variance = tl.load(doubt + (slot * grid.streams + k) * grid.res + place, inside & used, 0.0)
        norm = tl.load(norms + window * grid.streams + k, used, 0.0)
        gain = norm * norm / grid.antennas
        noise += sum_down(gain * (sum_across(variance) / grid.size + ROUNDING))

    # The coefficients' prior variances are the old estimate's error.
    for start in range(0, grid.streams, STREAMS):
        k = start + down(STREAMS)
        used = k < grid.streams
        own = (slot * grid.streams + k) * grid.res + place
        error = sum_across(tl.load(err_var + own, inside & used, 0.0)) / grid.size
        symbol = pairs.load(x, own, inside & used)
        for term in range(3):
            value = tl.load(grid.terms + term * grid.size + re, inside, 0.0)
            prior = error * sum_across(value * value) / grid.size
            scale = tl.sqrt(prior / noise)
            row = (window * grid.streams + k) * 3 + term
            tl.store(before + row, prior, used)
            tl.store(weight + row, scale, used)
            regressor = pairs.scaled(symbol, value * scale)
            pairs.store(regressors, row * grid.size + re, regressor, inside & used)


@triton.jit
def _kept(sums: tl.tensor, slot: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The share of the old detail that the data bear out, and whether the slot is finite."""
    match = tl.load(sums + 2 * slot)
    energy = tl.load(sums + 2 * slot + 1)
    kept = tl.minimum(tl.maximum(match / (energy + TINY), 0.0), 1.0)
    return kept, tl.abs(match) + energy < float("inf")


@triton.jit
def _coefficient(
    solved: Solved, grid: Grid, row: tl.tensor, column: tl.tensor, kept: tl.tensor, live: tl.tensor
) -> tuple[Pair, Pair]:
    """The old and the new one, for rows among [B, W, M] and a column among 3 K."""
    terms = 3 * grid.streams
    window = row // grid.antennas
    place = (row + window * grid.antennas) * terms + column
    detail = pairs.load(solved.fitted, place + grid.antennas * terms, live)
    move = pairs.minus(pairs.load(solved.fitted, place, live), pairs.scaled(detail, kept))
    weight = tl.load(solved.weight + window * terms + column, live, 0.0)
    old = pairs.load(solved.first, row * terms + column, live)
    return old, pairs.plus(old, pairs.scaled(move, weight))


@triton.jit
def _variance(
    solved: Solved, grid: Grid, window: tl.tensor, column: tl.tensor, live: tl.tensor
) -> tl.tensor:
    terms = 3 * grid.streams
    row = window * terms + column
    diagonal = tl.load(solved.inverse + 2 * (row * terms + column), live, 0.0)
    return diagonal * tl.load(solved.before + row, live, 0.0)


@kernel
def shrink(
    count: tl.int32,
    like: tl.tensor,
    solved: Solved,
    grid: Grid,
    change: Change,
    R: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """A Wiener filter for the three terms of a stream. A tile has the terms as its rows."""
    item = items(count, R)
    slot = item // grid.streams
    term = down(4)
    column = item % grid.streams * 3 + term
    kept, _ = _kept(solved.sums, slot)
    rows = grid.windows * grid.antennas

    # The power that the antennas and the windows show, and the variance of its error
    power = zeros(like, R, 4, 1)
    variance = zeros(like, R, 4, 1)
    for start in range(0, rows, LANES):
        i = start + across(LANES)
        live = (i < rows) & (term < 3)
        _old, new = _coefficient(solved, grid, slot * rows + i, column, kept, live)
        power += sum_across(pairs.squared(new)) / rows
        window = slot * grid.windows + i // grid.antennas
        variance += sum_across(_variance(solved, grid, window, column, live)) / rows
    share = tl.minimum(tl.maximum(1 - variance / (power + TINY), 0.0), 1.0)

    # The new planes, less what is kept of the old ones
    for start in range(0, rows, LANES):
        i = start + across(LANES)
        live = (i < rows) & (term < 3)
        old, new = _coefficient(solved, grid, slot * rows + i, column, kept, live)
        step = pairs.minus(pairs.scaled(new, share), pairs.scaled(old, kept))
        pairs.store(change.coefficients, (slot * rows + i) * 3 * grid.streams + column, step, live)
        window = slot * grid.windows + i
        error = _variance(solved, grid, window, column, (i < grid.windows) & (term < 3))
        place = window * grid.streams + item % grid.streams
        tl.store(change.err_var + place, sum_down(error * share), i < grid.windows)


@kernel
def renew(
    count: tl.int32,
    h: tl.tensor,
    err_var: tl.tensor,
    sums: tl.tensor,
    change: Change,
    grid: Grid,
    new_h: tl.tensor,
    new_err_var: tl.tensor,
    R: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """For one stream on one antenna. A slot with NaN or Inf keeps its estimate."""
    item = items(count, R)
    k = item % grid.streams
    antenna = item // grid.streams % grid.antennas
    slot = item // grid.streams // grid.antennas
    kept, good = _kept(sums, slot)
    for start in range(0, grid.res, LANES):
        re = start + across(LANES)
        live = re < grid.res
        window = slot * grid.windows + tl.load(grid.window + re, live, 0)
        old = pairs.load(h, item * grid.res + re, live)
        new = pairs.scaled(old, kept)
        for term in range(3):
            place = ((window * grid.antennas + antenna) * grid.streams + k) * 3 + term
            value = tl.load(grid.everywhere + term * grid.res + re, live, 0.0)
            new = pairs.plus(new, pairs.scaled(pairs.load(change.coefficients, place, live), value))
        pairs.store(new_h, item * grid.res + re, pairs.either(good, new, old), live)

        once = live & (antenna == 0)
        own = (slot * grid.streams + k) * grid.res + re
        error = tl.load(change.err_var + window * grid.streams + k, once, 0.0)
        tl.store(new_err_var + own, tl.where(good, error, tl.load(err_var + own, once, 0.0)), once)


def _grid(windows: Windows, cell: Cell) -> Grid:
    _, antennas, streams, symbols, width = cell.h.shape
    places = windows.rows[:, None] * width + windows.carriers[:, None]  # [W, rows, 12]
    window, lane = np.divmod(windows.firsts, windows.carriers.shape[1])
    everywhere = np.broadcast_arrays(1.0, windows.in_band[lane], windows.in_time[:, None])
    return Grid(
        places=beside(places.astype(np.int32), cell.y),
        terms=beside(windows.values, cell.y),
        window=beside(np.tile(window, symbols).astype(np.int32), cell.y),
        everywhere=beside(np.array(everywhere), cell.y),
        windows=len(places),
        size=places[0].size,
        res=symbols * width,
        antennas=antennas,
        streams=streams,
    )


class TritonPlanes:
    """As `planes.estimate`, for cells like the one given."""

    def __init__(self, windows: Windows, cell: Cell) -> None:
        self._grid = grid = _grid(windows, cell)
        self._eye = beside(np.eye(3 * grid.streams) + 0j, cell.y)
        lanes = triton.next_power_of_2(grid.size)
        self._tile = {"STREAMS": tile(max(_TILE // lanes, 1), grid.streams), "LANES": lanes}

    def _regress(self, cell: Cell) -> Solved:
        grid = self._grid
        slots = len(cell.y)
        count = slots * grid.windows
        terms = 3 * grid.streams
        numbers = self._tile["STREAMS"] * self._tile["LANES"]

        first = cell.y.new_empty(count, grid.antennas, grid.streams, 3)
        rows = cell.y.new_empty(count, 2 * grid.antennas, grid.size)
        launch(
            split,
            count * grid.antennas,
            numbers,
            cell.y,
            cell.h,
            cell.x,
            grid,
            first,
            rows,
            **self._tile,
        )

        norms = torch.linalg.vector_norm(torch.view_as_real(first), dim=(1, 3, 4))
        weight, before = (cell.no.new_empty(count, terms) for _ in range(2))
        regressors = cell.y.new_empty(count, terms, grid.size)
        launch(
            weigh,
            count,
            numbers,
            cell.x,
            cell.doubt,
            cell.err_var,
            cell.no,
            norms,
            grid,
            weight,
            before,
            regressors,
            **self._tile,
        )

        # All antennas share the matrix. What the fit leaves shows how much detail to keep.
        adjoint = regressors.mH.resolve_conj()
        inverse = torch.linalg.inv_ex(torch.baddbmm(self._eye, regressors, adjoint)).inverse
        fitted = rows @ adjoint @ inverse
        left = torch.view_as_real(rows.baddbmm_(fitted, regressors, alpha=-1))
        left = left.reshape(slots, grid.windows, 2, -1)
        sums = (left * left[:, :, 1:]).sum((1, 3))
        if not inverse.is_contiguous():  # only its diagonal is read
            inverse = inverse.mT.contiguous()
        return Solved(first, fitted, weight, before, inverse, sums)

    def __call__(self, cell: Cell) -> tuple[Tensor, Tensor]:
        grid = self._grid
        cell = Cell(*(x.resolve_conj().contiguous() for x in cell))
        solved = self._regress(cell)

        streams = len(cell.y) * grid.streams
        change = Change(torch.empty_like(solved.first), cell.no.new_empty(streams * grid.windows))
        lanes = tile(64, grid.windows * grid.antennas)
        launch(shrink, streams, 4 * lanes, cell.no, solved, grid, change, LANES=lanes)

        h = torch.empty_like(cell.h)
        err_var = torch.empty_like(cell.err_var)
        lanes = tile(256, grid.res)
        launch(
            renew,
            streams * grid.antennas,
            lanes,
            cell.h,
            cell.err_var,
            solved.sums,
            change,
            grid,
            h,
            err_var,
            LANES=lanes,
        )
        return h, err_var
