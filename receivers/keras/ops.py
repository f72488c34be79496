"""Implements the operations of the tensor form, in TensorFlow. Loops stay loops in a graph."""

from collections.abc import Callable, Sequence

import tensorflow as tf

from ..detection.tensor.ops import Index, State, Tensor


def _rounds(x: Tensor) -> bool:
    """Return whether a product with x may be done in TF32, as GPUs do from Ampere on."""
    experimental = tf.config.experimental
    if x.dtype.real_dtype != tf.float32 or not experimental.tensor_float_32_execution_enabled():
        return False
    details = map(experimental.get_device_details, tf.config.get_visible_devices("GPU"))
    return any(each.get("compute_capability", (8, 0)) >= (8, 0) for each in details)


def _split(x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the nearest number that TF32 holds exactly, and the rest."""
    high = tf.bitwise.bitwise_and(tf.bitcast(tf.stop_gradient(x), tf.int32) + 2**12, -(2**13))
    high = tf.bitcast(high, tf.float32)
    return high, x - high


def _factored(function: Callable[..., Tensor], *operands: Tensor) -> Tensor:
    """A factorisation cannot be split as a product can."""
    if not _rounds(operands[0]):
        return function(*operands)
    wide = tf.complex128 if operands[0].dtype.is_complex else tf.float64
    return tf.cast(function(*(tf.cast(x, wide) for x in operands)), operands[0].dtype)


def _shaped_like(state: State, result: State) -> State:
    return tf.nest.map_structure(lambda old, new: tf.ensure_shape(new, old.shape), state, result)


class TensorFlowOps:
    abs = staticmethod(tf.abs)
    sqrt = staticmethod(tf.sqrt)
    exp = staticmethod(tf.exp)
    expm1 = staticmethod(tf.math.expm1)
    log = staticmethod(tf.math.log)
    isfinite = staticmethod(tf.math.is_finite)
    real = staticmethod(tf.math.real)
    imag = staticmethod(tf.math.imag)
    zeros_like = staticmethod(tf.zeros_like)
    detach = staticmethod(tf.stop_gradient)
    transpose = staticmethod(tf.linalg.matrix_transpose)
    diagonal = staticmethod(tf.linalg.diag_part)
    reshape = staticmethod(tf.reshape)
    permute = staticmethod(tf.transpose)
    complex = staticmethod(tf.complex)
    concat = staticmethod(tf.concat)

    def softmax(self, x: Tensor) -> Tensor:
        """Compute it by hand, since oneDNN's softmax takes five dimensions at most."""
        weights = tf.exp(x - tf.stop_gradient(self.max(x, [-1])))
        return weights / self.sum(weights, [-1])

    def to_int(self, x: Tensor) -> Tensor:
        return tf.cast(x, tf.int32)

    def itemsize(self, x: Tensor) -> int:
        return int(x.dtype.size)

    def size(self, x: Tensor, axis: int) -> Index:
        return x.shape[axis] or tf.cast(tf.shape(x)[axis], x.dtype)

    def arange(self, n: int, like: Tensor) -> Tensor:
        return tf.constant(list(range(n)), like.dtype)

    def constant(self, values: Sequence[object], like: Tensor) -> Tensor:
        return tf.constant(values, like.dtype)

    def eye(self, n: int, like: Tensor) -> Tensor:
        return tf.eye(tf.shape(like)[-1] if n is None else n, dtype=like.dtype)

    def cast(self, x: Tensor, like: Tensor) -> Tensor:
        return tf.cast(x, like.dtype)

    def where(self, condition: Tensor, a: Tensor, b: Tensor) -> Tensor:
        dtype = (a if tf.is_tensor(a) else b).dtype
        return tf.where(condition, tf.convert_to_tensor(a, dtype), tf.convert_to_tensor(b, dtype))

    def minimum(self, a: Tensor, b: Tensor) -> Tensor:
        return tf.minimum(a, tf.convert_to_tensor(b, a.dtype))

    def maximum(self, a: Tensor, b: Tensor) -> Tensor:
        return tf.maximum(a, tf.convert_to_tensor(b, a.dtype))

    def sum(self, x: Tensor, axes: Sequence[int]) -> Tensor:
        return tf.reduce_sum(x, list(axes), keepdims=True)

    def max(self, x: Tensor, axes: Sequence[int]) -> Tensor:
        return tf.reduce_max(x, list(axes), keepdims=True)

    def all(self, x: Tensor, axes: Sequence[int]) -> Tensor:
        return tf.reduce_all(x, list(axes), keepdims=True)

    def take(self, x: Tensor, index: Tensor) -> Tensor:
        return tf.gather(x, index, axis=x.shape.rank - 1)

    def cholesky(self, x: Tensor) -> Tensor:
        return _factored(tf.linalg.cholesky, x)

    def solve_lower(self, lower: Tensor, rhs: Tensor) -> Tensor:
        return _factored(tf.linalg.triangular_solve, lower, rhs)

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        rounds = _rounds(a)
        if a.shape[-2] in (1, 2) and (rounds or not tf.executing_eagerly()):  # XLA fuses this
            return tf.reduce_sum(a[..., None] * b[..., None, :, :], -2)
        if not rounds:
            return tf.matmul(a, b)
        # Three products in TF32 cost far less than one in float64 on most GPUs.
        a_high, a_low = _split(a)
        b_high, b_low = _split(b)
        return tf.matmul(a_high, b_high) + (tf.matmul(a_low, b) + tf.matmul(a_high, b_low))

    def row(self, table: Tensor, index: Index) -> Tensor:
        return tf.unstack(tf.gather(table, index))

    def loop(
        self,
        body: Callable[[Index, State], State],
        state: State,
        count: int,
        done: Callable[[State], Tensor] | None = None,
    ) -> State:
        if count < 1:
            return state

        def going(index: Tensor, s: State) -> Tensor:
            return index < count if done is None else (index < count) & ~tf.reduce_all(done(s))

        def step(index: Tensor, s: State) -> tuple[Tensor, State]:
            return index + 1, _shaped_like(s, body(index, s))

        _, last = tf.while_loop(going, step, (tf.constant(0), state), maximum_iterations=count)
        return last

    def when(self, flags: Tensor, change: Callable[[State], State], state: State) -> State:
        return tf.cond(
            tf.reduce_any(flags), lambda: _shaped_like(state, change(state)), lambda: state
        )

    def at(
        self, steps: Sequence[int], index: Index, change: Callable[[State], State], state: State
    ) -> State:
        return self.when(tf.equal(index, list(steps)), change, state)


OPS = TensorFlowOps()
