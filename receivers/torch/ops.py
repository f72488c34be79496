"""Implements the operations of the tensor form, in Torch."""

from collections.abc import Callable, Sequence
from typing import cast

import torch
from torch import Tensor

from ..detection.tensor.ops import Index, State
from ..support.arrays import allows_tf32

Operand = Tensor | float


@torch.compiler.assume_constant_result
def _allows_tf32() -> bool:
    return allows_tf32()


def _exactly(function: Callable[..., Tensor], *operands: Tensor) -> Tensor:
    dtype = operands[0].dtype
    if _allows_tf32() and dtype in (torch.float32, torch.complex64):
        wide = torch.promote_types(dtype, torch.float64)
        return function(*(x.to(wide) for x in operands)).to(dtype)
    return function(*operands)


def _cholesky(x: Tensor) -> Tensor:
    lower, failure = torch.linalg.cholesky_ex(x)
    return torch.where(failure[..., None, None] == 0, lower, torch.nan)


class TorchOps:
    """See `tensor.ops.Ops`.

    Args:
        may_wait: whether a value may be read on the host to skip work.
        rolled: whether loops go into the graph as loops, for `torch.compile`.
    """

    def __init__(self, may_wait: bool, rolled: bool = False) -> None:
        self._may_wait = may_wait
        self._rolled = rolled

    abs = staticmethod(torch.abs)
    sqrt = staticmethod(torch.sqrt)
    exp = staticmethod(torch.exp)
    expm1 = staticmethod(torch.expm1)
    log = staticmethod(torch.log)
    isfinite = staticmethod(torch.isfinite)
    real = staticmethod(torch.real)
    imag = staticmethod(torch.imag)
    zeros_like = staticmethod(torch.zeros_like)
    reshape = staticmethod(torch.reshape)
    permute = staticmethod(torch.permute)
    complex = staticmethod(torch.complex)

    def where(self, condition: Tensor, a: Operand, b: Operand) -> Tensor:
        return torch.where(condition, a, b)

    def detach(self, x: Tensor) -> Tensor:
        return x.detach()

    def transpose(self, x: Tensor) -> Tensor:
        return x.transpose(-1, -2)

    def diagonal(self, x: Tensor) -> Tensor:
        return x.diagonal(0, -2, -1)

    def softmax(self, x: Tensor) -> Tensor:
        return x.softmax(-1)

    def to_int(self, x: Tensor) -> Tensor:
        return x.to(torch.int32)

    def itemsize(self, x: Tensor) -> int:
        return x.element_size()

    def size(self, x: Tensor, axis: int) -> int:
        return x.shape[axis]

    def arange(self, n: int, like: Tensor) -> Tensor:
        return torch.arange(n, dtype=like.dtype, device=like.device)

    def constant(self, values: Sequence[object], like: Tensor) -> Tensor:
        host = torch.tensor(values, dtype=like.dtype, device="cpu")
        return host.to(like.device, non_blocking=True)

    def eye(self, n: int, like: Tensor) -> Tensor:
        return torch.eye(n, dtype=like.dtype, device=like.device)

    def cast(self, x: Tensor, like: Tensor) -> Tensor:
        return x.to(like.dtype)

    def minimum(self, a: Tensor, b: Operand) -> Tensor:
        return torch.minimum(a, b) if isinstance(b, Tensor) else a.clamp(max=b)

    def maximum(self, a: Tensor, b: Operand) -> Tensor:
        return torch.maximum(a, b) if isinstance(b, Tensor) else a.clamp(min=b)

    def sum(self, x: Tensor, axes: Sequence[int]) -> Tensor:
        return x.sum(list(axes), keepdim=True)

    def max(self, x: Tensor, axes: Sequence[int]) -> Tensor:
        return x.amax(list(axes), keepdim=True)

    def all(self, x: Tensor, axes: Sequence[int]) -> Tensor:
        return x.all(list(axes), keepdim=True)

    def concat(self, parts: Sequence[Tensor], axis: int) -> Tensor:
        return torch.cat(list(parts), axis)

    def take(self, x: Tensor, index: Tensor) -> Tensor:
        return x.index_select(-1, index.flatten()).unflatten(-1, index.shape)

    def cholesky(self, x: Tensor) -> Tensor:
        return _exactly(_cholesky, x)

    def solve_lower(self, lower: Tensor, rhs: Tensor) -> Tensor:
        return _exactly(lambda a, b: torch.linalg.solve_triangular(a, b, upper=False), lower, rhs)

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        if a.shape[-2] <= 2 and _allows_tf32():  # cheaper than float64 on most GPUs
            return (a[..., None] * b[..., None, :, :]).sum(-2)
        if a.shape[:-2] != b.shape[:-2]:  # `matmul` would copy a shared matrix for every RE
            return _exactly(lambda x, y: torch.einsum("...ij,...jk->...ik", x, y), a, b)
        return _exactly(torch.matmul, a, b)

    def row(self, table: Tensor, index: Index) -> Tensor:
        return table[index.reshape(1)][0] if isinstance(index, Tensor) else table[index]

    def loop(
        self,
        body: Callable[[Index, State], State],
        state: State,
        count: int,
        done: Callable[[State], Tensor] | None = None,
    ) -> State:
        if self._rolled and count > 2:
            return _rolled_loop(body, state, count, done)
        for index in range(count):
            if index and self._may_wait and done is not None and bool(done(state).all()):
                break
            state = body(index, state)
        return state

    def when(self, flags: Tensor, change: Callable[[State], State], state: State) -> State:
        return state if self._may_wait and not bool(flags.any()) else change(state)

    def at(
        self, steps: Sequence[int], index: Index, change: Callable[[State], State], state: State
    ) -> State:
        if not isinstance(index, Tensor):
            return change(state) if index in steps else state
        now = torch.stack([index == step for step in steps]).any()
        pairs = zip(change(state), state, strict=True)
        return _like(state, [torch.where(now, new, old) for new, old in pairs])


def _like(state: State, items: Sequence[Tensor]) -> State:
    return cast(State, tuple(items)) if type(state) is tuple else type(state)(*items)


def _rolled_loop(
    body: Callable[[Index, State], State],
    state: State,
    count: int,
    done: Callable[[State], Tensor] | None,
) -> State:
    """Compiles the body once. The counter stays on the host, so it alone never waits."""

    def fresh(items: Sequence[Tensor]) -> tuple[Tensor, ...]:
        return tuple(x.clone(memory_format=torch.contiguous_format) for x in items)

    def going(index: Tensor, *items: Tensor) -> Tensor:
        return index < count if done is None else (index < count) & ~done(_like(state, items)).all()

    def step(index: Tensor, *items: Tensor) -> tuple[Tensor, ...]:
        return index + 1, *fresh(body(index, _like(state, items)))

    start = torch.zeros((), dtype=torch.int64, device="cpu")
    _, *items = torch.while_loop(going, step, (start, *fresh(state)))
    return _like(state, items)
