"""The Hermitian product of a tile, blocked for registers and caches.

A block is 2 x 2 complex sums: eight vectors, by row, column and part.
"""

from typing import Any

from ...simd.memory import at
from ...simd.vector import BYTES, Pointer, full, inline, jit
from .lookahead import look_ahead
from .workspace import Record

Block = Any
_ROWS = 4 if BYTES == 64 else 2  # two blocks fit in the 32 registers of AVX-512
_CHUNK = 64  # vectors of a row at a time, so that `_ROWS` rows stay in L1


@inline
def _load(out: Pointer, pitch: int, fresh: bool) -> Block:
    if fresh:
        zero = full(out, 0.0)
        return zero, zero, zero, zero, zero, zero, zero, zero
    below = at(out, pitch)
    return out[0], out[1], out[2], out[3], below[0], below[1], below[2], below[3]


@inline
def _store(out: Pointer, pitch: int, block: Block) -> None:
    below = at(out, pitch)
    out[0], out[1], out[2], out[3], below[0], below[1], below[2], below[3] = block


@inline
def _add(s: Block, left: Pointer, right: Pointer, pitch: int) -> Block:
    """Add conj(left) right, for one entry of two rows each."""
    ar, ai, br, bi = left[0], left[1], left[pitch], left[pitch + 1]
    cr, ci, dr, di = right[0], right[1], right[pitch], right[pitch + 1]
    return (
        s[0] + ar * cr + ai * ci,
        s[1] + ar * ci - ai * cr,
        s[2] + ar * dr + ai * di,
        s[3] + ar * di - ai * dr,
        s[4] + br * cr + bi * ci,
        s[5] + br * ci - bi * cr,
        s[6] + br * dr + bi * di,
        s[7] + br * di - bi * dr,
    )


@inline
def _one(
    out: Pointer, pitch: int, a: Pointer, b: Pointer, step: int, size: int, fresh: bool
) -> None:
    block = _load(out, pitch, fresh)
    for m in range(0, size, 2):
        block = _add(block, at(a, m), at(b, m), step)
    _store(out, pitch, block)


@inline
def _two(
    out: Pointer, pitch: int, a: Pointer, b: Pointer, step: int, size: int, fresh: bool
) -> None:
    below = at(out, 2 * pitch)
    first, second = _load(out, pitch, fresh), _load(below, pitch, fresh)
    for m in range(0, size, 2):
        first = _add(first, at(a, m), at(b, m), step)
        second = _add(second, at(a, m + 2 * step), at(b, m), step)
    _store(out, pitch, first)
    _store(below, pitch, second)


@inline
def _diagonal(out: Pointer, pitch: int, a: Pointer, step: int, size: int, fresh: bool) -> None:
    aa, _, _, _, rr, ri, bb, _ = _load(out, pitch, fresh)
    zero = aa_ = bb_ = ii = ir = full(out, 0.0)
    for m in range(0, size, 2):
        ar, ai, br, bi = a[m], a[m + 1], a[m + step], a[m + step + 1]
        aa, aa_, bb, bb_ = aa + ar * ar, aa_ + ai * ai, bb + br * br, bb_ + bi * bi
        rr, ii, ri, ir = rr + br * ar, ii + bi * ai, ri + br * ai, ir + bi * ar
    _store(out, pitch, (aa + aa_, zero, zero, zero, rr + ii, ri - ir, bb + bb_, zero))


@jit
def gram(
    job: Record, w: Pointer, out: Pointer, v: Pointer, step: int, count: int, length: int
) -> None:
    """Lower triangle of out[i, j] = sum of conj(v[i, m]) v[j, m], for an even `count` of rows."""
    pitch = job.pitch
    for start in range(0, 2 * length, _CHUNK):
        size, fresh = min(_CHUNK, 2 * length - start), start == 0
        for i in range(0, count, _ROWS):
            a, row = at(v, i * step + start), at(out, i * pitch)
            tall = _ROWS == 4 and i + 2 < count
            for j in range(0, i, 2):
                look_ahead(job, w)
                if tall:
                    _two(at(row, 2 * j), pitch, a, at(v, j * step + start), step, size, fresh)
                else:
                    _one(at(row, 2 * j), pitch, a, at(v, j * step + start), step, size, fresh)
            _diagonal(at(row, 2 * i), pitch, a, step, size, fresh)
            if tall:
                corner, lower = at(row, 2 * pitch + 2 * i), at(a, 2 * step)
                _one(corner, pitch, lower, a, step, size, fresh)
                _diagonal(at(corner, 4), pitch, lower, step, size, fresh)
