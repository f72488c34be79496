"""The Hermitian product of a tile, blocked for registers and caches.

A block is 2 x 2 complex sums: eight vectors, by row, column and part. A name such as `ar` or `ai`
is the real or the imaginary part of a.
"""

from ...simd.memory import at, pair
from ...simd.target import BYTES
from ...simd.vector import Pointer, Vec, full, inline, jit
from .job import Job
from .lookahead import look_ahead

Block = tuple[Vec, Vec, Vec, Vec, Vec, Vec, Vec, Vec]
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
    """Add conj(left) right, for one entry of two rows each: a and b, then c and d."""
    ar, ai = pair(left, 0)
    br, bi = pair(left, pitch)
    cr, ci = pair(right, 0)
    dr, di = pair(right, pitch)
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
    """A block, from two rows of a and two of b."""
    block = _load(out, pitch, fresh)
    for m in range(0, size, 2):
        block = _add(block, at(a, m), at(b, m), step)
    _store(out, pitch, block)


@inline
def _two(
    out: Pointer, pitch: int, a: Pointer, b: Pointer, step: int, size: int, fresh: bool
) -> None:
    """Two blocks, from four rows of a and two of b."""
    below = at(out, 2 * pitch)
    first = _load(out, pitch, fresh)
    second = _load(below, pitch, fresh)
    for m in range(0, size, 2):
        first = _add(first, at(a, m), at(b, m), step)
        second = _add(second, at(a, m + 2 * step), at(b, m), step)
    _store(out, pitch, first)
    _store(below, pitch, second)


@inline
def _diagonal(out: Pointer, pitch: int, a: Pointer, step: int, size: int, fresh: bool) -> None:
    """A block on the diagonal. Each sum has two halves, which do not wait for each other."""
    aa, _, _, _, rr, ri, bb, _ = _load(out, pitch, fresh)
    zero = aa_imag = bb_imag = ii = ir = full(out, 0.0)
    for m in range(0, size, 2):
        ar, ai = pair(a, m)
        br, bi = pair(a, m + step)
        aa = aa + ar * ar
        aa_imag = aa_imag + ai * ai
        bb = bb + br * br
        bb_imag = bb_imag + bi * bi
        rr = rr + br * ar
        ii = ii + bi * ai
        ri = ri + br * ai
        ir = ir + bi * ar
    _store(out, pitch, (aa + aa_imag, zero, zero, zero, rr + ii, ri - ir, bb + bb_imag, zero))


@jit
def gram(
    job: Job, w: Pointer, out: Pointer, v: Pointer, step: int, count: int, length: int
) -> None:
    """Lower triangle of out[i, j] = sum of conj(v[i, m]) v[j, m], for v [count, length].

    `count` is even, and the rows of v are `step` apart.
    """
    pitch = job.pitch
    for start in range(0, 2 * length, _CHUNK):
        size = min(_CHUNK, 2 * length - start)
        fresh = start == 0
        for i in range(0, count, _ROWS):
            a = at(v, i * step + start)
            row = at(out, i * pitch)
            tall = _ROWS == 4 and i + 2 < count
            for j in range(0, i, 2):
                look_ahead(job, w)
                if tall:
                    _two(at(row, 2 * j), pitch, a, at(v, j * step + start), step, size, fresh)
                else:
                    _one(at(row, 2 * j), pitch, a, at(v, j * step + start), step, size, fresh)
            _diagonal(at(row, 2 * i), pitch, a, step, size, fresh)
            if tall:
                corner = at(row, 2 * pitch + 2 * i)
                lower = at(a, 2 * step)
                _one(corner, pitch, lower, a, step, size, fresh)
                _diagonal(at(corner, 4), pitch, lower, step, size, fresh)
