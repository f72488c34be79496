"""Applies the maps of `ls_weights` in one launch."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import triton
import triton.language as tl
from scipy import sparse
from torch import Tensor

from ...simt import pairs
from ...simt.launching import kernel, launch, tile
from ...simt.pairs import Pair
from ...simt.tiles import across, items, zeros
from ...support.arrays import placed_like
from ..ls_weights import StreamMap

_LANES = 256


class LSTables(NamedTuple):
    """An output is an RE of a stream."""

    sources: Tensor  # [terms, base rows * width], entries of y; -1 pads them
    weights: Tensor  # likewise
    picks: Tensor  # [streams * symbols, 2], base rows
    shares: Tensor  # likewise
    terms: int
    bases: int  # base rows * width
    width: int
    inputs: int  # of an antenna
    outputs: int  # likewise


@kernel
def interpolate(
    count: tl.int32,
    y: tl.tensor,
    h_hat: tl.tensor,
    tables: LSTables,
    R: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """An item is so many outputs of one antenna."""
    pieces = (tables.outputs + LANES - 1) // LANES
    item = items(count, R)
    antenna = item // pieces
    output = item % pieces * LANES + across(LANES)
    live = output < tables.outputs
    zero = zeros(y, R, 1, LANES)

    # Each is a mix of two base rows, and each of those a sum over a few pilots.
    h = Pair(zero, zero)
    for pick in range(2):
        choice = output // tables.width * 2 + pick
        share = tl.load(tables.shares + choice, live, 0.0)
        base = tl.load(tables.picks + choice, live, 0) * tables.width + output % tables.width
        for term in range(tables.terms):
            entry = term * tables.bases + base
            source = tl.load(tables.sources + entry, share != 0, -1)
            used = source >= 0
            weight = pairs.scaled(pairs.load(tables.weights, entry, used), share)
            pilot = pairs.load(y, antenna * tables.inputs + source, used)
            h = pairs.plus(h, pairs.times(weight, pilot))
    pairs.store(h_hat, antenna * tables.outputs + output, h, live)


class TritonLS:
    """Applies the maps of all streams, on `width` subcarriers, to a y like the one given."""

    def __init__(self, maps: Sequence[StreamMap], width: int, like: Tensor) -> None:
        bases = sparse.vstack([own.bases for own in maps], "csr")
        rows, inputs = bases.shape
        counts = np.diff(bases.indptr)
        row = np.repeat(np.arange(rows), counts)
        term = np.arange(bases.nnz) - bases.indptr[row]
        sources = np.full((counts.max(initial=1), rows), -1, np.int32)
        weights = np.zeros(sources.shape, complex)
        sources[term, row] = bases.indices
        weights[term, row] = bases.data

        firsts = np.cumsum([0, *(own.bases.shape[0] // width for own in maps)])
        picks = np.concatenate([own.picks + i for own, i in zip(maps, firsts, strict=False)])
        self._tables = LSTables(
            sources=placed_like(sources, like),
            weights=placed_like(weights, like),
            picks=placed_like(np.ascontiguousarray(picks, np.int32), like),
            shares=placed_like(np.concatenate([own.shares for own in maps]), like).contiguous(),
            terms=len(sources),
            bases=rows,
            width=width,
            inputs=inputs,
            outputs=len(picks) * width,
        )

    def __call__(self, y: Tensor, h_hat: Tensor) -> bool:
        """Do what `LSKernel` does, but never fail.

        A NaN or Inf reaches the estimates that use it.
        """
        tables = self._tables
        lanes = tile(_LANES, min(tables.outputs, 2**16))
        count = y.numel() // tables.inputs * triton.cdiv(tables.outputs, lanes)
        launch(interpolate, count, lanes, y, h_hat, tables, LANES=lanes)
        return True
