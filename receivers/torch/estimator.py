"""Sionna's least-squares channel estimators, with a CPU kernel for the calls that it can serve."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..estimation.ls_kernel import LSKernel
from ..estimation.ls_weights import Spreading, stream_map
from ..generation import sionna_major, wrong_framework
from ..host import host
from ..saving import Rebuilt, Retired, State
from .direct import Direct
from .inputs import Variance, resolved
from .memory import machine, unreadable
from .reasons import Explains

if (sionna_major() or 0) < 2:
    raise wrong_framework("torch")

from sionna.phy import nr, ofdm

Estimate = tuple[Tensor, Tensor]  # h_hat and err_var
Sionnas = Callable[[Tensor, Tensor], Estimate]


class Pilots(NamedTuple):
    """What LS needs of a resource grid."""

    pattern: ofdm.PilotPattern
    subcarriers: np.ndarray  # the effective ones
    fft_size: int

    @classmethod
    def of(cls, grid: ofdm.ResourceGrid) -> "Pilots":
        return cls(
            grid.pilot_pattern, np.asarray(grid.effective_subcarrier_ind), int(grid.fft_size)
        )


class FastLS:
    """The kernel for one grid. It is set up by the first call, and again if the pilots change.

    `kind` is the interpolation type, or None for the user's own interpolator.
    """

    def __init__(self, grid: Pilots, kind: str | None, spreading: Spreading | None) -> None:
        self._grid = grid
        self._kind = kind
        self._spreading = spreading
        self._pilots: Tensor | None = None  # those that the kernel was made for
        self._kernel: LSKernel | None = None

    def _new_kernel(self, pilots: Tensor, itemsize: int) -> LSKernel:
        grid = self._grid
        masks = host(grid.pattern.mask.flatten(0, 1))
        subcarriers = grid.subcarriers
        maps = [
            stream_map(mask, own, subcarriers, grid.fft_size, str(self._kind), self._spreading)
            for mask, own in zip(masks, host(pilots.flatten(0, 1)), strict=True)
        ]
        return LSKernel(maps, len(subcarriers), itemsize)

    def _prepare(self, pilots: Tensor, y: Tensor, sionna: Sionnas) -> None:
        """Sionna's own call on a probe gives err_var per unit of noise, and checks the weights."""
        values = np.random.default_rng(0).normal(size=(1, 1, 2, *y.shape[-2:], 2)) @ [1, 1j]
        probe = torch.from_numpy(values).to(y.dtype)
        wanted, err_var = sionna(probe, torch.ones((), dtype=probe.real.dtype, device="cpu"))
        self._unit = err_var[:1, :1, :1].contiguous()
        self._expands = err_var.shape[2] > 1  # Sionna gives it for each antenna
        self._streams_shape = tuple(self._grid.pattern.mask.shape)

        kernel = self._new_kernel(pilots, self._unit.element_size())
        got = self._estimate(kernel, probe)
        agrees = got is not None and (got - wanted).abs().max() < 1e-4 * wanted.abs().max()
        self._kernel = kernel if agrees else None
        self._pilots = pilots.clone()

    def _estimate(self, kernel: LSKernel, y: Tensor) -> Tensor | None:
        h_hat = y.new_empty((*y.shape[:-2], *self._streams_shape))
        return h_hat if kernel(resolved(y).contiguous(), h_hat, machine()) else None

    def __call__(
        self, y: Tensor, no: Variance, dtype: torch.dtype, sionna: Sionnas
    ) -> Estimate | str:
        """The estimate, or else the reason why Sionna's code must give it."""
        size = self._grid.pattern.mask.shape[-2], self._grid.fft_size
        if y.shape[3:] != size:
            raise ValueError(
                "y must have shape [batch_size, num_rx, num_rx_ant, num_ofdm_symbols, fft_size] = "
                f"[*, *, *, {size[0]}, {size[1]}], got {list(y.shape)}"
            )
        no = torch.as_tensor(no, device=y.device)
        pilots = self._grid.pattern.pilots
        if not self._kind:
            return "it has an interpolator of your own"
        if y.dtype != dtype or no.dim() > 3 or not no.is_floating_point():
            return "y is not complex, or no is not a floating-point tensor of up to 3 dimensions"
        if torch.compiler.is_compiling():
            return "torch.compile traces Sionna's estimator"
        if reason := unreadable(y, no, pilots):
            return reason
        if self._pilots is None or not torch.equal(pilots, self._pilots):
            with torch.inference_mode(False):
                self._prepare(pilots, y, sionna)
        if self._kernel is None:
            return "the kernel disagrees with Sionna's estimator on this grid"
        if (h_hat := self._estimate(self._kernel, y)) is None:
            return "y has a NaN or Inf"  # the kernel would spread it further than Sionna does
        err_var = (no.reshape(*no.shape, *[1] * (7 - no.dim())) if no.dim() else no) * self._unit
        return h_hat, err_var.expand(h_hat.shape) if self._expands else err_var


_Fused = Retired  # as blocks saved in format 1 name it


def spreading_of(length: int, additional_position: int, cdm_groups: int) -> Spreading:
    """From the three numbers of PUSCH's DMRS."""
    return Spreading(length, length * (additional_position + 1), 2 * cdm_groups)


class _WithKernel(Rebuilt, Explains, Direct):
    """List it before one of Sionna's LS estimators."""

    _tables = ("_fused",)

    def _set_up(
        self, grid: ofdm.ResourceGrid, kind: str | None, spreading: Spreading | None
    ) -> None:
        self._given = grid, kind, spreading  # in a tuple, the grid is no part of the `state_dict`
        self._build_tables()

    def _build_tables(self) -> None:
        grid, kind, spreading = self._given
        self._fused = FastLS(Pilots.of(grid), kind, spreading)

    def _estimate(self, y: Tensor, no: Variance, sionna: Sionnas) -> Estimate:
        found = self._fused(y, no, self.cdtype, sionna)
        self._is_slow(found if isinstance(found, str) else None)
        return sionna(y, torch.as_tensor(no, device=y.device)) if isinstance(found, str) else found

    def _from_format_1(self, state: State) -> None:
        old = state["_fused"]
        state["_given"] = old._grid, old._kind, old._spreading


class LSChannelEstimator(_WithKernel, ofdm.LSChannelEstimator):
    """A replacement for `sionna.phy.ofdm.LSChannelEstimator`, with its arguments and results.

    `err_var` is an expanded view where it does not vary. A call with an `interpolator` of your
    own, on a GPU, with a gradient or under `torch.compile` is served by Sionna's code, and
    `slow_reason` then says so.
    """

    def __init__(
        self,
        resource_grid: ofdm.ResourceGrid,
        interpolation_type: str = "nn",
        interpolator: ofdm.BaseChannelInterpolator | None = None,
        precision: str | None = None,
        device: str | None = None,
        **kwargs: object,
    ) -> None:
        super().__init__(
            resource_grid, interpolation_type, interpolator, precision, device, **kwargs
        )
        self._set_up(resource_grid, interpolation_type if interpolator is None else None, None)

    def call(self, y: Tensor, no: Variance) -> Estimate:
        """From y [batch_size, num_rx, num_rx_ant, num_ofdm_symbols, fft_size] to h_hat, err_var."""
        return self._estimate(y, no, super().call)


class PUSCHLSChannelEstimator(_WithKernel, nr.PUSCHLSChannelEstimator):
    """A replacement for `sionna.phy.nr.PUSCHLSChannelEstimator`; see `LSChannelEstimator`."""

    def __init__(
        self,
        resource_grid: ofdm.ResourceGrid,
        dmrs_length: int,
        dmrs_additional_position: int,
        num_cdm_groups_without_data: int,
        interpolation_type: str = "nn",
        interpolator: ofdm.BaseChannelInterpolator | None = None,
        precision: str | None = None,
        device: str | None = None,
        **kwargs: object,
    ) -> None:
        dmrs = dmrs_length, dmrs_additional_position, num_cdm_groups_without_data
        super().__init__(
            resource_grid, *dmrs, interpolation_type, interpolator, precision, device, **kwargs
        )
        kind = interpolation_type if interpolator is None else None
        self._set_up(resource_grid, kind, spreading_of(*dmrs))

    def call(self, y: Tensor, no: Variance) -> Estimate:
        """As for `LSChannelEstimator`."""
        return self._estimate(y, no, super().call)
