"""Generates the pseudo-random sequence of TS 38.211, 5.2.1, for scrambling and for the DMRS."""

import numpy as np

_ORDER = 31
_SKIPPED = 1600  # N_c
_TAPS = (0, 3), (0, 1, 2, 3)  # of x_1 and x_2


def _m_sequence(state: int, taps: tuple[int, ...], length: int) -> np.ndarray:
    """Continue the 31 bits of `state` by x(n + 31) = the sum of x(n + tap)."""
    x = np.zeros(length + _ORDER, np.uint8)
    x[:_ORDER] = state >> np.arange(_ORDER) & 1
    known = _ORDER
    while known < length:
        # Squaring the polynomial stretches the recursion by any power of 2, and so gives many bits.
        stretch = 1 << (known // _ORDER).bit_length() - 1
        count = min((_ORDER - taps[-1]) * stretch, length - known)
        for tap in taps:
            first = known - (_ORDER - tap) * stretch
            x[known : known + count] ^= x[first : first + count]
        known += count
    return x[:length]


def gold(c_init: int, length: int) -> np.ndarray:
    """Return the bits c(n) [length]."""
    x_1 = _m_sequence(1, _TAPS[0], _SKIPPED + length)
    x_2 = _m_sequence(c_init, _TAPS[1], _SKIPPED + length)
    return (x_1 ^ x_2)[_SKIPPED:]
