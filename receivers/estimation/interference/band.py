"""Takes the windows of the whole band through the steps that `window` and `noise` have for one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..adaptive.estimator import Prepared
from ..adaptive.regression import Symbols
from ..adaptive.stacks import Stack
from . import window
from .local import on_subcarriers
from .noise import Noise, WindowNoise, slot_noise, window_noise
from .null_space import NullSpace
from .window import Cleaned, Pilots, Residual


class CleanedBand(NamedTuple):
    """Holds the fields of `Cleaned` for all effective subcarriers, and the interference."""

    y: Tensor  # [B, 1, M, T, F]
    h: Tensor  # [B, K, M, T, F]
    err_var: Tensor  # [B, K, 1, T, F]
    received_h: Tensor  # [B, K, M, T, F]
    power: Tensor  # [B, F], of the interference on one antenna
    covariance: Tensor  # [B, M, M], of the interference, as a mean over the band


def _on_grid(stack: Stack, x: Tensor) -> Tensor:
    """Cut [B, any, T, effective subcarriers] into [B * W, any, T, F]."""
    return stack.cut(x).unflatten(2, (x.shape[2], -1))


class Band:
    """Holds the tables for one set of pilots. Its y is [B, M, T, effective subcarriers].

    Attributes:
        pilots: [1, K, T, effective subcarriers].
        is_free: [1, 1, T, effective subcarriers], true where no stream has data.
    """

    def __init__(self, prepared: Prepared, pilots: np.ndarray, is_free: np.ndarray) -> None:
        tables = prepared.tables
        self.prepared = prepared
        self.pilots = tables.tensor(pilots[None])
        self.is_free = tables.tensor(is_free[None, None])
        self._free_symbols = tables.tensor(np.flatnonzero(is_free.any(1)))
        self._null_spaces = {stack: NullSpace(stack.members, tables) for stack in prepared.stacks}

    def noise(self, y: Tensor, no: Tensor | None) -> Noise:
        """Measure the noise; see `slot_noise`."""
        found = []
        for stack, null_space in self._null_spaces.items():
            parts = [window_noise(stack.cut(y[x]), null_space) for x in stack.parts(y)]
            joined = (torch.cat(x).reshape(len(y), -1) for x in zip(*parts, strict=True))
            found.append(WindowNoise(*joined))
        return slot_noise(found, y, no)

    def from_pilots(self, y: Tensor) -> CleanedBand:
        """Clean y, whose noise has unit variance, with what its pilots show."""

        def clean(stack: Stack, slots: slice) -> Cleaned:
            own = y[slots]
            pilots = Pilots(
                values=_on_grid(stack, self.pilots.expand(len(own), -1, -1, -1)),
                is_free=_on_grid(stack, self.is_free.expand(len(own), -1, -1, -1))[:, 0],
                symbols=self._free_symbols,
            )
            own = _on_grid(stack, own)
            null = self._null_spaces[stack].samples(own.flatten(2))
            return window.from_pilots(stack.estimator, own, pilots, null)

        return self._in_windows(y, clean)

    def with_data(self, y: Tensor, data: Symbols, left: Residual) -> CleanedBand:
        """Clean y with what the last round has left of it. `data` is [B, K, T, F]."""

        def clean(stack: Stack, slots: slice) -> Cleaned:
            residual = Residual(
                values=_on_grid(stack, left.values[slots]),
                counts=_on_grid(stack, left.counts[slots, None])[:, 0],
            )
            beliefs = Symbols(*(stack.cut(x[slots]) for x in data))
            return window.with_data(stack.estimator, _on_grid(stack, y[slots]), beliefs, residual)

        return self._in_windows(y, clean)

    def _in_windows(self, y: Tensor, clean: Callable[[Stack, slice], Cleaned]) -> CleanedBand:
        batch, antennas, symbols, width = y.shape
        streams = self.pilots.shape[1]
        band = CleanedBand(
            y=y.new_empty(batch, 1, antennas, symbols, width),
            h=y.new_empty(batch, streams, antennas, symbols, width),
            err_var=y.real.new_empty(batch, streams, 1, symbols, width),
            received_h=y.new_empty(batch, streams, antennas, symbols, width),
            power=y.real.new_empty(batch, width),
            covariance=y.new_zeros(batch, antennas, antennas),
        )
        for stack in self.prepared.stacks:
            for slots in stack.parts(y):
                _write(stack, clean(stack, slots), CleanedBand(*(x[slots] for x in band)))
        return band


def _write(stack: Stack, found: Cleaned, band: CleanedBand) -> None:
    """Write the subcarriers that the windows keep."""
    stack.paste(found.y, band.y)
    stack.paste(found.h, band.h)
    stack.paste(found.err_var, band.err_var)
    stack.paste(found.received_h, band.received_h)

    interference = found.covariance.interference()
    slots, width = band.power.shape
    power = on_subcarriers(interference.mean_diagonal, found.y.shape[-1])
    stack.paste(power.to(band.power.dtype), band.power[:, None, None, None])
    total = interference.summed(stack.is_kept.repeat(slots, 1) / width)
    band.covariance.add_(total.unflatten(0, (slots, -1)).sum(1).to(band.covariance.dtype))
