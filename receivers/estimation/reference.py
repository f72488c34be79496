"""Writes the adaptive estimator down in plain NumPy, for one window. Tests hold it to this.

It forms every matrix in full, and tries every model in turn. The noise has unit variance, and each
stream's pilots lie on a lattice of J symbols and P subcarriers. M is the antennas, K the streams, T
the symbols and F the subcarriers. See docs/background/estimator.md.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.linalg import eigh, inv, slogdet, solve

from .adaptive import constants as c
from .adaptive.models import UNSEEN_DOPPLER, Shape, Shapes, shapes_for
from .adaptive.pilots import Lattice, WindowPilots, step_of


class Correlation(NamedTuple):
    """Describes a stream's correlation along one axis."""

    shape: Shape
    ramp: float  # radians from one symbol or subcarrier to the next
    floor: float  # the share that is white

    def between(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        lags = rows[:, None] - columns
        shaped = self.shape.correlation(lags) * np.exp(1j * self.ramp * lags)
        return (1 - self.floor) * shaped + self.floor * (lags == 0)


class Model(NamedTuple):
    """A stream's channel has the covariance power (R_t (x) R_f) + excess I."""

    whole: float  # the power that its samples have
    power: float
    excess: float
    in_time: Correlation
    in_band: Correlation


def _likeliest(
    z: np.ndarray,
    powers: np.ndarray,
    places: np.ndarray,
    shapes: Shapes,
    options: Sequence[tuple[float, float]],
    noise: float,
) -> tuple[Correlation, float]:
    """Choose a correlation over the `places` for independent rows z [rows, places, M].

    Each row has its power. An option is a floor and a share of excess, which is returned too.
    """
    antennas = z.shape[-1]
    step = step_of(places)
    scatter = z @ z.conj().swapaxes(1, 2) / antennas
    if len(places) < shapes.shows_a_floor:
        options = [(floor, share) for floor, share in options if not floor]

    # A shifted shape is turned by the phase between neighbours.
    neighbours = (scatter.diagonal(-1, 1, 2) * (np.diff(places) == step)).sum()
    ramp = (np.angle(neighbours * np.exp(1j * shapes.late)) - shapes.late) / step

    penalty = c.PENALTY + c.PENALTY_PER_ANTENNA * antennas
    priors = shapes.prior(len(places), step)
    identity = np.eye(len(places))
    tried = []
    for option, (floor, share) in enumerate(options):
        for place, shape in enumerate(shapes.all):
            is_shifted = place >= len(shapes.anchored)
            correlation = Correlation(shape, ramp * is_shifted, floor)
            shaped = (1 - share) * powers[:, None, None] * correlation.between(places, places)
            covariance = shaped + (noise + share * powers.mean()) * identity

            # The negative log-likelihood is M (log det C + trace(C^-1 S)), over the rows.
            fit = slogdet(covariance)[1] + np.trace(solve(covariance, scatter), 0, 1, 2).real
            prior = priors[place] + penalty * ((option > 0) + is_shifted) + c.TIE * place
            tried.append((antennas * fit.sum() + prior, correlation, share))
    return min(tried, key=lambda x: x[0])[1:]


def model_of(y: np.ndarray, lattice: Lattice, in_time: Shapes, in_band: Shapes) -> Model:
    """Choose a stream's covariance from its LS samples in y [M, T * F]."""
    z = (y.T[lattice.places] * lattice.weights[..., None]).sum(2)  # [J, P, M]
    rows, columns, antennas = z.shape

    # Until a shape over time is chosen, its modes are those that the samples show.
    energies, vectors = eigh(z.reshape(rows, -1) @ z.reshape(rows, -1).conj().T)
    count = columns * antennas
    powers = np.maximum(energies / count - lattice.noise, lattice.noise / count**0.5)
    whole = powers.mean()
    noise = lattice.noise + c.ROUNDING * whole
    rotated = np.einsum("ji,jpm->ipm", vectors.conj(), z)

    band, share = _likeliest(rotated, powers, lattice.subcarriers, in_band, c.OPTIONS, noise)
    if rows == 1 and columns >= in_band.shows_a_floor:  # where an excess is a floor
        band, share = band._replace(floor=min(band.floor + share, 1)), 0.0
    white = noise + whole * share

    # One step of Fisher scoring for the power, on the modes of both axes
    values, modes = eigh(band.between(lattice.subcarriers, lattice.subcarriers))
    energy = (abs(modes.conj().T @ rotated) ** 2).mean(-1)
    both = np.outer(powers / whole, values)
    weights = both / (white + whole * both) ** 2
    information = (weights * both).sum()
    score = (weights * (energy - white)).sum()
    power = max(score / information, 0.5 / (antennas * information) ** 0.5)

    by_mode = (modes.conj().T @ z).swapaxes(0, 1)
    time, _ = _likeliest(by_mode, power * values, lattice.symbols, in_time, c.FLOORS, white)
    return Model(whole, power, whole * share, time, band)


def _modes(
    along: Correlation, places: np.ndarray, seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues [n] on the `seen` places, and the modes [n, places] everywhere."""
    values, vectors = eigh(along.between(places[seen], places[seen]))
    values = values.clip(1e-12)

    # R u / sqrt(lambda) is sqrt(lambda) u where it is seen, and the conditional mean elsewhere.
    return values, (along.between(places, places[seen]) @ vectors / values**0.5).T


def modes_of(model: Model, bins: np.ndarray, seen: np.ndarray, gain: float) -> np.ndarray:
    """Return the modes [n, T * F] that stand out, if the REs `seen` [T, F] have this gain."""
    time_values, over_time = _modes(model.in_time, np.arange(len(seen)), np.asarray(seen.any(1)))
    band_values, over_band = _modes(model.in_band, bins, np.asarray(seen.any(0)))
    snr = model.power * gain / (1 + model.excess * gain) * np.kron(time_values, band_values)
    kept = (snr > c.WEAKEST) | (snr == snr.max())
    return model.power**0.5 * np.kron(over_time, over_band)[kept]


def _variances(energies: list[np.ndarray], errors: list[np.ndarray]) -> list[np.ndarray]:
    """Learn the prior variances [n, M] of each stream's coefficients, by MacKay's updates.

    Each is a level for the mode, times a profile over the directions. The regression has given
    each coefficient its energy [n, M] and its error [n, 1].
    """
    levels = [np.ones_like(error) for error in errors]
    variances = [np.ones_like(energy) for energy in energies]

    def sums(k: int) -> tuple[np.ndarray, np.ndarray]:
        """Return |w m|^2 and gamma, for the Wiener factor w."""
        wiener = variances[k] / (errors[k] + variances[k] * (1 - errors[k]))
        return energies[k] * wiener**2, (1 - errors[k]) * wiener

    streams = range(len(energies))
    for update in range(c.UPDATES):
        power = np.array([(sums(k)[0] / levels[k]).sum(0) for k in streams])
        gamma = np.array([sums(k)[1].sum(0) for k in streams])
        shared = (power.sum(0) + c.TO_EVEN) / (gamma.sum(0) + c.TO_EVEN)
        profiles = (power + c.TO_ALL_STREAMS * shared) / (gamma + c.TO_ALL_STREAMS)
        for k in streams:
            variances[k] = levels[k] * profiles[k]
            if update % 2:
                found, count = sums(k)
                total = (found / profiles[k]).sum(1, keepdims=True) + c.TO_MODEL
                levels[k] = total / (count.sum(1, keepdims=True) + c.TO_MODEL)
    return [levels[k] * profiles[k] for k in streams]


def estimate(
    y: np.ndarray,
    pilots: WindowPilots,
    mean: np.ndarray | None = None,
    variance: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return h_hat [K, M, T, F] and err_var [K, T, F] for y [M, T, F].

    In a later round, `mean` and `variance` [K, T, F] say what is believed of the data symbols.
    """
    in_time, in_band = shapes_for(pilots.lattices)
    grid = y.shape[1:]
    y = y.reshape(len(y), -1)
    models = [model_of(y, lattice, in_time, in_band) for lattice in pilots.lattices]

    # The first round reads the pilots, and later ones all REs.
    if mean is None or variance is None:
        seen = pilots.values != 0
        sent, variance = pilots.values, 1.0 * pilots.is_data
        gains = [np.mean(abs(x[x != 0]) ** 2) for x in sent]
    else:
        seen = np.ones_like(pilots.is_data)
        sent = pilots.values + mean
        gains = [1.0] * len(models)
        for k, lattice in enumerate(pilots.lattices):
            if len(lattice.symbols) == 1:  # the data can show motion that the pilots cannot
                moving = Correlation(in_time.anchored[UNSEEN_DOPPLER], 0.0, 0.0)
                models[k] = models[k]._replace(in_time=moving)
    modes = [modes_of(x, pilots.bins, *own) for x, *own in zip(models, seen, gains, strict=True)]

    # Unknown symbols, and what the modes omit, join the noise.
    sent = sent.reshape(len(sent), -1)
    held = np.array([(abs(x) ** 2).sum(0) for x in modes])
    whole, power, excess = np.array([model[:3] for model in models]).T[..., None]
    omitted = (power - held).clip(0) + excess
    noise = 1 + (whole * variance.reshape(sent.shape) + omitted * abs(sent) ** 2).sum(0)
    weight = seen.any(0).ravel() / noise**0.5

    # y = c A + noise, so c has the covariance (A A' + I)^-1 and the mean y A' times that.
    regressors = np.concatenate([x * own for x, own in zip(modes, sent, strict=True)]) * weight
    covariance = inv(regressors @ regressors.conj().T + np.eye(len(regressors)))
    coefficients = (y * weight) @ regressors.conj().T @ covariance

    # The coefficients in the directions of the data, and in combinations with independent errors
    on_data = y[:, pilots.is_data.any(0).ravel()]
    _, directions = eigh(on_data @ on_data.conj().T)
    ends = np.cumsum([len(x) for x in modes])
    means, errors = [], []
    for k, own in enumerate(map(slice, [0, *ends], ends)):
        error, combinations = eigh(covariance[own, own])
        means.append((directions.conj().T @ coefficients[:, own] @ combinations).T)
        errors.append(error.clip(1e-12, 1)[:, None])
        modes[k] = combinations.conj().T @ modes[k]

    # For the learned prior variance v, the posterior is w m and w e.
    h_hat, err_var = [], []
    for k, v in enumerate(_variances([abs(x) ** 2 for x in means], errors)):
        wiener = v / (errors[k] + v * (1 - errors[k]))
        h_hat.append(directions @ (wiener * means[k]).T @ modes[k])
        err_var.append((wiener * errors[k]).mean(1) @ abs(modes[k]) ** 2 + omitted[k])
    return np.reshape(h_hat, (len(modes), -1, *grid)), np.reshape(err_var, (-1, *grid))
