"""Gives Sionna's least-squares channel estimators kernels, for the calls that those can serve."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ..estimation.ls_kernel import LSKernel
from ..estimation.ls_weights import Spreading, stream_map
from ..estimation.snapshot import PilotSnapshot, stored_pilots
from ..support.arrays import host, placed_like
from ..support.installed import sionna_major, wrong_framework
from ..support.keywords import strict_keywords
from .block import Direct, Movable
from .dispatch import Explains, choose
from .guard import Guarded
from .inputs import Variance, resolved
from .inspection import Scope
from .memory import machine, needs_gradient
from .selftest import SelfTest, Verdicts, verdict

if (sionna_major() or 0) < 2:
    raise wrong_framework("torch")

from sionna.phy import nr, ofdm

Estimate = tuple[Tensor, Tensor]  # h_hat and err_var
Sionnas = Callable[[Tensor, Tensor], Estimate]
Kernel = Callable[[Tensor, Tensor], bool]  # fills h_hat from y, or returns False
ESTIMATING = Scope(ofdm.LSChannelEstimator, "call", live=("pilots", "_pilots"))


class Pilots(NamedTuple):
    """Holds what LS needs of a resource grid."""

    pattern: ofdm.PilotPattern
    subcarriers: np.ndarray  # the effective ones
    fft_size: int

    @classmethod
    def of(cls, grid: ofdm.ResourceGrid) -> "Pilots":
        return cls(
            grid.pilot_pattern, np.asarray(grid.effective_subcarrier_ind), int(grid.fft_size)
        )


class FastLS:
    """Runs the kernels for one grid.

    The first call sets one up, as does a change of pilots or device.

    `kind` is the interpolation type, or None for the user's own interpolator.
    """

    def __init__(self, grid: Pilots, kind: str | None, spreading: Spreading | None) -> None:
        self._grid = grid
        self._kind = kind
        self._spreading = spreading
        self._snapshot: PilotSnapshot | None = None  # of the pilots that the kernel was made for
        self._device: torch.device | None = None  # likewise
        self._verdicts: Verdicts = {}

    @property
    def pattern(self) -> ofdm.PilotPattern:
        return self._grid.pattern

    def _new_kernel(self, like: Tensor) -> Kernel:
        grid = self._grid
        masks = host(grid.pattern.mask.flatten(0, 1))
        subcarriers = grid.subcarriers
        maps = [
            stream_map(mask, own, subcarriers, grid.fft_size, str(self._kind), self._spreading)
            for mask, own in zip(masks, host(grid.pattern.pilots.flatten(0, 1)), strict=True)
        ]
        if not like.is_cpu:
            from ..estimation.gpu.ls import TritonLS

            return TritonLS(maps, len(subcarriers), like)
        kernel = LSKernel(maps, len(subcarriers), like.real.element_size())
        return lambda y, h_hat: kernel(y, h_hat, machine())

    def _set_up(self, y: Tensor, sionna: Sionnas) -> str | None:
        """Sionna's own call on a probe gives err_var per unit of noise, and checks the weights."""
        values = np.random.default_rng(0).normal(size=(1, 1, 2, *y.shape[-2:], 2)) @ [1, 1j]
        probe = placed_like(values, y)
        wanted, err_var = sionna(probe, probe.real.new_ones(()))
        self._unit = err_var[:1, :1, :1].contiguous()
        self._expands = err_var.shape[2] > 1  # Sionna gives it for each antenna
        self._streams_shape = tuple(self._grid.pattern.mask.shape)

        self._kernel = self._new_kernel(probe)
        got = self._estimate(self._kernel, probe)
        if got is None or not (got - wanted).abs().max() < 1e-4 * wanted.abs().max():
            return "the kernel disagrees with Sionna's estimator on this grid"
        return None

    def _self_test(self, y: Tensor, sionna: Sionnas) -> str | None:
        """The kernel's tables hold the pilots, so each grid has a verdict of its own."""
        if self._snapshot is None or self._snapshot.is_outdated() or self._device != y.device:
            self._snapshot = PilotSnapshot(self._grid.pattern)
            self._device = y.device
            self._verdicts.clear()
        warning = None if y.is_cpu else "Sionna estimates the channel in place of the Triton kernel"
        test = SelfTest("ls", y.device, partial(self._set_up, y, sionna), warning)
        return verdict(test, self._verdicts)

    def _why_no_kernel(self, y: Tensor, no: Tensor, dtype: torch.dtype) -> str | None:
        if not self._kind:
            return "it has an interpolator of your own"
        if y.dtype != dtype or no.dim() > 3 or not no.is_floating_point():
            return "y is not complex, or no is not a floating-point tensor of up to 3 dimensions"
        if torch.compiler.is_compiling():
            return "torch.compile traces Sionna's estimator"
        if needs_gradient(stored_pilots(self._grid.pattern)):
            return "a gradient is needed"
        return None

    def _estimate(self, kernel: Kernel, y: Tensor) -> Tensor | None:
        h_hat = y.new_empty((*y.shape[:-2], *self._streams_shape))
        return h_hat if kernel(resolved(y).contiguous(), h_hat) else None

    def __call__(
        self, y: Tensor, no: Variance, dtype: torch.dtype, sionna: Sionnas
    ) -> Estimate | str:
        """Return the estimate, or else the reason why Sionna's code must give it."""
        size = self._grid.pattern.mask.shape[-2], self._grid.fft_size
        if y.shape[3:] != size:
            raise ValueError(
                "y must have shape [batch_size, num_rx, num_rx_ant, num_ofdm_symbols, fft_size] = "
                f"[*, *, *, {size[0]}, {size[1]}], got {list(y.shape)}"
            )
        no = torch.as_tensor(no, device=y.device)
        choice = choose("auto", [y, no], "sionna", why_no_kernel=self._why_no_kernel(y, no, dtype))
        if reason := choice.slow_reason or self._self_test(y, sionna):
            return reason
        if (h_hat := self._estimate(self._kernel, y)) is None:
            return "y has a NaN or Inf"  # the kernel would spread it further than Sionna does
        no = no.to(self._unit.dtype)
        err_var = (no.reshape(*no.shape, *[1] * (7 - no.dim())) if no.dim() else no) * self._unit
        return h_hat, err_var.expand(h_hat.shape) if self._expands else err_var


def spreading_of(length: int, additional_position: int, cdm_groups: int) -> Spreading:
    """Derive it from the three numbers of PUSCH's DMRS."""
    return Spreading(length, length * (additional_position + 1), 2 * cdm_groups)


class _WithKernel(Guarded, Explains, Movable, Direct):
    """Gives an estimator the kernels. List it before one of Sionna's LS estimators."""

    _scope = ESTIMATING
    _tables = (*Guarded._tables, "_fused", "_own_pattern")
    _borrows = True
    _pilot_pattern: ofdm.PilotPattern

    def _set_up(
        self, grid: ofdm.ResourceGrid, kind: str | None, spreading: Spreading | None
    ) -> None:
        self._given = grid, kind, spreading  # in a tuple, the grid is no part of the `state_dict`
        self._build_tables()

    def _build_tables(self) -> None:
        grid, kind, spreading = self._given
        self._fused = FastLS(Pilots.of(grid), kind, spreading)
        self._own_pattern = (self._pilot_pattern,)  # the grid's, or after a move a copy of it
        self._start_guard()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        is_own = self._pilot_pattern is self._own_pattern[0]
        super()._apply(fn, recurse)
        if is_own:
            self._own_pattern = (self._pilot_pattern,)
        return self

    def _change(self) -> str | None:
        is_own = self._pilot_pattern is self._own_pattern[0]
        return super()._change() if is_own else "_pilot_pattern"

    def _with_the_grids_pilots(self, sionna: Sionnas, y: Tensor, no: Tensor) -> Estimate:
        """After a move, Sionna's code reads a copy of the pattern."""
        pattern = self._given[0].pilot_pattern
        is_own = self._pilot_pattern is self._own_pattern[0] and not self._saved_change
        if is_own and self._pilot_pattern is not pattern:
            self._pilot_pattern.pilots = stored_pilots(pattern)
            self._pilot_pattern.normalize = pattern.normalize
        return sionna(y, no)

    def _estimate(self, y: Tensor, no: Variance, sionna: Sionnas) -> Estimate:
        sionna = partial(self._with_the_grids_pilots, sionna)
        has_kernel = self._given[1] and not torch.compiler.is_compiling()
        found = (has_kernel and self._why_altered()) or self._fused(y, no, self.cdtype, sionna)
        self._is_slow(found if isinstance(found, str) else None)
        return sionna(y, torch.as_tensor(no, device=y.device)) if isinstance(found, str) else found


@strict_keywords
class LSChannelEstimator(_WithKernel, ofdm.LSChannelEstimator):
    """Replaces `sionna.phy.ofdm.LSChannelEstimator`, with its arguments and results.

    `err_var` is an expanded view where it does not vary. A call with an `interpolator` of your
    own, with a gradient or under `torch.compile` is served by Sionna's code, and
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
        """Estimate from y [batch_size, num_rx, num_rx_ant, num_ofdm_symbols, fft_size]."""
        return self._estimate(y, no, super().call)


@strict_keywords
class PUSCHLSChannelEstimator(_WithKernel, nr.PUSCHLSChannelEstimator):
    """Replaces `sionna.phy.nr.PUSCHLSChannelEstimator`; see `LSChannelEstimator`."""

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
        """Estimate as `LSChannelEstimator` does."""
        return self._estimate(y, no, super().call)
