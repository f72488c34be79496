"""Sets up Triton's interpreter for the tests and for counting launches: faster, and like a GPU."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import triton.language as tl
from triton.runtime import interpreter
from triton.runtime.interpreter import InterpreterBuilder, TensorHandle


def _patch_once_per_launch() -> None:
    """It would patch its language anew for every inner call."""
    patch_language = interpreter._patch_lang
    execute = interpreter.GridExecutor.__call__
    seen = set()

    def once(function: Callable[..., object]) -> object:
        if function.__module__ in seen:
            return None
        seen.add(function.__module__)
        return patch_language(function)

    def launching(*args: object, **keywords: object) -> None:
        seen.clear()
        execute(*args, **keywords)

    interpreter._patch_lang = once
    interpreter.GridExecutor.__call__ = launching


def _remember_types() -> None:
    """It would build its table of dtypes anew for every value."""
    lookup = interpreter._get_np_dtype
    known = {}

    def remembered(dtype: tl.dtype) -> np.dtype:
        scalar = dtype.scalar
        if scalar.name not in known:
            known[scalar.name] = lookup(scalar)
        return known[scalar.name]

    interpreter._get_np_dtype = remembered


def _remember_shapes() -> None:
    """It would check and convert the shape of every value, several times over."""
    new_type = tl.block_type.__init__
    new_tensor = tl.tensor.__init__
    types: dict[tuple[object, ...], dict[str, object]] = {}
    tensors: dict[str, dict[str, object]] = {}

    def make_type(own: tl.block_type, element: tl.dtype, shape: Sequence[int]) -> None:
        key = element.name, *(getattr(size, "value", size) for size in shape)
        if key not in types:
            new_type(own, element, shape)
            types[key] = dict(vars(own))
        vars(own).update(types[key])

    def make_tensor(own: tl.tensor, handle: TensorHandle, type: tl.dtype) -> None:
        if type.name not in tensors:
            new_tensor(own, None, type)
            tensors[type.name] = dict(vars(own))
        vars(own).update(tensors[type.name], handle=handle)

    tl.block_type.__init__ = make_type
    tl.tensor.__init__ = make_tensor


def _broadcast_in_numpy() -> None:
    semantic = interpreter.interpreter_semantic

    def spread(x: tl.tensor, shape: tuple[int, ...]) -> tl.tensor:
        if x.type.is_block() and x.handle.data.shape == shape:
            return x
        handle = TensorHandle(np.broadcast_to(x.handle.data, shape), x.handle.dtype)
        return tl.tensor(handle, tl.block_type(x.dtype, list(shape)))

    def broadcast(a: tl.tensor, b: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
        if not (a.type.is_block() or b.type.is_block()):
            return a, b
        shape = np.broadcast(a.handle.data, b.handle.data).shape
        return spread(a, shape), spread(b, shape)

    semantic.broadcast_impl_value = broadcast


def _skip_masked_lanes() -> None:
    """It would visit them one by one."""
    load = InterpreterBuilder.create_masked_load

    def loading(
        builder: InterpreterBuilder,
        pointers: TensorHandle,
        mask: TensorHandle,
        other: TensorHandle | None,
        *options: object,
    ) -> TensorHandle:
        if other is None or mask.data.size < 256:
            return load(builder, pointers, mask, other, *options)
        live = mask.data.astype(bool, copy=False)
        wanted = replace(pointers, data=pointers.data[live])
        found = load(builder, wanted, replace(mask, data=live[live]), None, *options)
        values = np.array(other.data, found.data.dtype)
        values[live] = found.data
        return replace(found, data=values)

    InterpreterBuilder.create_masked_load = loading


def _drop_nan_as_a_gpu_does() -> None:
    """A GPU's `tl.maximum` and `tl.minimum` give the other operand for a NaN, and NumPy's not."""
    InterpreterBuilder.create_maxnumf = lambda own, a, b: own.binary_op(a, b, np.fmax)
    InterpreterBuilder.create_minnumf = lambda own, a, b: own.binary_op(a, b, np.fmin)


def set_up() -> None:
    """Call it once in a process."""
    _drop_nan_as_a_gpu_does()

    # None of the rest changes a result.
    _patch_once_per_launch()
    _remember_types()
    _remember_shapes()
    _broadcast_in_numpy()
    _skip_masked_lanes()
    # It would repeat all integer arithmetic in 64 bits, for assertions that are switched off.
    builder = interpreter.interpreter_builder
    builder.options = replace(builder.options, sanitize_overflow=False)
