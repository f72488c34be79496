"""Gives Sionna 2's coding the rates that it refuses: below 1/5, and below 1/3 on base graph 1.

The standard reaches them by going round the circular buffer again; see TS 38.212, 5.4.2.1.
"""

import math
from collections.abc import Callable
from numbers import Real
from types import FunctionType

import numpy as np
from sionna.phy import nr
from sionna.phy.fec import ldpc

from ..support.arrays import placed_like
from .framings import buffer_length

_MOST_BITS_PER_BIT = {"bg1": 3, "bg2": 5}  # the inverse of Sionna's lowest rates
LARGEST_WITH_CRC16 = 3824


def base_graph_of(size: int, coderate: float) -> str:
    """Choose by the block's size and the rate; see TS 38.212, 6.2.2."""
    is_small = size <= 292 or (size <= LARGEST_WITH_CRC16 and coderate <= 0.67)
    return "bg2" if is_small or coderate <= 0.25 else "bg1"


def _graph_if_too_low(k: object, n: object, bg: str | None) -> str | None:
    """Return the base graph if Sionna refuses this rate on it. Bad arguments are left to Sionna."""
    if not (isinstance(k, Real) and isinstance(n, Real)) or float(n) < 1:
        return None
    size, length = int(float(k)), int(float(n))
    graph = bg or base_graph_of(size, size / length)
    return graph if length > size * _MOST_BITS_PER_BIT.get(graph, math.inf) else None


class AnyRateEncoder(ldpc.LDPC5GEncoder):
    """Is Sionna's encoder, with its arguments, for any n.

    If it repeats bits, `out_int` gives each sent bit's place in the buffer, so that Sionna's own
    code repeats them. Its `num_bits_per_symbol` is then 1 in place of None.
    """

    def __init__(
        self,
        k: int,
        n: int,
        num_bits_per_symbol: int | None = None,
        bg: str | None = None,
        *args: object,
        **kwargs: object,
    ) -> None:
        graph = _graph_if_too_low(k, n, bg)
        if graph is None:
            super().__init__(k, n, num_bits_per_symbol, bg, *args, **kwargs)
        else:
            super().__init__(k, int(k) * _MOST_BITS_PER_BIT[graph], None, graph, *args, **kwargs)
            self._lengthen(int(n), num_bits_per_symbol)

    def _lengthen(self, n: int, num_bits_per_symbol: int | None) -> None:
        self._n = n
        self._coderate = self.k / n
        if num_bits_per_symbol is None and n > buffer_length(self):
            num_bits_per_symbol = 1
        self._num_bits_per_symbol = num_bits_per_symbol
        if num_bits_per_symbol is not None:
            order, inverse = self.generate_out_int(n, num_bits_per_symbol)
            for name, places in (
                ("_out_int", order % buffer_length(self)),
                ("_out_int_inv", inverse),
            ):
                self.register_buffer(name, placed_like(places.astype(np.int32), self._pcm_a_ind))


def constructor_of(kind: type, **parts: type) -> Callable[..., None]:
    """Return the `__init__` of one of Sionna's blocks, which builds these classes for its parts."""
    theirs = vars(kind)["__init__"]
    names = theirs.__globals__ | parts
    return FunctionType(theirs.__code__, names, None, theirs.__defaults__, theirs.__closure__)


class AnyRateTBEncoder(nr.TBEncoder):
    __init__ = constructor_of(nr.TBEncoder, LDPC5GEncoder=AnyRateEncoder)


class AnyRateTransmitter(nr.PUSCHTransmitter):
    """Is Sionna's `PUSCHTransmitter`, with its arguments, for every MCS."""

    __init__ = constructor_of(nr.PUSCHTransmitter, TBEncoder=AnyRateTBEncoder)
