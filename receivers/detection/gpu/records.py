"""Defines what the kernels hold on chip.

A program has R REs, with the streams padded to K. So a number of each RE is [R, 1], one of each
stream [R, K], and a matrix [R, K, K].
"""

from typing import NamedTuple

import triton.language as tl

from ...simt.pairs import Pair


class System(NamedTuple):
    """See `tensor.frontend.System`."""

    off: Pair  # the off-diagonal of A^T
    energy: tl.tensor  # its diagonal
    d: tl.tensor  # that, kept positive
    z: Pair
    prior_mean: Pair
    prior_precision: tl.tensor


class Spectrum(NamedTuple):
    """See `tensor.spectrum.Spectrum`."""

    bound: tl.tensor
    precision: tl.tensor
    gain: tl.tensor
    mass: tl.tensor
    rate: tl.tensor
    start: Pair


class Part(NamedTuple):
    """See `alphabet.Part`. An alphabet is a `Pair` of them."""

    side: tl.tensor
    spacing: tl.tensor
    limit: tl.tensor


class Belief(NamedTuple):
    """See `tensor.soft.Belief`; of the real or of the imaginary parts."""

    weight: tl.tensor
    shift: tl.tensor
    precision: tl.tensor


class Iterated(NamedTuple):
    x: Pair  # when each RE stopped
    beliefs: Pair
    count: tl.tensor  # of its iterations
    done: tl.tensor  # whether it met the stopping test


class Soft(NamedTuple):
    """See `tensor.soft.Soft`. The last two are sums over the coordinates, and not means."""

    estimate: Pair
    variance: Pair
    left: tl.tensor
    excess: tl.tensor
