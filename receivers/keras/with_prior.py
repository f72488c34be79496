"""Implements PJADMM with a decoder's soft priors, as a Keras layer."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING

import tensorflow as tf

from ..constants import MAX_ITER, TOL
from ..detection.tensor.ops import Tensor
from ..detection.tensor.priors import Labelling, detect
from ..interfaces import Observation
from ..options import Keywords, Schedule, prior_options
from ..support.docstrings import documented
from ..support.keywords import strict_keywords
from .base import Precision, precision_of, register, split_keywords
from .constellation import DetectorLayer, Wanted, mapping, place
from .ops import OPS

if TYPE_CHECKING:
    from sionna.phy.mapping import Constellation
    from sionna.phy.mimo import StreamManagement
    from sionna.phy.ofdm import ResourceGrid


def _in_either_order(constructor: Callable[..., None]) -> Callable[..., None]:
    """Sionna 0.19 has the grid and the streams before `demapping_method`."""

    @wraps(constructor)
    def construct(self: DetectorLayer, *args: object, **keywords: object) -> None:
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
@strict_keywords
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
        resource_grid: "ResourceGrid | None" = None,
        stream_management: "StreamManagement | None" = None,
        num_iter: int = 1,
        constellation_type: str | None = None,
        num_bits_per_symbol: int | None = None,
        constellation: "Constellation | None" = None,
        hard_out: bool = False,
        precision: Precision = None,
        *,
        dtype: tf.DType | None = None,
        prior: str | None = None,
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        rho: Schedule = None,
        tau: Schedule = None,
        backend: str = "auto",
        learn: bool = False,
        **others: object,
    ) -> None:
        own, tuning = split_keywords(locals())
        alphabet = constellation_type, num_bits_per_symbol, constellation
        options = prior_options(output, demapping_method, *alphabet, tuning, num_iter)
        precision = precision_of(precision, dtype)
        super().__init__(resource_grid, stream_management, options, precision, **own)
        self._set_up(constellation, constellation_type, Wanted(output, demapping_method, hard_out))
        self._passes = num_iter
        if output == "symbol":
            bits = options.num_bits_per_symbol
            real = place(self.precision)
            if "dtype" in real:
                real["dtype"] = real["dtype"].real_dtype
            self._to_llrs = mapping().SymbolLogits2LLRs(demapping_method, bits, **real)
            self._to_logits = mapping().LLRs2SymbolLogits(bits, hard_out, **real)

    def call(self, inputs: list[Tensor]) -> Tensor:
        y, h_hat, prior, err_var, no = inputs
        return self._detect(Observation(y, h_hat, err_var, no), prior)

    @tf.autograph.experimental.do_not_convert
    def _detect(self, given: Observation, prior: Tensor) -> Tensor:
        layout = self._layout
        options = self._record.options
        bits = options.num_bits_per_symbol
        symbols = self._wanted.output == "symbol"
        batch = given.y.shape[0]
        prior = tf.cast(prior, self._complex.real_dtype)
        layout.check(*(x.shape.as_list() for x in given))
        if layout.check_prior(prior.shape.as_list(), batch, bits, symbols):
            prior = self._to_llrs(tf.clip_by_value(prior, -1e30, 1e30))

        def equalize(moments: Tensor) -> list[Tensor]:
            return self._equalize(given, tf.reshape(moments, [3, -1, len(layout.cells)])).outputs

        points = tf.cast(self._points(), self._complex)
        labelling = Labelling.of(OPS, points, square=options.constellation_type == "qam")
        maxlog = self._wanted.demapping_method == "maxlog"
        llr = detect(OPS, labelling, equalize, prior, self._passes, maxlog)

        last = [layout.num_data_symbols, bits] if symbols else [layout.num_data_symbols * bits]
        shape = [layout.num_tx, layout.num_streams_per_tx, *last]
        llr = tf.ensure_shape(tf.reshape(llr, [-1, *shape]), [batch, *shape])
        if symbols:
            return self._to_logits(llr)
        return tf.cast(llr > 0, llr.dtype) if self._wanted.hard_out else llr

    def get_config(self) -> Keywords:
        config = {**super().get_config(), "num_iter": self._passes}
        del config["start"], config["fallback"]
        return config
