"""Takes samples of noise and interference from a window's pilots, before any channel is known.

A smooth channel times the pilots fills only a part of the space of the R REs without data. What y
has in the rest, the null space, comes from other senders and from the noise.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..adaptive.choice import squared
from ..adaptive.pilots import WindowPilots
from ..adaptive.tables import ModelTables, columns
from .constants import DELAY_SPREAD, DEVIATIONS, DOPPLER_SPREAD, FEWEST

RESOURCE_BLOCK = 12  # subcarriers

_MOST_RES = 768  # with pilots, which bounds the time to decompose their covariance
_SPARED = 3.0  # power on the pilots over that on the empty REs, from which those are left out


class PilotSamples(NamedTuple):
    values: Tensor  # [B, M, N], with zeros for those that are not taken
    num_samples: Tensor  # [B]


class Samples(NamedTuple):
    values: Tensor  # [B, M, N], with zeros for those that are not taken
    num_samples: Tensor  # [B]
    unevenness: Tensor  # [B], what a noise power for each resource block would gain, in nats
    on_pilots: PilotSamples | None  # those without the empty REs, if there are enough


@lru_cache(maxsize=32)
def _from_rough_to_smooth(pilots: bytes, symbols: bytes, bins: bytes) -> np.ndarray:
    """Return the eigenvectors [R, R] of the pilots' covariance, for rising eigenvalues.

    The arguments hold the pilots [K, R] and their places [R]. They are bytes to serve as a key.
    """
    correlation = 1.0
    for places, spread in (symbols, DOPPLER_SPREAD), (bins, DELAY_SPREAD):
        place = np.frombuffer(places, np.int64)
        correlation = correlation / (1 + (2 * np.pi * spread * (place[:, None] - place)) ** 2)
    values = np.frombuffer(pilots, complex).reshape(-1, len(place))

    # The sum over the streams of diag(p) (R_t (x) R_f) diag(p)'
    return np.linalg.eigh(correlation * (values.T @ values.conj())).eigenvectors


def _projections(window: WindowPilots, places: np.ndarray) -> np.ndarray:
    """Return orthonormal columns [R, R] for the REs at `places`, from rough to smooth."""
    pilots = window.values.reshape(len(window.values), -1)[:, places]
    symbols, carriers = np.divmod(places, len(window.bins))

    # Without the sequence that the streams share, the pilots of all windows and slots are alike.
    first = pilots[(pilots != 0).argmax(0), np.arange(len(places))]
    phase = first / abs(first)
    plain = np.round(pilots * phase.conj() / abs(pilots).max(), 6) + 0j
    key = plain.tobytes(), symbols.tobytes(), window.bins[carriers].astype(np.int64).tobytes()
    return (phase[:, None] * _from_rough_to_smooth(*key)).conj()


class NullSpace:
    """Serves windows of one geometry. Its y is [B, M, T * F], and takes the windows in turn.

    Attributes:
        exists: whether the pilots leave enough room for samples.
    """

    def __init__(self, windows: Sequence[WindowPilots], tables: ModelTables) -> None:
        first = windows[0]
        is_free = ~first.is_data.any(0).ravel()
        has_pilots = first.values.any(0).ravel()
        places = np.flatnonzero(is_free & has_pilots)[:_MOST_RES]
        empty = np.flatnonzero(is_free & ~has_pilots)

        # The smoothest dimensions always hold channels: one for each stream, or a quarter of all.
        self._most = max(len(places) - max(len(first.values), len(places) // 4), 0)
        self._fewest = min(max(len(places) // 8, FEWEST), self._most)
        self.exists = self._most + len(empty) >= FEWEST
        self._places = tables.tensor(places)
        self._empty = tables.tensor(empty)

        projections = np.zeros((len(windows), len(places), self._most), complex)
        if self._most:
            projections[:] = [_projections(x, places)[:, : self._most] for x in windows]
        self._projections = tables.tensor(projections)

        # The resource block of each RE [R, blocks], and each dimension's share in it [N, blocks]
        blocks = places % len(first.bins) // RESOURCE_BLOCK
        in_block = 1.0 * (blocks[:, None] == np.unique(blocks))
        self._in_block = tables.tensor(in_block)
        self._shares = tables.tensor((abs(projections) ** 2).swapaxes(1, 2) @ in_block)

    def _taken(self, samples: Tensor) -> Tensor:
        """Return which samples [slots, W, M, N] hold no channel, as [slots, W, N].

        They are the first ones, up to where their mean power is least beyond doubt.
        """
        power = squared(samples.to(torch.complex128)).mean(2)
        count = torch.arange(1, self._most + 1, device=power.device)
        if not self._most:
            return power > 0
        mean = power.cumsum(-1) / count
        variance = power.square().cumsum(-1) / count - mean.square()
        variance = variance.maximum(mean.square() / samples.shape[2])  # that of white noise
        bound = mean + DEVIATIONS * (variance / count).sqrt()
        bound[..., : self._fewest - 1] = math.inf
        return count <= 1 + bound.argmin(-1, keepdim=True)

    def _unevenness(self, samples: Tensor, taken: Tensor, empty: Tensor) -> Tensor:
        """Return `Samples.unevenness` [slots, W], less one nat for each block's power."""
        on_res = (samples @ self._projections.mH).to(torch.complex128)
        energy = squared(on_res).sum(2) @ self._in_block.double()
        count = samples.shape[2] * (taken[..., None] * self._shares).sum(2)

        # The `empty` REs [slots, W, M, REs] are one more block, since other pilots may spare them.
        if empty.shape[-1]:
            energy = torch.cat([energy, squared(empty.to(on_res.dtype)).sum((2, 3))[..., None]], -1)
            count = torch.nn.functional.pad(count, (0, 1), value=empty[0, 0].numel())

        # The log-likelihood ratio is the sum over the blocks of count log(mean power / own power).
        mean = energy.sum(-1, keepdim=True) / count.sum(-1, keepdim=True)
        ratio = (count * (mean * count / energy).log()).nan_to_num(0, 0, 0)
        return ratio.sum(-1) - energy.shape[-1]

    def samples(self, y: Tensor) -> Samples:
        """Project y on the null space, and add the REs on which nobody sends."""
        on_pilots = columns(y, self._places).unflatten(0, (-1, len(self._projections)))
        samples = on_pilots @ self._projections
        taken = self._taken(samples)
        samples = samples * taken[:, :, None]
        empty = columns(y, self._empty).unflatten(0, samples.shape[:2])
        unevenness = self._unevenness(samples, taken, empty)

        # Another cell's pilots may spare the empty REs, which then say little of the others.
        count = taken.sum(-1).double()
        power = squared(samples).sum((2, 3)) / count.clamp(min=1)
        is_alike = squared(empty).sum((2, 3)) * _SPARED >= power * len(self._empty)
        is_alike |= count < FEWEST
        empty = empty * is_alike[..., None, None]
        own = PilotSamples(samples.flatten(0, 1), count.flatten())
        return Samples(
            values=torch.cat([samples, empty], -1).flatten(0, 1),
            num_samples=(count + is_alike * len(self._empty)).flatten(),
            unevenness=unevenness.flatten(),
            on_pilots=own if self._most >= FEWEST else None,
        )
