"""Sionna's demapper, with the CPU kernel for square QAM."""

from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import torch
from sionna.phy import mapping
from torch import Tensor

from .direct import Direct
from .inputs import resolved
from .memory import kernel_can_read, team


@cache
def _kernel() -> ModuleType:
    """Importing Numba takes time, so it waits until it is needed."""
    return import_module("..detection.cpu.demap", __package__)


def _output(x_hat: Tensor, no_eff: Tensor, bits: int, maxlog: bool) -> Tensor:
    return no_eff.new_empty((*x_hat.shape[:-1], x_hat.shape[-1] * bits))


def _run(x_hat: Tensor, no_eff: Tensor, bits: int, maxlog: bool) -> Tensor:
    x_hat, no_eff = resolved(x_hat).contiguous(), resolved(no_eff).contiguous()
    llr, kernel = _output(x_hat, no_eff, bits, maxlog), _kernel()
    job = kernel.Job(*map(Tensor.data_ptr, (x_hat, no_eff, llr)), x_hat.numel(), bits, maxlog)
    kernel.demap_all(job, llr.element_size(), torch.get_num_threads(), team())
    return llr


_operator = torch.library.custom_op("pjadmm::demap", _run, mutates_args=(), device_types="cpu")
_operator.register_fake(_output)


class Demapper(Direct, mapping.Demapper):
    """Takes Sionna's arguments, and leaves it every call that the kernel cannot serve.

    Attributes:
        form: the kernel's `bits` and `maxlog`, or None for other constellations than QAM.
    """

    def __init__(self, method: str, *args: Any, hard_out: bool = False, **kwargs: Any) -> None:
        super().__init__(method, *args, hard_out=hard_out, **kwargs)
        points, self._decides = self.constellation, hard_out
        square = points.constellation_type == "qam"
        self.form = (points.num_bits_per_symbol, method == "maxlog") if square else None

    def finish(self, llr: Tensor) -> Tensor:
        return (llr > 0).to(llr.dtype) if self._decides else llr

    def call(self, y: Tensor, no: Tensor, prior: Tensor | None = None) -> Tensor:
        """Symbols and their noise variances [..., n] to LLRs [..., n * num_bits_per_symbol]."""
        plain = prior is None and (y.dtype, no.dtype) == (self.cdtype, self.dtype)
        if not (self.form and plain and y.shape == no.shape and kernel_can_read(y, no)):
            return super().call(y, no, prior)
        demap = _operator if torch.compiler.is_compiling() else _run
        return self.finish(demap(y, no, *self.form))
