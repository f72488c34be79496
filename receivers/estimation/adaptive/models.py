"""Defines the correlations that a stream's channel may have over subcarriers and over symbols."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import j0

_DELAY_SPREADS = 15e-9 * 2.0 ** np.arange(9)  # s
_FIRST_TAPS = (0.0, 0.5, 0.85)  # share of the power that comes without delay
_ONE_SIDED = slice(6)  # the spreads of each kind of shifted profile
_TWO_SIDED = slice(2, None)
_TAILED = slice(2, 7)
_DOPPLERS = np.array([0, 2, 5, 10, 20, *(40 * 1.3 ** np.arange(16))])  # Hz
# The shape over time to fit data with, where the pilots cannot show motion
UNSEEN_DOPPLER = int(np.searchsorted(_DOPPLERS, 200))

# Sparse pilots tell a mean delay only up to a period. Rays come late, so it is taken to lie in the
# period whose middle turns the phase back by this many radians from one pilot to the next.
_LATE = 1.0

# A profile is a candidate only if its spread is at most this share of that period. The second share
# holds if its mean delay is free as well.
_WIDEST = 0.5
_WIDEST_SHIFTED = 0.125

Correlations = Callable[[np.ndarray], np.ndarray]  # from lags [...] to [shapes, ...]


class Shapes(NamedTuple):
    """Holds the candidates along one axis of the grid, with the simplest first."""

    anchored: Correlations  # for a user that is synchronised
    shifted: Correlations  # for one with an offset in time or frequency, once that is taken out
    late: float  # see `_LATE`
    aliasing: tuple[float, ...]  # of each; times the pilots' distance, it may be at most 1
    shows_a_floor: int  # the fewest samples that tell a white floor from a wide shape


def _from_first_tap(spacing: float, lags: np.ndarray) -> np.ndarray:
    """Model a first tap without delay, and an exponential power delay profile after it."""
    turns = 2j * np.pi * spacing * lags
    # An exponential profile has R(df) = 1 / (1 + j 2 pi df spread).
    decays = [1 / (1 + turns * spread) for spread in _DELAY_SPREADS]
    mixed = [share + (1 - share) * decay for decay in decays for share in _FIRST_TAPS]
    return np.array([np.ones_like(turns), *mixed])


def _around_mean_delay(spacing: float, lags: np.ndarray) -> np.ndarray:
    """Model power delay profiles whose mean delay is 0.

    They fall exponentially after a first ray, or to both sides. The last ones have slow tails,
    which suit a response with kinks, and make the estimate a spline through the pilots.
    """
    # With s = 2 pi df spread, R is the Fourier transform of each profile. The last is Matern's 3/2.
    scaled = np.multiply.outer(_DELAY_SPREADS, 2 * np.pi * spacing * lags)
    one_sided = np.exp(1j * scaled) / (1 + 1j * scaled)
    two_sided = 2 / (2 + scaled**2)
    tailed = (1 + abs(scaled)) * np.exp(-abs(scaled))
    return np.array(
        [np.ones(lags.shape), *one_sided[_ONE_SIDED], *two_sided[_TWO_SIDED], *tailed[_TAILED]]
    )


def _jakes(duration: float, lags: np.ndarray) -> np.ndarray:
    """Model rays from all directions alike, for which R(dt) = J0(2 pi doppler dt)."""
    return np.array([j0(2 * np.pi * doppler * duration * lags) for doppler in _DOPPLERS])


def over_subcarriers(spacing: float) -> Shapes:
    periods = _DELAY_SPREADS * spacing  # for pilots on every subcarrier
    anchored = np.repeat(periods, len(_FIRST_TAPS)) / _WIDEST
    shifted = np.r_[periods[_ONE_SIDED], periods[_TWO_SIDED], periods[_TAILED]] / _WIDEST_SHIFTED
    return Shapes(
        anchored=partial(_from_first_tap, spacing),
        shifted=partial(_around_mean_delay, spacing),
        late=_LATE,
        aliasing=(0.0, *anchored, 0.0, *shifted),
        shows_a_floor=6,
    )


def over_symbols(duration: float) -> Shapes:
    return Shapes(
        anchored=partial(_jakes, duration),
        shifted=partial(_jakes, duration),
        late=0.0,
        aliasing=(0.0,) * (2 * len(_DOPPLERS)),
        shows_a_floor=3,
    )
