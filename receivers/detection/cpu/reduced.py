"""Keeps a round's Gram systems, so that later rounds cancel in them and read neither y nor h.

The entries of an RE are three levels, then for each stream z and its row of A up to the
diagonal. A block of as many REs as there are lanes holds one vector for each entry. There are no
interferers, whose elimination would depend on the streams that are left.
"""

import numpy as np

from ...simd.inner import inline, jit
from ...simd.memory import at, integers, numbers, pair, pointer, read_real, write_real
from ...simd.target import BYTES
from ...simd.vector import Pointer, lanes, where
from .frontend import normalise, read_known, take_z
from .job import AT_STATUS, Job, locate
from .workspace import (
    FIXED,
    INTACT,
    LEVEL,
    LOWEST,
    PLACES,
    SCALE,
    Z,
    known_symbol,
    own_gram,
    stream,
)

_LEVELS = 3  # LOWEST, LEVEL and SCALE


def size_of(res: int, streams: int, itemsize: int) -> int:
    """Return the real numbers that hold so many REs."""
    return (res + -res % (BYTES // itemsize)) * int(_row.py_func(streams))


@inline
def _row(k: int) -> int:
    """Return the entry of a stream's z, which its row of A follows."""
    return _LEVELS + k * (k + 3)


@inline
def _places(job: Job, w: Pointer, table: Pointer) -> tuple[Pointer, bool]:
    """Do what `locate` does, for the first entry."""
    places = integers(at(w, PLACES))
    width = lanes(w)
    size = _row(job.streams + job.cancelled)
    for i in range(width):
        block, lane = divmod(job.first_re + table[AT_STATUS * width + i], width)
        places[i] = block * width * size + lane
    return locate(w, places, 0, 1)


@jit
def save(job: Job, w: Pointer, table: Pointer) -> None:
    places, adjacent = _places(job, w, table)
    target = numbers(job.reduced, w)
    width = lanes(w)
    levels = w[LOWEST], w[LEVEL], where(w[INTACT] > 0, w[SCALE], np.nan)
    for i in range(_LEVELS):
        write_real(at(target, i * width), places, adjacent, levels[i])
    for k in range(job.streams):
        z = at(stream(w, k), Z)
        row = at(own_gram(job, w), k * job.pitch)
        for i in range(2 * k + 4):
            value = z[i] if i < 2 else row[i - 2]
            write_real(at(target, (_row(k) + i) * width), places, adjacent, value)


@jit
def restore(job: Job, w: Pointer, table: Pointer) -> None:
    """Restore all that the front end gives, for the streams that are left.

    Their `picks` must rise.
    """
    places, adjacent = _places(job, w, table)
    source = numbers(job.reduced, w)
    width = lanes(w)
    picks = pointer(job.picks, np.int64)
    w[LOWEST] = read_real(source, places, adjacent)
    w[LEVEL] = read_real(at(source, width), places, adjacent)
    unscale = 1 / read_real(at(source, 2 * width), places, adjacent)
    read_known(job, w, table)

    # z [K] less A times the known x, and the rows and columns of A that are left
    z = at(w, job.at_z)
    count = job.streams + job.cancelled
    for k in range(job.streams):
        row = at(own_gram(job, w), k * job.pitch)
        own = picks[k]
        weight = unscale * (1 - stream(w, k)[FIXED])
        real = read_real(at(source, _row(own) * width), places, adjacent)
        imag = read_real(at(source, (_row(own) + 1) * width), places, adjacent)
        for column in range(count):
            other = picks[column]
            entry = at(source, (_row(max(own, other)) + 2 + 2 * min(own, other)) * width)
            a_real = read_real(entry, places, adjacent)
            a_imag = read_real(at(entry, width), places, adjacent)
            a_imag = -a_imag if other > own else a_imag
            x_real, x_imag = pair(known_symbol(job, w, column), 0)
            real = real - a_real * x_real + a_imag * x_imag
            imag = imag - a_real * x_imag - a_imag * x_real
            if column <= k:
                both = weight * (1 - stream(w, column)[FIXED])
                row[2 * column] = a_real * both
                row[2 * column + 1] = a_imag * both
        z[2 * k] = real * weight
        z[2 * k + 1] = -imag * weight
    normalise(job, w)
    take_z(job, w)
