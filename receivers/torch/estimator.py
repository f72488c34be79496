"""Sionna's least-squares channel estimators, with a CPU kernel for the calls that it can serve."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..estimation.ls_kernel import Estimator
from ..estimation.ls_weights import Spreading, stream_map
from ..generation import sionna_major, wrong_framework
from .direct import Direct
from .inputs import resolved
from .memory import kernel_can_read, team

if (sionna_major() or 0) < 2:
    raise wrong_framework("torch")

from sionna.phy import nr, ofdm

Estimate = tuple[Tensor, Tensor]


class _Fused:
    """The kernel for one grid. It is set up by the first call, and again if the pilots change."""

    def __init__(self, grid: Any, kind: str | None, spreading: Spreading | None = None) -> None:
        self._grid, self._kind, self._spreading = grid, kind, spreading
        self._pilots: Tensor | None = None
        self._kernel: Estimator | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_pilots": None, "_kernel": None}  # the kernel holds addresses

    def _prepare(self, pilots: Tensor, y: Tensor, sionna: Callable[..., Estimate]) -> None:
        """Sionna's own call on a probe gives err_var per unit of noise, and checks the weights."""
        grid, mask = self._grid, self._grid.pilot_pattern.mask.cpu().numpy()
        values = np.random.default_rng(0).normal(size=(1, 1, 2, *y.shape[3:], 2)) @ [1, 1j]
        probe = torch.from_numpy(values).to(y.dtype)
        wanted, err_var = sionna(probe, torch.ones((), dtype=probe.real.dtype, device="cpu"))
        self._unit, self._expands = err_var[:1, :1, :1].contiguous(), err_var.shape[2] > 1
        self._shape, subcarriers = mask.shape, np.asarray(grid.effective_subcarrier_ind)
        streams = mask.reshape(-1, *mask.shape[2:]), pilots.flatten(0, 1).numpy(force=True)
        maps = [
            stream_map(*stream, subcarriers, int(grid.fft_size), str(self._kind), self._spreading)
            for stream in zip(*streams, strict=True)
        ]
        kernel = Estimator(maps, mask.shape[-1], self._unit.element_size())
        got = self._estimate(kernel, probe)
        agrees = got is not None and (got - wanted).abs().max() < 1e-4 * wanted.abs().max()
        self._kernel, self._pilots = kernel if agrees else None, pilots.clone()

    def _estimate(self, kernel: Estimator, y: Tensor) -> Tensor | None:
        y, h_hat = resolved(y).contiguous(), y.new_empty((*y.shape[:3], *self._shape))
        antennas, threads = math.prod(y.shape[:3]), torch.get_num_threads()
        return h_hat if kernel(y.data_ptr(), h_hat.data_ptr(), antennas, threads, team()) else None

    def __call__(self, y: Tensor, no: Any, dtype: Any, sionna: Callable[..., Estimate]) -> Estimate:
        grid, pilots = self._grid, self._grid.pilot_pattern.pilots
        if y.shape[3:] != (grid.num_ofdm_symbols, grid.fft_size):
            raise ValueError(
                "y must have shape [batch_size, num_rx, num_rx_ant, num_ofdm_symbols, fft_size] = "
                f"[*, *, *, {grid.num_ofdm_symbols}, {grid.fft_size}], got {list(y.shape)}"
            )
        no = no if isinstance(no, Tensor) else torch.as_tensor(no, device=y.device)
        plain = self._kind and y.dtype == dtype and no.dim() <= 3 and no.is_floating_point()
        if not plain or torch.compiler.is_compiling() or not kernel_can_read(y, no, pilots):
            return sionna(y, no)
        if self._pilots is None or not torch.equal(pilots, self._pilots):
            with torch.inference_mode(False):
                self._prepare(pilots, y, sionna)
        # The kernel would spread a NaN over more subcarriers than Sionna does.
        if self._kernel is None or (h_hat := self._estimate(self._kernel, y)) is None:
            return sionna(y, no)
        err_var = (no.reshape(*no.shape, *[1] * (7 - no.dim())) if no.dim() else no) * self._unit
        return h_hat, err_var.expand(h_hat.shape) if self._expands else err_var


class LSChannelEstimator(Direct, ofdm.LSChannelEstimator):
    """A replacement for `sionna.phy.ofdm.LSChannelEstimator`, with its arguments and results.

    `err_var` is an expanded view where it does not vary. A call with an `interpolator` of your
    own, on a GPU, with a gradient or under `torch.compile` is served by Sionna's code.
    """

    def __init__(
        self,
        resource_grid: Any,
        interpolation_type: str = "nn",
        interpolator: Any = None,
        precision: str | None = None,
        device: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            resource_grid, interpolation_type, interpolator, precision, device, **kwargs
        )
        self._fused = _Fused(resource_grid, interpolation_type if interpolator is None else None)

    def call(self, y: Tensor, no: Any) -> Estimate:
        """From y [batch_size, num_rx, num_rx_ant, num_ofdm_symbols, fft_size] to h_hat, err_var."""
        return self._fused(y, no, self.cdtype, super().call)


class PUSCHLSChannelEstimator(Direct, nr.PUSCHLSChannelEstimator):
    """A replacement for `sionna.phy.nr.PUSCHLSChannelEstimator`; see `LSChannelEstimator`."""

    def __init__(
        self,
        resource_grid: Any,
        dmrs_length: int,
        dmrs_additional_position: int,
        num_cdm_groups_without_data: int,
        interpolation_type: str = "nn",
        interpolator: Any = None,
        precision: str | None = None,
        device: str | None = None,
        **kwargs: Any,
    ) -> None:
        dmrs = dmrs_length, dmrs_additional_position, num_cdm_groups_without_data
        super().__init__(
            resource_grid, *dmrs, interpolation_type, interpolator, precision, device, **kwargs
        )
        symbols = dmrs_length * (dmrs_additional_position + 1)
        spreading = Spreading(dmrs_length, symbols, 2 * num_cdm_groups_without_data)
        kind = interpolation_type if interpolator is None else None
        self._fused = _Fused(resource_grid, kind, spreading)

    def call(self, y: Tensor, no: Any) -> Estimate:
        """As for `LSChannelEstimator`."""
        return self._fused(y, no, self.cdtype, super().call)
