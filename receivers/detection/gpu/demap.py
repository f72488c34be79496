"""Computes the LLRs of Sionna's square QAM on chip, as two Gray-labelled PAMs; see `cpu.demap`."""

import triton
import triton.language as tl

from ...simt.elementary import maximum, minimum
from ...simt.pairs import Pair
from .linalg import store_pair


@triton.jit
def _llr(
    x: tl.tensor,
    precision: tl.tensor,
    spacing: tl.tensor,
    bit: tl.constexpr,
    SIDE: tl.constexpr,
    MAXLOG: tl.constexpr,
) -> tl.tensor:
    """Return the LLR of one bit of a PAM."""
    # The distances to the nearest level with a 0, and to the nearest with a 1
    zero = tl.zeros_like(x) + float("inf")
    one = tl.zeros_like(x) + float("inf")
    for rank in range(SIDE):
        gap = tl.abs(x - spacing * ((SIDE - 1) / 2 - rank))
        if (rank ^ (rank >> 1) ^ (SIDE // 2 - 1)) & (SIDE >> bit + 1):
            one = minimum(one, gap)
        else:
            zero = minimum(zero, gap)
    llr = (zero - one) * (zero + one) * precision

    # The likelihoods of all levels, relative to those two
    if not MAXLOG:
        zeros = tl.zeros_like(x)
        ones = tl.zeros_like(x)
        for rank in range(SIDE):
            gap = tl.abs(x - spacing * ((SIDE - 1) / 2 - rank))
            if (rank ^ (rank >> 1) ^ (SIDE // 2 - 1)) & (SIDE >> bit + 1):
                ones += tl.exp(minimum((one - gap) * (one + gap) * precision, 0.0))
            else:
                zeros += tl.exp(minimum((zero - gap) * (zero + gap) * precision, 0.0))
        llr += tl.log(ones / zeros)
    return llr


@triton.jit
def demap(
    target: tl.tensor,
    x_hat: Pair,
    no_eff: tl.tensor,
    live: tl.tensor,
    BITS: tl.constexpr,
    MAXLOG: tl.constexpr,
) -> None:
    """Write each symbol's LLRs log(P(1) / P(0)) from its `target` on."""
    SIDE: tl.constexpr = 1 << BITS // 2
    spacing = tl.full([], (6 / (SIDE * SIDE - 1)) ** 0.5, no_eff.dtype)
    precision = 1 / maximum(no_eff, 1e-37)
    for bit in tl.static_range(BITS // 2):
        real = _llr(x_hat.real, precision, spacing, bit, SIDE, MAXLOG)
        imag = _llr(x_hat.imag, precision, spacing, bit, SIDE, MAXLOG)
        store_pair(target + 2 * bit, 1, Pair(real, imag), live)
