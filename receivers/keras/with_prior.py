"""PJADMM with a decoder's soft priors, as a Keras layer."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

import tensorflow as tf

from ..constants import MAX_ITER, TOL
from ..detection.tensor.ops import Tensor
from ..detection.tensor.priors import Labelling, detect
from ..manual import documented
from ..options import Schedule, prior_options
from .base import COMPLEX, precision_of, register, split_keywords
from .constellation import DetectorLayer
from .ops import OPS


def _in_either_order(constructor: Callable[..., None]) -> Callable[..., None]:
    """Sionna 0.19 has the grid and the streams before `demapping_method`."""

    @wraps(constructor)
    def construct(self: Any, *args: Any, **keywords: Any) -> None:
        if len(args) > 1 and not isinstance(args[1], str):
            names = list(inspect.signature(constructor).parameters)[1:]
            names[1:4] = "resource_grid", "stream_management", "demapping_method"
            constructor(self, **dict(zip(names, args, strict=False)), **keywords)
        else:
            constructor(self, *args, **keywords)

    construct.__signature__ = inspect.signature(constructor)  # type: ignore[attr-defined]
    return construct


@register
@documented
class PJADMMDetectorWithPrior(DetectorLayer):
    """Detects a resource grid given priors; a replacement for Sionna's `ofdm.MMSEPICDetector`.

    It takes that block's arguments in the order of Sionna 1.2 or of 0.19. Call it as
    `(y, h_hat, prior, err_var, no)`, or with one list of them.

    {informed}

    Args:
        {detector}
        {with prior}
        precision, dtype: as in Sionna 1.2 and 0.19; either will do.
        {iteration}
        others: Keras's `name` and `trainable`.

    Inputs:
        {grid}
        {prior input}

    Outputs:
        {decisions}

    Example:
        >>> import numpy as np
        >>> from sionna import phy  # on Sionna 0.19: import sionna as phy
        >>> rg = phy.ofdm.ResourceGrid(2, 12, 30e3, num_tx=4)
        >>> sm = phy.mimo.StreamManagement(np.ones((1, 4)), 1)
        >>> h = np.random.default_rng(0).normal(size=(1, 1, 16, 4, 1, 2, 12, 2)) @ [1, 1j]
        >>> y = h.sum((3, 4)) * (1 + 1j) / 2**0.5  # every stream sends the same QPSK symbol
        >>> detector = PJADMMDetectorWithPrior("bit", "app", rg, sm, 1, "qam", 2)
        >>> detector(y, h, np.zeros((1, 4, 1, 48)), 0.0, 0.01).shape
        TensorShape([1, 4, 1, 48])
    """

    _INPUTS = ("y", "h_hat", "prior", "err_var", "no")

    @_in_either_order
    def __init__(
        self,
        output: str,
        demapping_method: str = "maxlog",
        resource_grid: Any = None,
        stream_management: Any = None,
        num_iter: int = 1,
        constellation_type: str | None = None,
        num_bits_per_symbol: int | None = None,
        constellation: Any = None,
        hard_out: bool = False,
        precision: Any = None,
        *,
        dtype: Any = None,
        prior: str | None = None,
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        rho: Schedule = None,
        tau: Schedule = None,
        backend: str = "auto",
        learn: bool = False,
        **others: Any,
    ) -> None:
        own, tuning = split_keywords(locals())
        alphabet = constellation_type, num_bits_per_symbol, constellation
        options = prior_options(num_iter, tuning, output, demapping_method, *alphabet)
        precision = precision_of(precision, dtype)
        super().__init__(resource_grid, stream_management, options, precision, **own)
        mapping, place = self._set_up(
            constellation, constellation_type, output, demapping_method, hard_out
        )
        self._passes, bits = num_iter, options.num_bits_per_symbol
        if output == "symbol":
            place = {"dtype": place["dtype"].real_dtype} if "dtype" in place else place
            self._to_llrs = mapping.SymbolLogits2LLRs(demapping_method, bits, **place)
            self._to_logits = mapping.LLRs2SymbolLogits(bits, hard_out, **place)

    def call(self, inputs: list[Tensor]) -> Tensor:
        return self._detect(*inputs)

    @tf.autograph.experimental.do_not_convert
    def _detect(self, y: Tensor, h: Tensor, prior: Tensor, err_var: Tensor, no: Tensor) -> Tensor:
        (output, method, hard_out), layout = self._arguments, self._layout
        options, dtype = self._record.options, COMPLEX[str(self.precision)]
        prior, bits = tf.cast(prior, dtype.real_dtype), options.num_bits_per_symbol
        layout.check(*(x.shape.as_list() for x in (y, h, err_var, no)))
        if layout.check_prior(prior.shape.as_list(), y.shape[0], bits, output == "symbol"):
            prior = self._to_llrs(tf.clip_by_value(prior, -1e30, 1e30))
        square = options.constellation_type == "qam"
        llr = detect(
            OPS,
            Labelling.of(OPS, tf.cast(self._points(), dtype), square),
            lambda moments: self._equalize(
                y, h, err_var, no, tf.reshape(moments, [3, -1, layout.cells.size])
            ),
            prior,
            self._passes,
            method == "maxlog",
        )
        *streams, symbols = layout.output_shape
        shape = [*streams, symbols, bits] if output == "symbol" else [*streams, symbols * bits]
        llr = tf.ensure_shape(tf.reshape(llr, [-1, *shape]), [y.shape[0], *shape])
        if output == "symbol":
            return self._to_logits(llr)
        return tf.cast(llr > 0, llr.dtype) if hard_out else llr

    def get_config(self) -> dict[str, Any]:
        config = {**super().get_config(), "num_iter": self._passes}
        del config["start"], config["fallback"]
        return config
