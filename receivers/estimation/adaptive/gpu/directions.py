"""Sharpens a posterior with the power that each stream has in each direction of the array."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ....simt import pairs
from ....simt.eigen import eigh
from ....simt.launching import kernel, launch, tile
from ....simt.tiles import across, barrier, down, items, sum_across, sum_down, zeros
from .. import directions as reference
from ..choice import squared
from ..directions import Sharpened
from ..regression import Posterior

UPDATES = tl.constexpr(reference.UPDATES)
TO_ALL_STREAMS = tl.constexpr(reference.TO_ALL_STREAMS)
TO_EVEN = tl.constexpr(reference.TO_EVEN)
TO_MODEL = tl.constexpr(reference.TO_MODEL)


class Slot(NamedTuple):
    """A coefficient's variance is `expected` times its level times its stream's profile.

    Each update writes a version of its own. Version 0 is all ones, and is not held.
    """

    mean: tl.tensor  # [K, n, M], for a variance of 1
    error: tl.tensor  # [K, n]
    expected: tl.tensor  # [M]
    levels: tl.tensor  # [versions, K, n]
    profiles: tl.tensor  # [versions, K, M]
    streams: tl.int32
    size: tl.int32
    antennas: tl.int32


class Tile(NamedTuple):
    """Of one stream's coefficients."""

    mean: pairs.Pair
    error: tl.tensor
    expected: tl.tensor
    level: tl.tensor
    profile: tl.tensor
    factor: tl.tensor  # which turns the mean into that for the present variance


@triton.jit
def _level(slot: Slot, version: tl.int32, k: tl.int32, i: tl.tensor) -> tl.tensor:
    place = (version * slot.streams + k) * slot.size + i
    return tl.load(slot.levels + place, (i < slot.size) & (version > 0), 1.0)


@triton.jit
def _tile(
    slot: Slot, k: tl.int32, i: tl.tensor, m: tl.tensor, of_level: tl.int32, of_profile: tl.int32
) -> Tile:
    """With these versions. Outside the stream, nothing is found and nothing is seen."""
    row = k * slot.size + i
    inside = m < slot.antennas
    mean = pairs.load(slot.mean, row * slot.antennas + m, (i < slot.size) & inside)
    error = tl.minimum(tl.maximum(tl.load(slot.error + row, i < slot.size, 1.0), 1e-12), 1.0)
    expected = tl.load(slot.expected + m, inside, 1.0)
    level = _level(slot, of_level, k, i)
    place = (of_profile * slot.streams + k) * slot.antennas + m
    profile = tl.load(slot.profiles + place, inside & (of_profile > 0), 1.0)
    variance = expected * level * profile
    factor = tl.where(inside, variance / (error + variance * (1 - error)), 0.0)
    return Tile(mean, error, expected, level, profile, factor)


@triton.jit
def _in_directions(
    slot: Slot, k: tl.int32, m: tl.tensor, update: tl.int32, zero: tl.tensor, ROWS: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The energy that a stream's modes find in each direction, and how many of them are seen."""
    found = zero
    seen = zero
    for top in range(0, slot.size, ROWS):
        i = top + down(ROWS)
        own = _tile(slot, k, i, m, tl.maximum(update - 1, 0) // 2, update)
        energy = pairs.squared(own.mean) * own.factor * own.factor
        found += sum_down(energy / (own.expected * _level(slot, update // 2, k, i)))
        seen += sum_down((1 - own.error) * own.factor)
    return found, seen


@triton.jit
def _update_profiles(
    slot: Slot, update: tl.int32, R: tl.constexpr, ROWS: tl.constexpr, LANES: tl.constexpr
) -> None:
    zero = zeros(slot.error, R, 1, LANES)
    for left in range(0, slot.antennas, LANES):
        m = left + across(LANES)
        all_found = zero + TO_EVEN
        all_seen = zero + TO_EVEN
        for k in range(slot.streams):
            found, seen = _in_directions(slot, k, m, update, zero, ROWS)
            all_found += found
            all_seen += seen
        for k in range(slot.streams):
            found, seen = _in_directions(slot, k, m, update, zero, ROWS)
            profile = (found + all_found / all_seen * TO_ALL_STREAMS) / (seen + TO_ALL_STREAMS)
            place = ((update + 1) * slot.streams + k) * slot.antennas + m
            tl.store(slot.profiles + place, profile, m < slot.antennas)
    barrier()


@triton.jit
def _update_levels(
    slot: Slot, update: tl.int32, R: tl.constexpr, ROWS: tl.constexpr, LANES: tl.constexpr
) -> None:
    for k in range(slot.streams):
        for top in range(0, slot.size, ROWS):
            i = top + down(ROWS)
            found = zeros(slot.error, R, ROWS, 1) + TO_MODEL
            seen = found
            for left in range(0, slot.antennas, LANES):
                own = _tile(slot, k, i, left + across(LANES), update // 2, update + 1)
                energy = pairs.squared(own.mean) * own.factor * own.factor
                found += sum_across(energy / (own.expected * own.profile))
                seen += (1 - own.error) * sum_across(own.factor)
            place = ((update // 2 + 1) * slot.streams + k) * slot.size + i
            tl.store(slot.levels + place, found / seen, i < slot.size)
    barrier()


@kernel
def learn_variances(
    count: tl.int32,
    mean: tl.tensor,
    error: tl.tensor,
    expected: tl.tensor,
    levels: tl.tensor,
    profiles: tl.tensor,
    new_mean: tl.tensor,
    variance: tl.tensor,
    streams: tl.int32,
    size: tl.int32,
    antennas: tl.int32,
    R: tl.constexpr,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """MacKay's updates for a slot, and the posterior [B, K, n, M] with their variances."""
    item = items(count, R)
    first = item * streams * size * antennas
    slot = Slot(
        mean + 2 * first,
        error + item * streams * size,
        expected + item * antennas,
        levels + item * (UPDATES + 1) * streams * size,
        profiles + item * (UPDATES + 1) * streams * antennas,
        streams,
        size,
        antennas,
    )
    for update in range(UPDATES):
        _update_profiles(slot, update, R, ROWS, LANES)
        if update % 2 == 1:
            _update_levels(slot, update, R, ROWS, LANES)

    for k in range(streams):
        for top in range(0, size, ROWS):
            for left in range(0, antennas, LANES):
                i = top + down(ROWS)
                m = left + across(LANES)
                live = (i < size) & (m < antennas)
                own = _tile(slot, k, i, m, UPDATES // 2, UPDATES)
                place = first + (k * size + i) * antennas + m
                pairs.store(new_mean, place, pairs.scaled(own.mean, own.factor), live)
                tl.store(variance + place, own.error * own.factor, live)


def sharpen(posterior: Posterior, y: Tensor, gains: Tensor) -> Sharpened:
    """With the directions of y [B, M, REs]. The variance has one column if the `gains` do."""
    slots, streams, size, antennas = shape = posterior.mean.shape
    _, directions = eigh(y @ y.mH)
    error, combinations = eigh(posterior.covariance)
    mean = (combinations.mH @ posterior.mean).flatten(1, 2) @ directions.conj()

    alike = gains.shape[1] == 1
    shares = None if alike else squared(directions)  # [B, antennas, directions]
    expected = gains.new_ones(slots, antennas) if shares is None else gains[:, None] @ shares
    versions = UPDATES.value + 1
    levels, profiles = (error.new_empty(slots, versions, streams, n) for n in (size, antennas))
    new_mean = torch.empty_like(mean)
    variance = error.new_empty(mean.shape)
    fixed = {"ROWS": tile(8, size), "LANES": tile(64, antennas)}
    launch(
        learn_variances,
        slots,
        fixed["ROWS"] * fixed["LANES"],
        mean,
        error,
        expected,
        levels,
        profiles,
        new_mean,
        variance,
        streams,
        size,
        antennas,
        **fixed,
    )

    # Each direction's shares add up to 1, so the mean over them is that over the antennas.
    variance = variance.mean(-1, keepdim=True) if shares is None else variance @ shares.mT
    mean = (new_mean @ directions.mT).reshape(shape)
    return Sharpened(combinations, mean, variance.unflatten(1, (streams, size)))
