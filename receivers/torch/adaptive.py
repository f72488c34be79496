"""Offers the adaptive channel estimators as blocks of Sionna 2."""

import torch
from torch import Tensor

from ..alphabet import PerStream
from ..estimation.adaptive.estimator import AdaptiveEstimator, DataAided
from ..estimation.interference.estimator import RejectingEstimator
from ..layout import Layout
from ..support.installed import sionna_major, wrong_framework
from ..support.keywords import strict_keywords
from ..support.saving import Rebuilt
from .block import Movable
from .inputs import Variance, check_variances, received_inputs

if (sionna_major() or 0) < 2:
    raise wrong_framework("torch")

from sionna.phy import Block
from sionna.phy.ofdm import ResourceGrid


@strict_keywords
class AdaptiveChannelEstimator(Rebuilt, Movable, Block):
    """Replaces `sionna.phy.ofdm.LSChannelEstimator`, with a much smaller error.

    It learns each stream's delay spread, Doppler spread, offsets and directions from the slot
    itself, and gives the Bayesian estimate for those. It needs no statistics and no training.

    Args:
        resource_grid: Sionna's. Every stream must have pilots.
        precision, device: as for any of Sionna's blocks.

    Inputs:
        y: [batch_size, num_rx, num_rx_ant, num_ofdm_symbols, fft_size]. A NaN or Inf counts as 0.
        no: [batch_size, num_rx, num_rx_ant] or only its first dimensions, or a number.

    Outputs:
        h_hat: [batch_size, num_rx, num_rx_ant, num_tx, num_streams_per_tx, num_ofdm_symbols,
            num_effective_subcarriers].
        err_var: the variance of its error, in the same shape. It is an expanded view.

    Example:
        >>> from pjadmm.links import Uplink
        >>> link = Uplink({"channel": "rayleigh", "num_bs_antennas": 16, "num_users": 4})
        >>> slot = link.draw(batch_size=1, seed=1)
        >>> h_hat, err_var = AdaptiveChannelEstimator(link.resource_grid)(*link.observe(slot, 0.0))
        >>> bool((h_hat - slot.h).abs().square().mean() < 0.02)
        True
    """

    device: str
    slow_reason = None  # it is tensor code on every device, so it has no fast path to leave
    _tables = ("_estimator",)

    def __init__(
        self,
        resource_grid: ResourceGrid,
        *,
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        if not hasattr(resource_grid, "pilot_pattern"):
            raise TypeError(
                f"resource_grid must be a Sionna ResourceGrid, got {type(resource_grid).__name__}"
            )
        super().__init__(precision=precision, device=device)
        self._given = (resource_grid,)  # in a tuple, the grid is no part of the `state_dict`
        self._build_tables()
        self._estimator.pilots()  # refuses a stream without any

    def _build_tables(self) -> None:
        self._estimator = AdaptiveEstimator(*self._given)

    def data_aided(self, layout: Layout, bits: PerStream | None = None) -> DataAided:
        """Return what estimates again in the rounds that follow it."""
        return DataAided(self._estimator, layout, bits)

    def rejecting(self, layout: Layout, bits: PerStream) -> RejectingEstimator:
        """Return what also measures the noise and rejects interference, for a link's receiver."""
        return RejectingEstimator(self._estimator, layout, bits)

    __call__ = torch.nn.Module.__call__  # `call` converts the inputs, after checking them

    def forward(self, y: Tensor, no: Variance) -> tuple[Tensor, Tensor]:
        return self.call(y, no)

    @torch.compiler.disable  # the number of modes depends on the data
    def call(self, y: Tensor, no: Variance) -> tuple[Tensor, Tensor]:
        (grid,) = self._given
        is_number = isinstance(no, int | float)  # which is checked without reading a GPU
        y, no = received_inputs(y, no, self, None, grid.num_ofdm_symbols, grid.fft_size)
        if not is_number:
            check_variances(no=no)
        return self._estimator(y, no)


@strict_keywords
class PUSCHAdaptiveChannelEstimator(AdaptiveChannelEstimator):
    """Replaces `sionna.phy.nr.PUSCHLSChannelEstimator`; see `AdaptiveChannelEstimator`.

    It reads the cover codes from the pilots themselves. So it takes the three numbers of the DMRS
    only to match Sionna's arguments, and they may be left out.
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        dmrs_length: int | None = None,
        dmrs_additional_position: int | None = None,
        num_cdm_groups_without_data: int | None = None,
        *,
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        super().__init__(resource_grid, precision=precision, device=device)
