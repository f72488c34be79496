"""Implements pointers, and moves between tensors and vectors. Offsets count real numbers."""

from collections.abc import Sequence
from functools import partial

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from .inner import inline
from .lowering import I8, I32, I64, Intrinsic, Typing, VecType, call, emitting, place, shuffle
from .target import FEATURES
from .vector import Pointer, Vec


def _as_pointer(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> ir.Value:
    return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def pointer(_: Typing, address: types.Integer, kind: types.NumberClass) -> Intrinsic:
    """Return a pointer to numbers of the given NumPy type."""
    return types.CPointer(kind.instance_type)(address, kind), _as_pointer


@intrinsic
def vectors(_: Typing, address: types.Integer, kind: types.NumberClass) -> Intrinsic:
    """Return a pointer to aligned vectors of the given NumPy type."""
    return types.CPointer(VecType(kind.instance_type))(address, kind), _as_pointer


@intrinsic
def numbers(_: Typing, address: types.Integer, like: types.CPointer) -> Intrinsic:
    """Return a pointer to real numbers of the precision of the vectors at `like`."""
    return types.CPointer(like.dtype.real)(address, like), _as_pointer


@intrinsic
def integers(_: Typing, base: types.CPointer) -> Intrinsic:
    """Return the same address, as a pointer to int64."""
    lower = emitting(lambda builder, start: builder.bitcast(start, I64.as_pointer()))
    return types.CPointer(types.int64)(base), lower


@intrinsic
def at(_: Typing, base: types.CPointer, count: types.Integer) -> Intrinsic:
    """Return `base` moved on by `count` items."""
    lower = emitting(lambda builder, start, items: builder.gep(start, [items], inbounds=True))
    return base(base, types.int64), lower


@intrinsic
def lane(_: Typing, x: VecType, index: types.Integer) -> Intrinsic:
    return x.real(x, types.int64), emitting(ir.IRBuilder.extract_element)


def _offset(builder: ir.IRBuilder, offsets: ir.Value, lane: int) -> ir.Value:
    return builder.load(builder.gep(offsets, [I64(lane)]))


@intrinsic
def load(_: Typing, base: types.CPointer, offset: types.Integer) -> Intrinsic:
    """Return the vector that starts at `base[offset]`, aligned or not."""
    vec = VecType(base.dtype)

    def emit(builder: ir.IRBuilder, start: ir.Value, shift: ir.Value) -> ir.Value:
        return builder.load(place(builder, start, shift, vec.llvm), align=4)

    return vec(base, types.int64), emitting(emit)


@intrinsic
def store(_: Typing, base: types.CPointer, offset: types.Integer, x: VecType) -> Intrinsic:
    def emit(builder: ir.IRBuilder, start: ir.Value, shift: ir.Value, value: ir.Value) -> None:
        builder.store(value, place(builder, start, shift, x.llvm), align=x.real.bitwidth // 8)

    return types.void(base, types.int64, x), emitting(emit)


def _gather(
    builder: ir.IRBuilder, base: ir.Value, offsets: ir.Value, vec: VecType, parts: int
) -> ir.Value:
    """Gather lane by lane. A complex64 moves as one word."""
    size = vec.real.bitwidth // 8
    word = I64 if size * parts == 8 else vec.llvm.element
    words_each = 2 if size * parts == 16 else 1
    value = ir.Constant(ir.VectorType(word, vec.lanes * words_each), ir.Undefined)
    for i in range(vec.lanes):
        first = builder.gep(base, [_offset(builder, offsets, i)])
        for j in range(words_each):
            item = builder.load(place(builder, first, I64(j), word), align=size)
            value = builder.insert_element(value, item, I32(i * words_each + j))
    return value


def _read(
    builder: ir.IRBuilder,
    base: ir.Value,
    offsets: ir.Value,
    adjacent: ir.Value,
    vec: VecType,
    parts: int,
) -> ir.Value:
    """Read `parts` neighbouring numbers for each lane, interleaved."""
    kind = ir.VectorType(vec.llvm.element, vec.lanes * parts)
    result = cgutils.alloca_once(builder, kind)
    with builder.if_else(adjacent) as (together, apart):
        with together:
            source = place(builder, base, _offset(builder, offsets, 0), kind)
            builder.store(builder.load(source, align=vec.real.bitwidth // 8), result)
        with apart:
            gathered = _gather(builder, base, offsets, vec, parts)
            builder.store(builder.bitcast(gathered, kind), result)
    return builder.load(result)


def _write(
    builder: ir.IRBuilder,
    base: ir.Value,
    offsets: ir.Value,
    adjacent: ir.Value,
    value: ir.Value,
    parts: int,
) -> None:
    with builder.if_else(adjacent) as (together, apart):
        with together:
            target = place(builder, base, _offset(builder, offsets, 0), value.type)
            builder.store(value, target, align=4)
        with apart:
            for i in range(value.type.count):
                first = builder.gep(base, [_offset(builder, offsets, i // parts)])
                item = builder.extract_element(value, I32(i))
                builder.store(item, builder.gep(first, [I64(i % parts)]))


@intrinsic
def read_real(
    _: Typing, base: types.CPointer, offsets: types.CPointer, adjacent: types.Boolean
) -> Intrinsic:
    """Return `base[offsets[lane]]` in each lane; `adjacent` promises that they are contiguous."""
    vec = VecType(base.dtype)
    return vec(base, offsets, types.boolean), emitting(partial(_read, vec=vec, parts=1))


@intrinsic
def read_complex(
    _: Typing, base: types.CPointer, offsets: types.CPointer, adjacent: types.Boolean
) -> Intrinsic:
    """Do what `read_real` does, and give real and imaginary parts."""
    vec = VecType(base.dtype)

    def lower(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        start, places, contiguous = arguments
        both = _read(builder, start, places, contiguous, vec, 2)
        parts = [shuffle(builder, both, both, range(part, 2 * vec.lanes, 2)) for part in (0, 1)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(vec, 2)(base, offsets, types.boolean), lower


@intrinsic
def write_real(
    _: Typing, base: types.CPointer, offsets: types.CPointer, adjacent: types.Boolean, x: VecType
) -> Intrinsic:
    return types.void(base, offsets, types.boolean, x), emitting(partial(_write, parts=1))


@intrinsic
def write_complex(
    _: Typing,
    base: types.CPointer,
    offsets: types.CPointer,
    adjacent: types.Boolean,
    real: VecType,
    imag: VecType,
) -> Intrinsic:
    def emit(
        builder: ir.IRBuilder,
        start: ir.Value,
        places: ir.Value,
        contiguous: ir.Value,
        x: ir.Value,
        y: ir.Value,
    ) -> None:
        in_turn = [i // 2 + i % 2 * real.lanes for i in range(2 * real.lanes)]
        _write(builder, start, places, contiguous, shuffle(builder, x, y, in_turn), 2)

    return types.void(base, offsets, types.boolean, real, imag), emitting(emit)


@intrinsic
def write_pairs(
    _: Typing,
    base: types.CPointer,
    offsets: types.CPointer,
    scale: types.Integer,
    a: VecType,
    b: VecType,
) -> Intrinsic:
    """Write each lane of a and b, side by side, at `base[scale * offsets[lane]]`."""

    def emit(
        builder: ir.IRBuilder,
        start: ir.Value,
        places: ir.Value,
        factor: ir.Value,
        x: ir.Value,
        y: ir.Value,
    ) -> None:
        for i in range(a.lanes):
            pair = shuffle(builder, x, y, [i, a.lanes + i])
            offset = builder.mul(factor, _offset(builder, places, i))
            builder.store(pair, place(builder, start, offset, pair.type), align=4)

    return types.void(base, offsets, types.int64, a, b), emitting(emit)


@intrinsic
def prefetch(_: Typing, address: types.Integer) -> Intrinsic:
    """Ask for a cache line in L2. It cannot fault."""

    def emit(builder: ir.IRBuilder, target: ir.Value) -> None:
        line = builder.inttoptr(target, I8.as_pointer())
        call(builder, "llvm.prefetch.p0", ir.VoidType(), line, I32(0), I32(2), I32(1))

    return types.void(types.int64), emitting(emit)


@intrinsic
def take_ticket(_: Typing, counter: types.CPointer) -> Intrinsic:
    """Increment an int64 atomically; return its old value."""
    lower = emitting(lambda builder, word: builder.atomic_rmw("add", word, I64(1), "acq_rel"))
    return types.int64(counter), lower


@intrinsic
def toggle(_: Typing, word: types.CPointer, bits: types.Integer) -> Intrinsic:
    """XOR bits into an int32 atomically."""

    def emit(builder: ir.IRBuilder, target: ir.Value, value: ir.Value) -> None:
        builder.atomic_rmw("xor", target, value, "monotonic")

    return types.void(word, types.int32), emitting(emit)


@intrinsic
def swap_float_mode(_: Typing, keep: types.Integer, add: types.Integer) -> Intrinsic:
    """On x86, set the MXCSR register to `(old & keep) | add`; return the old value."""

    def emit(builder: ir.IRBuilder, kept: ir.Value, added: ir.Value) -> ir.Value:
        if "+sse2" not in FEATURES:
            return I32(0)
        slot = cgutils.alloca_once(builder, I32)
        raw = builder.bitcast(slot, I8.as_pointer())
        call(builder, "llvm.x86.sse.stmxcsr", ir.VoidType(), raw)
        old = builder.load(slot)
        builder.store(builder.or_(builder.and_(old, kept), added), slot)
        call(builder, "llvm.x86.sse.ldmxcsr", ir.VoidType(), raw)
        return old

    return types.int32(types.int32, types.int32), emitting(emit)


@inline
def pair(base: Pointer, offset: int) -> tuple[Vec, Vec]:
    """Return two neighbouring items, such as the real and the imaginary part of a number."""
    return base[offset], base[offset + 1]
