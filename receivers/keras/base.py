"""Holds what the three layers share: precision, input checks, the solver, statistics and saving."""

from typing import Self, TypeAlias

import keras
import numpy as np
import tensorflow as tf

from ..detection.tensor.finish import finish
from ..detection.tensor.fit import Outputs
from ..detection.tensor.frontend import gram_system, inform
from ..detection.tensor.ops import Tensor
from ..detection.tensor.solver import solve
from ..options import FUSED, BackendError, Keywords, Options, one_of, tuning_in
from ..plan import Plan
from ..stats import Reporter, Stats, Troubles
from ..support.shapes import negative_variance
from . import hybrid
from .ops import OPS

FORMAT = 1  # of `get_config`
COMPLEX = {"single": tf.complex64, "double": tf.complex128}
Precision: TypeAlias = str | tf.DType | None
register = keras.saving.register_keras_serializable("pjadmm")


def precision_of(precision: Precision, dtype: tf.DType | None) -> str | None:
    """Read Sionna 1's `precision` or Sionna 0.19's `dtype`, which sit at the same position."""
    if precision is not None and not isinstance(precision, str):
        dtype = precision
        precision = None
    if dtype is not None:
        names = {value: name for name, value in COMPLEX.items()}
        try:
            implied = names[tf.as_dtype(dtype)]
        except (KeyError, TypeError):
            raise TypeError(f"dtype must be tf.complex64 or tf.complex128, got {dtype!r}") from None
        if precision not in (None, implied):
            raise ValueError(f"precision must agree with dtype={dtype!r}, got {precision!r}")
        return implied
    return None if precision is None else one_of("precision", precision, tuple(COMPLEX))


def split_keywords(arguments: Keywords) -> tuple[Keywords, Keywords]:
    """Split the `locals()` of a constructor into Keras's own arguments and the tuning."""
    others = dict(arguments["others"])
    own = {name: others.pop(name) for name in ("name", "trainable") if name in others}
    return own, tuning_in(arguments) | others


def as_tensor(name: str, x: Tensor, is_complex: bool) -> Tensor:
    """Return an input as a complex or a real tensor. Python numbers keep all their digits.

    As in Sionna, a signal may be real, and of a complex variance the real part counts.
    """
    symbolic = type(x).__name__ == "KerasTensor"
    if not (tf.is_tensor(x) or symbolic):
        x = np.asarray(x)
    kind = np.dtype(getattr(x.dtype, "as_numpy_dtype", x.dtype))
    if kind.kind not in "fiuc" or (symbolic and is_complex != (kind.kind == "c")):
        wanted = f"{'complex' if is_complex else 'real'} " if symbolic else ""
        raise TypeError(f"{name} must be a tensor of {wanted}numbers, got {kind}")
    x = tf.constant(x) if isinstance(x, np.ndarray) else x
    if is_complex == (kind.kind == "c"):
        return x
    if not is_complex:
        return tf.math.real(x)
    real = tf.cast(x, tf.float64 if kind == np.float64 else tf.float32)
    return tf.complex(real, tf.zeros_like(real))


def refuse_negative(name: str, value: np.ndarray | None) -> None:
    if value is not None and np.any(value < 0):
        raise negative_variance(name, float(np.nanmin(value)))


def checked_variance(name: str, x: Tensor, dtype: tf.DType) -> Tensor:
    """XLA drops run-time checks; there a negative variance becomes an erasure."""
    if (value := tf.get_static_value(x)) is not None:
        refuse_negative(name, value)
    else:
        message = f"{name} is a variance and must be >= 0, got"
        tf.debugging.Assert(~tf.reduce_any(x < 0), [message, tf.reduce_min(x)])
    return tf.cast(x, dtype.real_dtype)


class _Record:
    """Holds state out of the reach of Keras's attribute tracking."""

    plan: Plan  # of a grid layer

    def __init__(self, options: Options) -> None:
        self.options = options
        self.reporter = Reporter()
        self.status: Tensor = None
        self.path: hybrid.Path | None = None


class Base(keras.layers.Layer):
    def __init__(self, options: Options, precision: str | None, **keywords: object) -> None:
        dtype = "float64" if precision == "double" else "float32"
        super().__init__(dtype=dtype, autocast=False, **keywords)
        self.precision = precision
        if options.backend == "triton":
            raise ValueError("backend must be 'auto', 'numba' or 'tensor' in Keras, got 'triton'")
        self._record = _Record(options)
        if options.learn:
            self.log_rho, self.log_tau = (
                self.add_weight(name=name, shape=(options.max_iter,), initializer="zeros")
                for name in ("log_rho", "log_tau")
            )
        self.built = True

    def _schedule(self, dtype: tf.DType) -> Tensor:
        options = self._record.options
        schedule = tf.constant(options.schedule(), dtype)
        if not options.learn:
            return schedule
        rho, tau = (tf.exp(tf.cast(w, dtype)) for w in (self.log_rho, self.log_tau))
        return schedule * tf.stack([rho, rho, tau, tau], -1)

    def _takes_kernel(self, y: Tensor) -> bool:
        options = self._record.options
        if options.backend == "tensor" or options.method not in FUSED:
            return False
        if (reason := hybrid.why_no_kernel(y)) and options.backend == "numba":
            raise BackendError(f"backend='numba' cannot run: {reason}")
        return reason is None

    def _solve(
        self,
        plan: Plan,
        schedule: Tensor,
        y: Tensor,
        h: Tensor,
        no: Tensor,
        interferers: int = 0,
        known: Tensor = None,
    ) -> Outputs:
        """Run the tensor path, for y [..., M], h [..., M, I + K] and no [..., M or 1]."""
        system = gram_system(OPS, y, h, no, interferers, known)
        if plan.informed:
            system = inform(OPS, system, known)
        solution = solve(OPS, plan, schedule, system, self._record.options.method)
        return finish(OPS, plan, system, solution, known)

    def _keep(self, status: Tensor, path: hybrid.Path) -> None:
        record = self._record
        record.status = status
        record.path = path
        if tf.executing_eagerly():
            record.reporter.tell(Troubles.among(status.numpy()), record.options.should_converge)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._record.options.describe()})"

    @property
    def stats(self) -> Stats | None:
        """Return the per-RE statistics of the last call.

        In a `tf.function`, read them inside it.
        """
        record = self._record
        return None if record.path is None else Stats(record.status, record.path.backend)

    @property
    def on_kernel(self) -> Tensor:
        """Return whether the last call ran the kernel. In a `tf.function`, return it from there."""
        return self._record.path and self._record.path.on_kernel

    def get_config(self) -> Keywords:
        options = self._record.options
        return {
            "format": FORMAT,
            "name": self.name,
            "trainable": self.trainable,
            "precision": self.precision,
            **options.keywords(),
        }

    @classmethod
    def from_config(cls, config: Keywords) -> Self:
        config = dict(config)
        if (version := config.pop("format", FORMAT)) > FORMAT:
            raise ValueError(f"this layer was saved in format {version}; upgrade pjadmm to load it")
        return cls(**config)
