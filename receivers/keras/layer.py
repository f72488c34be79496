"""Implements PJADMM for batches of MIMO systems, as a Keras layer."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Self

import numpy as np
import tensorflow as tf

from ..constants import MAX_ITER, TOL
from ..detection.tensor.frontend import decorrelate
from ..detection.tensor.ops import Tensor
from ..options import Options, Schedule, one_of, parse_options
from ..support.docstrings import documented
from ..support.installed import global_precision
from ..support.keywords import strict_keywords
from ..support.shapes import Shape, check_system, noise_padding, one_noise
from .base import COMPLEX, Base, as_tensor, checked_variance, precision_of, register, split_keywords
from .hybrid import Path, hybrid, kernel_schedule, machine
from .ops import OPS

# The solver adds three axes, and TensorFlow slices eight at most: beyond, it fails or gives
# gradients of unset memory.
_MOST_BATCH_AXES = 5


def _merge_batch(*inputs: tuple[Tensor, int]) -> tuple[Tensor, list[Tensor]]:
    """Merge the batch axes of tensors that have so many axes of their own.

    Return the common batch shape, and each tensor with it as one axis.
    """
    batch = reduce(tf.broadcast_dynamic_shape, (tf.shape(x)[:-own] for x, own in inputs))
    index = tf.range(tf.reduce_prod(batch))
    merged = []
    for x, own in inputs:
        entry = 0 * index  # by hand, since `tf.broadcast_to` has a limit of axes too
        stride = 1
        rest = index
        for axis in range(1, x.shape.rank - own + 1):
            size = tf.shape(x)[-own - axis]
            entry += rest % batch[-axis] % size * stride
            rest = rest // batch[-axis]
            stride = stride * size
        merged.append(tf.gather(tf.reshape(x, [stride, *x.shape[-own:]]), entry))
    return batch, merged


def _is_covariance(noise: Tensor, h: Tensor) -> bool:
    """Return whether the third entry of a list is s. A real one is if it has the shape of one."""
    shape, full = (tuple(getattr(x, "shape", ())) for x in (noise, h))
    square = len(shape) == len(full) > 1 and shape[-2:] == (full[-2], full[-2])
    return square or "complex" in str(getattr(noise, "dtype", ""))


def _padded_variance(no: Tensor, dtype: tf.DType, full: Shape) -> Tensor:
    """Pad it, so that it broadcasts against `full`, which is [..., M]."""
    no = checked_variance("no", no, dtype)
    padding = [1] * noise_padding(no.shape.as_list(), full)
    sizes = [tf.shape(no)[i] if n is None else n for i, n in enumerate(no.shape)]
    return tf.reshape(no, [*sizes, *padding])


def _whiten(y: Tensor, h: Tensor, s: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return y, h and no [..., M] with uncorrelated noise. A diagonal s is not factored."""
    diagonal = tf.linalg.diag_part(s)
    no = checked_variance("the diagonal of s", tf.math.real(diagonal), s.dtype)
    rest = tf.linalg.set_diag(s, tf.zeros_like(diagonal))

    def plain() -> tuple[Tensor, Tensor, Tensor]:
        # Zero, but it carries the gradient with respect to the entries off the diagonal.
        weight = tf.where(no > 1e-30, 0.5 / tf.maximum(no, 1e-30), tf.zeros_like(no))
        first_order = rest * tf.cast(weight, s.dtype)[..., None, :]
        return y - tf.linalg.matvec(first_order, y), h - tf.matmul(first_order, h), no

    def general() -> tuple[Tensor, Tensor, Tensor]:
        white_y, white_h, level = decorrelate(OPS, y, h, s)
        return white_y, white_h, tf.broadcast_to(level, tf.shape(no))

    return tuple(tf.cond(tf.reduce_all(tf.equal(rest, 0)), plain, general))


@register
@documented
@strict_keywords
class PJADMM(Base):
    """Equalizes a batch of MIMO systems; a replacement for Sionna's `lmmse_equalizer`.

    Call it as `(y, h, s)`, `([y, h, s])` or `(y, h, no=...)`.

    {model}

    Args:
        {alphabet}
        {tuning}
        precision, dtype: either sets the precision; by default it is the highest of the inputs'
            and Sionna's `config.precision`.
        others: Keras's `name` and `trainable`.

    Inputs:
        {systems}

    Outputs:
        x_hat, no_eff: [..., K].

    Example:
        >>> import numpy as np
        >>> h = np.random.default_rng(0).normal(size=(100, 16, 4, 2)) @ [1, 1j]
        >>> y = h.sum(-1) * (1 + 1j) / 2**0.5  # every stream sends the same QPSK symbol
        >>> x_hat, no_eff = PJADMM(num_bits_per_symbol=2)(y, h, no=0.01)
        >>> x_hat.shape
        TensorShape([100, 4])
    """

    def __init__(
        self,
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
        precision: str | None = None,
        dtype: tf.DType | None = None,
        **others: object,
    ) -> None:
        own, tuning = split_keywords(locals())
        options = parse_options(num_bits_per_symbol, tuning, constellation_type)
        super().__init__(options, precision_of(precision, dtype), **own)

    @classmethod
    def from_options(cls, options: Options) -> Self:
        """Build it from options, among them those that only a scenario's receivers have."""
        layer = cls.__new__(cls)
        Base.__init__(layer, options, None)
        return layer

    def __call__(
        self,
        y: Tensor,
        h: Tensor = None,
        s: Tensor = None,
        whiten_interference: bool = True,
        *,
        no: Tensor = None,
        **keywords: object,
    ) -> tuple[Tensor, Tensor]:
        # Keras gets one list of checked tensors, in which a real third entry is `no`.
        if h is None:
            if not isinstance(y, list | tuple) or len(y) not in (2, 3):
                raise TypeError("pass (y, h, s), ([y, h, s]) or (y, h, no=...); h is missing")
            y, h, *third = y
            if third and _is_covariance(third[0], h):
                s = third[0]
            elif third:
                no = third[0]
        one_noise(s, no)
        noise = as_tensor("no", no, False) if s is None else as_tensor("s", s, True)
        inputs = [as_tensor("y", y, True), as_tensor("h", h, True), noise]
        return super().__call__(inputs, **keywords)

    def call(self, inputs: list[Tensor], precision: str | None = None) -> tuple[Tensor, Tensor]:
        return self._equalize(*inputs, precision)

    def _dtype_for(self, y: Tensor, h: Tensor, precision: str | None) -> tf.DType:
        if precision := precision or self.precision:
            return COMPLEX[one_of("precision", precision, tuple(COMPLEX))]
        return tf.complex128 if tf.complex128 in (y.dtype, h.dtype) else COMPLEX[global_precision()]

    @tf.autograph.experimental.do_not_convert
    def _equalize(
        self, y: Tensor, h: Tensor, noise: Tensor, precision: str | None
    ) -> tuple[Tensor, Tensor]:
        """`noise` is s if it is complex, and else no."""
        dtype = self._dtype_for(y, h, precision)
        is_covariance = noise.dtype.is_complex
        covariance = noise.shape.as_list() if is_covariance else None
        full = check_system(y.shape.as_list(), h.shape.as_list(), covariance)
        streams = h.shape[-1]
        if streams is None:
            raise ValueError(f"h must have a known number of streams K, got shape {h.shape}")
        y = tf.cast(y, dtype)
        h = tf.cast(h, dtype)
        noise = tf.cast(noise, dtype) if is_covariance else _padded_variance(noise, dtype, full)
        self._record.options.check_streams(streams)
        path = Path()
        solver = partial(self._by_kernel, path) if self._takes_kernel(y) else self._by_tensors

        def solve(y: Tensor, h: Tensor, noise: Tensor) -> Sequence[Tensor]:
            y, h, no = _whiten(y, h, noise) if is_covariance else (y, h, noise)
            return solver(self._schedule(no.dtype), y, h, no)

        if len(full) - 1 <= _MOST_BATCH_AXES:
            x_hat, no_eff, status = solve(y, h, noise)
        else:
            batch, merged = _merge_batch((y, 1), (h, 2), (noise, 2 if is_covariance else 1))
            shape = tf.concat([batch, [streams]], 0)
            x_hat, no_eff, status = map(tf.reshape, solve(*merged), (shape, shape, batch))
        self._keep(status, path)
        return x_hat, no_eff

    def _by_tensors(self, schedule: Tensor, y: Tensor, h: Tensor, no: Tensor) -> list[Tensor]:
        """Return x_hat, no_eff and the status."""
        found = self._solve(self._record.options.plan(), schedule, y, h, no)
        return [found.x_hat, found.no_eff, found.status]

    def _by_kernel(
        self, path: Path, schedule: Tensor, y: Tensor, h: Tensor, no: Tensor
    ) -> list[Tensor]:
        from ..detection.cpu.systems import solve_systems

        plan = self._record.options.plan()
        threads = machine()

        def kernel(
            schedule: np.ndarray, y: np.ndarray, h: np.ndarray, no: np.ndarray
        ) -> list[np.ndarray]:
            found, _ = solve_systems(plan, threads, kernel_schedule(schedule), y, h, no)
            return [found.x_hat, found.no_eff, found.status]

        batch = reduce(tf.broadcast_static_shape, (y.shape[:-1], h.shape[:-2], no.shape[:-1]))
        specs = [tf.TensorSpec([*batch, h.shape[-1]], x.dtype) for x in (y, no)]
        specs.append(tf.TensorSpec(batch, tf.int32))
        return hybrid(kernel, self._by_tensors, [schedule, y, h, no], specs, path)
