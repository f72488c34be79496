"""Stacks the windows whose pilots lie alike, so that they share their launches.

The kernels take each window of a slot as a slot of its own: B slots of W windows are B * W.
"""

from collections.abc import Hashable, Sequence

import numpy as np
import torch
from torch import Tensor

from ....arrays import beside
from ..estimator import AT_ONCE_ON_A_GPU, in_parts
from ..pilots import Window
from ..regression import Symbols
from ..window import WindowEstimator


class Stack:
    """W windows of one geometry.

    Attributes:
        first: the first one's estimator, whose modes and places serve them all.
        spans: [W, 3], where each starts in the band, and its first and its number of kept
            subcarriers.
        most_kept: the largest such number.
        width: the subcarriers that each reads.
        pilots: [W, K, T * F], with a variance of 1 on the REs of data.
        noise: [W, K], the variance of each stream's samples.
        pilot_power: [W, K].
    """

    def __init__(self, members: Sequence[tuple[Window, WindowEstimator]]) -> None:
        windows = [window for window, _ in members]
        estimators = [estimator for _, estimator in members]
        self.first = estimators[0]
        like = self.first.pilots

        spans = np.array(
            [[read.start, kept.start, kept.stop - kept.start] for read, kept in windows]
        )
        self.spans = beside(spans, like).int()
        self.most_kept = int(spans[:, 2].max())
        self.width = windows[0].read.stop - windows[0].read.start
        self._subcarriers = beside(spans[:, :1] + np.arange(self.width), like)

        self.pilots = Symbols(
            mean=torch.stack([each.pilots for each in estimators]),
            variance=torch.stack([each.unknown for each in estimators]),
        )
        self.noise = torch.stack([each.noise for each in estimators])
        self.pilot_power = torch.stack([each.pilot_power for each in estimators])
        weights = torch.stack([each.sampler.weights for each in estimators])
        self._sampler = self.first.sampler._replace(weights=weights)

    def in_parts(self, slots: int) -> list[slice]:
        """The slots that are estimated at once."""
        return in_parts(slots, self.pilots.mean.numel(), AT_ONCE_ON_A_GPU)

    def cut(self, x: Tensor) -> Tensor:
        """From [B, any, T, effective subcarriers] to [B * W, any, T * F]."""
        if x.shape[-1] > self.width:
            shape = len(x), len(self.spans), *x.shape[1:-1], -1
            subcarriers = self._subcarriers[:, None, None].expand(shape)
            x = x[:, None].expand(shape).gather(-1, subcarriers).flatten(0, 1)
        return x.flatten(2).contiguous()

    def for_each_window(self, x: Tensor) -> Tensor:
        """From [B, any] to [B * W, any]."""
        return x[:, None].expand(-1, len(self.spans), -1).flatten(0, 1)

    def _by_window(self, x: Tensor) -> Tensor:
        return x.unflatten(0, (-1, len(self.spans)))

    def samples(self, y: Tensor) -> Tensor:
        """[B * W, K, J, P, M] from the cut y; see `Lattice`."""
        return self._sampler.samples(self._by_window(y)).flatten(0, 1)

    def with_pilots(self, data: Symbols) -> Symbols:
        """All symbols [B * W, K, T * F], from the data [B, K, T, effective subcarriers]."""
        mean = self._by_window(self.cut(data.mean)) + self.pilots.mean
        return Symbols(mean.flatten(0, 1), self.cut(data.variance))


def stacks_of(windows: Sequence[tuple[Window, WindowEstimator]]) -> list[Stack]:
    """One for each geometry, or several if even one slot of it would be too much at once."""
    alike: dict[Hashable, list[tuple[Window, WindowEstimator]]] = {}
    for window, estimator in windows:
        alike.setdefault(estimator.geometry, []).append((window, estimator))
    each = windows[0][1].pilots.numel()
    return [
        Stack(members[part])
        for members in alike.values()
        for part in in_parts(len(members), each, AT_ONCE_ON_A_GPU)
    ]
