"""Implements PJADMM with a decoder's soft priors, for iterative detection and decoding."""

import torch
from torch import Tensor

from ..constants import MAX_ITER, TOL
from ..detection.tensor.priors import Labelling, detect
from ..interfaces import Observation
from ..options import Schedule, prior_options, tuning_in
from ..support.docstrings import documented
from ..support.keywords import strict_keywords
from .constellation import FollowsConstellation  # explains a wrong Sionna before the imports below
from .inputs import Variance, complex_input, real_input
from .ops import TorchOps

# isort: split
from sionna.phy import Block, mapping
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import ResourceGrid


@documented
@strict_keywords
class PJADMMDetectorWithPrior(FollowsConstellation):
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
        resource_grid: ResourceGrid,
        stream_management: StreamManagement,
        num_iter: int = 1,
        constellation_type: str | None = None,
        num_bits_per_symbol: int | None = None,
        constellation: mapping.Constellation | None = None,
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
        **others: object,
    ) -> None:
        tuning = tuning_in(locals()) | others
        alphabet = constellation_type, num_bits_per_symbol, constellation
        options = prior_options(output, demapping_method, *alphabet, tuning, num_iter)
        Block.__init__(self, precision=precision, device=device)
        place = {"precision": self.precision, "device": self.device}
        bits = options.num_bits_per_symbol
        self._constellation = mapping.Constellation.check_or_create(
            constellation_type=constellation_type,
            num_bits_per_symbol=bits,
            constellation=constellation,
            **place,
        )
        self._passes = num_iter
        self._maxlog = demapping_method == "maxlog"
        self._decides = hard_out
        self._symbols = output == "symbol"
        if self._symbols:
            self._to_llrs = mapping.SymbolLogits2LLRs(demapping_method, bits, **place)
            self._to_logits = mapping.LLRs2SymbolLogits(bits, hard_out, **place)
        self._build(resource_grid, stream_management, options)

    def _watched(self) -> mapping.Constellation:
        return self._constellation

    _points = _watched

    def forward(  # type: ignore[override]
        self, y: Tensor, h_hat: Tensor, prior: Tensor, err_var: Variance, no: Variance
    ) -> Tensor:
        return self.call(y, h_hat, prior, err_var, no)

    def call(
        self, y: Tensor, h_hat: Tensor, prior: Tensor, err_var: Variance, no: Variance
    ) -> Tensor:
        self._follow()
        layout = self._layout
        bits = self._options.num_bits_per_symbol
        y = complex_input("y", y).to(*self._place)
        prior = real_input("prior", prior, y)
        batch = y.shape[0] if y.dim() == 5 else None
        if layout.check_prior(prior.shape, batch, bits, self._symbols):
            prior = self._to_llrs(prior.clamp(-1e30, 1e30))

        def equalize(moments: Tensor) -> list[Tensor]:
            by_slot = moments.unflatten(1, (-1, len(layout.cells)))
            return self._equalize(Observation(y, h_hat, err_var, no), by_slot).outputs

        ops = TorchOps(False)
        square = self._options.constellation_type == "qam" and not self._is_custom
        labelling = Labelling.of(ops, self._constellation().to(*self._place), square)
        with torch.autocast(y.device.type, enabled=False):
            llr = detect(ops, labelling, equalize, prior, self._passes, self._maxlog)
        llr = llr.reshape(len(prior), *layout.output_shape, bits)
        if self._symbols:
            return self._to_logits(llr)
        return ((llr > 0).to(llr.dtype) if self._decides else llr).flatten(-2)
