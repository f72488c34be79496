"""Sionna's demapper, with the CPU kernel for square QAM."""

from typing import Any

import torch
from sionna.phy import mapping
from torch import Tensor

from .engine import fused, kernel_can_read


def _run(x_hat: Tensor, no_eff: Tensor, bits: int, maxlog: bool) -> Tensor:
    from ..cpu.demap import demap_all

    x, no = (t.contiguous().numpy(force=True) for t in (x_hat, no_eff))
    return torch.from_numpy(demap_all(x, no, bits, maxlog, torch.get_num_threads(), fused().team()))


_operator = torch.library.custom_op("pjadmm::demap", _run, mutates_args=(), device_types="cpu")


@_operator.register_fake
def _(x_hat: Tensor, no_eff: Tensor, bits: int, maxlog: bool) -> Tensor:
    return no_eff.new_empty((*x_hat.shape[:-1], x_hat.shape[-1] * bits))


class Demapper(mapping.Demapper):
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
