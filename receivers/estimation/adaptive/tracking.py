"""Tracks a failed stream's channel between its pilots, from its own data.

Pilots that are many subcarriers apart alias a long delay, and then no filter finds the channel
between them. But neighbouring subcarriers are still alike. So this is decision-directed tracking
over frequency: from each pilot outwards, a subcarrier is detected with its neighbour's channel, and
its channel is fitted to those symbols. Noise has unit variance.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...alphabet import pam_of_qam
from ...support.arrays import host, placed_like
from .choice import squared
from .regression import Symbols

_SPARSE = 4  # subcarriers between a stream's pilots, from which it is tracked
_LEAST_SNR = 1.5  # after combining, over the size of the constellation, that decisions need
# A tracked channel must explain this share of what is left above the noise, or else be turned on
# this share of the subcarriers. It must also differ from the old one by this share of the power.
_CLEARLY = 0.3
_TURNED = 0.1
_DIFFERENT = 0.15

# A subcarrier's channel is its neighbour's times one of these factors, plus an innovation.
_FACTORS = np.outer(1.1 ** np.arange(-3, 4), np.exp(1j * np.radians(np.arange(-40, 41, 5)))).ravel()
_FACTORS_VARIANCE = 0.08  # of their prior, around 1
_BETWEEN_FACTORS = 0.004  # the variance that their spacing leaves
_INNOVATION = 0.1  # share of the stream's power


class Stream(NamedTuple):
    """Describes what a stream sends."""

    is_data: np.ndarray  # [T, F]
    pilots: np.ndarray  # its subcarriers that have any
    points: np.ndarray  # its constellation


def is_sparse(has_pilots: np.ndarray) -> bool:
    """Say whether a stream's pilots [K, F] are far enough apart for tracking to help."""
    return bool(_SPARSE * has_pilots.sum(1).min() <= has_pilots.shape[1])


def qam_points(bits: int) -> np.ndarray:
    levels = pam_of_qam(bits).levels
    return (levels + 1j * levels.T).ravel()


class _Tracked(NamedTuple):
    h: Tensor  # [..., M]
    error: Tensor  # [...], its variance


def _step(y: Tensor, is_data: Tensor, guess: Tensor, points: Tensor, noise: Tensor) -> _Tracked:
    """Estimate W subcarriers y [W, M, T], given a guess [W, M] of each one's channel."""
    # Combining gives u = factor x + noise: [W, T]
    energy = squared(guess).sum(-1, keepdim=True).clamp(min=1e-20)
    u = (guess.conj()[:, None] @ y)[:, 0] / energy
    variance = noise / energy + _BETWEEN_FACTORS

    # The likeliest factor, and the symbols' posterior for it
    factors = placed_like(_FACTORS, y)
    distance = squared(u[:, None, :, None] - (factors[:, None] * points)[:, None])
    logits = -distance / variance[..., None, None]  # [W, factors, T, points]
    score = (logits.logsumexp(-1) * is_data[:, None]).sum(-1)
    best = (score - squared(factors - 1) / _FACTORS_VARIANCE).argmax(1)
    posterior = logits[torch.arange(len(y), device=y.device), best].softmax(-1) * is_data[..., None]
    mean = posterior.to(y.dtype) @ points

    # h = (sum of y x' + weight guess) / (sum of |x|^2 + weight), with the guess as its prior
    weight = noise / (_INNOVATION * energy / y.shape[1])
    total = (posterior @ squared(points)).sum(-1, keepdim=True) + weight
    h = ((y @ mean.conj()[..., None])[..., 0] + weight * factors[best, None] * guess) / total
    return _Tracked(h, (noise / total)[:, 0])


def _tracked(y: Tensor, h: Tensor, stream: Stream, noise: Tensor) -> _Tracked:
    """Track the channel through y [M, T, F], from h [M, T, F] at the pilots. It gives [F, M]."""
    width = y.shape[-1]
    is_data = placed_like(1.0 * stream.is_data.T, y.real)
    points = placed_like(stream.points, y)
    y = y.permute(2, 0, 1)

    # Two tracks leave each pilot, and go up to where another pilot is nearer.
    starts = np.tile(stream.pilots, 2)
    signs = np.repeat([1, -1], len(stream.pilots))
    nearest = stream.pilots[abs(np.arange(width)[:, None] - stream.pilots).argmin(1)]
    last = h.mean(1).T[placed_like(starts, y)]
    found = _Tracked(y.new_empty(y.shape[:2]), y.real.new_empty(width))
    correlation = y.new_zeros(())  # of neighbours, whose phase is that of the mean delay
    for distance in range(width):
        places = starts + signs * distance
        goes_on = (places >= 0) & (places < width) & (nearest[places % width] == starts)
        if not goes_on.any():
            break
        starts, signs, last = starts[goes_on], signs[goes_on], last[placed_like(goes_on, y)]
        here = placed_like(places[goes_on], y)
        upwards = placed_like(signs > 0, y)

        turn = torch.exp(1j * correlation.angle())
        guess = last * turn.where(upwards, turn.conj())[:, None]
        new = _step(y[here], is_data[here], guess, points, noise)
        found.h[here] = new.h
        found.error[here] = new.error
        if distance:
            products = (last.conj() * new.h).sum(-1)
            correlation = correlation + products.where(upwards, products.conj()).sum()
        last = new.h
    return found


def _left(y: Tensor, h: Tensor, stream: Stream) -> Tensor:
    """Return what is left of y [M, T, F] after the nearest symbols, and 0 where it has no data."""
    points = placed_like(stream.points, y)
    combined = (h.conj() * y).sum(0) / squared(h).sum(0).clamp(min=1e-20)
    nearest = points[squared(combined[..., None] - points).argmin(-1)]
    return (y - h * nearest) * placed_like(stream.is_data, y)


def _noise(y: Tensor, stream: Stream) -> Tensor:
    """Return the power of y [M, T, F] that no single channel for each subcarrier explains."""
    rows = (y * placed_like(stream.is_data, y)).permute(2, 0, 1)
    strongest = torch.linalg.eigvalsh(rows.mH @ rows)[:, -1].sum()
    samples = max(stream.is_data.sum() - len(rows), 1) * (len(y) - 1)
    return ((squared(rows).sum() - strongest) / samples).clamp(min=1)


def rescue(
    y: Tensor, h: Tensor, err_var: Tensor, data: Symbols, streams: list[Stream]
) -> list[int]:
    """Track those failed streams of a slot whose estimate misses a part of y, and return which.

    Args:
        y: [M, T, F].
        h, err_var: [K, M, T, F]. A stream's are replaced where tracking explains y better.
        data: [K, T, F], with a variance of 0 for the valid streams.
    """
    failed = np.flatnonzero(host(data.variance.flatten(1).any(1))).tolist()
    residual = y - (h * data.mean[:, None]).sum(0)

    # A stream with a wrong estimate makes others fail. It leaves the most in its own directions.
    def leak(k: int) -> float:
        known = h[k].mean(1)[:, streams[k].pilots]
        on_data = (residual * placed_like(streams[k].is_data, y)).flatten(1)
        return float(squared(known.mH @ on_data).sum() / squared(known).sum())

    rescued = []
    for k in sorted(failed, key=leak, reverse=True):
        stream = streams[k]
        own = residual + h[k] * data.mean[k]
        power = squared(h[k][..., stream.pilots]).mean()
        noise = _noise(own, stream)
        if len(y) * power < _LEAST_SNR * len(stream.points) * noise:
            continue
        found = _tracked(own, h[k], stream, noise)
        tracked = found.h.T[:, None]
        left = _left(own, tracked, stream)

        # The power that each leaves. The tracked one has absorbed about as much noise as its error.
        size = len(y) * stream.is_data.sum()
        before = squared(_left(own, h[k], stream)).sum() / size
        after = squared(left).sum() / size + found.error.mean()
        change = squared(tracked - h[k]).mean() - found.error.mean()
        is_better = before - after > _CLEARLY * (before - 1).clamp(min=0)

        # An estimate that is off by quarter turns fits the data just as well. If the two differ so,
        # the tracked one is taken, unless it may have followed another failed stream.
        if len(failed) == 1:
            is_turned = (tracked.conj() * h[k]).sum((0, 1)).angle().abs() > np.pi / 4
            is_better |= (is_turned.sum() > _TURNED * y.shape[2]) & (
                after - before < _CLEARLY * power
            )
        if is_better and change > _DIFFERENT * power:
            h[k] = tracked
            err_var[k] = found.error
            residual = left
            rescued.append(k)
    return rescued
