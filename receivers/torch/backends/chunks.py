"""Splits a batch so that the tensor path fits a memory budget."""

import math
import os
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Outputs = tuple[Tensor, ...]
_VARIABLE = "PJADMM_CHUNK_MIB"


@torch.compiler.assume_constant_result
def _budget(on_cpu: bool) -> float:
    # Small chunks stay in a CPU's cache; a GPU needs large ones to hide its launches.
    text = os.environ.get(_VARIABLE) or ("64" if on_cpu else "2048")
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise ValueError(f"{_VARIABLE} must be a positive number of MiB, got {text!r}")
    return value * 2**20


def largest_chunk(h: Tensor, antennas: int, streams: int) -> int:
    """Count the REs that fit the budget: copies of h, a product's matrices, and the iterate."""
    numbers = 3 * antennas * streams + 12 * streams**2 + 60 * streams + 4 * antennas
    on_cpu = h.device.type == "cpu" and not torch.compiler.is_compiling()
    return max(int(_budget(on_cpu) // (numbers * h.element_size())), 1)


def in_chunks(
    function: Callable[..., Outputs],
    inputs: Sequence[Tensor],
    batch: Sequence[int],
    axes: Sequence[int],
    limit: int,
) -> Outputs:
    """Call `function(*inputs)`, on at most `limit` REs at a time where splitting `axes` allows it.

    Inputs and outputs start with the dimensions `batch`; an input may have size 1 in any.
    """
    count = math.prod(batch)
    if count <= limit or not axes:
        return function(*inputs)
    axis, *later = axes
    size = batch[axis]
    step = max(limit // (count // size), 1)
    parts = []
    for start in range(0, size, step):
        length = min(step, size - start)
        pieces = [x if x.shape[axis] == 1 else x.narrow(axis, start, length) for x in inputs]
        smaller = [*batch[:axis], length, *batch[axis + 1 :]]
        parts.append(in_chunks(function, pieces, smaller, later, limit))
    return tuple(torch.cat(column, axis) for column in zip(*parts, strict=True))
