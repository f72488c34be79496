"""Computes the box-plus of two magnitudes in fixed point, within a range that keeps sums exact.

The box-plus of x and y is min(x, y) - f(|x - y|) + f(x + y), with f(u) = log(1 + exp(-u)). The
forms below approximate f. Their constants were searched for the least loss over rates from 1/5 to
0.9, which examples/fixed_point.py measures. None gives 0 unless x or y is 0, so
even the faintest LLRs reach the bits that were not sent.
"""

from ....simd.inner import inline
from ....simd.shorts import Shorts, average, excess, larger, shift_unsigned, shorts, smaller
from ...options import LARGEST_FIXED_LLR

SCALE = 64  # an LLR of 1

# A column has at most 30 edges, and (30 + 30 * 16) * 64 < 2^15. So no posterior ever saturates,
# which would make an error floor.
LARGEST_LLR = LARGEST_FIXED_LLR
LARGEST_MESSAGE = 16

# Below this rate, the messages are so weak that `coarse_box_plus` would lose over 0.07 dB.
LOW_RATE = 0.45


@inline
def coarse_box_plus(x: Shorts, y: Shorts) -> Shorts:
    """Return box-plus with f(|x - y|) = max(0.75 - |x - y| / 2, 0), and without f(x + y)."""
    return smaller(smaller(x, y), larger(average(x, y), shorts(49)) - 48)


@inline
def _by_parabola(x: Shorts, y: Shorts, reach: int, bits: int) -> Shorts:
    """Return box-plus with f(u) as (reach - u)^2 / 2^bits up to its zero. `reach` is below 256."""
    least = smaller(x, y)
    near = excess(least + reach, larger(x, y))
    far = excess(reach, x + y)
    return least - shift_unsigned(near * near - far * far, bits)


@inline
def fine_box_plus(x: Shorts, y: Shorts) -> Shorts:
    return _by_parabola(x, y, 212, 10)


@inline
def generous_box_plus(x: Shorts, y: Shorts) -> Shorts:
    """Return box-plus with f at 0.6 of its size, for a result that counts one edge too many."""
    return _by_parabola(x, y, 240, 11)
