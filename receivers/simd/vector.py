"""Defines a SIMD register type for Numba, so that vector code does not rest on the auto-vectoriser.

`Vec` has the arithmetic and comparison operators, with numbers broadcast; comparisons give a
`Mask`. Only `any_lane` and `times_i` mix lanes, so no RE can affect another.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, type_callable

from .lowering import (
    I64,
    Intrinsic,
    MaskType,
    Typing,
    VecType,
    call,
    emitting,
    on_vectors,
    shuffle,
    vector_among,
)

# These exist only in compiled code, where Numba checks their use.
Vec = Any
Mask = Any
Pointer = Any

Operator = Callable[..., object]
Emit = Callable[..., ir.Value]


def _binary(function: Operator, emit: Emit, compares: bool = False) -> None:
    def result(a: types.Type, b: types.Type) -> types.Type:
        vec = vector_among(a, b)
        if not isinstance(vec, VecType):
            return None
        return MaskType(vec.lanes) if compares else vec

    type_callable(function)(lambda _: result)
    for pair in ((VecType, VecType), (VecType, types.Number), (types.Number, VecType)):
        lower_builtin(function, *pair)(on_vectors(emit))


def _unary(function: Operator, kind: type, emit: Emit) -> None:
    type_callable(function)(lambda _: lambda a: a if isinstance(a, kind) else None)
    lower_builtin(function, kind)(emitting(emit))


def _logical(function: Operator, emit: Emit) -> None:
    type_callable(function)(lambda _: lambda a, b: a if isinstance(a, MaskType) else None)
    lower_builtin(function, MaskType, MaskType)(emitting(emit))


def _compare(sign: str, builder: ir.IRBuilder, x: ir.Value, y: ir.Value) -> ir.Value:
    return builder.fcmp_ordered(sign, x, y)


def _apply(name: str, builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """Apply one of LLVM's functions of a vector."""
    bits = 32 if x.type.element == ir.FloatType() else 64
    return call(builder, f"llvm.{name}.v{x.type.count}f{bits}", x.type, x)


def _register_operators() -> None:
    for name, code in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
        # "contract" allows fused multiply-adds and nothing else.
        emit = partial(getattr(ir.IRBuilder, code), flags=["contract"])
        _binary(getattr(operator, name), emit)
        _binary(getattr(operator, f"i{name}"), emit)
    for name, sign in (("lt", "<"), ("gt", ">"), ("ge", ">="), ("eq", "==")):
        _binary(getattr(operator, name), partial(_compare, sign), compares=True)
    _unary(operator.neg, VecType, ir.IRBuilder.fneg)
    _unary(abs, VecType, partial(_apply, "fabs"))
    _unary(operator.invert, MaskType, ir.IRBuilder.not_)
    _logical(operator.and_, ir.IRBuilder.and_)
    _logical(operator.or_, ir.IRBuilder.or_)
    _logical(operator.xor, ir.IRBuilder.xor)


_register_operators()


def _choose(sign: str, builder: ir.IRBuilder, x: ir.Value, y: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered(sign, y, x), y, x)


@intrinsic
def minimum(_: Typing, a: types.Type, b: types.Type) -> Intrinsic:
    """It passes on a NaN in its first argument, as `maximum` does."""
    return vector_among(a, b)(a, b), on_vectors(partial(_choose, "<"))


@intrinsic
def maximum(_: Typing, a: types.Type, b: types.Type) -> Intrinsic:
    return vector_among(a, b)(a, b), on_vectors(partial(_choose, ">"))


@intrinsic
def sqrt(_: Typing, x: VecType) -> Intrinsic:
    return x(x), emitting(partial(_apply, "sqrt"))


@intrinsic
def rint(_: Typing, x: VecType) -> Intrinsic:
    return x(x), emitting(partial(_apply, "rint"))


@intrinsic
def quotient(_: Typing, a: VecType, b: VecType) -> Intrinsic:
    """Return a / b for finite a and normal b, to rounding.

    AVX-512's divider is slower than this.
    """

    def emit(builder: ir.IRBuilder, top: ir.Value, bottom: ir.Value) -> ir.Value:
        if a.suffix != "v16f32":
            return builder.fdiv(top, bottom)
        # A reciprocal of 14 bits, then one step of Newton's method on the quotient
        every_lane = ir.IntType(16)(-1)
        inverse = call(builder, "llvm.x86.avx512.rcp14.ps.512", a.llvm, bottom, bottom, every_lane)
        rough = builder.fmul(top, inverse)
        rest = call(builder, "llvm.fma.v16f32", a.llvm, builder.fneg(rough), bottom, top)
        return call(builder, "llvm.fma.v16f32", a.llvm, rest, inverse, rough)

    return a(a, b), emitting(emit)


@intrinsic
def times_i(_: Typing, x: VecType) -> Intrinsic:
    """Return i x, for complex numbers whose real and imaginary parts lie in neighbouring lanes."""

    def emit(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        picks = [i - 1 if i % 2 else x.lanes + i + 1 for i in range(x.lanes)]
        return shuffle(builder, value, builder.fneg(value), picks)

    return x(x), emitting(emit)


@intrinsic
def where(_: Typing, mask: MaskType, a: types.Type, b: types.Type) -> Intrinsic:
    return vector_among(a, b)(mask, a, b), on_vectors(ir.IRBuilder.select)


@intrinsic
def full(_: Typing, like: types.Type, value: types.Number) -> Intrinsic:
    """Return a vector holding `value`, for a vector or a pointer to vectors `like`."""
    vec = getattr(like, "dtype", like)
    return vec(like, value), on_vectors(lambda builder, _, vector: vector)


@intrinsic
def any_lane(_: Typing, mask: MaskType) -> Intrinsic:
    word = ir.IntType(mask.lanes)

    def emit(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        return builder.icmp_unsigned("!=", builder.bitcast(value, word), word(0))

    return types.boolean(mask), emitting(emit)


@intrinsic
def lanes(_: Typing, like: types.Type) -> Intrinsic:
    """Count the lanes of a vector, or of the vectors at a pointer."""
    count = getattr(like, "dtype", like).lanes
    return types.int64(like), lambda *_: I64(count)


class _Format(NamedTuple):
    """Describes a format of IEEE 754."""

    width: int  # of the mantissa
    bias: int  # of the exponent


_FORMATS = {32: _Format(23, 127), 64: _Format(52, 1023)}


def _integers(vec: VecType, value: int) -> ir.Value:
    return ir.Constant(vec.bits, [value] * vec.lanes)


@intrinsic
def power_of_two(_: Typing, n: VecType) -> Intrinsic:
    """Return 2^n for whole n within the range of exponents."""
    width, bias = _FORMATS[n.real.bitwidth]

    def emit(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        # Adding 1.5 * 2^width leaves n in the low bits.
        magic = ir.Constant(n.llvm, [1.5 * 2.0**width] * n.lanes)
        whole = builder.bitcast(builder.fadd(value, magic), n.bits)
        field = builder.add(whole, _integers(n, bias))
        return builder.bitcast(builder.shl(field, _integers(n, width)), n.llvm)

    return n(n), emitting(emit)


@intrinsic
def exponent(_: Typing, x: VecType) -> Intrinsic:
    """Return floor(log2 x) for normal x > 0."""
    width, bias = _FORMATS[x.real.bitwidth]

    def emit(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        field = builder.lshr(builder.bitcast(value, x.bits), _integers(x, width))
        return builder.sitofp(builder.sub(field, _integers(x, bias)), x.llvm)

    return x(x), emitting(emit)


@intrinsic
def mantissa(_: Typing, x: VecType) -> Intrinsic:
    """Return x / 2^exponent(x), from 1 to 2."""
    width, bias = _FORMATS[x.real.bitwidth]

    def emit(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        fraction = builder.and_(builder.bitcast(value, x.bits), _integers(x, (1 << width) - 1))
        return builder.bitcast(builder.or_(fraction, _integers(x, bias << width)), x.llvm)

    return x(x), emitting(emit)
