"""Pointers, and moves between tensors and vectors. Offsets count real numbers."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .vector import FEATURES, I8, I32, I64, VecType, call, shuffle


@intrinsic
def pointer(_: Any, address: Any, kind: Any) -> Any:
    """A pointer to numbers of the given NumPy type."""
    result = types.CPointer(kind.instance_type)
    return result(address, kind), lambda c, b, _, args: b.inttoptr(
        args[0], c.get_value_type(result)
    )


@intrinsic
def vectors(_: Any, address: Any, kind: Any) -> Any:
    """A pointer to aligned vectors of the given NumPy type."""
    result = types.CPointer(VecType(kind.instance_type))
    return result(address, kind), lambda c, b, _, args: b.inttoptr(
        args[0], c.get_value_type(result)
    )


@intrinsic
def numbers(_: Any, address: Any, like: Any) -> Any:
    """A pointer to real numbers of the precision of the vectors at `like`."""
    result = types.CPointer(like.dtype.real)
    return result(address, like), lambda c, b, _, args: b.inttoptr(
        args[0], c.get_value_type(result)
    )


@intrinsic
def integers(_: Any, base: Any) -> Any:
    """The same address, as a pointer to int64."""
    return types.CPointer(types.int64)(base), lambda _, b, s, args: b.bitcast(
        args[0], I64.as_pointer()
    )


@intrinsic
def at(_: Any, base: Any, count: Any) -> Any:
    """`base` moved on by `count` items."""
    return base(base, types.int64), lambda _, b, sig, args: b.gep(args[0], [args[1]], inbounds=True)


@intrinsic
def lane(_: Any, x: Any, index: Any) -> Any:
    return x.real(x, types.int64), lambda _, b, sig, args: b.extract_element(*args)


@intrinsic
def load(_: Any, base: Any, offset: Any) -> Any:
    """The vector that starts at `base[offset]`, aligned or not."""
    vec = VecType(base.dtype)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = builder.bitcast(builder.gep(args[0], [args[1]]), vec.llvm.as_pointer())
        return builder.load(source, align=4)

    return vec(base, types.int64), lower


@intrinsic
def store(_: Any, base: Any, offset: Any, x: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target = builder.bitcast(builder.gep(args[0], [args[1]]), x.llvm.as_pointer())
        builder.store(args[2], target, align=4)

    return types.void(base, types.int64, x), lower


def _adjacent(builder: Any, base: Any, offsets: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(base, [builder.load(offsets)]), kind.as_pointer())


def _read(builder: Any, base: Any, offsets: Any, adjacent: Any, vec: Any, parts: int) -> Any:
    """`parts` neighbouring numbers for each lane, interleaved."""
    real, size = vec.llvm.element, vec.real.bitwidth // 8
    kind = ir.VectorType(real, vec.lanes * parts)
    result = cgutils.alloca_once(builder, kind)
    with builder.if_else(adjacent) as (together, apart):
        with together:
            builder.store(builder.load(_adjacent(builder, base, offsets, kind), align=size), result)
        with apart:
            # A complex64 moves as one word.
            word = I64 if size * parts == 8 else real
            words = ir.VectorType(word, vec.lanes * (2 if size * parts == 16 else 1))
            step = words.count // vec.lanes
            value = ir.Constant(words, ir.Undefined)
            for i in range(vec.lanes):
                first = builder.gep(base, [builder.load(builder.gep(offsets, [I64(i)]))])
                for j in range(step):
                    source = builder.bitcast(builder.gep(first, [I64(j)]), word.as_pointer())
                    item = builder.load(source, align=size)
                    value = builder.insert_element(value, item, I32(i * step + j))
            builder.store(builder.bitcast(value, kind), result)
    return builder.load(result)


def _write(builder: Any, base: Any, offsets: Any, adjacent: Any, value: Any, parts: int) -> None:
    with builder.if_else(adjacent) as (together, apart):
        with together:
            builder.store(value, _adjacent(builder, base, offsets, value.type), align=4)
        with apart:
            for i in range(value.type.count):
                first = builder.gep(base, [builder.load(builder.gep(offsets, [I64(i // parts)]))])
                item = builder.extract_element(value, I32(i))
                builder.store(item, builder.gep(first, [I64(i % parts)]))


@intrinsic
def read_real(_: Any, base: Any, offsets: Any, adjacent: Any) -> Any:
    """`base[offsets[lane]]` in each lane; `adjacent` promises that they are contiguous."""
    vec = VecType(base.dtype)
    return vec(base, offsets, types.boolean), lambda _, b, s, a: _read(b, a[0], a[1], a[2], vec, 1)


@intrinsic
def read_complex(_: Any, base: Any, offsets: Any, adjacent: Any) -> Any:
    """As `read_real`, giving real and imaginary parts."""
    vec = VecType(base.dtype)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        both = _read(builder, args[0], args[1], args[2], vec, 2)
        parts = [shuffle(builder, both, both, range(p, 2 * vec.lanes, 2)) for p in (0, 1)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(vec, 2)(base, offsets, types.boolean), lower


@intrinsic
def write_real(_: Any, base: Any, offsets: Any, adjacent: Any, x: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _write(builder, args[0], args[1], args[2], args[3], 1)

    return types.void(base, offsets, types.boolean, x), lower


@intrinsic
def write_complex(_: Any, base: Any, offsets: Any, adjacent: Any, real: Any, imag: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        picks = [i // 2 + i % 2 * real.lanes for i in range(2 * real.lanes)]
        _write(builder, args[0], args[1], args[2], shuffle(builder, args[3], args[4], picks), 2)

    return types.void(base, offsets, types.boolean, real, imag), lower


@intrinsic
def write_pairs(_: Any, base: Any, offsets: Any, scale: Any, a: Any, b: Any) -> Any:
    """Write each lane of a and b, side by side, at `base[scale * offsets[lane]]`."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for i in range(a.lanes):
            pair = shuffle(builder, args[3], args[4], [i, a.lanes + i])
            offset = builder.mul(args[2], builder.load(builder.gep(args[1], [I64(i)])))
            target = builder.bitcast(builder.gep(args[0], [offset]), pair.type.as_pointer())
            builder.store(pair, target, align=4)

    return types.void(base, offsets, types.int64, a, b), lower


@intrinsic
def prefetch(_: Any, address: Any) -> Any:
    """Ask for a cache line in L2. It cannot fault."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        line = builder.inttoptr(args[0], I8.as_pointer())
        call(builder, "llvm.prefetch.p0", ir.VoidType(), line, I32(0), I32(2), I32(1))

    return types.void(types.int64), lower


@intrinsic
def take_ticket(_: Any, counter: Any) -> Any:
    """Increment an int64 atomically; return its old value."""
    return types.int64(counter), lambda _, b, s, args: b.atomic_rmw(
        "add", args[0], I64(1), "acq_rel"
    )


@intrinsic
def toggle(_: Any, word: Any, bits: Any) -> Any:
    """XOR bits into an int32 atomically."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.atomic_rmw("xor", args[0], args[1], "monotonic")

    return types.void(word, types.int32), lower


@intrinsic
def swap_float_mode(_: Any, keep: Any, add: Any) -> Any:
    """On x86, set the MXCSR register to `(old & keep) | add`; return the old value."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if "+sse2" not in FEATURES:
            return I32(0)
        slot = cgutils.alloca_once(builder, I32)
        raw = builder.bitcast(slot, I8.as_pointer())
        call(builder, "llvm.x86.sse.stmxcsr", ir.VoidType(), raw)
        old = builder.load(slot)
        builder.store(builder.or_(builder.and_(old, args[0]), args[1]), slot)
        call(builder, "llvm.x86.sse.ldmxcsr", ir.VoidType(), raw)
        return old

    return types.int32(types.int32, types.int32), lower
