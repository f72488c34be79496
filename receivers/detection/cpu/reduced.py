"""Keeps a round's Gram systems, so that later rounds cancel in them and read neither y nor h.

The entries of an RE are three levels, then for each stream z and its row of A up to the
diagonal. A block of as many REs as there are lanes holds one vector for each entry. There are no
interferers, whose elimination would depend on the streams that are left.
"""

import numpy as np

from ...simd.memory import at, integers, numbers, pointer, read_real, write_real
from ...simd.vector import BYTES, Pointer, full, inline, jit, lanes, where
from .frontend import locate, normalise, note_prior, take_z
from .workspace import (
    AT_KNOWN,
    AT_STATUS,
    FIXED,
    INTACT,
    LEVEL,
    LOWEST,
    PLACES,
    SCALE,
    Record,
    Z,
    own_gram,
    stream,
)


def size_of(res: int, streams: int, itemsize: int) -> int:
    """The real numbers that hold so many REs."""
    return (res + -res % (BYTES // itemsize)) * int(_row.py_func(streams))


@inline
def _row(k: int) -> int:
    """The entry of a stream's z, which its row of A follows."""
    return 3 + k * (k + 3)


@inline
def _places(job: Record, w: Pointer, table: Pointer) -> tuple[Pointer, bool]:
    """As `locate`, for the first entry."""
    places, width, size = integers(at(w, PLACES)), lanes(w), _row(job.streams + job.cancelled)
    for i in range(width):
        block, lane = divmod(job.first_re + table[AT_STATUS * width + i], width)
        places[i] = block * width * size + lane
    return locate(w, places, 0, 1)


@jit
def save(job: Record, w: Pointer, table: Pointer) -> None:
    places, adjacent = _places(job, w, table)
    target, width = numbers(job.reduced, w), lanes(w)
    levels = w[LOWEST], w[LEVEL], where(w[INTACT] > 0, w[SCALE], np.nan)
    for i in range(3):
        write_real(at(target, i * width), places, adjacent, levels[i])
    for k in range(job.streams):
        z, row = at(stream(w, k), Z), at(own_gram(job, w), k * job.pitch)
        for i in range(2 * k + 4):
            value = z[i] if i < 2 else row[i - 2]
            write_real(at(target, (_row(k) + i) * width), places, adjacent, value)


@jit
def restore(job: Record, w: Pointer, table: Pointer) -> None:
    """All that the front end gives, for the streams that are left. Their `picks` must rise."""
    places, adjacent = _places(job, w, table)
    source, width, picks = numbers(job.reduced, w), lanes(w), pointer(job.picks, np.int64)
    w[LOWEST] = read_real(source, places, adjacent)
    w[LEVEL] = read_real(at(source, width), places, adjacent)
    undo = 1 / read_real(at(source, 2 * width), places, adjacent)

    offsets, together = locate(w, table, AT_KNOWN, 1)
    x, count, one = at(w, job.at_fixed), job.streams + job.cancelled, full(w, 1.0)
    for c in range(count):
        known = at(numbers(job.known, w), picks[c] * job.known_step)
        real = read_real(known, offsets, together)
        imag = read_real(at(known, job.known_plane), offsets, together)
        fixed = one
        if c < job.streams:
            variance = read_real(at(known, 2 * job.known_plane), offsets, together)
            fixed = note_prior(job, stream(w, c), real, imag, variance)
        x[2 * c], x[2 * c + 1] = real * fixed, imag * fixed

    z = at(w, job.at_z)
    for k in range(job.streams):
        row, own = at(own_gram(job, w), k * job.pitch), picks[k]
        weight = undo * (1 - stream(w, k)[FIXED])
        real = read_real(at(source, _row(own) * width), places, adjacent)
        imag = read_real(at(source, (_row(own) + 1) * width), places, adjacent)
        for c in range(count):
            entry = at(source, (_row(max(own, picks[c])) + 2 + 2 * min(own, picks[c])) * width)
            a, b = read_real(entry, places, adjacent), read_real(at(entry, width), places, adjacent)
            b = -b if picks[c] > own else b
            real = real - a * x[2 * c] + b * x[2 * c + 1]
            imag = imag - a * x[2 * c + 1] - b * x[2 * c]
            if c <= k:
                both = weight * (1 - stream(w, c)[FIXED])
                row[2 * c], row[2 * c + 1] = a * both, b * both
        z[2 * k], z[2 * k + 1] = real * weight, -imag * weight
    normalise(job, w)
    take_z(job, w)
