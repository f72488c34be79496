"""Holds the stages with which the rounds stay on a GPU."""

from collections.abc import Callable
from functools import cached_property

from torch import Tensor

from ...feedback import demap
from ...interfaces import Decoder, Decoding
from ...ldpc.code import Code, Iterations
from ...ldpc.stock import StockDecoder
from ..dispatch import choose
from ..selftest import SelfTest, verdict_of
from .decoding import decoder_test
from .demapping import prior_demapper_test


class _Decoder(StockDecoder):
    """Decodes with Triton where that may run, and else with Sionna's code."""

    def __init__(self, code: Code, iterations: Iterations, stages: "GpuStages") -> None:
        super().__init__(code, iterations)
        self._stages = stages

    @cached_property
    def _triton(self) -> Decoder:
        from ...ldpc.gpu.launch import TritonDecoder

        return TritonDecoder(self._code, self._iterations)

    def start(self, like: Tensor, blocks: int) -> Decoding:
        variant = self._iterations.schedule == "layered", True, True, like.dtype
        if self._iterations.fixed_point or not self._stages.takes_triton(
            like, decoder_test, *variant
        ):
            return super().start(like, blocks)
        return self._triton.start(like, blocks)


class GpuStages:
    """Implements a `feedback.wiring.Gpu`, for the rounds of a receiver with this option `backend`.

    Attributes:
        slow_reason: why a stage has not taken its kernel, since this was last cleared.
    """

    def __init__(self, backend: str) -> None:
        self._backend = backend
        self.takes_cpu_tensors = backend == "triton"  # for Triton's interpreter
        self.slow_reason: str | None = None

    def takes_triton(self, x: Tensor, test: Callable[..., SelfTest], *variant: object) -> bool:
        """Choose for a stage with the input x, whose self-test is `test(device, *variant)`."""
        choice = choose(
            self._backend,
            [x],
            "sionna",
            self_test=lambda: verdict_of(test, x.device, *variant),
            strict=False,
        )
        self.slow_reason = self.slow_reason or choice.slow_reason
        return choice.backend == "triton"

    def decoder(self, code: Code, iterations: Iterations) -> Decoder:
        return _Decoder(code, iterations, self)

    def demap_with_prior(self, x_hat: Tensor, no_eff: Tensor, signs: Tensor) -> Tensor:
        bits = signs.shape[1] // x_hat.shape[1]
        is_tensor = isinstance(signs, Tensor)
        if not is_tensor or not self.takes_triton(signs, prior_demapper_test, bits, signs.dtype):
            return demap.demap_with_prior(x_hat, no_eff, signs)
        from ...detection.gpu.demapper import demap_with_prior

        return demap_with_prior(x_hat, no_eff, signs)
