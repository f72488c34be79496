"""The parts with which the rounds stay on a GPU."""

from collections.abc import Callable, Hashable
from functools import partial

import torch
from torch import Tensor

from ...estimation import planes
from ...estimation.planes import Cell, Windows
from ...feedback import demap
from ...interfaces import Decoding
from ...ldpc.code import Code, Iterations
from ...ldpc.stock import StockDecoder
from . import decoding, demapping, trust


class _Decoder(StockDecoder):
    """Triton's where it may run, and else Sionna's."""

    def __init__(self, code: Code, iterations: Iterations, parts: "GpuParts") -> None:
        super().__init__(code, iterations)
        self._parts = parts
        self._triton: Callable[[Tensor, int], Decoding] | None = None

    def start(self, like: Tensor, blocks: int) -> Decoding:
        doubt = partial(decoding.doubt, self._iterations.schedule == "layered", True, True)
        if self._iterations.fixed_point or not self._parts.may_run(like, doubt):
            return super().start(like, blocks)
        if self._triton is None:
            from ...ldpc.gpu.launch import TritonDecoder

            self._triton = TritonDecoder(self._code, self._iterations).start
        return self._triton(like, blocks)


def _planes_trial(windows: Windows, like: Cell) -> str | None:
    """On one slot of the same sizes, so that Triton takes the same compiled kernels."""
    from ...estimation.gpu.planes import TritonPlanes

    drawn = [trust.normal((1, *x.shape[1:]), x.dtype, seed) for seed, x in enumerate(like)]
    cell = Cell(*(x if x.is_complex() else 0.1 + 0.1 * x.abs() for x in drawn))
    cell = cell._replace(y=0.3 * cell.y + (cell.h * cell.x[:, None]).sum(2))
    moved = Cell(*(x.to(like.y.device) for x in cell))
    got = TritonPlanes(windows, moved)(moved)
    pairs = zip(got, planes.estimate(windows, cell), strict=True)
    agrees = all(
        (ours.cpu() - theirs).abs().max() <= 0.02 * theirs.abs().max() for ours, theirs in pairs
    )
    return None if agrees else "it disagrees with Torch's operations"


def _planes_doubt(
    windows: Windows, cell: Cell, dtype: torch.dtype, device: torch.device
) -> str | None:
    key = "planes", cell.h.shape[1:], len(windows.rows), dtype
    trial = partial(_planes_trial, windows, cell)
    return trust.tried(key, device, trial, "Torch's operations refine the estimate")


class GpuParts:
    """A `feedback.wiring.Gpu`, for the rounds of one receiver.

    Args:
        forced: whether Triton has been asked for by name. It then runs without a trial, and under
            its interpreter also on a CPU.

    Attributes:
        slow_reason: why a part on a GPU has not taken its kernels, since this was last cleared.
    """

    def __init__(self, forced: bool) -> None:
        self.forced = forced
        self.slow_reason: str | None = None
        self._planes: dict[Hashable, Callable[[Cell], tuple[Tensor, Tensor]]] = {}

    def may_run(self, x: Tensor, doubt: Callable[[torch.dtype, torch.device], str | None]) -> bool:
        if self.forced:
            return True
        if x.is_cpu:
            return False
        reason = trust.obstacle(x) or doubt(x.dtype, x.device)
        self.slow_reason = self.slow_reason or reason
        return not reason

    def decoder(self, code: Code, iterations: Iterations) -> _Decoder:
        return _Decoder(code, iterations, self)

    def demap_with_prior(self, x_hat: Tensor, no_eff: Tensor, signs: Tensor) -> Tensor:
        doubt = partial(demapping.doubt_with_prior, signs.shape[1] // x_hat.shape[1])
        if not isinstance(signs, Tensor) or not self.may_run(signs, doubt):
            return demap.demap_with_prior(x_hat, no_eff, signs)
        from ...detection.gpu.demapper import demap_with_prior

        return demap_with_prior(x_hat, no_eff, signs)

    def fit_planes(self, windows: Windows, cell: Cell) -> tuple[Tensor, Tensor]:
        if not self.may_run(cell.y, partial(_planes_doubt, windows, cell)):
            return planes.estimate(windows, cell)
        from ...estimation.gpu.planes import TritonPlanes

        if (key := (cell.h.shape[1:], cell.y.dtype, cell.y.device)) not in self._planes:
            self._planes[key] = TritonPlanes(windows, cell)
        return self._planes[key](cell)
