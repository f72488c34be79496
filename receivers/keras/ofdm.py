"""PJADMM on the resource grids of Sionna 1.2 and 0.19, with no M x M matrix per RE."""

from collections.abc import Sequence
from typing import Any, Self

import tensorflow as tf

from ..constants import MAX_ITER, TOL
from ..detection.tensor.ops import Tensor
from ..generation import sionna_major
from ..manual import documented
from ..options import Options, Schedule, detector_options, parse_options
from .base import precision_of, register, split_keywords
from .constellation import DetectorLayer
from .grid import GridLayer


@register
@documented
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
        resource_grid: Any,
        stream_management: Any,
        whiten_interference: bool = True,
        precision: Any = None,
        *,
        dtype: Any = None,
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
        **others: Any,
    ) -> None:
        own, tuning = split_keywords(locals())
        options = parse_options(num_bits_per_symbol, tuning, constellation_type)
        precision = precision_of(precision, dtype)
        super().__init__(resource_grid, stream_management, options, precision, **own)

    @classmethod
    def from_options(cls, resource_grid: Any, stream_management: Any, options: Options) -> Self:
        """For the options that only a scenario's receivers have."""
        layer = cls.__new__(cls)
        GridLayer.__init__(layer, resource_grid, stream_management, options, None)
        return layer

    def call(self, inputs: list[Tensor]) -> tuple[Tensor, Tensor]:
        x_hat, no_eff = self._equalize(*inputs)
        return x_hat, no_eff


@register
@documented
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
        resource_grid: Any,
        stream_management: Any,
        constellation_type: str | None = None,
        num_bits_per_symbol: int | None = None,
        constellation: Any = None,
        hard_out: bool = False,
        precision: Any = None,
        *,
        dtype: Any = None,
        prior: str | None = None,
        start: str = "auto",
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        rho: Schedule = None,
        tau: Schedule = None,
        fallback: bool | str = False,
        backend: str = "auto",
        learn: bool = False,
        **others: Any,
    ) -> None:
        own, tuning = split_keywords(locals())
        options = detector_options(
            output, demapping_method, constellation_type, num_bits_per_symbol, constellation, tuning
        )
        precision = precision_of(precision, dtype)
        super().__init__(resource_grid, stream_management, options, precision, **own)
        mapping, place = self._set_up(
            constellation, constellation_type, output, demapping_method, hard_out
        )
        place |= {"constellation": self._constellation, "hard_out": hard_out and output != "bit"}
        if output == "bit":
            self._demapper = mapping.Demapper(demapping_method, **place)
        else:
            self._demapper = mapping.SymbolDemapper(**place)

    def call(self, inputs: list[Tensor]) -> Tensor:
        output, _, hard_out = self._arguments
        soft = self._equalize(*inputs)
        found = self._demap(soft) if len(soft) == 2 else soft[0]
        return tf.cast(found > 0, found.dtype) if hard_out and output == "bit" else found

    def _demap(self, soft: Sequence[Tensor]) -> Tensor:
        return self._demapper(*soft) if sionna_major() else self._demapper(list(soft))

    def _demapping(self) -> tuple[int, bool] | None:
        options, (output, method, _) = self._record.options, self._arguments
        square = output == "bit" and options.constellation_type == "qam"
        return (options.num_bits_per_symbol, method == "maxlog") if square else None
