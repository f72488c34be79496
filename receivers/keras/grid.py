"""Holds what the layers on the resource grids of Sionna 1.2 and 0.19 share."""

from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np
import tensorflow as tf

from ..detection.known import known_symbols
from ..detection.tensor.fit import Outputs, pooled
from ..detection.tensor.ops import Tensor
from ..interfaces import Detected, Observation, Remainder
from ..layout import Layout
from ..options import Keywords, Options
from ..plan import Demapping, Plan
from ..support.installed import global_precision, sionna_major, wrong_framework
from .base import COMPLEX, Base, as_tensor, checked_variance, refuse_negative
from .hybrid import Path, hybrid, kernel_schedule, machine
from .ops import OPS

if TYPE_CHECKING:
    from sionna.phy.mimo import StreamManagement
    from sionna.phy.ofdm import ResourceGrid


def _by_re(layout: Layout, x: Tensor) -> Tensor:
    """Keep the symbols with data, and move symbols and subcarriers after num_rx."""
    rank = x.shape.rank
    if x.shape[-2] != 1:  # an unknown size may turn out to be 1
        last = (x.shape[-2] or tf.shape(x, tf.int64)[-2]) - 1
        x = tf.gather(x, tf.minimum(layout.symbols, last), axis=rank - 2)
    return tf.transpose(x, [0, 1, rank - 2, rank - 1, *range(2, rank - 2)])


def _systems(layout: Layout, given: Observation) -> list[Tensor]:
    """Return y [..., M], h [..., M, I + K] and no [..., M or 1].

    The leading axes are [batch, num_rx, symbols, width].
    """
    y = _by_re(layout, tf.gather(given.y, layout.subcarriers, axis=4))

    # Each receiver's columns, with its interferers first
    h = given.h_hat
    batch, num_rx, antennas, _, _, symbols, width = (
        size or tf.shape(h)[i] for i, size in enumerate(h.shape)
    )
    h = tf.reshape(h, [batch, num_rx, antennas, layout.num_streams, symbols, width])
    if layout.num_interferers:
        h = tf.stack([tf.gather(h[:, rx], own, axis=2) for rx, own in enumerate(layout.columns)], 1)

    # The errors of all columns' estimates add to the noise.
    err_var = given.err_var[(*[None] * (7 - given.err_var.shape.rank), ...)]
    no = given.no[(..., *[None] * (5 - given.no.shape.rank))]
    errors = layout.num_streams * tf.reduce_mean(err_var, (3, 4))
    return [y, _by_re(layout, h), _by_re(layout, no) + _by_re(layout, errors)]


def _arranged(layout: Layout, x: Tensor, batch: int | None) -> Tensor:
    """Turn [batch, num_rx, symbols, width, K] into Sionna's shape."""
    x = tf.transpose(x, [0, 1, 4, 2, 3])
    if layout.order is not None:
        size = layout.num_streams * len(layout.symbols) * layout.width
        x = tf.gather(tf.reshape(x, [-1, size]), layout.order, axis=1)
    return tf.ensure_shape(tf.reshape(x, [-1, *layout.output_shape]), [batch, *layout.output_shape])


class GridLayer(Base):
    """Equalizes the data symbols of a resource grid, once or in rounds."""

    _INPUTS: tuple[str, ...] = ("y", "h_hat", "err_var", "no")

    def __init__(
        self,
        grid: "ResourceGrid | Layout",
        streams: "StreamManagement",
        options: Options,
        precision: str | None,
        **keywords: object,
    ) -> None:
        if sionna_major() not in (0, 1):
            raise wrong_framework("keras")
        super().__init__(options, precision or global_precision(), **keywords)
        self._layout = layout = grid if isinstance(grid, Layout) else Layout.of(grid, streams)
        self._record.plan = options.plan([layout.num_tx, layout.num_streams_per_tx])

    def __call__(self, *inputs: Tensor, **keywords: object) -> Tensor:
        names = self._INPUTS
        in_a_list = len(inputs) == 1 and isinstance(inputs[0], list | tuple)
        given = list(inputs[0] if in_a_list else inputs)
        given += [keywords.pop(name) for name in names[len(given) :] if name in keywords]
        if len(given) != len(names):
            raise TypeError(
                f"the inputs must be {', '.join(names[:-1])} and no; got {len(given)} of them"
            )
        tensors = [
            as_tensor(name, x, is_complex=name in ("y", "h_hat"))
            for name, x in zip(names, given, strict=True)
        ]
        return super().__call__(tensors, **keywords)

    @property
    def _complex(self) -> tf.DType:
        return COMPLEX[str(self.precision)]

    @tf.autograph.experimental.do_not_convert
    def _equalize(self, given: Observation, moments: Tensor = None) -> Detected:
        """Equalize, given any moments [3, batch, streams * data symbols] of the data symbols."""
        dtype = self._complex
        self._layout.check(*(x.shape.as_list() for x in given))
        schedule = self._schedule(dtype.real_dtype)
        if not tf.executing_eagerly():  # each path checks the values that are not constant
            refuse_negative("err_var", tf.get_static_value(given.err_var))
            refuse_negative("no", tf.get_static_value(given.no))
        given = Observation(
            tf.cast(given.y, dtype),
            tf.cast(given.h_hat, dtype),
            tf.cast(given.err_var, dtype.real_dtype),
            tf.cast(given.no, dtype.real_dtype),
        )
        path = Path()
        solve = partial(self._by_kernel, path) if self._takes_kernel(given.y) else self._by_tensors
        found = solve(self._record.plan, schedule, given, self._known(moments))
        self._keep(found.status, path)
        return found

    def detect_later(self, remainder: Remainder) -> Detected:
        """See `interfaces.Detector`. It runs eagerly, and leaves `stats` as they are."""
        plan = self._record.plan._replace(informed=remainder.informed)
        schedule = self._schedule(self._complex.real_dtype)
        known = self._known(tf.constant(remainder.moments))
        if not self._takes_kernel(schedule):
            given = Observation(*map(tf.constant, remainder.given.of_slots(remainder.slots)))
            return self._by_tensors(plan, schedule, given, known)

        from ..detection.cpu.grids import GridSetup, solve_remaining

        layout = self._layout
        task = GridSetup(layout, plan, None)
        found = solve_remaining(
            task, machine(), remainder, np.asarray(known), kernel_schedule(schedule)
        )
        return found.mapped(partial(layout.arranged, order=layout.order))

    def _known(self, moments: Tensor = None) -> Tensor:
        """See `known_symbols`; None if nothing is known."""
        layout = self._layout
        pilots = layout.pilots()
        if moments is None and pilots is None:
            return None
        index = layout.pilot_index if moments is None else layout.known_index
        pilots = None if pilots is None else tf.cast(pilots, self._complex)
        return known_symbols(OPS, layout, index, moments, pilots)

    def _demapping(self) -> Demapping | None:
        """Say how to demap, if the kernel is to do that."""
        return None

    def _demap(self, found: Detected) -> Tensor:
        """Run Sionna's demapper, in a layer that has a `_demapping`."""
        raise NotImplementedError

    def _specs(self, y: Tensor) -> list[tf.TensorSpec]:
        """Describe the kernel's outputs and its status."""
        layout = self._layout
        streams = y.shape[0], layout.num_tx, layout.num_streams_per_tx
        status = [y.shape[0], layout.num_rx, len(layout.symbols), layout.width]
        kinds = [y.dtype, y.dtype.real_dtype]
        size = layout.num_data_symbols
        if demapping := self._demapping():
            kinds = [y.dtype.real_dtype]
            size *= demapping.bits
        outputs = [tf.TensorSpec([*streams, size], kind) for kind in kinds]
        return [*outputs, tf.TensorSpec(status, tf.int32)]

    def _by_kernel(
        self, path: Path, plan: Plan, schedule: Tensor, given: Observation, known: Tensor
    ) -> Detected:
        from ..detection.cpu.grids import GridKernel, GridSetup

        layout = self._layout
        task = GridSetup(layout, plan, self._demapping())
        threads = machine()
        last: dict[tuple, GridKernel] = {}  # by the shapes of the inputs; it serves a graph's calls

        def kernel(
            schedule: np.ndarray,
            y: np.ndarray,
            h_hat: np.ndarray,
            err_var: np.ndarray,
            no: np.ndarray,
            known: np.ndarray | None = None,
        ) -> list[np.ndarray]:
            given = Observation(y, h_hat, err_var, no)
            shapes = y.shape, h_hat.shape, err_var.shape, no.shape, getattr(known, "shape", None)
            solve = last.get(shapes)
            if solve is None or not solve.suits(h_hat):
                last.clear()
                last[shapes] = solve = GridKernel(task, threads, given, known)
            found, suspect = solve(given, known, kernel_schedule(schedule))
            if suspect:
                refuse_negative("err_var", err_var)
                refuse_negative("no", no)
            return [*(layout.arranged(x, layout.order) for x in found.outputs), found.status]

        def reference(
            schedule: Tensor,
            y: Tensor,
            h_hat: Tensor,
            err_var: Tensor,
            no: Tensor,
            known: Tensor = None,
        ) -> list[Tensor]:
            found = self._by_tensors(plan, schedule, Observation(y, h_hat, err_var, no), known)
            return [*([self._demap(found)] if task.demapping else found.outputs), found.status]

        inputs = [schedule, *given, *([] if known is None else [known])]
        *outputs, status = hybrid(kernel, reference, inputs, self._specs(given.y), path)
        return Detected.of(outputs, status)

    def _by_tensors(
        self, plan: Plan, schedule: Tensor, given: Observation, known: Tensor
    ) -> Detected:
        layout = self._layout
        given = given._replace(
            err_var=checked_variance("err_var", given.err_var, given.y.dtype),
            no=checked_variance("no", given.no, given.y.dtype),
        )

        def solve(plan: Plan, y: Tensor, h: Tensor, no: Tensor, known: Tensor = None) -> Outputs:
            def run(plan: Plan) -> Outputs:
                found = self._solve(plan, schedule, y, h, no, layout.num_interferers, known)
                sizes = [None, None, len(layout.symbols), layout.width, 2]
                return found._replace(fit=tf.ensure_shape(found.fit, sizes))

            return pooled(OPS, plan, layout.num_own, run)

        # Receivers whose plans differ are solved one by one.
        inputs = _systems(layout, given) + ([] if known is None else [known])
        plans = layout.plans(plan)
        if len(plans) == 1:
            found = solve(plans[0], *inputs)
        else:
            parts = [
                solve(own, *(tf.gather(x, [rx % tf.shape(x)[1]], axis=1) for x in inputs))
                for rx, own in enumerate(plans)
            ]
            found = Outputs(*(tf.concat(column, 1) for column in zip(*parts, strict=True)))
        detected = Detected(found.x_hat, found.no_eff, status=found.status)
        return detected.mapped(lambda x: _arranged(layout, x, given.y.shape[0]))

    def get_config(self) -> Keywords:
        return {**super().get_config(), "layout": self._layout.to_config()}

    @classmethod
    def from_config(cls, config: Keywords) -> Self:
        config = {**config, "stream_management": None}
        config["resource_grid"] = Layout(**config.pop("layout"))
        return super().from_config(config)
