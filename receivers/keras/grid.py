"""What the layers on the resource grids of Sionna 1.2 and 0.19 share."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from ..arrays import of_slots
from ..detection.tensor.fit import pooled
from ..detection.tensor.ops import Tensor
from ..generation import global_precision, sionna_major, wrong_framework
from ..layout import Layout
from ..options import Options
from ..plan import Plan
from .base import COMPLEX, Base, as_tensor, checked_variance
from .hybrid import hybrid, threads
from .ops import OPS


class GridLayer(Base):
    """Equalizes the data symbols of a resource grid."""

    _INPUTS: tuple[str, ...] = ("y", "h_hat", "err_var", "no")

    def __init__(
        self, grid: Any, streams: Any, options: Options, precision: str | None, **keywords: Any
    ) -> None:
        if sionna_major() not in (0, 1):
            raise wrong_framework("keras")
        super().__init__(options, precision or global_precision(), **keywords)
        self._layout = grid if isinstance(grid, Layout) else Layout.of(grid, streams)
        self._record.plan = options.plan(self._layout.output_shape[:2])

    def __call__(self, *inputs: Any, **keywords: Any) -> Any:
        names = self._INPUTS
        given = list(
            inputs[0] if len(inputs) == 1 and isinstance(inputs[0], list | tuple) else inputs
        )
        given += [keywords.pop(name) for name in names[len(given) :] if name in keywords]
        if len(given) != len(names):
            raise TypeError(
                f"the inputs must be {', '.join(names[:-1])} and no; got {len(given)} of them"
            )
        tensors = [
            as_tensor(name, x, i < 2) for i, (name, x) in enumerate(zip(names, given, strict=True))
        ]
        return super().__call__(tensors, **keywords)

    @tf.autograph.experimental.do_not_convert
    def _equalize(
        self, y: Tensor, h: Tensor, err_var: Tensor, no: Tensor, moments: Tensor = None
    ) -> list[Tensor]:
        """x_hat and no_eff; or the LLRs alone, if the kernel has demapped.

        `moments` [3, batch, streams * data symbols] are as `known` in `tensor.frontend`.
        """
        layout, dtype = self._layout, COMPLEX[str(self.precision)]
        layout.check(*(x.shape.as_list() for x in (y, h, err_var, no)))
        inputs = [self._schedule(dtype.real_dtype), tf.cast(y, dtype), tf.cast(h, dtype)]
        inputs += [checked_variance("err_var", err_var, dtype), checked_variance("no", no, dtype)]
        solve = self._by_kernel if (on_cpu := self._takes_kernel(y)) else self._by_tensors
        *outputs, status = solve(self._record.plan, *inputs, *self._known(dtype, moments))
        self._keep(status, on_cpu)
        return outputs

    def _later(self, soft: bool) -> Callable[[Any], Sequence[Tensor]]:
        """`_equalize` for a `feedback.loop.Remainder`, eagerly. It leaves `stats` as they are."""
        return partial(self._remaining, self._record.plan._replace(informed=soft))

    def _remaining(self, plan: Plan, remainder: Any) -> Sequence[Tensor]:
        dtype = COMPLEX[str(self.precision)]
        schedule = self._schedule(dtype.real_dtype)
        if not self._takes_kernel(schedule):
            inputs = (tf.constant(of_slots(x, remainder.slots)) for x in remainder.inputs)
            return self._by_tensors(
                plan, schedule, *inputs, *self._known(dtype, remainder.moments)
            )[:2]
        from ..detection.cpu.numpy_calls import solve_remaining
        from ..simd.arrays import Machine

        machine = Machine(schedule.dtype.size, threads(), 0)
        pilots = map(np.asarray, self._known(dtype))
        return solve_remaining(
            self._layout, plan, machine, None, schedule.numpy(), remainder, *pilots
        )

    def _by_kernel(self, plan: Plan, *inputs: Tensor) -> Sequence[Tensor]:
        from ..detection.cpu.numpy_calls import solve_grid

        layout, demapping, y = self._layout, self._demapping(), inputs[1]
        *streams, symbols = layout.output_shape
        kinds = [y.dtype.real_dtype] if demapping else [y.dtype, y.dtype.real_dtype]
        shape = [y.shape[0], *streams, symbols * (demapping[0] if demapping else 1)]
        specs = [tf.TensorSpec(shape, kind) for kind in kinds]
        specs.append(
            tf.TensorSpec([y.shape[0], layout.num_rx, len(layout.symbols), layout.width], tf.int32)
        )

        def reference(*tensors: Tensor) -> Sequence[Tensor]:
            *soft, status = self._by_tensors(plan, *tensors)
            return [self._demap(soft), status] if demapping else [*soft, status]

        kernel = partial(solve_grid, layout, plan, threads(), demapping)
        return hybrid(kernel, reference, inputs, specs)

    def _demapping(self) -> tuple[int, bool] | None:
        """The bits per symbol and whether to use maxlog, if the kernel is to demap."""
        return None

    def _by_tensors(
        self,
        plan: Plan,
        schedule: Tensor,
        y: Tensor,
        h: Tensor,
        err_var: Tensor,
        no: Tensor,
        *known: Tensor,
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

        inputs, plans = [y, data(h), no, *known], layout.plans(plan)
        if len(plans) == 1:
            x_hat, no_eff, status = solve(plans[0], *inputs)
        else:
            parts = [
                solve(own, *(tf.gather(x, [rx % tf.shape(x)[1]], axis=1) for x in inputs))
                for rx, own in enumerate(plans)
            ]
            x_hat, no_eff, status = (tf.concat(column, 1) for column in zip(*parts, strict=True))
        return arranged(x_hat), arranged(no_eff), status

    def _known(self, dtype: Any, moments: Tensor = None) -> list[Tensor]:
        """`known` [batch or 1, num_rx, symbols, subcarriers, 3, columns], if there is any."""
        layout, known = self._layout, []
        if moments is not None:
            unit = tf.zeros_like(moments[..., :1]) + np.reshape([0, 0, 1], (3, 1, 1))
            picked = tf.gather(tf.concat([moments, unit], -1), layout.data_index, axis=2)
            known = [tf.transpose(picked, [1, 2, 4, 5, 0, 3])]
        if layout.pilot_index is None:
            return known
        index, values = layout.pilot_index[None], tf.reshape(tf.cast(layout.pilots(), dtype), [-1])
        mean = tf.gather(tf.concat([[0], values], 0), index + 1)
        pilots = tf.stack(
            [tf.math.real(mean), tf.math.imag(mean), tf.cast(index < 0, dtype.real_dtype)], -2
        )
        if not known:
            return [pilots]
        return [known[0] * pilots[..., 2:, :] + pilots * (1 - pilots[..., 2:, :])]

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "layout": self._layout.to_config()}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        config = {**config, "stream_management": None}
        config["resource_grid"] = Layout(**config.pop("layout"))
        return super().from_config(config)
