"""PJADMM on the resource grids of Sionna 1.2 and 0.19, with no M x M matrix per RE."""

from collections.abc import Sequence
from functools import partial
from importlib import import_module
from typing import Any, Self

import numpy as np
import tensorflow as tf

from ..constants import MAX_ITER, TOL
from ..generation import global_precision, sionna_major, wrong_framework
from ..layout import Layout
from ..manual import documented
from ..options import Options, Schedule, detector_options, parse_options
from ..plan import Plan
from ..tensor.fit import pooled
from ..tensor.ops import Tensor
from .base import COMPLEX, Base, as_tensor, checked_variance, precision_of, register, split_keywords
from .hybrid import hybrid, threads
from .ops import OPS


class _GridLayer(Base):
    """Equalizes the data symbols of a resource grid."""

    def __init__(
        self, grid: Any, streams: Any, options: Options, precision: str | None, **keywords: Any
    ) -> None:
        if sionna_major() not in (0, 1):
            raise wrong_framework("keras")
        super().__init__(options, precision or global_precision(), **keywords)
        self._layout = grid if isinstance(grid, Layout) else Layout.of(grid, streams)
        self._plan()  # checks per-stream options now

    def __call__(self, *inputs: Any, **keywords: Any) -> Any:
        names = ("y", "h_hat", "err_var", "no")
        given = list(
            inputs[0] if len(inputs) == 1 and isinstance(inputs[0], list | tuple) else inputs
        )
        given += [keywords.pop(name) for name in names[len(given) :] if name in keywords]
        if len(given) != 4:
            raise TypeError(
                f"the inputs must be y, h_hat, err_var and no; got {len(given)} of them"
            )
        tensors = [
            as_tensor(name, x, i < 2) for i, (name, x) in enumerate(zip(names, given, strict=True))
        ]
        return super().__call__(tensors, **keywords)

    @tf.autograph.experimental.do_not_convert
    def _equalize(self, y: Tensor, h: Tensor, err_var: Tensor, no: Tensor) -> list[Tensor]:
        """x_hat and no_eff; or the LLRs alone, if the kernel has demapped."""
        layout, dtype = self._layout, COMPLEX[str(self.precision)]
        layout.check(*(x.shape.as_list() for x in (y, h, err_var, no)))
        inputs = [self._schedule(dtype.real_dtype), tf.cast(y, dtype), tf.cast(h, dtype)]
        inputs += [checked_variance("err_var", err_var, dtype), checked_variance("no", no, dtype)]
        inputs += [] if layout.pilot_index is None else [self._known(dtype)]
        *outputs, status = (self._by_kernel if self._takes_kernel(y) else self._by_tensors)(*inputs)
        self._keep(status)
        return outputs

    def _plan(self) -> Plan:
        return self._record.options.plan(self._layout.output_shape[:2])

    def _by_kernel(self, *inputs: Tensor) -> Sequence[Tensor]:
        from ..cpu.numpy_calls import solve_grid

        layout, demapping, y = self._layout, self._demapping(), inputs[1]
        *streams, symbols = layout.output_shape
        kinds = [y.dtype.real_dtype] if demapping else [y.dtype, y.dtype.real_dtype]
        shape = [y.shape[0], *streams, symbols * (demapping[0] if demapping else 1)]
        specs = [tf.TensorSpec(shape, kind) for kind in kinds]
        specs.append(
            tf.TensorSpec([y.shape[0], layout.num_rx, len(layout.symbols), layout.width], tf.int32)
        )

        def reference(*tensors: Tensor) -> Sequence[Tensor]:
            *soft, status = self._by_tensors(*tensors)
            return [self._demap(soft), status] if demapping else [*soft, status]

        kernel = partial(solve_grid, layout, self._plan(), threads(), demapping)
        return hybrid(kernel, reference, inputs, specs)

    def _demapping(self) -> tuple[int, bool] | None:
        """The bits per symbol and whether to use maxlog, if the kernel is to demap."""
        return None

    def _by_tensors(
        self, schedule: Tensor, y: Tensor, h: Tensor, err_var: Tensor, no: Tensor, *known: Tensor
    ) -> Sequence[Tensor]:
        layout = self._layout
        num_streams = layout.columns.shape[1]

        def data(x: Tensor) -> Tensor:
            """Keep the symbols with data, and move symbols and subcarriers after num_rx."""
            rank = x.shape.rank
            if x.shape[-2] != 1:  # an unknown size may turn out to be 1
                last = (x.shape[-2] or tf.shape(x, tf.int64)[-2]) - 1
                x = tf.gather(x, tf.minimum(layout.symbols, last), axis=rank - 2)
            return tf.transpose(x, [0, 1, rank - 2, rank - 1, *range(2, rank - 2)])

        y = data(tf.gather(y, layout.subcarriers, axis=4))
        sizes = [size or tf.shape(h)[i] for i, size in enumerate(h.shape)]
        h = tf.reshape(h, [*sizes[:3], num_streams, *sizes[5:]])
        if layout.num_interferers:
            h = tf.stack([tf.gather(h[:, i], c, axis=2) for i, c in enumerate(layout.columns)], 1)
        err_var = err_var[(*[None] * (7 - err_var.shape.rank), ...)]
        no = no[(..., *[None] * (5 - no.shape.rank))]
        no = data(no) + data(num_streams * tf.reduce_mean(err_var, (3, 4)))

        def arranged(x: Tensor) -> Tensor:
            x = tf.transpose(x, [0, 1, 4, 2, 3])
            if layout.order is not None:
                size = num_streams * len(layout.symbols) * layout.width
                x = tf.gather(tf.reshape(x, [-1, size]), layout.order, axis=1)
            return tf.ensure_shape(
                tf.reshape(x, [-1, *layout.output_shape]), [y.shape[0], *layout.output_shape]
            )

        def solve(
            plan: Plan, y: Tensor, h: Tensor, no: Tensor, *known: Tensor
        ) -> tuple[Tensor, ...]:
            def run(plan: Plan) -> Any:
                found = self._solve(plan, schedule, y, h, no, layout.num_interferers, *known)
                sizes = [None, None, len(layout.symbols), layout.width, 2]
                return found._replace(fit=tf.ensure_shape(found.fit, sizes))

            return pooled(OPS, plan, layout.num_own, run)[:3]

        inputs, plans = [y, data(h), no, *known], layout.plans(self._plan())
        if len(plans) == 1:
            x_hat, no_eff, status = solve(plans[0], *inputs)
        else:
            parts = [
                solve(plan, *(tf.gather(x, [rx % tf.shape(x)[1]], axis=1) for x in inputs))
                for rx, plan in enumerate(plans)
            ]
            x_hat, no_eff, status = (tf.concat(column, 1) for column in zip(*parts, strict=True))
        return arranged(x_hat), arranged(no_eff), status

    def _known(self, dtype: Any) -> Tensor:
        """[1, num_rx, symbols, subcarriers, 3, columns]; see `tensor.frontend.gram_system`."""
        index = np.asarray(self._layout.pilot_index)[None]
        pilots = tf.reshape(tf.cast(self._layout.pilots(), dtype), [-1])
        mean = tf.gather(tf.concat([[0], pilots], 0), index + 1)
        return tf.stack(
            [tf.math.real(mean), tf.math.imag(mean), tf.cast(index < 0, dtype.real_dtype)], -2
        )

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "layout": self._layout.to_config()}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        config = {**config, "stream_management": None}
        config["resource_grid"] = Layout(**config.pop("layout"))
        return super().from_config(config)


@register
@documented
class PJADMMEqualizer(_GridLayer):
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
        _GridLayer.__init__(layer, resource_grid, stream_management, options, None)
        return layer

    def call(self, inputs: list[Tensor]) -> tuple[Tensor, Tensor]:
        x_hat, no_eff = self._equalize(*inputs)
        return x_hat, no_eff


@register
@documented
class PJADMMDetector(_GridLayer):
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
        mapping, place = _mapping(str(self.precision))
        if constellation is None:
            constellation = mapping.Constellation(
                constellation_type, options.num_bits_per_symbol, **place
            )
        place |= {"constellation": constellation, "hard_out": hard_out and output != "bit"}
        self._arguments = output, demapping_method, hard_out
        self._constellation = constellation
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

    def get_config(self) -> dict[str, Any]:
        config = super().get_config()
        config |= zip(("output", "demapping_method", "hard_out"), self._arguments, strict=True)
        if config["prior"] != "gaussian":
            return config
        points = np.asarray(self._constellation() if sionna_major() else self._constellation.points)
        del config["constellation_type"]
        return {**config, "points": [points.real.tolist(), points.imag.tolist()]}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        config = dict(config)
        if "points" in config:
            real, imag = np.asarray(config.pop("points"))
            mapping, place = _mapping(config["precision"])
            place["points" if sionna_major() else "initial_value"] = tf.constant(
                real + 1j * imag, COMPLEX[config["precision"]]
            )
            config["constellation"] = mapping.Constellation(
                "custom", config["num_bits_per_symbol"], normalize=False, **place
            )
        return super().from_config(config)


def _mapping(precision: str) -> tuple[Any, dict[str, Any]]:
    """This generation's mapping module, and how its blocks are told the precision."""
    if sionna_major():
        return import_module("sionna.phy.mapping"), {"precision": precision}
    return import_module("sionna.mapping"), {"dtype": COMPLEX[precision]}
