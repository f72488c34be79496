"""The first step and the last: whitening y, and writing the estimate without the whitening."""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ....simt import pairs
from ....simt.launching import kernel, launch, tile
from ....simt.pairs import Pair
from ....simt.tiles import across, down, items, sum_across, zeros
from .. import estimator
from ..directions import Sharpened
from ..estimator import Whitened
from .stacks import Stack

CLEAREST = tl.constexpr(estimator.CLEAREST)


@triton.jit
def _finite(x: tl.tensor) -> tl.tensor:
    return tl.where(tl.abs(x) < float("inf"), x, 0.0)


@triton.jit
def _deviation(no: tl.tensor, live: tl.tensor, least: tl.tensor) -> tl.tensor:
    variance = tl.load(no, live, 1.0)
    variance = tl.minimum(tl.where(variance > 1e-36, variance, 1e-36), 3e38)
    return tl.maximum(tl.sqrt(variance), least)


@kernel
def whiten(
    count: tl.int32,
    y: tl.tensor,
    no: tl.tensor,
    found: Whitened,
    numbers: tl.int32,
    variances: tl.int32,
    R: tl.constexpr,
    LANES: tl.constexpr,
    VARIANCES: tl.constexpr,
) -> None:
    """For a slot with so many real `numbers`, and one variance or one for each antenna."""
    slot = items(count, R)
    y += slot * numbers
    no += slot * variances
    largest = zeros(no, R, 1, 1)
    for left in range(0, numbers, LANES):
        i = left + across(LANES)
        size = tl.abs(_finite(tl.load(y + i, i < numbers, 0.0)))
        largest = tl.maximum(largest, tl.max(size, 2, keep_dims=True))

    for left in range(0, numbers, LANES):
        i = left + across(LANES)
        live = i < numbers
        deviation = _deviation(no + i // (numbers // variances), live, largest * CLEAREST)
        tl.store(found.y + slot * numbers + i, _finite(tl.load(y + i, live, 0.0)) / deviation, live)

    m = across(VARIANCES)
    live = m < variances
    deviations = _deviation(no + m, live, largest * CLEAREST)
    ratio = tl.min(tl.where(live, deviations, float("inf")), 2, keep_dims=True) / deviations
    gains = tl.where(live, tl.maximum(ratio * ratio, 1e-12), 0.0)
    tl.store(found.deviation + slot * variances + m, deviations, live)
    tl.store(found.gains + slot * variances + m, gains * variances / sum_across(gains), live)


def whitened(y: Tensor, no: Tensor) -> Whitened:
    """For y [batch, num_rx, M, T, F] and no with three axes. A NaN or Inf counts as 0."""
    no = no.expand(*y.shape[:2], -1).flatten(0, 1).contiguous()
    y = y.resolve_conj().flatten(0, 1).contiguous()
    found = Whitened(y.new_empty(y.shape), no.new_empty(no.shape), no.new_empty(no.shape))
    numbers = 2 * y[0].numel()
    variances = no.shape[1]
    fixed = {
        "LANES": tile(1024, min(numbers, 2**16)),
        "VARIANCES": triton.next_power_of_2(variances),
    }
    launch(whiten, len(y), fixed["LANES"], y, no, found, numbers, variances, **fixed)
    return found


class Fit(NamedTuple):
    found: Sharpened
    modes: Tensor  # see `basis.Basis`
    omitted: Tensor


class Windows(NamedTuple):
    """See `Stack`."""

    spans: Tensor
    stacked: int  # W
    width: int
    most_kept: int


class Target(NamedTuple):
    """Where the kept subcarriers of the windows go."""

    h: Tensor  # [B, K, M, T, width]
    err_var: Tensor  # [B, K, variances, T, width]
    streams: int
    antennas: int
    variances: int
    symbols: int
    width: int


@kernel
def write_estimate(
    count: tl.int32,
    modes: tl.tensor,
    omitted: tl.tensor,
    found: Sharpened,
    deviation: tl.tensor,
    gains: tl.tensor,
    target: Target,
    size: tl.int32,
    windows: Windows,
    R: tl.constexpr,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """An item is so many REs of a stream in a window."""
    pieces = (target.symbols * windows.most_kept + LANES - 1) // LANES
    item = items(count, R)
    stream = item // pieces
    slot = stream // target.streams // windows.stacked
    span = windows.spans + 3 * (stream // target.streams % windows.stacked)
    start = tl.load(span)
    first_kept = tl.load(span + 1)
    kept = tl.load(span + 2)
    in_slot = slot * target.streams + stream % target.streams  # the stream's place in the target

    column = item % pieces * LANES + across(LANES)
    inside = column < target.symbols * kept
    carrier = first_kept + column % kept
    res = target.symbols * windows.width
    re = column // kept * windows.width + carrier
    grid = target.symbols * target.width
    place = column // kept * target.width + start + carrier

    for top in range(0, target.antennas, ROWS):
        m = top + down(ROWS)
        live = m < target.antennas
        own = m < target.variances  # antennas that have an err_var of their own
        gain = tl.load(gains + slot * target.variances + m, own, 0.0)
        error = gain * tl.load(omitted + stream * res + re, inside, 0.0)
        zero = zeros(omitted, R, ROWS, LANES)
        h = Pair(zero, zero)
        for i in range(size):
            row = stream * size + i
            mode = pairs.load(modes, row * res + re, inside)
            coefficient = pairs.load(found.mean, row * target.antennas + m, live)
            h = pairs.plus(h, pairs.times(coefficient, mode))
            variance = tl.load(found.variance + row * target.variances + m, own, 0.0)
            error += variance * pairs.squared(mode)

        scale = tl.load(deviation + slot * target.variances + m % target.variances)
        h = pairs.scaled(h, scale)
        pairs.store(target.h, (in_slot * target.antennas + m) * grid + place, h, live & inside)
        first = target.err_var + (in_slot * target.variances + m) * grid
        tl.store(first + place, error * scale * scale, own & inside)


def write(fit: Fit, given: Whitened, stack: Stack, h: Tensor, err_var: Tensor) -> None:
    """Into the windows' kept subcarriers of h [B, K, M, T, F] and of err_var."""
    slots, streams, antennas, symbols, width = h.shape
    target = Target(h, err_var, streams, antennas, err_var.shape[2], symbols, width)
    windows = Windows(stack.spans, len(stack.spans), stack.width, stack.most_kept)
    res = symbols * stack.most_kept
    fixed = {"ROWS": tile(8, antennas), "LANES": tile(128, res)}
    count = slots * windows.stacked * streams * triton.cdiv(res, fixed["LANES"])
    found, modes, omitted = fit
    modes = (found.combinations.mT @ modes).contiguous()
    launch(
        write_estimate,
        count,
        fixed["ROWS"] * fixed["LANES"],
        modes,
        omitted,
        found,
        given.deviation,
        given.gains,
        target,
        modes.shape[2],
        windows,
        **fixed,
    )
