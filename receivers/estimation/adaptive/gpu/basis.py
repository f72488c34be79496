"""From each stream's covariance to the few modes that carry its channel."""

from typing import NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ....simt import pairs
from ....simt.launching import kernel, launch, tile
from ....simt.pairs import Pair
from ....simt.tiles import across, down, items, sum_across, sum_down, zeros
from .. import basis
from ..choice import Along, Statistics
from .tables import Modes, row_of

WEAKEST = tl.constexpr(basis.WEAKEST)


class Support(NamedTuple):
    in_time: Modes
    in_band: Modes
    gain: Tensor  # [W, K], the power of a symbol on it
    windows: int
    streams: int


class Counted(NamedTuple):
    """The modes that each stream keeps."""

    strength: Tensor  # [B, K, products], what y holds of each product of two modes
    kept: Tensor  # [B, K], how many of the strongest
    first: Tensor  # [B, K], its first among those of all streams
    sizes: Tensor  # [B, 3], each slot's `Sizes`, with the peak of its strengths as the last


class Sizes(NamedTuple):
    """What the host must know. Larger ones serve too."""

    each: int  # modes of a stream
    total: int  # of a slot
    precise: bool  # whether the regression needs double precision

    @classmethod
    def of(cls, sizes: np.ndarray) -> "Sizes":
        """From `Counted.sizes`."""
        each, total, peak = sizes.max(0)
        return cls(int(each), int(total), bool(peak > basis.SINGLE))


class Basis(NamedTuple):
    """See `basis.Basis`."""

    modes: Tensor
    omitted: Tensor
    power: Tensor
    kept: Tensor
    first: Tensor


@triton.jit
def _eigenvalue(
    axis: Modes, along: Along, stream: tl.tensor, k: tl.tensor, mode: tl.tensor, live: tl.tensor
) -> tl.tensor:
    floor = tl.load(along.floor + stream)
    place = tl.load(along.shape + stream) * axis.modes + mode
    value = floor + (1 - floor) * tl.load(row_of(axis.eigenvalues, k) + place, live, 0.0)
    return value * tl.load(row_of(axis.real, k) + mode, live, 0.0)


@kernel
def find_strengths(
    count: tl.int32,
    strength: tl.tensor,
    statistics: Statistics,
    support: Support,
    R: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    stream = items(count, R)
    k = stream % support.streams
    gain = tl.load(support.gain + stream % (support.windows * support.streams))
    snr = tl.load(statistics.power + stream) * gain
    snr /= 1 + tl.load(statistics.excess + stream) * gain
    width = support.in_band.modes
    products = support.in_time.modes * width
    for left in range(0, products, LANES):
        i = left + across(LANES)
        live = i < products
        in_time = _eigenvalue(support.in_time, statistics.in_time, stream, k, i // width, live)
        in_band = _eigenvalue(support.in_band, statistics.in_band, stream, k, i % width, live)
        tl.store(strength + stream * products + i, snr * in_time * in_band, live)


@kernel
def count_modes(
    count: tl.int32,
    bar: tl.tensor,
    counted: Counted,
    streams: tl.int32,
    products: tl.int32,
    has_bar: tl.int32,
    R: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Each stream of a slot keeps those over the noise and the slot's `bar`, and at least one."""
    slot = items(count, R)
    least = tl.maximum(tl.load(bar + slot, has_bar > 0, 0.0), WEAKEST)
    peak = zeros(bar, R, 1, 1)
    most = tl.zeros([R, 1, 1], tl.int32)
    total = tl.zeros([R, 1, 1], tl.int32)
    for k in range(streams):
        stream = slot * streams + k
        kept = tl.zeros([R, 1, 1], tl.int32)
        for left in range(0, products, LANES):
            i = left + across(LANES)
            strength = tl.load(counted.strength + stream * products + i, i < products, 0.0)
            kept += sum_across((strength > least).to(tl.int32))
            peak = tl.maximum(peak, tl.max(strength, 2, keep_dims=True))
        kept = tl.maximum(kept, 1)
        tl.store(counted.kept + stream, kept)
        tl.store(counted.first + stream, total)
        most = tl.maximum(most, kept)
        total += kept
    tl.store(counted.sizes + 3 * slot, most.to(peak.dtype))
    tl.store(counted.sizes + 3 * slot + 1, total.to(peak.dtype))
    tl.store(counted.sizes + 3 * slot + 2, peak)


@triton.jit
def _along(
    axis: Modes,
    along: Along,
    stream: tl.tensor,
    k: tl.tensor,
    mode: tl.tensor,
    place: tl.tensor,
    used: tl.tensor,
) -> Pair:
    """The `used` modes at these places. Off the support each is the channel's mean, given it."""
    deviation = tl.sqrt(tl.maximum(_eigenvalue(axis, along, stream, k, mode, used), 1e-12))
    shaped = 1 - tl.load(along.floor + stream)
    scale = tl.where(tl.load(row_of(axis.support, k) + place), deviation, shaped / deviation)
    row = tl.load(along.shape + stream) * axis.modes + mode
    vector = pairs.load(row_of(axis.vectors, k), row * axis.length + place, used)
    phase = pairs.turned(tl.load(along.ramp + stream) * tl.load(axis.places + place))
    return pairs.times(pairs.scaled(vector, scale), phase)


@kernel
def form_modes(
    count: tl.int32,
    chosen: tl.tensor,
    statistics: Statistics,
    support: Support,
    found: Basis,
    size: tl.int32,
    R: tl.constexpr,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """For the `chosen` [B, K, size] products. An item is so many REs of a stream."""
    in_time = support.in_time
    in_band = support.in_band
    res = in_time.length * in_band.length
    pieces = (res + LANES - 1) // LANES
    item = items(count, R)
    stream = item // pieces
    k = stream % support.streams
    re = item % pieces * LANES + across(LANES)
    symbol = tl.minimum(re // in_band.length, in_time.length - 1)
    carrier = re % in_band.length
    power = tl.load(statistics.power + stream)

    held = zeros(found.omitted, R, 1, LANES)
    for top in range(0, size, ROWS):
        i = top + down(ROWS)
        used = i < tl.load(found.kept + stream)
        product = tl.load(chosen + stream * size + i, used, 0).to(tl.int32)
        mode = pairs.times(
            _along(in_time, statistics.in_time, stream, k, product // in_band.modes, symbol, used),
            _along(in_band, statistics.in_band, stream, k, product % in_band.modes, carrier, used),
        )
        mode = pairs.scaled(mode, tl.sqrt(power))
        pairs.store(found.modes, (stream * size + i) * res + re, mode, (i < size) & (re < res))
        held += sum_down(pairs.squared(mode))
    omitted = tl.maximum(power - held, 0.0) + tl.load(statistics.excess + stream)
    tl.store(found.omitted + stream * res + re, omitted, re < res)


def counted_of(statistics: Statistics, support: Support, most: int) -> Counted:
    """At `most` so many modes in a slot."""
    like = statistics.power
    slots, streams = like.shape
    products = support.in_time.modes * support.in_band.modes
    counted = Counted(
        strength=like.new_empty(slots, streams, products),
        kept=like.new_empty(slots, streams, dtype=torch.int32),
        first=like.new_empty(slots, streams, dtype=torch.int32),
        sizes=like.new_empty(slots, 3),
    )
    lanes = tile(128, products)
    launch(
        find_strengths, slots * streams, lanes, counted.strength, statistics, support, LANES=lanes
    )

    spare = streams * products - most
    bar = counted.strength.flatten(1).kthvalue(spare).values if spare > 0 else like
    launch(count_modes, slots, lanes, bar, counted, streams, products, int(spare > 0), LANES=lanes)
    return counted


def basis_of(statistics: Statistics, support: Support, counted: Counted, size: int) -> Basis:
    """With room for so many modes of each stream."""
    like = statistics.power
    res = support.in_time.length * support.in_band.length
    found = Basis(
        modes=like.new_empty(*like.shape, size, res, dtype=like.dtype.to_complex()),
        omitted=like.new_empty(*like.shape, res),
        power=statistics.whole,
        kept=counted.kept,
        first=counted.first,
    )
    chosen = counted.strength.topk(size).indices
    rows = tile(2, size)
    lanes = tile(128, res)
    count = like.numel() * triton.cdiv(res, lanes)
    launch(
        form_modes,
        count,
        rows * lanes,
        chosen,
        statistics,
        support,
        found,
        size,
        ROWS=rows,
        LANES=lanes,
    )
    return found
