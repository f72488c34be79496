"""Holds what the intrinsics share: Numba's types for vectors, and small pieces of LLVM's code.

An intrinsic is called with the types of its arguments. It returns its signature, and a function
that emits its instructions.
"""

from collections.abc import Callable, Iterable, Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import models, register_model

from .target import BYTES

Typing = Context  # every intrinsic's first argument, which none here needs
Lower = Callable[[BaseContext, ir.IRBuilder, Signature, Sequence[ir.Value]], ir.Value | None]
Intrinsic = tuple[Signature, Lower]

I8 = ir.IntType(8)
I32 = ir.IntType(32)
I64 = ir.IntType(64)


class VecType(types.Type):
    def __init__(self, real: types.Float) -> None:
        self.real = real
        self.lanes = BYTES * 8 // real.bitwidth
        super().__init__(f"Vec({real})")

    @property
    def llvm(self) -> ir.VectorType:
        single = self.real.bitwidth == 32
        return ir.VectorType(ir.FloatType() if single else ir.DoubleType(), self.lanes)

    @property
    def bits(self) -> ir.VectorType:
        """Return the integers of the same size."""
        return ir.VectorType(ir.IntType(self.real.bitwidth), self.lanes)

    @property
    def suffix(self) -> str:
        """Return the ending of the names of LLVM's functions for this type."""
        return f"v{self.lanes}f{self.real.bitwidth}"


class ShortsType(types.Type):
    def __init__(self) -> None:
        self.real = types.int16
        self.lanes = BYTES  # two registers, which share the cost of loops and addresses
        self.llvm = ir.VectorType(ir.IntType(16), self.lanes)
        super().__init__("Shorts")


class MaskType(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.llvm = ir.VectorType(ir.IntType(1), lanes)
        super().__init__(f"Mask({lanes})")


@register_model(VecType)
@register_model(ShortsType)
@register_model(MaskType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: VecType | ShortsType | MaskType) -> None:
        super().__init__(manager, kind, kind.llvm)


def emitting(emit: Callable[..., ir.Value | None]) -> Lower:
    """Wrap code that needs only the builder and the arguments: `emit(builder, *arguments)`."""
    return lambda context, builder, signature, arguments: emit(builder, *arguments)


def on_vectors(emit: Callable[..., ir.Value]) -> Lower:
    """Do what `emitting` does, but first broadcast each number among the arguments to a vector."""

    def lower(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        vec = vector_among(signature.return_type, *signature.args)
        operands = [
            _broadcast(builder, context.cast(builder, value, kind, vec.real), vec.lanes)
            if isinstance(kind, types.Number)
            else value
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        return emit(builder, *operands)

    return lower


def vector_among(*kinds: types.Type) -> types.Type:
    """Return the first type of a vector of numbers, or None."""
    return next((kind for kind in kinds if isinstance(kind, VecType | ShortsType)), None)


def place(builder: ir.IRBuilder, base: ir.Value, offset: ir.Value, kind: ir.Type) -> ir.Value:
    """Return `base + offset`, as a pointer to `kind`."""
    return builder.bitcast(builder.gep(base, [offset]), kind.as_pointer())


def shuffle(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, picks: Iterable[int]) -> ir.Value:
    """Return the picked lanes of a and b, counted through both."""
    picks = list(picks)
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(I32, len(picks)), picks))


def _broadcast(builder: ir.IRBuilder, value: ir.Value, lanes: int) -> ir.Value:
    empty = ir.Constant(ir.VectorType(value.type, lanes), ir.Undefined)
    return shuffle(builder, builder.insert_element(empty, value, I32(0)), empty, [0] * lanes)


def call(builder: ir.IRBuilder, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
    """Call one of LLVM's own functions."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)
