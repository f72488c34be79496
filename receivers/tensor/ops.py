"""The operations that the tensor form asks of a framework, besides arithmetic and slicing."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

Tensor = Any
State = TypeVar("State", bound=tuple[Tensor, ...])
Unary = Callable[[Tensor], Tensor]


class Ops(Protocol):
    """Reductions keep their axes. Second and third operands may be Python numbers."""

    abs: Unary
    sqrt: Unary
    exp: Unary
    expm1: Unary
    log: Unary
    isfinite: Unary
    real: Unary
    imag: Unary
    zeros_like: Unary
    detach: Unary
    transpose: Unary  # of the last two axes
    diagonal: Unary
    softmax: Unary  # over the last axis
    cholesky: Unary  # NaN where it fails
    to_int: Unary

    def itemsize(self, x: Tensor) -> int: ...
    def arange(self, n: int, like: Tensor) -> Tensor: ...
    def eye(self, n: int, like: Tensor) -> Tensor: ...
    def cast(self, x: Tensor, like: Tensor) -> Tensor: ...
    def complex(self, real: Tensor, imag: Tensor) -> Tensor: ...
    def where(self, condition: Tensor, a: Tensor, b: Tensor) -> Tensor: ...
    def minimum(self, a: Tensor, b: Tensor) -> Tensor: ...
    def maximum(self, a: Tensor, b: Tensor) -> Tensor: ...
    def sum(self, x: Tensor, axes: Sequence[int]) -> Tensor: ...
    def max(self, x: Tensor, axes: Sequence[int]) -> Tensor: ...
    def all(self, x: Tensor, axes: Sequence[int]) -> Tensor: ...
    def concat(self, parts: Sequence[Tensor], axis: int) -> Tensor: ...
    def solve_lower(self, lower: Tensor, rhs: Tensor) -> Tensor: ...

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        """Broadcasting product at the full precision of the dtype, TF32 or not."""

    def row(self, table: Tensor, index: Any) -> Tensor:
        """`table[index]` for a loop index."""

    def loop(
        self,
        body: Callable[[Any, State], State],
        state: State,
        count: int,
        done: Callable[[State], Tensor] | None = None,
    ) -> State:
        """Apply `body(index, state)` `count` times; may end once `done(state)` is all true."""

    def when(self, flags: Tensor, change: Callable[[State], State], state: State) -> State:
        """`change(state)`; may be skipped if no flag is set."""

    def at(
        self, steps: Sequence[int], index: Any, change: Callable[[State], State], state: State
    ) -> State:
        """`change(state)` if the loop index is one of `steps`, else `state`."""
