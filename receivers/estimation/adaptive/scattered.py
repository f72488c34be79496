"""Chooses each stream's covariance where its pilots have no common axes.

Tracking pilots, staggered combs and diagonals are such patterns. The choice is by likelihood, as in
`choice`, but among pairs of a shape over time and one over the band. Each pair is decomposed on the
P samples as a whole.
"""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .choice import Along, Statistics, likeliest_power, squared
from .constants import PENALTY, PENALTY_PER_ANTENNA, ROUNDING, TIE
from .models import Shapes
from .pilots import Lattice, step_of
from .tables import LEAST, ModelTables

_EXCESSES = (0.0, 1e-4, 1e-3, 1e-2, 0.1, 0.5)  # shares of a stream's power that are white
_RAMPS = 64, 256  # that are tried over time and over the band
_LEAN = 0.1  # share by which the spectrum is lowered at the steepest ramps, to settle aliases
_WHITE = -1  # stands for a channel that is white along an axis


class _Pair(NamedTuple):
    in_time: int  # a shape, or `_WHITE`
    in_band: int


def _common(shapes: Shapes, among: range) -> list[int]:
    return [place for place in among if shapes.all[place].is_common]


def _pairs(in_time: Shapes, in_band: Shapes) -> tuple[list[_Pair], list[_Pair]]:
    """Return the anchored pairs and the shifted ones."""
    anchored = itertools.product(
        [*_common(in_time, range(len(in_time.anchored))), _WHITE],
        [*_common(in_band, range(len(in_band.anchored))), _WHITE],
    )

    # A first tap is the peak of the periodogram, so the anchored profiles serve after a shift too.
    shifted = itertools.product(
        _common(in_time, range(len(in_time.anchored), len(in_time.all)))[::2],
        _common(in_band, range(1, len(in_band.all))),
    )
    return [_Pair(*x) for x in anchored], [_Pair(*x) for x in shifted]


def _prior(lattice: Lattice, tables: ModelTables, pairs: list[_Pair]) -> list[float]:
    """Return each pair's negative log-prior."""
    over_time, over_band = (
        np.r_[shapes.prior(len(np.unique(places)), step_of(places)), PENALTY]
        for shapes, places in zip(
            (tables.in_time, tables.in_band), (lattice.symbols, lattice.subcarriers), strict=True
        )
    )
    return [over_time[x.in_time] + over_band[x.in_band] for x in pairs]


def _with_white(shapes: Shapes, places: tuple[float, ...]) -> np.ndarray:
    """Return the correlations [shapes + 1, P, P], of which the last is white along the axis."""
    lags = np.subtract.outer(places, places)
    return np.concatenate([shapes.correlations(lags), [lags == 0]])


@lru_cache(maxsize=16)
def _decomposed(
    in_time: Shapes, in_band: Shapes, symbols: tuple[float, ...], subcarriers: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return each pair's eigenvalues [C, P], and its eigenvectors [P, C, P] as columns."""
    over_time = _with_white(in_time, symbols)
    over_band = _with_white(in_band, subcarriers)
    pairs = itertools.chain(*_pairs(in_time, in_band))
    values, vectors = np.linalg.eigh([over_time[x.in_time] * over_band[x.in_band] for x in pairs])
    return values.clip(LEAST), vectors.swapaxes(0, 1)


class ScatteredModels:
    """Holds the C pairs for each stream of a window. Shorter streams are padded with zeros."""

    def __init__(self, lattices: Sequence[Lattice], tables: ModelTables) -> None:
        anchored, shifted = _pairs(tables.in_time, tables.in_band)
        self._anchored = len(anchored)
        self._pairs = tables.tensor([*anchored, *shifted])

        symbols = [x.symbols - x.symbols.min() for x in lattices]
        subcarriers = [x.subcarriers - x.subcarriers.min() for x in lattices]
        found = [
            _decomposed(tables.in_time, tables.in_band, tuple(t), tuple(f))
            for t, f in zip(symbols, subcarriers, strict=True)
        ]
        self._values = tables.stacked([values for values, _ in found])
        self._vectors = tables.stacked([vectors for _, vectors in found])
        self._real = tables.stacked([np.ones(len(x)) for x in symbols])
        self._symbols = tables.stacked(symbols)
        self._subcarriers = tables.stacked(subcarriers)
        self._prior = tables.tensor([_prior(x, tables, [*anchored, *shifted]) for x in lattices])
        self._excesses = tables.tensor(_EXCESSES)

        # The ramps, in the order of an FFT
        over_time, over_band = (2 * np.pi * np.fft.fftfreq(count) for count in _RAMPS)
        self._ramps = tables.tensor(over_time), tables.tensor(over_band)
        self._lean = tables.tensor(1 - _LEAN / np.pi * np.add.outer(abs(over_time), abs(over_band)))

    def _likeliest_ramps(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the peak of the periodogram of z [B, K, P, M], as ramps [B, K] along each axis."""
        # It is the Fourier transform of the sums of z z' at each lag.
        symbols, subcarriers = (
            (x[..., None] - x[:, None]).round().long() % count
            for x, count in zip((self._symbols, self._subcarriers), _RAMPS, strict=True)
        )
        lags = (symbols * _RAMPS[1] + subcarriers).flatten(1).expand(len(z), -1, -1)
        sums = z.new_zeros(*z.shape[:2], math.prod(_RAMPS))
        sums.scatter_add_(2, lags, (z @ z.mH).flatten(2))
        spectrum = torch.fft.fft2(sums.unflatten(2, _RAMPS)).real
        peak = (spectrum * self._lean).flatten(2).argmax(-1)
        return self._ramps[0][peak // _RAMPS[1]], self._ramps[1][peak % _RAMPS[1]]

    def _in_modes(self, z: Tensor, pairs: slice) -> Tensor:
        """Return the conjugate of u' z [B, K, M, C, P], for z [B, K, P, M] and these pairs."""
        rows = z.mH.transpose(0, 1)
        product = rows.flatten(1, 2) @ self._vectors[:, :, pairs].flatten(2)
        return product.reshape(*rows.shape[:3], -1, z.shape[2]).transpose(0, 1)

    def statistics_of(self, samples: Tensor, noise: Tensor) -> Statistics:
        """Do what `choice.statistics_of` does, for samples [B, K, 1, P, M]."""
        z = samples[:, :, 0]
        antennas = z.shape[-1]
        count = self._real.sum(-1) * antennas
        power = (squared(z).sum((2, 3)) / count - noise).maximum(noise / count.sqrt())
        noise = noise + ROUNDING * power

        # The energy of each mode [B, K, C, P]. The shifted pairs see z without its ramps.
        time_ramp, band_ramp = self._likeliest_ramps(z)
        phase = time_ramp[..., None] * self._symbols + band_ramp[..., None] * self._subcarriers
        straight = z * torch.exp(-1j * phase)[..., None]
        parts = (z, slice(self._anchored)), (straight, slice(self._anchored, None))
        energy = torch.cat([squared(self._in_modes(*part)).mean(2) for part in parts], 2)

        # The negative log-likelihood of one antenna, for each excess: [B, K, excesses, C]
        excess = power[..., None] * self._excesses
        shaped = (power[..., None] - excess)[..., None, None] * self._values[:, None]
        expected = shaped + (noise[..., None] + excess)[..., None, None]
        terms = expected.log().addcdiv_(energy[:, :, None], expected)
        cost = terms.mul_(self._real[:, None, None]).sum(-1)

        # An excess and a shift each cost a penalty.
        penalty = PENALTY / antennas + PENALTY_PER_ANTENNA
        cost[:, :, 1:] += penalty
        cost[..., self._anchored :] += penalty
        cost += self._prior[:, None] / antennas
        cost += torch.arange(len(self._pairs), device=cost.device) * (TIE / antennas)
        best = cost.flatten(2).argmin(-1, keepdim=True)
        chosen = best[..., 0] % len(self._pairs)
        excess = excess.gather(-1, best // len(self._pairs))[..., 0]

        streams = torch.arange(len(self._real), device=z.device)
        values = self._values[streams, chosen] * self._real
        energy = energy.take_along_dim(chosen[..., None, None], 2)[:, :, 0]
        likeliest = likeliest_power(energy, antennas, values, power, noise + excess)

        def along(shape: Tensor, ramp: Tensor) -> Along:
            floor = (shape == _WHITE).to(ramp.dtype)
            return Along(shape.clamp(min=0), ramp * (chosen >= self._anchored), floor)

        in_time, in_band = self._pairs[chosen].unbind(-1)
        return Statistics(
            power, likeliest, excess, along(in_time, time_ramp), along(in_band, band_ramp)
        )
