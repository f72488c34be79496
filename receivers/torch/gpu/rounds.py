"""The parts with which the rounds stay on a GPU."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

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
