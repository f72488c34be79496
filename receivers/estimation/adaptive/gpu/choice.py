"""Chooses each stream's likeliest covariance."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ....simt import pairs
from ....simt.eigen import eigh
from ....simt.launching import kernel, launch, tile
from ....simt.pairs import Pair
from ....simt.tiles import across, down, items, sum_across, zeros
from .. import choice
from ..choice import Along, Statistics
from .tables import Sampled, row_of

DOUBT = tl.constexpr(choice.DOUBT)
DOUBT_EACH = tl.constexpr(choice.DOUBT_EACH)
TIE = tl.constexpr(choice.TIE)
ROUNDING = tl.constexpr(choice.ROUNDING)
SHAPES = tl.constexpr(64)  # rows of a tile, for all of an axis's


class Samples(NamedTuple):
    """Along one axis, for each of J modes of the other."""

    z: Tensor  # [B, K, J * P * M], with the antennas last
    mode_apart: int
    place_apart: int
    antennas: int


class Powers(NamedTuple):
    of_modes: Tensor  # [B, K, J]
    whole: Tensor  # [B, K]
    white: Tensor  # [B, K], of the noise, and of the excess once that is chosen


@kernel
def first_powers(
    count: tl.int32,
    eigenvalues: tl.tensor,
    noise: tl.tensor,
    period: tl.int32,
    in_time: Sampled,
    in_band: Sampled,
    antennas: tl.int32,
    powers: Powers,
    R: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Until a shape over time is chosen, its modes are those that the samples show."""
    stream = items(count, R)
    k = stream % in_time.streams
    i = across(LANES)
    live = i < in_time.size
    samples = sum_across(tl.load(row_of(in_band.real, k) + i, i < in_band.size, 0.0)) * antennas
    real = tl.load(row_of(in_time.real, k) + i, live, 0.0)
    variance = tl.load(noise + stream % period)

    energy = tl.load(eigenvalues + stream * in_time.size + i, live, 0.0)
    each = tl.maximum(energy / samples - variance, variance / tl.sqrt(samples)) * real
    whole = sum_across(each) / sum_across(real)
    tl.store(powers.of_modes + stream * in_time.size + i, each, live)
    tl.store(powers.whole + stream, whole)
    tl.store(powers.white + stream, variance + whole * ROUNDING)


@kernel
def find_ramps(
    count: tl.int32,
    ramps: tl.tensor,
    samples: Samples,
    axis: Sampled,
    modes: tl.int32,
    R: tl.constexpr,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """The ramp is the phase between neighbours."""
    stream = items(count, R)
    k = stream % axis.streams
    z = samples.z + 2 * stream * modes * axis.size * samples.antennas
    zero = zeros(ramps, R, 1, 1)
    correlation = Pair(zero, zero)
    for top in range(0, modes * axis.size, ROWS):
        row = top + down(ROWS)
        place = row % axis.size
        inside = (row < modes * axis.size) & (place < axis.size - 1)
        near = tl.load(row_of(axis.neighbours, k) + place, inside, 0.0) > 0
        for left in range(0, samples.antennas, LANES):
            m = left + across(LANES)
            live = near & (m < samples.antennas)
            index = row // axis.size * samples.mode_apart + place * samples.place_apart + m
            following = pairs.load(z, index + samples.place_apart, live)
            product = pairs.times(following, pairs.conj(pairs.load(z, index, live)))
            correlation = pairs.plus(correlation, pairs.add_down(pairs.add_across(product)))
    late = tl.load(axis.late)
    angle = pairs.angle_of(pairs.times(correlation, pairs.turned(zero + late)))
    tl.store(ramps + stream, (angle - late) / tl.load(row_of(axis.step, k)))


@kernel
def find_energies(
    count: tl.int32,
    energies: tl.tensor,
    ramps: tl.tensor,
    samples: Samples,
    axis: Sampled,
    modes: tl.int32,
    R: tl.constexpr,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """[B, K, J, C * P], the mean of |u' z|^2 over the antennas. An item is so many rows of it."""
    vectors = axis.shapes * axis.size
    pieces = (vectors + ROWS - 1) // ROWS
    item = items(count, R)
    stream = item // pieces // modes
    k = stream % axis.streams
    row = item % pieces * ROWS + down(ROWS)
    z = samples.z + 2 * stream * modes * axis.size * samples.antennas
    z += 2 * (item // pieces % modes) * samples.mode_apart
    ramp = tl.load(ramps + stream)

    energy = zeros(ramps, R, ROWS, 1)
    for left in range(0, samples.antennas, LANES):
        m = left + across(LANES)
        zero = zeros(ramps, R, ROWS, LANES)
        product = Pair(zero, zero)
        for place in range(axis.size):
            # The shifted shapes see z without its ramp.
            u = pairs.load(row_of(axis.vectors, k), row * axis.size + place, row < vectors)
            phase = pairs.turned(ramp * tl.load(row_of(axis.places, k) + place))
            u = pairs.either(row < axis.anchored * axis.size, u, pairs.times(u, phase))
            sample = pairs.load(z, place * samples.place_apart + m, m < samples.antennas)
            product = pairs.plus(product, pairs.times(u, pairs.conj(sample)))
        energy += sum_across(pairs.squared(product))
    tl.store(energies + item // pieces * vectors + row, energy / samples.antennas, row < vectors)


@kernel
def choose(
    count: tl.int32,
    energies: tl.tensor,
    ramps: tl.tensor,
    powers: Powers,
    axis: Sampled,
    other: Sampled,
    antennas: tl.int32,
    along: Along,
    shares: tl.tensor,
    R: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """The likeliest of all shapes with all options. A tile has the shapes as its rows."""
    stream = items(count, R)
    k = stream % axis.streams
    shape = down(SHAPES)
    barred = tl.load(row_of(axis.barred, k) + shape, shape < axis.shapes, 1) != 0
    zero = zeros(ramps, R, 1, 1)
    doubt = (zero + DOUBT) / antennas + DOUBT_EACH

    least = zero + float("inf")
    best = tl.zeros([R, 1, 1], tl.int32)  # option * SHAPES + shape
    for option in range(axis.num_options):
        floor = tl.load(axis.options + 2 * option)
        share = tl.load(axis.options + 2 * option + 1)
        white = tl.load(powers.white + stream) + tl.load(powers.whole + stream) * share

        # What speaks against a candidate beforehand
        cost = (zero + TIE) / antennas * shape + tl.where(shape >= axis.anchored, doubt, 0.0)
        cost += doubt * tl.minimum(option, 1)

        # The negative log-likelihood of one antenna
        for left in range(0, other.size * axis.size, LANES):
            i = left + across(LANES)
            inside = i < other.size * axis.size
            mode = i // axis.size
            own = i % axis.size
            real = tl.load(row_of(other.real, k) + mode, inside, 0.0)
            real *= tl.load(row_of(axis.real, k) + own, inside, 0.0)
            live = (real > 0) & ~barred
            shaped = (1 - share) * tl.load(
                powers.of_modes + stream * other.size + mode, inside, 0.0
            )
            value = tl.load(row_of(axis.eigenvalues, k) + own * axis.shapes + shape, live, 0.0)
            expected = shaped * (floor + (1 - floor) * value) + white
            place = ((stream * other.size + mode) * axis.shapes + shape) * axis.size + own
            energy = tl.load(energies + place, live, 0.0)
            cost += sum_across(tl.where(live, tl.log(expected) + energy / expected, 0.0))

        cost = tl.where(barred, float("inf"), cost)
        lowest = tl.min(cost, 1, keep_dims=True)
        first = tl.min(tl.where(cost == lowest, shape, SHAPES), 1, keep_dims=True)
        best = tl.where(lowest < least, option * SHAPES + first, best)
        least = tl.where(lowest < least, lowest, least)

    chosen = best % SHAPES
    tl.store(along.shape + stream, chosen)
    tl.store(along.ramp + stream, tl.where(chosen >= axis.anchored, tl.load(ramps + stream), 0.0))
    tl.store(along.floor + stream, tl.load(axis.options + best // SHAPES * 2))
    tl.store(shares + stream, tl.load(axis.options + best // SHAPES * 2 + 1))


@kernel
def follow_the_band(
    count: tl.int32,
    energies: tl.tensor,
    before: Powers,
    band: Along,
    shares: tl.tensor,
    in_band: Sampled,
    symbols: tl.int32,
    antennas: tl.int32,
    after: Powers,
    excess: tl.tensor,
    projection: tl.tensor,
    R: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """The power of the chosen shape, and the `projection` [B, K, J, P, P] on its modes."""
    stream = items(count, R)
    k = stream % in_band.streams
    size = in_band.size
    i = across(LANES)
    live = i < size
    shape = tl.load(band.shape + stream)
    floor = tl.load(band.floor + stream)
    values = tl.load(row_of(in_band.eigenvalues, k) + i * in_band.shapes + shape, live, 0.0)
    values = (floor + (1 - floor) * values) * tl.load(row_of(in_band.real, k) + i, live, 0.0)
    whole = tl.load(before.whole + stream)
    extra = whole * tl.load(shares + stream)
    white = tl.load(before.white + stream) + extra

    # A step of Fisher scoring. A power is never put far below its own standard deviation.
    information = 0 * whole
    score = 0 * whole
    for j in range(symbols):
        mode = stream * symbols + j
        value = values * (tl.load(before.of_modes + mode) / whole)
        expected = white + whole * value
        weight = value / (expected * expected)
        energy = tl.load(energies + (mode * in_band.shapes + shape) * size + i, live, 0.0)
        information += sum_across(weight * value)
        score += sum_across(weight * (energy - white))
    shaped = tl.maximum(score / information, 0.5 / tl.sqrt(antennas * information))
    tl.store(after.of_modes + stream * size + i, shaped * values, live)
    tl.store(after.whole + stream, shaped)
    tl.store(after.white + stream, white)
    tl.store(excess + stream, extra)

    places = tl.load(row_of(in_band.places, k) + i, live, 0.0)
    phase = pairs.turned(tl.load(band.ramp + stream) * places)
    for row in range(size):
        vector = pairs.load(row_of(in_band.vectors, k), (shape * size + row) * size + i, live)
        adjoint = pairs.conj(pairs.times(vector, phase))
        pairs.store(projection, (stream * size + row) * size + i, adjoint, live)


class _Chosen(NamedTuple):
    along: Along
    share: Tensor  # [B, K]
    energies: Tensor


def _choose(samples: Samples, powers: Powers, axis: Sampled, other: Sampled) -> _Chosen:
    like = powers.whole
    streams = like.numel()
    lanes = tile(32, samples.antennas)
    ramps = torch.empty_like(like)
    rows = tile(16, other.size * axis.size)
    launch(
        find_ramps, streams, rows * lanes, ramps, samples, axis, other.size, ROWS=rows, LANES=lanes
    )

    vectors = axis.shapes * axis.size
    energies = like.new_empty(streams, other.size, vectors)
    rows = tile(64, vectors)
    count = streams * other.size * triton.cdiv(vectors, rows)
    launch(
        find_energies,
        count,
        rows * lanes,
        energies,
        ramps,
        samples,
        axis,
        other.size,
        ROWS=rows,
        LANES=lanes,
    )

    shape = torch.empty_like(like, dtype=torch.int32)
    along = Along(shape, torch.empty_like(like), torch.empty_like(like))
    share = torch.empty_like(like)
    lanes = tile(8, other.size * axis.size)
    launch(
        choose,
        streams,
        SHAPES.value * lanes,
        energies,
        ramps,
        powers,
        axis,
        other,
        samples.antennas,
        along,
        share,
        LANES=lanes,
    )
    return _Chosen(along, share, energies)


def _new_powers(like: Tensor, modes: int) -> Powers:
    slots, streams = like.shape[:2]
    return Powers(*(like.new_empty(slots, streams, *last) for last in ([modes], [], [])))


def statistics_of(z: Tensor, noise: Tensor, in_time: Sampled, in_band: Sampled) -> Statistics:
    """From the streams' samples z [B, K, J, P, M], whose noise has the variances [W, K].

    Slot b is of window b % W.
    """
    z = z.contiguous()
    slots, streams, symbols, size, antennas = z.shape
    count = slots * streams
    rows = z.flatten(3)
    eigenvalues, vectors = eigh(rows @ rows.mH)
    powers = _new_powers(eigenvalues, symbols)
    lanes = triton.next_power_of_2(max(symbols, size))
    launch(
        first_powers,
        count,
        lanes,
        eigenvalues,
        noise,
        noise.numel(),
        in_time,
        in_band,
        antennas,
        powers,
        LANES=lanes,
    )

    # The shape over the band, with a floor or an excess, and its power
    rotated = Samples((vectors.mH @ rows).contiguous(), size * antennas, antennas, antennas)
    band, share, energies = _choose(rotated, powers, in_band, in_time)
    shaped = _new_powers(eigenvalues, size)
    excess = torch.empty_like(share)
    projection = z.new_empty(slots, streams, 1, size, size)
    launch(
        follow_the_band,
        count,
        lanes,
        energies,
        powers,
        band,
        share,
        in_band,
        symbols,
        antennas,
        shaped,
        excess,
        projection,
        LANES=lanes,
    )

    # The shape over time, given those
    in_modes = Samples((projection @ z).contiguous(), antennas, size * antennas, antennas)
    over_time = _choose(in_modes, shaped, in_time, in_band).along
    return Statistics(powers.whole, shaped.whole, excess, over_time, band)
