"""Sionna's demapper, with the CPU kernel for square QAM."""

import torch
from sionna.phy import mapping
from torch import Tensor

from ..plan import Demapping
from .direct import Direct
from .inputs import resolved
from .memory import kernel_can_read, machine


def _new_llrs(x_hat: Tensor, no_eff: Tensor, bits: int, maxlog: bool) -> Tensor:
    return no_eff.new_empty((*x_hat.shape[:-1], x_hat.shape[-1] * bits))


def _demap(x_hat: Tensor, no_eff: Tensor, bits: int, maxlog: bool) -> Tensor:
    from ..detection.cpu.demap import demap_all  # importing Numba takes time

    x_hat = resolved(x_hat).contiguous()
    no_eff = resolved(no_eff).contiguous()
    llr = _new_llrs(x_hat, no_eff, bits, maxlog)
    demap_all(x_hat, no_eff, llr, Demapping(bits, maxlog), machine())
    return llr


_operator = torch.library.custom_op("pjadmm::demap", _demap, mutates_args=(), device_types="cpu")
_operator.register_fake(_new_llrs)


class Demapper(Direct, mapping.Demapper):
    """Takes Sionna's arguments, and leaves it every call that the kernel cannot serve."""

    def __init__(
        self, method: str, *args: object, hard_out: bool = False, **kwargs: object
    ) -> None:
        super().__init__(method, *args, hard_out=hard_out, **kwargs)
        self._decides = hard_out
        self.form = None  # the fields of a `Demapping`, for a square QAM
        if self.constellation.constellation_type == "qam":
            self.form = self.constellation.num_bits_per_symbol, method == "maxlog"

    def finish(self, llr: Tensor) -> Tensor:
        return (llr > 0).to(llr.dtype) if self._decides else llr

    def call(self, y: Tensor, no: Tensor, prior: Tensor | None = None) -> Tensor:
        """Symbols and their noise variances [..., n] to LLRs [..., n * num_bits_per_symbol]."""
        plain = prior is None and (y.dtype, no.dtype) == (self.cdtype, self.dtype)
        if not (self.form and plain and y.shape == no.shape and kernel_can_read(y, no)):
            return super().call(y, no, prior)
        demap = _operator if torch.compiler.is_compiling() else _demap
        return self.finish(demap(y, no, *self.form))
