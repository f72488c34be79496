"""Stacks the windows whose pilots lie alike, so that each operation serves all of them.

A GPU pays for each launch, so its work must not be cut finer as the band grows. Each window of a
slot counts as a slot of its own: B slots of W windows are a batch of B * W.
"""

from collections.abc import Hashable, Sequence

import numpy as np
import torch
from torch import Tensor

from .pilots import WindowPilots
from .tables import ModelTables
from .window import WindowEstimate, WindowEstimator

# Slots times streams times REs that are estimated at once, which bounds the memory
AT_ONCE_ON_A_CPU = 2**17
AT_ONCE_ON_A_GPU = 2**21


def in_parts(count: int, each: int, at_once: int) -> list[slice]:
    """Cut `count` items of the size `each` into parts of at most `at_once`, or of one item."""
    size = max(at_once // each, 1)
    return [slice(first, first + size) for first in range(0, count, size)]


class Stack:
    """Cuts W windows of one geometry out of the band, and writes their estimates back."""

    def __init__(self, members: Sequence[WindowPilots], tables: ModelTables) -> None:
        self.members = members
        self.windows = [member.window for member in members]
        self.estimator = WindowEstimator(members, tables)
        self.size = len(members) * members[0].values.size  # REs of all streams in one slot

        # The subcarriers that the windows read [W, F], and which of those W * F are kept
        read = np.array([np.r_[window.read] for window in self.windows])
        width = read.shape[1]
        kept = np.concatenate([i * width + np.r_[x.kept] for i, x in enumerate(self.windows)])
        self._read = tables.tensor(read)
        self._kept = tables.tensor(kept)
        self._targets = tables.tensor(read.ravel()[kept])
        self.is_kept = tables.tensor(np.isin(np.arange(read.size), kept).reshape(read.shape))

    def parts(self, y: Tensor) -> list[slice]:
        """Cut the slots of y into those that are estimated at once."""
        return in_parts(len(y), self.size, AT_ONCE_ON_A_CPU if y.is_cpu else AT_ONCE_ON_A_GPU)

    def cut(self, x: Tensor) -> Tensor:
        """Turn [B, any, T, effective subcarriers] into [B * W, any, T * F]."""
        if len(self.windows) == 1:
            return x[..., self.windows[0].read].flatten(2)
        return x[..., self._read].movedim(3, 1).flatten(0, 1).flatten(2)

    def for_each_window(self, x: Tensor) -> Tensor:
        """Turn [B, any] into [B * W, any]."""
        return x[:, None].expand(-1, len(self.windows), -1).flatten(0, 1)

    def write(self, found: WindowEstimate, deviation: Tensor, h: Tensor, err_var: Tensor) -> None:
        """Undo the whitening of an estimate, and write the subcarriers that are kept.

        Args:
            deviation: [B, M or 1], of the noise.
            h: [B, K, M, T, effective subcarriers].
            err_var: [B, K, M or 1, T, effective subcarriers].
        """
        deviation = self.for_each_window(deviation)[:, None, :, None]
        coefficients = found.coefficients * deviation
        self.paste(found.err_var * deviation.square(), err_var)
        if len(self.windows) > 1:
            self.paste(coefficients @ found.modes, h)
            return

        # One window forms only what is kept of the product, and in place if it can.
        read, kept = self.windows[0]
        modes = found.modes.unflatten(-1, (h.shape[-2], -1))[..., kept].flatten(3)
        h = h[..., read][..., kept]
        if h.is_contiguous() and not coefficients.requires_grad:
            torch.matmul(coefficients, modes, out=h.flatten(3))
        else:
            h.copy_((coefficients @ modes).reshape(h.shape))

    def paste(self, x: Tensor, band: Tensor) -> None:
        """Write what is kept of x [B * W, K, any, T * F] into [B, K, any, T, subcarriers]."""
        x = x.reshape(len(band), len(self.windows), *band.shape[1:-1], -1)
        if len(self.windows) == 1:
            read, kept = self.windows[0]
            band[..., read][..., kept] = x[:, 0, ..., kept]
        else:
            band[..., self._targets] = x.movedim(1, -2).flatten(-2)[..., self._kept]


def stacks_of(windows: Sequence[WindowPilots], tables: ModelTables, at_once: int) -> list[Stack]:
    """Make a stack for each geometry, or several if one slot has more than `at_once` REs in it."""
    alike: dict[Hashable, list[WindowPilots]] = {}
    for window in windows:
        alike.setdefault(window.geometry, []).append(window)
    return [
        Stack(members[part], tables)
        for members in alike.values()
        for part in in_parts(len(members), members[0].values.size, at_once)
    ]
