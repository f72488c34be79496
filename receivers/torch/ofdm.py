"""Implements PJADMM on Sionna 2's resource grids, with no M x M matrix per resource element."""

from collections.abc import Sequence
from typing import Self

from torch import Tensor

from ..alphabet import PerStream
from ..constants import MAX_ITER, TOL
from ..interfaces import Detected, Observation
from ..layout import Layout
from ..options import Options, Schedule, detector_options, parse_options, tuning_in
from ..plan import Demapping
from ..support.docstrings import documented
from ..support.keywords import strict_keywords
from .grid import GridBlock  # explains a wrong Sionna before the imports below fail

# isort: split
from sionna.phy import Block
from sionna.phy.mapping import Constellation, SymbolDemapper
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import ResourceGrid

from .constellation import FollowsConstellation
from .demapper import Demapper
from .inputs import Variance


@documented
@strict_keywords
class PJADMMEqualizer(GridBlock):
    """Equalizes a resource grid; a replacement for `sionna.phy.ofdm.LMMSEEqualizer`.

    {model}

    Args:
        resource_grid, stream_management: Sionna's.
        whiten_interference: accepted as by Sionna; interference is always whitened.
        precision, device: as for any of Sionna's blocks.
        {alphabet}
        {tuning}

    Inputs:
        {grid}

    Outputs:
        x_hat, no_eff: [batch_size, num_tx, num_streams_per_tx, num_data_symbols].

    Example:
        >>> from pjadmm.links import Uplink
        >>> link = Uplink({"channel": "rayleigh", "num_bs_antennas": 16, "num_users": 4})
        >>> rg, sm, slot = link.resource_grid, link.stream_management, link.draw(batch_size=1)
        >>> y, no = link.observe(slot, ebno_db=0.0)
        >>> x_hat, no_eff = PJADMMEqualizer(rg, sm, num_bits_per_symbol=4)(y, slot.h, 0.0, no)
        >>> x_hat.shape
        torch.Size([1, 4, 1, 576])
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        stream_management: StreamManagement,
        whiten_interference: bool = True,
        precision: str | None = None,
        device: str | None = None,
        *,
        num_bits_per_symbol: int | Sequence[int] | None = None,
        constellation_type: str | Sequence[str] = "qam",
        prior: str | None = None,
        start: str = "auto",
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        rho: Schedule = None,
        tau: Schedule = None,
        fallback: bool | str = False,
        backend: str = "auto",
        learn: bool = False,
        **others: object,
    ) -> None:
        options = parse_options(
            num_bits_per_symbol, tuning_in(locals()) | others, constellation_type
        )
        Block.__init__(self, precision=precision, device=device)
        self._build(resource_grid, stream_management, options)

    @classmethod
    def from_options(
        cls, resource_grid: ResourceGrid, stream_management: StreamManagement, options: Options
    ) -> Self:
        """Build it from options, among them those that only a scenario's receivers have."""
        block = cls.__new__(cls)
        Block.__init__(block)
        block._build(resource_grid, stream_management, options)
        return block

    @classmethod
    def on_layout(cls, layout: Layout, bits: PerStream, precision: str, device: str) -> Self:
        """Build it with the default options, for REs that no resource grid describes."""
        block = cls.__new__(cls)
        Block.__init__(block, precision=precision, device=device)
        block._build_on(layout, parse_options(bits, {}))
        return block

    def call(
        self, y: Tensor, h_hat: Tensor, err_var: Variance, no: Variance
    ) -> tuple[Tensor, Tensor]:
        found = self._equalize(Observation(y, h_hat, err_var, no))
        return found.x_hat, found.no_eff


@documented
@strict_keywords
class PJADMMDetector(FollowsConstellation):
    """Equalizes and demaps a resource grid; a replacement for `sionna.phy.ofdm.LinearDetector`.

    It takes that block's arguments after the first.

    {model}

    Args:
        {detector}
        precision, device: as for any of Sionna's blocks.
        {tuning}

    Inputs:
        {grid}

    Outputs:
        {decisions}

    Example:
        >>> from pjadmm.links import Uplink
        >>> link = Uplink({"channel": "rayleigh", "num_bs_antennas": 16, "num_users": 4})
        >>> rg, sm, slot = link.resource_grid, link.stream_management, link.draw(batch_size=1)
        >>> y, no = link.observe(slot, ebno_db=0.0)
        >>> PJADMMDetector("bit", "app", rg, sm, "qam", 4)(y, slot.h, 0.0, no).shape
        torch.Size([1, 4, 1, 2304])
    """

    def __init__(
        self,
        output: str,
        demapping_method: str,
        resource_grid: ResourceGrid,
        stream_management: StreamManagement,
        constellation_type: str | None = None,
        num_bits_per_symbol: int | None = None,
        constellation: Constellation | None = None,
        hard_out: bool = False,
        precision: str | None = None,
        device: str | None = None,
        *,
        prior: str | None = None,
        start: str = "auto",
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        rho: Schedule = None,
        tau: Schedule = None,
        fallback: bool | str = False,
        backend: str = "auto",
        learn: bool = False,
        **others: object,
    ) -> None:
        tuning = tuning_in(locals()) | others
        options = detector_options(
            output, demapping_method, constellation_type, num_bits_per_symbol, constellation, tuning
        )
        Block.__init__(self, precision=precision, device=device)
        place = {"precision": self.precision, "device": self.device}
        points = Constellation.check_or_create(
            constellation_type=constellation_type,
            num_bits_per_symbol=options.num_bits_per_symbol,
            constellation=constellation,
            **place,
        )
        if output == "bit":
            self._demapper = Demapper(demapping_method, None, None, points, hard_out, **place)
        else:
            self._demapper = SymbolDemapper(constellation=points, hard_out=hard_out, **place)
        self._build(resource_grid, stream_management, options)

    def _build_tables(self) -> None:
        super()._build_tables()
        if isinstance(self._demapper, Demapper):
            self._demapper._backend = self._options.backend

    def _watched(self) -> Demapper | SymbolDemapper:
        return self._demapper

    def _points(self) -> Constellation:
        return self._demapper._constellation

    def _demapping(self) -> Demapping | None:
        form = getattr(self._demapper, "form", None)
        return Demapping(*form) if form and not self._is_altered else None

    def call(self, y: Tensor, h_hat: Tensor, err_var: Variance, no: Variance) -> Tensor:
        self._follow()
        (output,) = self.demap(self._equalize(Observation(y, h_hat, err_var, no)))
        return output

    def demap(self, detected: Detected) -> list[Tensor]:
        """See `interfaces.Detector`. All users form one group."""
        if detected.llr is None:
            return [self._demapper(detected.x_hat, detected.no_eff)]
        return [self._demapper.finish(detected.llr)]
