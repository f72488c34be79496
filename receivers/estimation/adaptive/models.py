"""Defines the correlations that a stream's channel may have over subcarriers and over symbols.

Delays are in cycles per subcarrier and Doppler shifts in cycles per symbol, so every numerology
has the same models. A grid takes those that its pilots can resolve.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy.special import j0

from .pilots import Lattice, step_of

_DELAY_SPREADS = 2.25e-4 * 2.0 ** np.arange(12)  # the first is 15 ns at 15 kHz
_FIRST_TAPS = (0.0, 0.5, 0.85)  # share of the power that comes without delay
_LEAST_TWO_SIDED = 8e-4  # spread, below which the shifted profiles hardly differ
_DOPPLERS = np.array([0, 7e-5, 1.8e-4, 3.6e-4, 7e-4, *(1.4e-3 * 1.3 ** np.arange(24))])
# The shape over time to fit data with, where the pilots cannot show motion
UNSEEN_DOPPLER = int(np.searchsorted(_DOPPLERS, 8e-3))

# J0(2 pi x) falls up to this x. Beyond it, a faster user has the correlation of a slower one.
_FASTEST = 0.61

# Gauss-Markov shapes fit whatever no other does. Their Wiener filter is linear interpolation.
_DECAYS = (1e-3, 1e-2, 0.06, 0.3)  # of the correlation, from one sample to the next

# Negative log-priors, in nats
_COST_OF_SPEED = 5.0  # at `_FASTEST`, since one antenna in a fade changes as a fast user does
_COST_OF_MARKOV = 3.0
_COST_OF_A_SHIFT_OF_TWO = 6.0  # samples, whose phase a shift always fits

# Sparse pilots tell a mean delay only up to a period. Rays come late, so it is taken to lie in the
# period whose middle turns the phase back by this many radians from one pilot to the next.
_LATE = 1.0

# A profile is a candidate only if its spread is at most this share of that period. The second share
# holds if its mean delay is free as well.
_WIDEST = 0.5
_WIDEST_SHIFTED = 0.125


class Shape(NamedTuple):
    correlation: Callable[[np.ndarray], np.ndarray]  # at lags, in subcarriers or symbols
    aliasing: float = 0.0  # times the samples' distance, it may be at most 1
    is_common: bool = True  # whether `scattered` tries it, which affords only a few
    is_markov: bool = False


class Shapes(NamedTuple):
    """Holds the candidates along one axis of the grid, with the simplest first."""

    anchored: tuple[Shape, ...]  # for a user that is synchronised
    shifted: tuple[Shape, ...]  # for one with an offset in time or frequency, once that is out
    late: float  # see `_LATE`
    cost_of_aliasing: float  # nats, for a shape at its limit
    shows_a_floor: int  # the fewest samples that tell a white floor from a wide shape

    @property
    def all(self) -> tuple[Shape, ...]:
        return self.anchored + self.shifted

    def correlations(self, lags: np.ndarray) -> np.ndarray:
        """Return those of all shapes, as [shapes, ...]."""
        return np.array([shape.correlation(lags) for shape in self.all], complex)

    def prior(self, samples: int, step: float) -> np.ndarray:
        """Return each shape's negative log-prior, which is infinite if it cannot be resolved."""
        aliasing = step * np.array([shape.aliasing for shape in self.all])
        prior = np.where(aliasing > 1, np.inf, self.cost_of_aliasing * aliasing)
        is_markov = [shape.is_markov for shape in self.all]
        prior[is_markov] += _COST_OF_MARKOV if samples >= self.shows_a_floor else np.inf
        if samples == 2:
            prior[len(self.anchored) :] += _COST_OF_A_SHIFT_OF_TWO
        return prior


def _flat(lags: np.ndarray) -> np.ndarray:
    return np.ones(lags.shape)


def _from_first_tap(spread: float, share: float, lags: np.ndarray) -> np.ndarray:
    """Model a first tap without delay, and an exponential power delay profile after it."""
    return share + (1 - share) / (1 + 2j * np.pi * spread * lags)


def _one_sided(spread: float, lags: np.ndarray) -> np.ndarray:
    """Model an exponential power delay profile whose mean delay is 0."""
    return np.exp(2j * np.pi * spread * lags) * _from_first_tap(spread, 0.0, lags)


def _two_sided(spread: float, lags: np.ndarray) -> np.ndarray:
    """Model a power delay profile that falls exponentially to both sides."""
    return 2 / (2 + (2 * np.pi * spread * lags) ** 2)


def _tailed(spread: float, lags: np.ndarray) -> np.ndarray:
    """Model a response with kinks by Matern's 3/2. The estimate is a spline through the pilots."""
    scaled = abs(2 * np.pi * spread * lags)
    return (1 + scaled) * np.exp(-scaled)


def _jakes(doppler: float, lags: np.ndarray) -> np.ndarray:
    """Model rays from all directions alike, for which R(dt) = J0(2 pi doppler dt)."""
    return j0(2 * np.pi * doppler * lags)


def _decaying(rate: float, lags: np.ndarray) -> np.ndarray:
    return np.exp(-rate * abs(lags))


def _markov(step: float) -> list[Shape]:
    return [Shape(partial(_decaying, decay / step), is_markov=True) for decay in _DECAYS]


@lru_cache(maxsize=32)
def over_subcarriers(step: float) -> Shapes:
    """Return the shapes for streams whose samples are at least `step` subcarriers apart."""
    anchored = [
        Shape(
            correlation=partial(_from_first_tap, spread, share),
            aliasing=spread / _WIDEST,
            is_common=not share or (share == _FIRST_TAPS[-1] and spread > _LEAST_TWO_SIDED),
        )
        for spread in _DELAY_SPREADS[_DELAY_SPREADS * step <= _WIDEST]
        for share in _FIRST_TAPS
    ]
    shifted = [
        Shape(partial(profile, spread), spread / _WIDEST_SHIFTED, profile is _two_sided)
        for profile in (_one_sided, _two_sided, _tailed)
        for spread in _DELAY_SPREADS[_DELAY_SPREADS * step <= _WIDEST_SHIFTED]
        if profile is _one_sided or spread > _LEAST_TWO_SIDED
    ]
    return Shapes(
        anchored=(Shape(_flat), *anchored),
        shifted=(Shape(_flat), *shifted, *_markov(step)),
        late=_LATE,
        cost_of_aliasing=0.0,
        shows_a_floor=6,
    )


@lru_cache(maxsize=32)
def over_symbols(step: float) -> Shapes:
    """Return the shapes for streams whose samples are at least `step` symbols apart."""
    dopplers = _DOPPLERS[max(_FASTEST / step, _DOPPLERS[UNSEEN_DOPPLER]) >= _DOPPLERS]
    jakes = [
        Shape(partial(_jakes, doppler), doppler / _FASTEST, is_common=place % 3 == 0)
        for place, doppler in enumerate(dopplers)
    ]
    return Shapes(
        anchored=tuple(jakes),
        shifted=(*jakes, *_markov(step)),
        late=0.0,
        cost_of_aliasing=_COST_OF_SPEED,
        shows_a_floor=3,
    )


def _least_step(places: Sequence[np.ndarray]) -> float:
    """Return the least distance of any stream's samples along an axis, if one has several."""
    distinct = {x.tobytes(): x for x in places}.values()
    return min((step_of(x) for x in distinct if np.ptp(x)), default=np.inf)


def shapes_for(lattices: Sequence[Lattice]) -> tuple[Shapes, Shapes]:
    """Return the shapes over time and over the band that any of these samples can resolve."""
    return (
        over_symbols(_least_step([x.symbols for x in lattices])),
        over_subcarriers(_least_step([x.subcarriers for x in lattices])),
    )
