"""A SIMD register type for Numba, so that vector code does not rest on the auto-vectoriser.

`Vec` has the arithmetic and comparison operators, with numbers broadcast; comparisons give a
`Mask`. Only `any_lane` and `times_i` mix lanes, so no RE can affect another.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import njit, types
from numba.core import cgutils, config
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Vec = Any
Mask = Any
Pointer = Any

I8, I32, I64 = ir.IntType(8), ir.IntType(32), ir.IntType(64)


def _features() -> str:
    if config.CPU_FEATURES is not None:
        return str(config.CPU_FEATURES)
    try:
        return str(binding.get_host_cpu_features().flatten())
    except RuntimeError:
        return ""


FEATURES = _features()
BYTES = 64 if "+avx512f" in FEATURES else 32 if "+avx" in FEATURES else 16

jit = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)
inline = njit(
    error_model="numpy",
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
    _nrt=False,
    forceinline=True,
)


class VecType(types.Type):
    def __init__(self, real: Any) -> None:
        self.real, self.lanes = real, BYTES * 8 // real.bitwidth
        super().__init__(f"Vec({real})")

    @property
    def llvm(self) -> Any:
        single = self.real.bitwidth == 32
        return ir.VectorType(ir.FloatType() if single else ir.DoubleType(), self.lanes)

    @property
    def bits(self) -> Any:
        return ir.VectorType(ir.IntType(self.real.bitwidth), self.lanes)

    @property
    def suffix(self) -> str:
        return f"v{self.lanes}f{self.real.bitwidth}"


class MaskType(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.llvm = ir.VectorType(ir.IntType(1), lanes)
        super().__init__(f"Mask({lanes})")


@register_model(VecType)
@register_model(MaskType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.llvm)


def shuffle(builder: Any, a: Any, b: Any, picks: Any) -> Any:
    picks = list(picks)
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(I32, len(picks)), picks))


def broadcast(builder: Any, value: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, lanes), ir.Undefined)
    return shuffle(builder, builder.insert_element(empty, value, I32(0)), empty, [0] * lanes)


def call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [a.type for a in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _vector_of(kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, VecType)), None)


def _operands(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    vec = _vector_of(kinds)
    return [
        broadcast(builder, context.cast(builder, value, kind, vec.real), vec.lanes)
        if isinstance(kind, types.Number)
        else value
        for kind, value in zip(kinds, values, strict=True)
    ]


def _binary(function: Any, emit: Callable[..., Any], compares: bool = False) -> None:
    def typer(a: Any, b: Any) -> Any:
        vec = _vector_of((a, b))
        return MaskType(vec.lanes) if vec and compares else vec

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit(builder, *_operands(context, builder, signature.args, args))

    type_callable(function)(lambda _: typer)
    for pair in ((VecType, VecType), (VecType, types.Number), (types.Number, VecType)):
        lower_builtin(function, *pair)(lower)


def _unary(function: Any, kind: type, emit: Callable[..., Any]) -> None:
    type_callable(function)(lambda _: lambda a: a if isinstance(a, kind) else None)
    lower_builtin(function, kind)(lambda _, b, sig, args: emit(b, sig.args[0], args[0]))


def _logical(function: Any, name: str) -> None:
    type_callable(function)(lambda _: lambda a, b: a if isinstance(a, MaskType) else None)
    lower_builtin(function, MaskType, MaskType)(lambda _, b, sig, args: getattr(b, name)(*args))


def _register_operators() -> None:
    for name, code in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
        for prefix in ("", "i"):  # "contract" allows fused multiply-adds and nothing else
            _binary(
                getattr(operator, prefix + name),
                lambda b, x, y, code=code: getattr(b, code)(x, y, flags=["contract"]),
            )
    for name, sign in (("lt", "<"), ("gt", ">"), ("ge", ">="), ("eq", "==")):
        _binary(getattr(operator, name), lambda b, x, y, s=sign: b.fcmp_ordered(s, x, y), True)
    _unary(operator.neg, VecType, lambda b, _, x: b.fneg(x))
    _unary(abs, VecType, lambda b, vec, x: call(b, f"llvm.fabs.{vec.suffix}", x.type, x))
    _unary(operator.invert, MaskType, lambda b, _, x: b.not_(x))
    _logical(operator.and_, "and_")
    _logical(operator.or_, "or_")
    _logical(operator.xor, "xor")


_register_operators()


def _choice(sign: str) -> Any:
    @intrinsic
    def choose(_: Any, a: Any, b: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            x, y = _operands(context, builder, signature.args, args)
            return builder.select(builder.fcmp_ordered(sign, y, x), y, x)

        return _vector_of((a, b))(a, b), lower

    return choose


def _function(name: str) -> Any:
    @intrinsic
    def apply(_: Any, a: Any) -> Any:
        return a(a), lambda _, b, sig, args: call(b, f"llvm.{name}.{a.suffix}", a.llvm, args[0])

    return apply


# Both pass on a NaN in their first argument.
minimum, maximum = _choice("<"), _choice(">")
sqrt, rint = _function("sqrt"), _function("rint")


@intrinsic
def quotient(_: Any, a: Any, b: Any) -> Any:
    """a / b for finite a and normal b, to rounding. AVX-512's divider is slower than this."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        top, bottom = args
        if a.suffix != "v16f32":
            return builder.fdiv(top, bottom)
        name, every_lane = "llvm.x86.avx512.rcp14.ps.512", ir.IntType(16)(-1)
        inverse = call(builder, name, a.llvm, bottom, bottom, every_lane)
        rough = builder.fmul(top, inverse)
        rest = call(builder, "llvm.fma.v16f32", a.llvm, builder.fneg(rough), bottom, top)
        return call(builder, "llvm.fma.v16f32", a.llvm, rest, inverse, rough)

    return a(a, b), lower


@intrinsic
def times_i(_: Any, x: Any) -> Any:
    """i x, for complex numbers whose real and imaginary parts lie in neighbouring lanes."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        picks = [i - 1 if i % 2 else x.lanes + i + 1 for i in range(x.lanes)]
        return shuffle(builder, args[0], builder.fneg(args[0]), picks)

    return x(x), lower


@intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(*_operands(context, builder, signature.args, args))

    return _vector_of((a, b))(mask, a, b), lower


@intrinsic
def full(_: Any, like: Any, value: Any) -> Any:
    """A vector holding `value`, for a vector or a pointer to vectors `like`."""
    vec = getattr(like, "dtype", like)
    return vec(like, value), lambda c, b, sig, args: _operands(c, b, (vec, value), args)[1]


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    word = ir.IntType(mask.lanes)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.icmp_unsigned("!=", builder.bitcast(args[0], word), word(0))

    return types.boolean(mask), lower


@intrinsic
def lanes(_: Any, like: Any) -> Any:
    count = getattr(like, "dtype", like).lanes
    return types.int64(like), lambda *_: I64(count)


def _float_format(vec: Any) -> tuple[Any, Any]:
    """Mantissa width and exponent bias, as vectors."""
    width, bias = (23, 127) if vec.real.bitwidth == 32 else (52, 1023)
    return ir.Constant(vec.bits, [width] * vec.lanes), ir.Constant(vec.bits, [bias] * vec.lanes)


@intrinsic
def power_of_two(_: Any, n: Any) -> Any:
    """2^n for whole n within the range of exponents."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        width, bias = _float_format(n)
        # Adding 1.5 * 2^width leaves n in the low bits.
        magic = ir.Constant(n.llvm, [1.5 * 2.0 ** width.constant[0].constant] * n.lanes)
        whole = builder.bitcast(builder.fadd(args[0], magic), n.bits)
        return builder.bitcast(builder.shl(builder.add(whole, bias), width), n.llvm)

    return n(n), lower


@intrinsic
def exponent(_: Any, x: Any) -> Any:
    """floor(log2 x) for normal x > 0."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        width, bias = _float_format(x)
        field = builder.lshr(builder.bitcast(args[0], x.bits), width)
        return builder.sitofp(builder.sub(field, bias), x.llvm)

    return x(x), lower


@intrinsic
def mantissa(_: Any, x: Any) -> Any:
    """x / 2^exponent(x), from 1 to 2."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        width, bias = _float_format(x)
        one, fraction = builder.shl(bias, width), (1 << width.constant[0].constant) - 1
        kept = builder.and_(builder.bitcast(args[0], x.bits), x.bits([fraction] * x.lanes))
        return builder.bitcast(builder.or_(kept, one), x.llvm)

    return x(x), lower
