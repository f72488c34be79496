"""PJADMM with a decoder's soft priors, for iterative detection and decoding."""

import math
from typing import Any

import torch
from torch import Tensor

from ..constants import MAX_ITER, TOL
from ..detection.tensor.priors import Labelling, detect
from ..manual import documented
from ..options import Schedule, prior_options, tuning_in
from .grid import GridBlock  # explains a wrong Sionna before the imports below fail
from .inputs import complex_input, real_input
from .ops import TorchOps

# isort: split
from sionna.phy import Block, mapping


@documented
class PJADMMDetectorWithPrior(GridBlock):
    """Detects a resource grid given priors; a replacement for `sionna.phy.ofdm.MMSEPICDetector`.

    {informed}

    Args:
        {detector}
        {with prior}
        precision, device: as for any of Sionna's blocks.
        {iteration}

    Inputs:
        {grid}
        {prior input}

        Their order is `(y, h_hat, prior, err_var, no)`.

    Outputs:
        {decisions}

    Example:
        >>> import torch
        >>> from pjadmm.links import Uplink
        >>> link = Uplink({"channel": "rayleigh", "num_bs_antennas": 16, "num_users": 4})
        >>> rg, sm, slot = link.resource_grid, link.stream_management, link.draw(batch_size=1)
        >>> y, no = link.observe(slot, ebno_db=0.0)
        >>> detector = PJADMMDetectorWithPrior("bit", "app", rg, sm, 1, "qam", 4)
        >>> detector(y, slot.h, torch.zeros(1, 4, 1, 2304), 0.0, no).shape
        torch.Size([1, 4, 1, 2304])
    """

    def __init__(
        self,
        output: str,
        demapping_method: str,
        resource_grid: Any,
        stream_management: Any,
        num_iter: int = 1,
        constellation_type: str | None = None,
        num_bits_per_symbol: int | None = None,
        constellation: Any = None,
        hard_out: bool = False,
        precision: str | None = None,
        device: str | None = None,
        *,
        prior: str | None = None,
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        rho: Schedule = None,
        tau: Schedule = None,
        backend: str = "auto",
        learn: bool = False,
        **others: Any,
    ) -> None:
        tuning = tuning_in(locals()) | others
        alphabet = constellation_type, num_bits_per_symbol, constellation
        options = prior_options(num_iter, tuning, output, demapping_method, *alphabet)
        Block.__init__(self, precision=precision, device=device)
        place = {"precision": self.precision, "device": self.device}
        bits = options.num_bits_per_symbol
        self._constellation = mapping.Constellation.check_or_create(
            constellation_type=constellation_type,
            num_bits_per_symbol=bits,
            constellation=constellation,
            **place,
        )
        self._passes, self._maxlog, self._decides = num_iter, demapping_method == "maxlog", hard_out
        self._symbols = output == "symbol"
        if self._symbols:
            self._to_llrs = mapping.SymbolLogits2LLRs(demapping_method, bits, **place)
            self._to_logits = mapping.LLRs2SymbolLogits(bits, hard_out, **place)
        self._build(resource_grid, stream_management, options)

    def forward(self, y: Tensor, h_hat: Tensor, prior: Tensor, err_var: Any, no: Any) -> Tensor:  # type: ignore[override]
        return self.call(y, h_hat, prior, err_var, no)

    def call(self, y: Tensor, h_hat: Tensor, prior: Tensor, err_var: Any, no: Any) -> Tensor:
        y, ops, layout = complex_input("y", y).to(*self._place), TorchOps(False), self._layout
        prior, bits = real_input("prior", prior, y), self._options.num_bits_per_symbol
        if layout.check_prior(
            prior.shape, y.shape[0] if y.dim() == 5 else None, bits, self._symbols
        ):
            prior = self._to_llrs(prior.clamp(-1e30, 1e30))
        square = self._options.constellation_type == "qam"
        labelling = Labelling.of(ops, self._constellation().to(*self._place), square)

        def equalize(moments: Tensor) -> list[Tensor]:
            return self._equalize(
                y, h_hat, err_var, no, moments.unflatten(1, (-1, math.prod(layout.output_shape)))
            )

        with torch.autocast(y.device.type, enabled=False):
            llr = detect(ops, labelling, equalize, prior, self._passes, self._maxlog)
        llr = llr.reshape(len(prior), *layout.output_shape, bits)
        if self._symbols:
            return self._to_logits(llr)
        return ((llr > 0).to(llr.dtype) if self._decides else llr).flatten(-2)
