"""Reads a tile's h and y a few antennas at a time, and multiplies them while they are in L1.

A panel is the whitened h [antennas, columns] of those antennas. If the next tile may have the same
channel, every panel has its own place in the workspace, and otherwise all share one.
"""

import numpy as np

from ...simd.inner import inline, jit
from ...simd.memory import at, numbers, pair, pointer, read_complex
from ...simd.vector import Pointer, Vec, any_lane, full
from .gram import add_to_gram
from .job import AT_H, AT_Y, Job, locate
from .lookahead import Rows, in_bytes, look_ahead, rows_of
from .workspace import IS_KNOWN, known_symbol

# What is known of a tile's channel, beside that in the panels
NEW = 0
PERHAPS_SAME = 1
SAME = 2

Sums = tuple[Vec, Vec, Vec, Vec]  # the four real products of a complex one


@inline
def _no_sums(w: Pointer) -> Sums:
    zero = full(w, 0.0)
    return zero, zero, zero, zero


@inline
def _add_product(s: Sums, y: Pointer, real: Vec, imag: Vec) -> Sums:
    """Add the product of conj(y) and an entry of h."""
    return s[0] + y[0] * real, s[1] + y[1] * imag, s[2] + y[0] * imag, s[3] + y[1] * real


@inline
def _add_sums(z: Pointer, s: Sums) -> None:
    z[0] += s[0] + s[1]
    z[1] += s[2] - s[3]


@inline
def _panel(job: Job, w: Pointer, first: int) -> Pointer:
    """Return the panel that starts at this antenna."""
    return at(w, job.at_h + first // job.panel * job.panel_step)


@inline
def _column(job: Job, w: Pointer, column: int, first: int) -> Pointer:
    """Return a column of the tensor h, from this antenna on."""
    return at(numbers(job.h, w), pointer(job.columns, np.int64)[column] + first * job.h_step)


@inline
def _weights(job: Job, w: Pointer, first: int) -> tuple[Pointer, int]:
    """Return the whitening weights from this antenna on, and their step."""
    each = 0 if job.white else 1
    return at(w, job.at_weights + first * each), each


@jit
def _differs(
    job: Job, w: Pointer, offsets: Pointer, adjacent: bool, first: int, count: int, ahead: int
) -> bool:
    """Return whether the whitened h is another than that in the panel.

    It fetches the panel `ahead`.
    """
    weights, each = _weights(job, w, first)
    panel = _panel(job, w, first)
    same = full(w, 1.0) > 0
    for column in range(job.interferers + job.streams):
        source = _column(job, w, column, first)
        rows = rows_of(job, w, ahead, column)
        for m in range(count):
            look_ahead(rows, m)
            real, imag = read_complex(at(source, m * job.h_step), offsets, adjacent)
            kept_real, kept_imag = pair(panel, m * job.pitch + 2 * column)
            weight = weights[m * each]
            same = same & (real * weight == kept_real) & (imag * weight == kept_imag)
    return any_lane(~same)


@jit
def _read_h(job: Job, w: Pointer, offsets: Pointer, adjacent: bool, first: int, count: int) -> None:
    """Fill a panel. While it waits for memory it does `_add_to_z`, unless y is still to change."""
    # In locals, since the stores below could change the job for all that the compiler knows
    weights, each = _weights(job, w, first)
    step = job.h_step
    pitch = job.pitch
    panel = _panel(job, w, first)
    y = at(w, job.at_y)
    z = at(w, job.at_z)
    for column in range(job.interferers + job.streams):
        source = _column(job, w, column, first)
        sums = _no_sums(w)
        for m in range(count):
            real, imag = read_complex(at(source, m * step), offsets, adjacent)
            real = real * weights[m * each]
            imag = imag * weights[m * each]
            sums = _add_product(sums, at(y, 2 * m), real, imag)
            panel[m * pitch + 2 * column] = real
            panel[m * pitch + 2 * column + 1] = imag
        if not job.known:
            _add_sums(at(z, 2 * column), sums)


@inline
def _read_y(job: Job, w: Pointer, offsets: Pointer, adjacent: bool, first: int, count: int) -> None:
    weights, each = _weights(job, w, first)
    step = job.y_step
    source = at(numbers(job.y, w), first * step)
    ahead = Rows(job.y + in_bytes(w, offsets[0] + (first + count) * step), in_bytes(w, step))
    y = at(w, job.at_y)
    for m in range(count):
        look_ahead(ahead, m)
        real, imag = read_complex(at(source, m * step), offsets, adjacent)
        y[2 * m] = real * weights[m * each]
        y[2 * m + 1] = imag * weights[m * each]


@jit
def _cancel(job: Job, w: Pointer, offsets: Pointer, adjacent: bool, first: int, count: int) -> None:
    """Subtract the signal of the known symbols from y, and drop their columns."""
    y = at(w, job.at_y)
    panel = _panel(job, w, first)
    packed = job.interferers + job.streams
    for column in range(packed):
        x = known_symbol(job, w, column)
        if not any_lane(x[IS_KNOWN] > 0):
            continue
        real, imag = pair(x, 0)
        left = 1 - x[IS_KNOWN]
        for m in range(count):
            h = at(panel, m * job.pitch + 2 * column)
            y[2 * m] -= h[0] * real - h[1] * imag
            y[2 * m + 1] -= h[0] * imag + h[1] * real
            h[0] *= left
            h[1] *= left

    # A column that is known everywhere is not in the panel.
    weights, each = _weights(job, w, first)
    for column in range(packed, packed + job.cancelled):
        real, imag = pair(known_symbol(job, w, column), 0)
        source = _column(job, w, column, first)
        for m in range(count):
            h_real, h_imag = read_complex(at(source, m * job.h_step), offsets, adjacent)
            y[2 * m] -= (h_real * real - h_imag * imag) * weights[m * each]
            y[2 * m + 1] -= (h_real * imag + h_imag * real) * weights[m * each]


@inline
def _add_to_z(job: Job, w: Pointer, panel: Pointer, count: int) -> None:
    """Add the panel's share of conj(H^H y) [columns]."""
    y = at(w, job.at_y)
    z = at(w, job.at_z)
    for column in range(job.interferers + job.streams):
        sums = _no_sums(w)
        for m in range(count):
            real, imag = pair(panel, m * job.pitch + 2 * column)
            sums = _add_product(sums, at(y, 2 * m), real, imag)
        _add_sums(at(z, 2 * column), sums)


@jit
def form_products(job: Job, w: Pointer, table: Pointer, channel: int, following: int) -> bool:
    """Set conj(H^H y) at `at_z`, and for a NEW `channel` the Gram matrix, both unscaled.

    Give up and return False if a channel that is PERHAPS_SAME is not. `following` is the address of
    the next tile's h, or 0.
    """
    h_at, h_adjacent = locate(w, table, AT_H, 2)
    y_at, y_adjacent = locate(w, table, AT_Y, 2)
    for i in range(2 * job.width):
        w[job.at_z + i] = full(w, 0.0)
    for first in range(0, job.antennas, job.panel):
        count = min(job.panel, job.antennas - first)
        ahead = job.h + in_bytes(w, h_at[0] + (first + count) * job.h_step)
        ahead = ahead if first + count < job.antennas else following
        if channel == PERHAPS_SAME and _differs(job, w, h_at, h_adjacent, first, count, ahead):
            return False

        _read_y(job, w, y_at, y_adjacent, first, count)
        if channel == NEW:
            _read_h(job, w, h_at, h_adjacent, first, count)
        if job.known:
            _cancel(job, w, h_at, h_adjacent, first, count)

        panel = _panel(job, w, first)
        if job.known or channel != NEW:
            _add_to_z(job, w, panel, count)
        if channel == NEW:
            add_to_gram(job, at(w, job.at_gram), panel, count, job.width, first == 0, ahead)
    return True
