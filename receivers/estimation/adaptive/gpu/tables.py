"""The estimator's tables, as the kernels read them."""

from typing import NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ....arrays import beside
from .. import tables


class Each(NamedTuple):
    """A table with a row for each stream."""

    rows: Tensor
    apart: int  # real numbers from one to the next; 0 if all streams share one

    @classmethod
    def of(cls, table: Tensor) -> "Each":
        shared = len(table) == 1 or table.stride(0) == 0
        rows = (table[:1] if shared else table).contiguous()
        if rows[0].numel() < 2:  # before 3.7, Triton loses an `apart` of 1
            rows = torch.cat([rows.reshape(len(rows), -1), rows.new_zeros(len(rows), 2)], 1)
        return cls(rows, 0 if shared else rows[0].numel() << rows.is_complex())


@triton.jit
def row_of(table: Each, k: tl.tensor) -> tl.tensor:
    return table.rows + k * table.apart


class Sampled(NamedTuple):
    """See `tables.Sampled`."""

    places: Each
    real: Each
    step: Each
    neighbours: Each
    eigenvalues: Each
    vectors: Each
    barred: Each
    options: Tensor  # [options, 2], each one's floor and its share of the excess
    late: Tensor  # []
    streams: int
    size: int  # P
    shapes: int  # C
    anchored: int
    num_options: int

    @classmethod
    def of(cls, axis: tables.Sampled, floors: Tensor, shares: Tensor) -> "Sampled":
        streams, size, shapes = axis.values.shape
        return cls(
            places=Each.of(axis.places),
            real=Each.of(axis.real),
            step=Each.of(axis.step),
            neighbours=Each.of(axis.neighbours),
            eigenvalues=Each.of(axis.values),
            vectors=Each.of(axis.vectors),
            barred=Each.of(axis.barred),
            options=torch.stack([floors.flatten(), shares.flatten()], 1),
            late=beside(np.array([axis.shapes.late]), axis.real),
            streams=streams,
            size=size,
            shapes=shapes,
            anchored=axis.anchored.shape[-1],
            num_options=floors.numel(),
        )


class Modes(NamedTuple):
    """See `tables.Modes`."""

    places: Tensor
    support: Each
    real: Each
    eigenvalues: Each
    vectors: Each
    modes: int  # n
    length: int  # T or F

    @classmethod
    def of(cls, axis: tables.Modes) -> "Modes":
        *_, modes, length = axis.vectors.shape
        return cls(
            places=axis.places,
            support=Each.of(axis.support),
            real=Each.of(axis.real),
            eigenvalues=Each.of(axis.values),
            vectors=Each.of(axis.vectors),
            modes=modes,
            length=length,
        )
