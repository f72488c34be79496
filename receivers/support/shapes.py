"""Defines the shape rules of the inputs, for both frameworks.

None is a size not known until run time.
"""

from collections.abc import Sequence
from itertools import zip_longest

Shape = Sequence[int | None]


def fits(shape: Shape, target: Shape) -> bool:
    """Return whether `shape` broadcasts to `target`."""
    return len(shape) <= len(target) and all(
        a is None or b is None or a == 1 or a == b
        for a, b in zip(shape[::-1], target[::-1], strict=False)
    )


def equal(shape: Shape, wanted: Shape) -> bool:
    return len(shape) == len(wanted) and all(
        a is None or b is None or a == b for a, b in zip(shape, wanted, strict=True)
    )


def _broadcast(name: str, shape: Shape, others: Shape) -> list[int | None]:
    pairs = list(zip_longest(shape[::-1], others[::-1], fillvalue=1))[::-1]
    if not all(b == 1 or fits([a], [b]) for a, b in pairs):
        raise ValueError(
            f"the batch dimensions of {name}, {list(shape)}, must broadcast with {list(others)}"
        )
    return [b if a == 1 or (a is None and b != 1) else a for a, b in pairs]


def check_system(y: Shape, h: Shape, s: Shape | None) -> list[int | None]:
    """Check y [..., M], h [..., M, K] and s [..., M, M]; return their common [..., M]."""
    if len(h) < 2 or h[-1] == 0 or h[-2] == 0:
        raise ValueError(f"h must have shape [..., M, K] with M, K >= 1, got {list(h)}")
    m = h[-2]
    if not equal(y[-1:], [m]):
        raise ValueError(f"y must have shape [..., M] with M = {m} as in h, got {list(y)}")
    batch = _broadcast("y", y[:-1], h[:-2])
    if s is not None:
        if not equal(s[-2:], [m, m]):
            raise ValueError(
                f"s must have shape [..., M, M] with M = {m} as in h, got {list(s)}; "
                "pass a noise variance as no="
            )
        batch = _broadcast("s", s[:-2], batch)
    return [*batch, m]


def noise_padding(no: Shape, full: Shape) -> int:
    """Count the trailing dimensions that `no` lacks to broadcast against `full`, which is [..., M].

    As in Sionna, `no` may give only the first dimensions. It may also be per antenna, [M].
    """
    missing = len(full) - len(no)
    leading = missing >= 0 and fits([*no, *[1] * missing], full)
    per_antenna = len(no) == 1 and missing > 0 and no[0] != 1 and no[0] == full[-1]
    if per_antenna and no[0] == full[0]:
        raise ValueError(
            f"no of shape {list(no)} could be per batch entry or per antenna for y of shape "
            f"{list(full)}; give it as many dimensions as y, using size 1 where it is constant"
        )
    if per_antenna:
        return 0
    if not leading:
        raise ValueError(
            f"no must be a scalar, [M], or broadcast to the first dimensions of {list(full)}; "
            f"got shape {list(no)}"
        )
    return missing


def one_noise(s: object, no: object) -> None:
    if (s is None) == (no is None):
        raise TypeError(
            "pass either the covariance s [..., M, M] or the variance no=; "
            f"got {'neither' if s is None else 'both'}"
        )


def negative_variance(name: str, lowest: float) -> ValueError:
    return ValueError(f"{name} is a variance and must be >= 0, got {lowest:g}")


def check_received(y: Shape, no: Shape, num_rx: int | None, symbols: int, fft_size: int) -> None:
    """Check a received resource grid, and its noise variance."""
    if not equal(y, [None, num_rx, None, symbols, fft_size]) or y[2] == 0:
        raise ValueError(
            "y must have shape [batch_size, num_rx, num_rx_ant, num_ofdm_symbols, fft_size] = "
            f"[*, {num_rx or '*'}, *, {symbols}, {fft_size}], got {list(y)}"
        )
    if len(no) > 3 or not fits(no, y[: len(no)]):
        raise ValueError(
            f"no must have shape [batch_size, num_rx, num_rx_ant] = {list(y[:3])} or only "
            f"its first dimensions, got {list(no)}"
        )
