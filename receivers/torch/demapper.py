"""Implements Sionna's demapper, with kernels for square QAM."""

import numpy as np
import torch
from torch import Tensor

from ..plan import Demapping
from ..support.arrays import host
from ..support.installed import sionna_major, wrong_framework
from ..support.keywords import strict_keywords
from ..support.shapes import fits
from .block import Direct
from .dispatch import Choice, Explains, choose
from .guard import Guarded
from .inputs import resolved
from .inspection import Scope
from .memory import machine
from .selftest import verdict_of

if (sionna_major() or 0) < 2:
    raise wrong_framework("torch")

from sionna.phy import mapping

from .gpu.demapping import demapper_test

DEMAPPING = Scope(mapping.Demapper, "call")
NO_SQUARE_QAM = "the constellation is not a square QAM"


def has_standard_points(constellation: mapping.Constellation) -> bool:
    """Return whether a QAM or PAM still has its points, which can be changed in place."""
    standard = {"qam": mapping.qam, "pam": mapping.pam}.get(constellation.constellation_type)
    if standard is None:
        return False
    points = standard(constellation.num_bits_per_symbol, precision=constellation.precision)
    return np.allclose(host(constellation.points), points, rtol=0, atol=2e-7)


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


def _why_no_kernel(
    block: mapping.Demapper, y: Tensor, no: Tensor, prior: Tensor | None
) -> str | None:
    if block.constellation.constellation_type != "qam":
        return NO_SQUARE_QAM
    if prior is not None:
        return "it has a prior"
    if not isinstance(no, Tensor) or (y.dtype, no.dtype) != (block.cdtype, block.dtype):
        return "y is not complex, or no is not a floating-point number"
    if not y.dim() or not fits(no.shape, y.shape):
        return "no does not broadcast to y"
    return None


def _form_of(block: mapping.Demapper) -> Demapping:
    return Demapping(
        block.constellation.num_bits_per_symbol, block._logits2llrs._method == "maxlog"
    )


def choose_demapper(
    asked: str,
    block: mapping.Demapper,
    y: Tensor,
    no: Tensor,
    prior: Tensor | None,
    why_altered: str | None = None,
) -> Choice:
    """Choose the backend for a call of one of Sionna's demappers."""
    return choose(
        asked,
        [y, no],
        "sionna",
        why_no_kernel=_why_no_kernel(block, y, no, prior) or why_altered,
        self_test=lambda: verdict_of(demapper_test, y.device, *_form_of(block), no.dtype),
        strict=False,
    )


def demap(choice: Choice, block: mapping.Demapper, y: Tensor, no: Tensor) -> Tensor:
    """Turn symbols [..., n] into LLRs [..., n * bits], with the kernel that was chosen."""
    function = _operator if torch.compiler.is_compiling() else _demap
    return function(y, no.expand(y.shape), *_form_of(block), choice.backend == "triton")


@strict_keywords
class Demapper(Guarded, Explains, Direct, mapping.Demapper):
    """Replaces `sionna.phy.mapping.Demapper`, with its arguments and results.

    A kernel demaps square QAM, on a CPU and on a GPU. Any other call, such as one with a prior or a
    gradient, is served by Sionna's code, and `slow_reason` then says so.
    """

    _scope = DEMAPPING
    _backend = "auto"  # that of the detector whose part it is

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
        self._build_tables()

    def _build_tables(self) -> None:
        if self.form and not has_standard_points(self.constellation):
            self._saved_change = "the constellation"
        self._start_guard()

    def finish(self, llr: Tensor) -> Tensor:
        return (llr > 0).to(llr.dtype) if self._decides else llr

    def call(self, y: Tensor, no: Tensor, prior: Tensor | None = None) -> Tensor:
        """Turn symbols and their variances [..., n] into LLRs [..., n * num_bits_per_symbol]."""
        altered = self._why_altered() if self.form else None
        choice = choose_demapper(self._backend, self, y, no, prior, altered)
        if self._is_slow(choice.slow_reason):
            return super().call(y, no, prior)
        return self.finish(demap(choice, self, y, no))
