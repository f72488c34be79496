"""Runs a CPU kernel inside TensorFlow, with the tensor path for its gradient."""

import os
import uuid
from collections.abc import Callable, Sequence
from importlib import import_module

import numpy as np
import tensorflow as tf

from ..detection.tensor.ops import Tensor
from ..simd.threads import Machine

Function = Callable[..., Sequence[Tensor]]


class Path:
    """Records which way one call went. In a graph, that is only settled when the graph runs.

    Attributes:
        on_kernel: a boolean tensor of the call's graph.
    """

    def __init__(self) -> None:
        self.on_kernel: Tensor = tf.constant(False)
        self.offered = False  # whether the call holds the kernel
        self.taken = False  # whether the kernel has run since

    @property
    def backend(self) -> str:
        """Return what ran, or during a trace what is meant to."""
        fused = self.taken if tf.executing_eagerly() else self.offered
        return "numba" if fused else "tensor"


def why_no_kernel(like: Tensor) -> str | None:
    """Say why a kernel cannot serve this call, if it cannot. It is Python to TensorFlow."""
    if tf.executing_eagerly():
        return None if "CPU" in like.device else f"it needs tensors on the CPU, got {like.device}"
    if tf.config.get_visible_devices("GPU"):
        return "a graph may be placed on a GPU"
    options = tf.config.optimizer.get_experimental_options()
    if options.get("disable_meta_optimizer") or not options.get("implementation_selector", True):
        return "TensorFlow's implementation selector is turned off"
    try:
        saving = import_module("tensorflow.python.saved_model.save_context").in_save_context()
        compiling = tf.__internal__.get_enclosing_xla_context() is not None
    except (ImportError, AttributeError):
        return "this TensorFlow does not tell whether it compiles or saves"
    return "XLA and SavedModel cannot hold it" if saving or compiling else None


def machine() -> Machine:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return Machine(int(tf.config.threading.get_intra_op_parallelism_threads() or cores or 1))


def kernel_schedule(schedule: Tensor) -> np.ndarray:
    return np.ascontiguousarray(schedule, np.float64)


def _either(fast: Function, portable: Function, inputs: Sequence[Tensor]) -> Sequence[Tensor]:
    """Make a call of `portable`, which TensorFlow's graph optimiser replaces by `fast` on a CPU.

    A trace can be reused inside a function that XLA compiles, where only `portable` can run.
    """
    attributes = {"api_implements": f"pjadmm_{uuid.uuid4().hex}"}
    called = tf.function(portable, autograph=False, experimental_attributes=attributes)
    traced = called.get_concrete_function(*inputs)
    tf.function(
        lambda *tensors: fast(*tensors[: len(inputs)]),  # both need the same arguments
        autograph=False,
        experimental_attributes=attributes | {"api_preferred_device": "CPU"},
    ).get_concrete_function(*inputs, *traced.captured_inputs).add_to_graph()
    return traced(*inputs)


@tf.autograph.experimental.do_not_convert
def hybrid(
    kernel: Callable[..., Sequence[np.ndarray]],
    reference: Function,
    inputs: Sequence[Tensor],
    specs: Sequence[tf.TensorSpec],
    path: Path,
) -> list[Tensor]:
    """Run `kernel` on views of the inputs' memory. `reference` does the same in tensor code.

    It gives the gradient, if one is asked for. `path` is told which of them runs.
    """

    def on_arrays(*values: Tensor) -> Sequence[np.ndarray]:
        path.taken = True
        return kernel(*map(np.asarray, values))

    def shaped(outputs: Sequence[Tensor]) -> list[Tensor]:
        return [tf.ensure_shape(x, spec.shape) for x, spec in zip(outputs, specs, strict=True)]

    def in_python(*tensors: Tensor) -> list[Tensor]:
        outputs = tf.numpy_function(on_arrays, list(tensors), [spec.dtype for spec in specs])
        return [*shaped(outputs), tf.constant(True)]

    def in_tensors(*tensors: Tensor) -> list[Tensor]:
        return [*shaped(reference(*tensors)), tf.constant(False)]

    @tf.custom_gradient
    def run(*tensors: Tensor) -> tuple[Sequence[Tensor], Function]:
        outputs: Sequence[Tensor]
        if tf.executing_eagerly():
            found = on_arrays(*tensors)
            outputs = [*map(tf.convert_to_tensor, found), tf.constant(True)]
        else:
            outputs = _either(in_python, in_tensors, tensors)

        def gradient(*upstream: Tensor) -> Sequence[Tensor]:
            with tf.GradientTape(watch_accessed_variables=False) as tape:
                tape.watch(tensors)
                found = reference(*tensors)
            both = zip(found, upstream[: len(specs)], strict=True)
            pairs = [(x, g) for x, g in both if x.dtype.is_floating or x.dtype.is_complex]
            targets, weights = zip(*pairs, strict=True)
            return tape.gradient(targets, tensors, weights, tf.UnconnectedGradients.ZERO)

        return outputs, gradient

    *outputs, path.on_kernel = run(*inputs)
    path.offered = True
    return outputs
