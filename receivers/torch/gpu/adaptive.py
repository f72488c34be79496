"""The adaptive estimator, with the Triton kernels where they have passed their trial."""

import copy
from functools import partial
from typing import TYPE_CHECKING, Self

import torch
from sionna.phy.ofdm import ResourceGrid
from torch import Tensor

from ...arrays import beside
from ...estimation.adaptive.estimator import AdaptiveEstimator, Prepared
from ...estimation.adaptive.regression import Symbols
from . import trust

if TYPE_CHECKING:
    from ...estimation.adaptive.gpu.estimator import Ahead, TritonEstimator

_NOISES = (1.0, 1e-3)  # of a trial: the second takes the regression in double precision


class DeviceEstimator(AdaptiveEstimator):
    """`forced` is as for `rounds.GpuParts`.

    Attributes:
        slow_reason: why the last call on a GPU took Torch's operations; None if it did not.
    """

    def __init__(self, grid: ResourceGrid, forced: bool = False) -> None:
        super().__init__(grid)
        self.slow_reason: str | None = None
        self._forced = forced
        self._ahead: Ahead | None = None

    def for_one_batch(self) -> Self:
        """For an estimate from pilots, and later ones of the same slots that then read nothing."""
        own = copy.copy(self)
        own._ahead = {}
        return own

    def _kernels(self, prepared: Prepared) -> "TritonEstimator":
        from ...estimation.adaptive.gpu.estimator import TritonEstimator

        if "triton" not in prepared.kept:
            prepared.kept["triton"] = TritonEstimator(prepared.windows)
        return prepared.kept["triton"]

    def _trial(self, y: Tensor, no: Tensor, with_data: bool, prepared: Prepared) -> str | None:
        """On flat channels, in two slots of the same sizes as the call's."""
        pilots = beside(self.pilots(), y)
        is_data = beside(~self.mask.reshape(pilots.shape), y)
        h = trust.normal((2, 1, y.shape[2], len(pilots), 1, 1), y.dtype).to(y.device)
        x = trust.normal((2, *pilots.shape), y.dtype, 1).to(y.device).sgn() * is_data
        signal = (h * (x + pilots)[:, None, None]).sum(3)
        noise = trust.normal(signal.shape, y.dtype, 2).to(y.device)
        data = Symbols(x, 0.01 * x.abs()) if with_data else None
        for variance in _NOISES:
            given = signal + variance**0.5 * noise, no.new_full((2, 1, no.shape[2]), variance)
            got = self._kernels(prepared)(*given, data, None)
            wanted = super()._estimate(*given, data, prepared)

            # Rounding can tip the choice of a model, which moves an estimate within its error.
            moved = (got[0] - wanted[0]).abs().square().mean()
            error = wanted[1].mean()
            if not (moved < 0.2 * error and (got[1].mean() - error).abs() < 0.3 * error + 1e-6):
                return "it disagrees with Torch's operations"
        return None

    def _objection(self, y: Tensor, no: Tensor, with_data: bool, prepared: Prepared) -> str | None:
        if (reason := trust.obstacle(y, no)) or self._forced:
            return reason
        if (key := (y.shape[2], no.shape[2], with_data)) not in prepared.kept:
            trial = partial(self._trial, y, no, with_data, prepared)
            prepared.kept[key] = trust.attempt(y.device, trial, "Torch's operations estimate")
        return prepared.kept[key]

    def _estimate(
        self, y: Tensor, no: Tensor, data: Symbols | None, prepared: Prepared
    ) -> tuple[Tensor, Tensor]:
        self.slow_reason = None
        if self._forced or not y.is_cpu:
            self.slow_reason = self._objection(y, no, data is not None, prepared)
            if not self.slow_reason:
                with torch.no_grad():
                    return self._kernels(prepared)(y, no, data, self._ahead)
        return super()._estimate(y, no, data, prepared)
