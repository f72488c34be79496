"""Speeds up Triton's interpreter, for the tests and for counting launches. No result changes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import triton.language as tl
from triton.runtime import interpreter
from triton.runtime.interpreter import InterpreterBuilder, TensorHandle


def _patch_once_per_launch() -> None:
    """It would patch its language anew for every inner call."""
    patch = interpreter._patch_lang
    launch = interpreter.GridExecutor.__call__
    seen = set()

    def once(function: Callable[..., object]) -> object:
        if function.__module__ in seen:
            return None
        seen.add(function.__module__)
        return patch(function)

    def launching(*args: object, **keywords: object) -> None:
        seen.clear()
        launch(*args, **keywords)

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


def speed_up() -> None:
    """Call it once in a process."""
    _patch_once_per_launch()
    _remember_types()
    _skip_masked_lanes()
    # It would repeat all integer arithmetic in 64 bits, for assertions that are switched off.
    builder = interpreter.interpreter_builder
    builder.options = replace(builder.options, sanitize_overflow=False)
