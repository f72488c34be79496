"""Sionna's demapper, with kernels for square QAM."""

import torch
from torch import Tensor

from ..generation import sionna_major, wrong_framework
from ..plan import Demapping
from ..shapes import fits
from .direct import Direct
from .inputs import resolved
from .memory import machine, unreadable
from .reasons import Explains

if (sionna_major() or 0) < 2:
    raise wrong_framework("torch")

from sionna.phy import mapping

from .gpu import trust
from .gpu.demapping import doubt


def _new_llrs(x_hat: Tensor, no_eff: Tensor, bits: int, *options: bool) -> Tensor:
    return no_eff.new_empty((*x_hat.shape[:-1], x_hat.shape[-1] * bits))


def _demap(x_hat: Tensor, no_eff: Tensor, bits: int, maxlog: bool, on_triton: bool) -> Tensor:
    """Each device's kernel is imported by its first call, since that takes time."""
    x_hat = resolved(x_hat).contiguous()
    no_eff = resolved(no_eff).contiguous()
    llr = _new_llrs(x_hat, no_eff, bits, maxlog)
    if on_triton:
        from ..detection.gpu import demapper

        demapper.demap_all(x_hat, no_eff, llr, Demapping(bits, maxlog))
    else:
        from ..detection.cpu.demap import demap_all

        demap_all(x_hat, no_eff, llr, Demapping(bits, maxlog), machine())
    return llr


_operator = torch.library.custom_op("pjadmm::demap", _demap, mutates_args=())
_operator.register_fake(_new_llrs)


def objection(block: mapping.Demapper, y: Tensor, no: Tensor, prior: Tensor | None) -> str | None:
    """Why the kernel cannot serve a call, if it cannot."""
    if block.constellation.constellation_type != "qam":
        return "the constellation is not a square QAM"
    if prior is not None:
        return "it has a prior"
    if not isinstance(no, Tensor) or (y.dtype, no.dtype) != (block.cdtype, block.dtype):
        return "y is not complex, or no is not a floating-point number"
    if not y.dim() or not fits(no.shape, y.shape):
        return "no does not broadcast to y"
    if y.is_cpu:
        return unreadable(y, no)
    bits = block.constellation.num_bits_per_symbol
    maxlog = block._logits2llrs._method == "maxlog"
    return trust.obstacle(y, no) or doubt(bits, maxlog, no.dtype, y.device)


def demap(y: Tensor, no: Tensor, form: Demapping, on_triton: bool = False) -> Tensor:
    """LLRs [..., n * bits] of symbols [..., n]."""
    function = _operator if torch.compiler.is_compiling() else _demap
    return function(y, no.expand(y.shape), *form, on_triton or not y.is_cpu)


class Demapper(Explains, Direct, mapping.Demapper):
    """A replacement for `sionna.phy.mapping.Demapper`, with its arguments and results.

    A kernel demaps square QAM, on a CPU and on a GPU. Any other call, such as one with a prior or a
    gradient, is served by Sionna's code, and `slow_reason` then says so.
    """

    _forced = False  # whether a CPU's tensors go to Triton's interpreter

    def __init__(
        self,
        demapping_method: str | None = None,
        constellation_type: str | None = None,
        num_bits_per_symbol: int | None = None,
        constellation: mapping.Constellation | None = None,
        hard_out: bool = False,
        *args: object,
        method: str | None = None,  # another name of the first
        **kwargs: object,
    ) -> None:
        demapping_method = demapping_method or method
        alphabet = constellation_type, num_bits_per_symbol, constellation
        super().__init__(demapping_method, *alphabet, hard_out, *args, **kwargs)
        self._decides = hard_out
        self.form: tuple = ()  # the fields of a `Demapping`, for a square QAM
        if self.constellation.constellation_type == "qam":
            self.form = self.constellation.num_bits_per_symbol, demapping_method == "maxlog"

    def finish(self, llr: Tensor) -> Tensor:
        return (llr > 0).to(llr.dtype) if self._decides else llr

    def call(self, y: Tensor, no: Tensor, prior: Tensor | None = None) -> Tensor:
        """Symbols and their noise variances [..., n] to LLRs [..., n * num_bits_per_symbol]."""
        if self._is_slow(objection(self, y, no, prior)):
            return super().call(y, no, prior)
        return self.finish(demap(y, no, Demapping(*self.form), self._forced))
