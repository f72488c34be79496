"""Launches kernels, on a GPU or under Triton's interpreter."""

import inspect
from collections.abc import Callable
from contextlib import nullcontext

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

INTERPRETED = bool(triton.knobs.runtime.interpret)
# The interpreter's cost is per program, so there a program takes up to this many numbers at once.
WIDEST = 2**18 * INTERPRETED


def kernel(function: Callable[..., None]) -> triton.JITFunction:
    """Compile as `triton.jit` does, but with one form for all values of an integer argument."""
    parameters = inspect.signature(function).parameters
    sizes = [name for name, each in parameters.items() if each.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=sizes)


def as_real(operand: object) -> object:
    """Triton has no complex type, so it sees the real and the imaginary parts in turn."""
    if isinstance(operand, Tensor) and operand.is_complex():
        return torch.view_as_real(operand)
    if isinstance(operand, tuple) and hasattr(operand, "_make"):
        return operand._make(map(as_real, operand))
    return operand


def all_registers() -> dict[str, int]:
    """Give the option that lets a thread use all registers. Only NVIDIA's compiler knows it.

    Left to itself, that compiler spills to raise the number of programs that run at once.
    """
    return {} if torch.version.hip else {"maxnreg": 255}


def run(
    function: triton.JITFunction, programs: int, device: torch.device, *args: object, **fixed: int
) -> None:
    on_device = torch.cuda.device(device) if device.type == "cuda" else nullcontext()
    with on_device, np.errstate(all="ignore"):
        function[(programs,)](*args, **fixed)


def launch(
    function: triton.JITFunction, count: int, numbers: int, *operands: object, **fixed: int
) -> None:
    """Run a kernel `(count, *operands, R, **fixed)` on so many items.

    A program takes R items; see `tiles`. `numbers` is the size of an item's largest tile.
    """
    if not count:
        return
    most = triton.next_power_of_2(max(WIDEST // numbers, 1))
    items = min(triton.next_power_of_2(count), most)
    # With one stage, no load is moved ahead of a barrier.
    options = {"num_warps": 4, "num_stages": 1, "R": items, **all_registers()}
    args = map(as_real, operands)
    device = next(x.device for x in operands if isinstance(x, Tensor))
    run(function, triton.cdiv(count, items), device, count, *args, **options, **fixed)


def tile(on_gpu: int, whole: int) -> int:
    """Return the length of a tile's side. The interpreter takes the `whole` axis at once."""
    return triton.next_power_of_2(max(whole, 1)) if WIDEST else on_gpu
