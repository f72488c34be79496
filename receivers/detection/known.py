"""Goes from what is believed of a grid's symbols to what each receiver knows in each of its REs."""

from ..layout import Layout
from .tensor.ops import Ops, Tensor


def known_symbols(
    ops: Ops, layout: Layout, index: Tensor, moments: Tensor | None, pilots: Tensor | None
) -> Tensor:
    """Return each symbol's mean and variance.

    The shape is [batch or 1, num_rx, symbols, subcarriers, 3, columns].

    Args:
        index: the layout's `known_index`, or without moments its `pilot_index`, on their device.
        moments: [3, batch, streams * data symbols]; see `interfaces`.
        pilots: those of `Layout.pilots`, complex.
    """
    if moments is not None and layout.order is None and not layout.num_interferers:
        picked = ops.reshape(moments, [3, -1, *index.shape])  # they are already in order
    else:
        picked = ops.take(_candidates(ops, moments, pilots), index)
    return ops.permute(picked, (1, 2, 4, 5, 0, 3))


def _candidates(ops: Ops, moments: Tensor | None, pilots: Tensor | None) -> Tensor:
    """Join any data symbols, one unknown symbol and any pilots into [3, batch or 1, n]."""
    parts = []
    if moments is not None:
        parts.append(moments)
    if pilots is not None:
        pilots = ops.reshape(pilots, [1, 1, -1])
        real = ops.real(pilots)
        parts.append(ops.concat([real, ops.imag(pilots), ops.zeros_like(real)], 0))

    zero = ops.zeros_like(parts[0][:1, :, :1])  # [1, batch or 1, 1]
    if pilots is not None:
        parts[-1] = parts[-1] + zero  # for every slot
    parts.insert(0 if moments is None else 1, ops.concat([zero, zero, zero + 1], 0))
    return ops.concat(parts, -1)
