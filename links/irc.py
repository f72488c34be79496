"""Holds the textbook MMSE-IRC, up to its LMMSE detector. It runs in NumPy, and needs no `no`.

A Wiener filter smooths each stream's LS estimate. The covariance R of what that leaves of the
pilots stands for noise and interference. LMMSE detection after whitening by R is interference
rejection combining, H' (H H' + R)^-1 y.

B is the slots times the receivers, M the antennas, K the streams, T the symbols and F the
effective subcarriers.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import j0

from ..receivers.estimation.adaptive.pilots import Lattice, WindowPilots, windows_of

# The Wiener filters, of which each stream takes the likeliest in each window
_DELAY_SPREADS = 2.0 ** np.arange(-12, -2)  # cycles per subcarrier, of an exponential profile
_DOPPLERS = np.array([0.002, 0.005, 0.01, 0.02, 0.04, 0.08])  # cycles per symbol, of Jakes's model
_SNRS = 10 ** (np.arange(-20, 60, 4) / 10)  # of an LS sample

_RESOURCE_BLOCK = 12  # subcarriers that share a covariance
_REACH = 6  # subcarriers on either side, whose residual serves it too
_SHRINKAGE = 4.0  # weight of white noise in a covariance, as samples for each antenna


class _Axis(NamedTuple):
    """Holds C correlations along one axis, which has P samples."""

    values: np.ndarray  # [C, P], their eigenvalues on the samples
    vectors: np.ndarray  # [C, P, P], with the eigenvectors u as columns
    extended: np.ndarray  # [C, T or F, P], R u on the whole axis


@lru_cache(maxsize=256)
def _axis(samples: tuple[float, ...], targets: tuple[float, ...], in_time: bool) -> _Axis:
    def correlation(places: tuple[float, ...]) -> np.ndarray:
        turns = 2 * np.pi * np.subtract.outer(places, samples)
        if in_time:
            return j0(np.multiply.outer(_DOPPLERS, turns))
        return 1 / (1 + 1j * np.multiply.outer(_DELAY_SPREADS, turns))

    values, vectors = np.linalg.eigh(correlation(samples))
    return _Axis(values.clip(0), vectors, correlation(targets) @ vectors)


class _Smoothed(NamedTuple):
    h: np.ndarray  # [M, T, F]
    error: np.ndarray  # [T, F], its variance over that of an RE's noise
    freedom: float  # how many samples the filter has used up


def _smoothed(y: np.ndarray, lattice: Lattice, bins: np.ndarray) -> _Smoothed:
    """Estimate one stream's channel in a window y [M, T, F], whose FFT bins are `bins`."""
    in_time = _axis(tuple(lattice.symbols), tuple(range(y.shape[1])), True)
    in_band = _axis(tuple(lattice.subcarriers), tuple(bins), False)

    # The LS samples [M, J, P], in the eigenvectors of each pair of correlations
    samples = (y.reshape(len(y), -1)[:, lattice.places] * lattice.weights).sum(-1)
    z = in_time.vectors.swapaxes(-1, -2)[:, None, None] @ (
        samples @ in_band.vectors.conj()[:, None]
    )
    values = in_time.values[:, None, :, None] * in_band.values[:, None]  # [C, C, J, P]

    # A mode has the variance noise (1 + snr value). The likeliest noise has a closed form.
    variance = 1 + np.multiply.outer(_SNRS, values)
    noise = ((abs(z) ** 2).mean(2) / variance).mean((3, 4))
    cost = np.log(noise + np.finfo(float).tiny) + np.log(variance).mean((3, 4))
    best = np.unravel_index(cost.argmin(), cost.shape)
    snr, doppler, spread = _SNRS[best[0]], best[1], best[2]

    # h = snr R U (1 + snr values)^-1 U' samples
    gain = snr / variance[best]
    over_time = in_time.extended[doppler]
    over_band = in_band.extended[spread]
    explained = abs(over_time) ** 2 @ gain @ abs(over_band.T) ** 2
    return _Smoothed(
        h=over_time @ (gain * z[doppler, spread]) @ over_band.T,
        error=(1 - explained).clip(0) * snr * lattice.noise,
        freedom=float((gain * values[doppler, spread]).sum()),
    )


class Fit(NamedTuple):
    h: np.ndarray  # [B, M, K, T, F]
    error: np.ndarray  # [B or 1, 1, K or 1, T or 1, F or 1], its variance over the noise's
    kept: np.ndarray  # [B or 1], the share of the pilots' noise that is left in the residual


def _whitener(residual: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Return R^-1/2 [B, M, M] for a residual [B, M, N]; see `Fit` for `kept`."""
    antennas, count = residual.shape[1:]
    values, vectors = np.linalg.eigh(residual @ residual.conj().swapaxes(1, 2) / count)

    # R is the sample covariance, shrunk towards white noise at the median eigenvalue.
    level = np.median(values[:, -count:], 1, keepdims=True)
    share = (_SHRINKAGE * antennas / (count * kept + _SHRINKAGE * antennas))[:, None]
    values = ((1 - share) * values + share * level).clip(1e-7 * values[:, -1:] + 1e-30)
    return (vectors / values[:, None] ** 0.5) @ vectors.conj().swapaxes(1, 2)


class Irc:
    """Serves one grid. Its y is [B, M, T, F].

    Args:
        pilots: [K, T, F], 0 where a stream has none.
        is_data: [K, T, F].
        bins: [F], the subcarriers' FFT bins.
    """

    def __init__(self, pilots: np.ndarray, is_data: np.ndarray, bins: np.ndarray) -> None:
        self._pilots = pilots
        self._is_free = ~is_data.any(0)
        self._windows = [WindowPilots.of(x, pilots, is_data, bins) for x in windows_of(pilots)]

    def fit(self, y: np.ndarray) -> Fit:
        """Estimate the channel."""
        h = np.empty((*y.shape[:2], *self._pilots.shape), y.dtype)
        error = np.empty((len(y), 1, *self._pilots.shape))
        freedom = np.zeros(len(y))
        for pilots in self._windows:
            read, kept = pilots.window
            share = (kept.stop - kept.start) / (read.stop - read.start)
            for slot, stream in np.ndindex(len(y), len(self._pilots)):
                found = _smoothed(y[slot, ..., read], pilots.lattices[stream], pilots.bins)
                h[slot, :, stream, :, read][..., kept] = found.h[..., kept]
                error[slot, 0, stream, :, read][:, kept] = found.error[:, kept]
                freedom[slot] += share * found.freedom
        return Fit(h, error, (1 - freedom / self._is_free.sum()).clip(0.1))

    def _residual(self, y: np.ndarray, fit: Fit) -> np.ndarray:
        """Return y less the pilots, on the REs without data, as [B, M, REs]."""
        sent = self._pilots[:, self._is_free]
        residual = y[..., self._is_free] - (fit.h[..., self._is_free] * sent).sum(2)
        return residual / fit.kept[:, None, None] ** 0.5

    def noise(self, y: np.ndarray) -> np.ndarray:
        """Return the power [B] of noise and interference together."""
        return (abs(self._residual(y, self.fit(y))) ** 2).mean((1, 2))

    def whitened(self, y: np.ndarray, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
        """Return y and the estimate, each times R^-1/2. Their noise then has unit variance."""
        residual = self._residual(y, fit)
        carriers = np.nonzero(self._is_free)[1]
        both = np.concatenate([y[:, :, None], fit.h], 2)
        for first in range(0, y.shape[-1], _RESOURCE_BLOCK):
            distance = abs(carriers - first - (_RESOURCE_BLOCK - 1) / 2)
            near = residual[..., distance <= max(_RESOURCE_BLOCK / 2 + _REACH, distance.min())]
            whitener = _whitener(near, fit.kept)
            block = both[..., first : first + _RESOURCE_BLOCK]
            block[:] = (whitener @ block.reshape(*block.shape[:2], -1)).reshape(block.shape)
        return both[:, :, 0], both[:, :, 1:]
