"""Implements PJADMM on the resource grids of Sionna 1.2 and 0.19, with no M x M matrix per RE."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import tensorflow as tf

from ..constants import MAX_ITER, TOL
from ..detection.tensor.ops import Tensor
from ..interfaces import Detected, Observation
from ..options import Options, Schedule, detector_options, parse_options
from ..plan import Demapping
from ..support.docstrings import documented
from ..support.installed import sionna_major
from ..support.keywords import strict_keywords
from .base import Precision, precision_of, register, split_keywords
from .constellation import DetectorLayer, Wanted, mapping, place
from .grid import GridLayer

if TYPE_CHECKING:
    from sionna.phy.mapping import Constellation
    from sionna.phy.mimo import StreamManagement
    from sionna.phy.ofdm import ResourceGrid


@register
@documented
@strict_keywords
class PJADMMEqualizer(GridLayer):
    """Equalizes a resource grid; a replacement for Sionna's `ofdm.LMMSEEqualizer`.

    Call it as `(y, h_hat, err_var, no)`, or with one list of them.

    {model}

    Args:
        resource_grid, stream_management: Sionna's.
        whiten_interference: accepted as by Sionna; interference is always whitened.
        precision, dtype: as in Sionna 1.2 and 0.19; either will do.
        {alphabet}
        {tuning}
        others: Keras's `name` and `trainable`.

    Inputs:
        {grid}

    Outputs:
        x_hat, no_eff: [batch_size, num_tx, num_streams_per_tx, num_data_symbols].

    Example:
        >>> import numpy as np
        >>> from sionna import phy  # on Sionna 0.19: import sionna as phy
        >>> rg = phy.ofdm.ResourceGrid(2, 12, 30e3, num_tx=4)
        >>> sm = phy.mimo.StreamManagement(np.ones((1, 4)), 1)
        >>> h = np.random.default_rng(0).normal(size=(1, 1, 16, 4, 1, 2, 12, 2)) @ [1, 1j]
        >>> y = h.sum((3, 4)) * (1 + 1j) / 2**0.5  # every stream sends the same QPSK symbol
        >>> x_hat, no_eff = PJADMMEqualizer(rg, sm, num_bits_per_symbol=2)(y, h, 0.0, 0.01)
        >>> x_hat.shape
        TensorShape([1, 4, 1, 24])
    """

    def __init__(
        self,
        resource_grid: "ResourceGrid",
        stream_management: "StreamManagement",
        whiten_interference: bool = True,
        precision: Precision = None,
        *,
        dtype: tf.DType | None = None,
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
        own, tuning = split_keywords(locals())
        options = parse_options(num_bits_per_symbol, tuning, constellation_type)
        precision = precision_of(precision, dtype)
        super().__init__(resource_grid, stream_management, options, precision, **own)

    @classmethod
    def from_options(
        cls, resource_grid: "ResourceGrid", stream_management: "StreamManagement", options: Options
    ) -> Self:
        """Build it from options, among them those that only a scenario's receivers have."""
        layer = cls.__new__(cls)
        GridLayer.__init__(layer, resource_grid, stream_management, options, None)
        return layer

    def call(self, inputs: list[Tensor]) -> tuple[Tensor, Tensor]:
        found = self._equalize(Observation(*inputs))
        return found.x_hat, found.no_eff


@register
@documented
@strict_keywords
class PJADMMDetector(DetectorLayer):
    """Equalizes and demaps a resource grid; a replacement for Sionna's `ofdm.LinearDetector`.

    It takes that block's arguments after the first, and is called as `PJADMMEqualizer` is.

    {model}

    Args:
        {detector}
        precision, dtype: as in Sionna 1.2 and 0.19; either will do.
        {tuning}
        others: Keras's `name` and `trainable`.

    Inputs:
        {grid}

    Outputs:
        {decisions}

    Example:
        >>> import numpy as np
        >>> from sionna import phy  # on Sionna 0.19: import sionna as phy
        >>> rg = phy.ofdm.ResourceGrid(2, 12, 30e3, num_tx=4)
        >>> sm = phy.mimo.StreamManagement(np.ones((1, 4)), 1)
        >>> h = np.random.default_rng(0).normal(size=(1, 1, 16, 4, 1, 2, 12, 2)) @ [1, 1j]
        >>> y = h.sum((3, 4)) * (1 + 1j) / 2**0.5  # every stream sends the same QPSK symbol
        >>> PJADMMDetector("bit", "app", rg, sm, "qam", 2)(y, h, 0.0, 0.01).shape
        TensorShape([1, 4, 1, 48])
    """

    def __init__(
        self,
        output: str,
        demapping_method: str,
        resource_grid: "ResourceGrid",
        stream_management: "StreamManagement",
        constellation_type: str | None = None,
        num_bits_per_symbol: int | None = None,
        constellation: "Constellation | None" = None,
        hard_out: bool = False,
        precision: Precision = None,
        *,
        dtype: tf.DType | None = None,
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
        own, tuning = split_keywords(locals())
        options = detector_options(
            output, demapping_method, constellation_type, num_bits_per_symbol, constellation, tuning
        )
        precision = precision_of(precision, dtype)
        super().__init__(resource_grid, stream_management, options, precision, **own)
        self._set_up(constellation, constellation_type, Wanted(output, demapping_method, hard_out))
        shared = {"constellation": self._constellation, **place(self.precision)}
        if output == "bit":
            self._demapper = mapping().Demapper(demapping_method, hard_out=False, **shared)
        else:
            self._demapper = mapping().SymbolDemapper(hard_out=hard_out, **shared)

    def call(self, inputs: list[Tensor]) -> Tensor:
        found = self._equalize(Observation(*inputs))
        output = self._demap(found) if found.llr is None else found.llr
        decides = self._wanted.hard_out and self._wanted.output == "bit"
        return tf.cast(output > 0, output.dtype) if decides else output

    def _demap(self, found: Detected) -> Tensor:
        return self._demapper(*found.outputs) if sionna_major() else self._demapper(found.outputs)

    def _demapping(self) -> Demapping | None:
        options = self._record.options
        if self._wanted.output != "bit" or options.constellation_type != "qam":
            return None
        return Demapping(options.num_bits_per_symbol, self._wanted.demapping_method == "maxlog")
