"""Forms the Hermitian products of a tile, blocked for registers and caches.

A name such as `ar` or `ai` is the real or the imaginary part of a.
"""

from typing import NamedTuple

from ...simd.inner import inline, jit
from ...simd.memory import at, pair
from ...simd.target import BYTES
from ...simd.vector import Mask, Pointer, Vec, full, where
from .job import Job
from .linalg import Block, add_products
from .lookahead import NO_ROWS, Rows, look_ahead, rows_of

_ROWS = 4 if BYTES == 64 else 2  # two blocks fit in the 32 registers of AVX-512
_CHUNK = 32  # rows of a square at a time, so that `_ROWS` of their columns stay in L1
_MANY_ROWS = 16  # from here on, there are as many blocks below the diagonal as rows


class _Product(NamedTuple):
    """Describes out[i, j] += sum of conj(v[m, i]) v[m, j] for j <= i, over some of the rows m."""

    out: Pointer
    v: Pointer  # at the first m
    pitch: int  # of the rows of both
    length: int  # rows of v
    fresh: bool  # whether `out` is taken as zero
    ahead: int  # address of a panel of h to fetch meanwhile; 0 for none
    completes: bool  # whether these are the last m of a `square`, which says what follows
    before: Pointer
    settled: Mask


@inline
def _load(p: _Product, i: int, j: int) -> Block:
    if p.fresh:
        zero = full(p.out, 0.0)
        return zero, zero, zero, zero, zero, zero, zero, zero
    top = at(p.out, i * p.pitch + 2 * j)
    below = at(top, p.pitch)
    return top[0], top[1], top[2], top[3], below[0], below[1], below[2], below[3]


@inline
def _put(p: _Product, i: int, j: int, real: Vec, imag: Vec) -> None:
    lower = i * p.pitch + 2 * j
    if p.completes:
        upper = j * p.pitch + 2 * i
        real = where(p.settled, p.before[lower], -real)
        imag = where(p.settled, p.before[lower + 1], -imag)
        p.out[upper] = real
        p.out[upper + 1] = -imag
    p.out[lower] = real
    p.out[lower + 1] = imag


@inline
def _store(p: _Product, i: int, j: int, s: Block) -> None:
    _put(p, i, j, s[0], s[1])
    _put(p, i, j + 1, s[2], s[3])
    _put(p, i + 1, j, s[4], s[5])
    _put(p, i + 1, j + 1, s[6], s[7])


@inline
def _one(p: _Product, i: int, j: int, ahead: Rows) -> None:
    """Form the block at row i and column j."""
    block = _load(p, i, j)
    for m in range(p.length):
        look_ahead(ahead, m)
        row = at(p.v, m * p.pitch)
        block = add_products(block, at(row, 2 * i), at(row, 2 * j), 2)
    _store(p, i, j, block)


@inline
def _two(p: _Product, i: int, j: int, ahead: Rows) -> None:
    """Form that block, and the one below it."""
    first = _load(p, i, j)
    second = _load(p, i + 2, j)
    for m in range(p.length):
        look_ahead(ahead, m)
        row = at(p.v, m * p.pitch)
        first = add_products(first, at(row, 2 * i), at(row, 2 * j), 2)
        second = add_products(second, at(row, 2 * i + 4), at(row, 2 * j), 2)
    _store(p, i, j, first)
    _store(p, i + 2, j, second)


@inline
def _diagonal(p: _Product, i: int, ahead: Rows) -> None:
    """Form a block on the diagonal. Each sum has two halves, which do not wait for each other."""
    aa, _, _, _, rr, ri, bb, _ = _load(p, i, i)
    zero = aa_imag = bb_imag = ii = ir = full(p.v, 0.0)
    for m in range(p.length):
        look_ahead(ahead, m)
        ar, ai = pair(p.v, m * p.pitch + 2 * i)
        br, bi = pair(p.v, m * p.pitch + 2 * i + 2)
        aa = aa + ar * ar
        aa_imag = aa_imag + ai * ai
        bb = bb + br * br
        bb_imag = bb_imag + bi * bi
        rr = rr + br * ar
        ii = ii + bi * ai
        ri = ri + br * ai
        ir = ir + bi * ar
    _put(p, i, i, aa + aa_imag, zero)
    _put(p, i + 1, i, rr + ii, ri - ir)
    _put(p, i + 1, i + 1, bb + bb_imag, zero)


@inline
def _multiply(job: Job, p: _Product, rows: int) -> None:
    """Multiply an even number of rows. Each block fetches one column of the panel ahead."""
    column = 0
    for i in range(0, rows, _ROWS):
        tall = _ROWS == 4 and i + 2 < rows
        for j in range(0, i, 2) if tall else range(0):
            _two(p, i, j, rows_of(job, p.v, p.ahead, column))
            column += 1
        for k in range(i, i + 4 if tall else i + 2, 2):
            for j in range(i if tall else 0, k, 2):
                _one(p, k, j, rows_of(job, p.v, p.ahead, column))
                column += 1
            fetches = rows < _MANY_ROWS
            _diagonal(p, k, rows_of(job, p.v, p.ahead, column) if fetches else NO_ROWS)
            column += fetches


@jit
def add_to_gram(
    job: Job, out: Pointer, v: Pointer, length: int, size: int, fresh: bool, ahead: int
) -> None:
    """Add the lower triangle of v^H v, for v [length, size].

    Meanwhile, fetch the panel of h at the address `ahead`, unless that is 0.
    """
    nobody = full(v, 1.0) < 0
    _multiply(job, _Product(out, v, job.pitch, length, fresh, ahead, False, v, nobody), size)


@jit
def square(job: Job, out: Pointer, before: Pointer, settled: Mask) -> None:
    """Form all of minus the square of the Hermitian `before` [K, K]. Settled lanes get `before`."""
    pitch = job.pitch
    size = job.padded
    start = 0
    while size - start > _CHUNK:
        add_to_gram(job, out, at(before, start * pitch), _CHUNK, size, start == 0, 0)
        start += _CHUNK
    rest = at(before, start * pitch)
    _multiply(
        job, _Product(out, rest, pitch, size - start, start == 0, 0, True, before, settled), size
    )
