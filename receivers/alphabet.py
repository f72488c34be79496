"""Describes each stream's constellation as two PAMs, for the real and the imaginary part.

A constellation is named by a code: its bits per symbol for square QAM, and minus those for PAM.
"""

import math
from collections.abc import Sequence
from functools import cache
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

QAM_BITS = (2, 4, 6, 8, 10, 12)
PAM_BITS = (1, 2, 3, 4, 5, 6)

# An integer or a string, or nested tuples of them with one for each transmitter or stream
PerStream = Any


class Part(NamedTuple):
    """Holds the levels of a real or an imaginary part. PAM's imaginary part has the one level 0."""

    side: float  # how many
    spacing: float
    limit: float  # the outermost


def parts(code: int) -> tuple[Part, Part]:
    """Return the real and the imaginary `Part` of a constellation with unit energy."""
    side = 2 ** (code // 2) if code > 0 else 2**-code
    spacing = math.sqrt((6 if code > 0 else 12) / (side * side - 1))
    real = Part(float(side), spacing, spacing * (side - 1) / 2)
    return real, real if code > 0 else Part(1.0, spacing, 0.0)


class Pam(NamedTuple):
    levels: np.ndarray  # [side, 1]
    labels: np.ndarray  # [side, bits of a real dimension], of 0 and 1


@cache
def pam_of_qam(bits_per_symbol: int) -> Pam:
    """Return the real or the imaginary part of Sionna's square QAM, from the highest level down."""
    part, _ = parts(bits_per_symbol)
    side = int(part.side)
    rank = np.arange(side)[:, None]
    gray = rank ^ (rank >> 1) ^ (side // 2 - 1)
    masks = side >> np.arange(1, bits_per_symbol // 2 + 1)
    return Pam(((side - 1) / 2 - rank) * part.spacing, (gray & masks > 0) * 1.0)


def plain(name: str, value: object, kind: type) -> PerStream:
    """Return a value, or nested tuples of values, from Python, NumPy, Torch or TensorFlow.

    A list of one is that value, as Sionna's `PUSCHConfig` gives the bits per symbol.
    """
    if hasattr(value, "numpy") and not hasattr(value, "tolist"):
        value = value.numpy()
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple) and len(value):
        items = tuple(plain(name, item, kind) for item in value)
        return items[0] if len(flat(items)) == 1 else items
    if kind is Integral and isinstance(value, float) and value.is_integer():
        return int(value)
    if isinstance(value, bool) or not isinstance(value, kind):
        wanted = "an integer" if kind is Integral else "a string"
        raise TypeError(
            f"{name} must be {wanted}, or a list with one for each stream; got {value!r}"
        )
    return value


def flat(value: PerStream) -> list[PerStream]:
    return [x for item in value for x in flat(item)] if isinstance(value, tuple) else [value]


def per_stream(name: str, value: PerStream, shape: Sequence[int]) -> list[PerStream]:
    """Return one entry for each stream of `shape`, which is [K] or [num_tx, num_streams_per_tx]."""
    count = math.prod(shape)
    if not isinstance(value, tuple):
        return [value] * count
    if len(shape) == 2 and len(value) == shape[0]:
        return [x for item in value for x in per_stream(name, item, shape[1:])]
    if len(value) != count or len(flat(value)) != count:
        users = f"each of the {shape[0]} transmitters or " if len(shape) == 2 else ""
        raise ValueError(
            f"{name} must have one entry for {users}each of the {count} streams; got {list(value)}"
        )
    return list(value)


def code_of(bits: int, kind: str) -> int | None:
    """Return a constellation's code, or None if it has no box here.

    One bit is BPSK, whatever the kind.
    """
    if kind == "pam" or (bits == 1 and kind == "qam"):
        return -bits if bits in PAM_BITS else None
    return bits if kind == "qam" and bits in QAM_BITS else None
