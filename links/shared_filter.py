"""Applies a linear estimator of Sionna's through one filter for all antennas and slots.

Sionna's LMMSE estimator solves for its filter again on every antenna of every slot. With one noise
variance they are all the same, so it is read off once, from the estimator's response to each pilot.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from sionna.phy import ofdm
from torch import Tensor

from ..receivers.estimation.adaptive.pilots import on_grid
from ..receivers.support.arrays import host, placed_like
from .waveforms import Estimator

_KEPT = 32  # noise variances whose filters are kept
_MOST_PROBES = 4  # for each antenna; a probe costs Sionna as much as an antenna


class _Filter(NamedTuple):
    weights: Tensor  # [streams, pilots of a stream, symbols * effective subcarriers]
    err_var: Tensor  # [1, 1, 1, num_tx, num_streams_per_tx, symbols, effective subcarriers]


class SharedFilter:
    """Streams must have their pilots on the same REs or on different ones, as those of links do."""

    def __init__(self, estimator: Estimator, grid: ofdm.ResourceGrid, antennas: int) -> None:
        self._estimator = estimator
        self._antennas = antennas
        self._size = grid.num_ofdm_symbols, grid.fft_size
        self._like = grid.pilot_pattern.pilots
        self._filter = lru_cache(_KEPT)(self._probed)

        # The places of each stream's pilots [streams, pilots]. Shorter rows end in a spare RE.
        pilots = on_grid(host(grid.pilot_pattern.mask) != 0, host(self._like))
        places = [np.flatnonzero(own) for own in pilots]
        padded = np.full((len(places), max(map(len, places))), pilots[0].size)
        for row, own in zip(padded, places, strict=True):
            row[: len(own)] = own
        self._places = torch.as_tensor(padded, device=self._like.device)

    def _probed(self, no: float) -> _Filter:
        """Probe i adds 1 to the i-th pilot of every stream, and a last one adds nothing.

        They start from noise, since Sionna's PUSCH estimators take a zero for no pilot at all.
        """
        count = self._places.shape[1]
        start = np.random.default_rng(0).normal(size=(math.prod(self._size) + 1, 2)) @ [1, 1j]
        probes = self._like.new_zeros(count + 1, len(start)).scatter_(1, self._places.T, 1.0)
        probes += placed_like(start, probes)
        noise = self._like.real.new_tensor(no)
        parts = []
        for some in probes[:, :-1].split(self._antennas):
            h_hat, err_var = self._estimator(some.reshape(1, 1, -1, *self._size), noise)
            parts.append(h_hat.reshape(len(some), len(self._places), -1))
        responses = torch.cat(parts)
        weights = (responses[:-1] - responses[-1]).transpose(0, 1)
        return _Filter(weights, err_var[:, :, :1].clone())

    def __call__(self, y: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        no = torch.as_tensor(no)
        too_many = self._places.shape[1] > _MOST_PROBES * self._antennas
        if too_many or no.numel() > 1 or no.requires_grad:
            return self._estimator(y, no)
        with torch.inference_mode(False):
            weights, err_var = self._filter(float(no))
        received = torch.nn.functional.pad(y.flatten(3), (0, 1))[..., self._places]
        h_hat = torch.einsum("brmkp,kpe->brmke", received, weights)
        h_hat = h_hat.reshape(*y.shape[:3], *err_var.shape[3:])
        return h_hat, err_var.expand(h_hat.shape)
