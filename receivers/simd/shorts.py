"""Defines a vector of 16-bit integers, whose results are the same on every CPU.

`Shorts` has +, -, *, ^, <, == and `abs`, which wrap around, with numbers broadcast.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, type_callable

from .lowering import (
    I32,
    Intrinsic,
    MaskType,
    ShortsType,
    Typing,
    VecType,
    call,
    emitting,
    on_vectors,
    place,
)

Shorts = Any  # it exists only in compiled code

_SHORTS = ShortsType()
LANES = _SHORTS.lanes


def _binary(function: Callable[..., object], emit: Callable[..., ir.Value], result: object) -> None:
    type_callable(function)(lambda _: lambda a, b: result if a == _SHORTS else None)
    for other in (ShortsType, types.Integer):
        lower_builtin(function, ShortsType, other)(on_vectors(emit))


def _apply(name: str, builder: ir.IRBuilder, *arguments: ir.Value) -> ir.Value:
    """Apply one of LLVM's functions of such vectors."""
    return call(builder, f"llvm.{name}.v{LANES}i16", _SHORTS.llvm, *arguments)


def _register_operators() -> None:
    codes = {"add": "add", "sub": "sub", "mul": "mul", "xor": "xor"}
    for name, code in codes.items():
        _binary(getattr(operator, name), getattr(ir.IRBuilder, code), _SHORTS)
    _binary(operator.eq, lambda builder, x, y: builder.icmp_signed("==", x, y), MaskType(LANES))
    _binary(operator.lt, lambda builder, x, y: builder.icmp_signed("<", x, y), MaskType(LANES))
    type_callable(abs)(lambda _: lambda a: a if a == _SHORTS else None)
    type_callable(operator.neg)(lambda _: lambda a: a if a == _SHORTS else None)
    lower_builtin(operator.neg, ShortsType)(emitting(ir.IRBuilder.neg))
    wraps = ir.IntType(1)(0)
    lower_builtin(abs, ShortsType)(emitting(lambda builder, x: _apply("abs", builder, x, wraps)))


_register_operators()


@intrinsic
def shorts(_: Typing, value: types.Integer) -> Intrinsic:
    """Return `value` in every lane."""
    return _SHORTS(value), on_vectors(lambda builder, vector: vector)


@intrinsic
def smaller(_: Typing, a: ShortsType, b: ShortsType) -> Intrinsic:
    return a(a, b), on_vectors(partial(_apply, "smin"))


@intrinsic
def larger(_: Typing, a: ShortsType, b: ShortsType) -> Intrinsic:
    return a(a, b), on_vectors(partial(_apply, "smax"))


@intrinsic
def excess(_: Typing, a: types.Type, b: types.Type) -> Intrinsic:
    """Return max(a - b, 0), for both taken as unsigned."""
    return _SHORTS(a, b), on_vectors(partial(_apply, "usub.sat"))


@intrinsic
def average(_: Typing, a: ShortsType, b: ShortsType) -> Intrinsic:
    """Return (a + b + 1) >> 1 without overflow, for both taken as unsigned."""
    wide = ir.VectorType(I32, LANES)
    one = ir.Constant(wide, [1] * LANES)

    def emit(builder: ir.IRBuilder, x: ir.Value, y: ir.Value) -> ir.Value:
        total = builder.add(builder.add(builder.zext(x, wide), builder.zext(y, wide)), one)
        return builder.trunc(builder.lshr(total, one), a.llvm)

    return a(a, b), emitting(emit)


@intrinsic
def shift_unsigned(_: Typing, a: ShortsType, bits: types.Integer) -> Intrinsic:
    """Return a >> bits, for a taken as unsigned."""
    return a(a, bits), on_vectors(ir.IRBuilder.lshr)


@intrinsic
def load_shorts(_: Typing, base: types.CPointer, offset: types.Integer) -> Intrinsic:
    """Return the vector that starts at `base[offset]`, aligned or not.

    `memory.store` writes one.
    """

    def emit(builder: ir.IRBuilder, start: ir.Value, shift: ir.Value) -> ir.Value:
        return builder.load(place(builder, start, shift, _SHORTS.llvm), align=2)

    return _SHORTS(base, types.int64), emitting(emit)


@intrinsic
def load_as_reals(
    _: Typing, base: types.CPointer, offset: types.Integer, like: VecType
) -> Intrinsic:
    """Load integers from `base[offset]` on into a vector of the type of `like`."""
    narrow = ir.VectorType(_SHORTS.llvm.element, like.lanes)

    def emit(builder: ir.IRBuilder, start: ir.Value, shift: ir.Value, _: ir.Value) -> ir.Value:
        whole = builder.load(place(builder, start, shift, narrow), align=2)
        return builder.sitofp(whole, like.llvm)

    return like(base, types.int64, like), emitting(emit)
