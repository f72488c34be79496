"""Implements matrix operations on a tile. Hermitian matrices are read from their lower triangle.

A name such as `ar` or `ai` is the real or the imaginary part of a. Sums are kept in several
parts, which do not wait for each other.
"""

from ...simd.inner import inline, jit
from ...simd.memory import at, pair
from ...simd.vector import Pointer, Vec, full, minimum, sqrt
from .job import Job
from .workspace import INV_D, RES, SOURCE, SPREAD, A, Z, coordinate, own_gram, stream

Block = tuple[Vec, Vec, Vec, Vec, Vec, Vec, Vec, Vec]  # 2 x 2 complex sums: by row, column, part


@inline
def add_products(s: Block, left: Pointer, right: Pointer, apart: int) -> Block:
    """Add conj(left) right, for two entries of each, which are `apart`: a and b, then c and d."""
    ar, ai = pair(left, 0)
    br, bi = pair(left, apart)
    cr, ci = pair(right, 0)
    dr, di = pair(right, apart)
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
def dot(a: Pointer, b: Pointer, start: int, stop: int) -> tuple[Vec, Vec]:
    """Return the sum of conj(a[m]) b[m]."""
    rr = ii = ri = ir = full(a, 0.0)
    for m in range(2 * start, 2 * stop, 2):
        rr = rr + a[m] * b[m]
        ii = ii + a[m + 1] * b[m + 1]
        ri = ri + a[m] * b[m + 1]
        ir = ir + a[m + 1] * b[m]
    return rr + ii, ri - ir


@inline
def squared_norm(a: Pointer, start: int, stop: int) -> Vec:
    real, _ = dot(a, a, start, stop)
    return real


@jit
def subtract_product(job: Job, w: Pointer, matrix: Pointer) -> None:
    """Subtract `matrix` [K, K] times the slot A from RES.

    Each loaded entry serves both triangles.
    """
    pitch = job.pitch
    for i in range(0, job.padded, 2):
        # Two rows at a time: stream s has the operand a, and stream t the operand b.
        s = stream(w, i)
        t = stream(w, i + 1)
        top = at(matrix, i * pitch)
        bottom = at(matrix, (i + 1) * pitch)
        ar, ai = pair(s, A)
        br, bi = pair(t, A)

        # Their block on the diagonal, whose lower corner is q
        qr, qi = pair(bottom, 2 * i)
        sr = s[RES] - top[2 * i] * ar - qr * br
        si = s[RES + 1] - top[2 * i] * ai - qr * bi
        tr = t[RES] - bottom[2 * i + 2] * br - qr * ar
        ti = t[RES + 1] - bottom[2 * i + 2] * bi - qr * ai
        sr_rest = -qi * bi
        si_rest = qi * br
        tr_rest = qi * ai
        ti_rest = -qi * ar

        # Their entries p and q in each earlier column, whose stream has the operand x
        for j in range(i):
            other = stream(w, j)
            xr, xi = pair(other, A)
            pr, pi = pair(top, 2 * j)
            qr, qi = pair(bottom, 2 * j)
            sr = sr - pr * xr
            sr_rest = sr_rest + pi * xi
            si = si - pr * xi
            si_rest = si_rest - pi * xr
            tr = tr - qr * xr
            tr_rest = tr_rest + qi * xi
            ti = ti - qr * xi
            ti_rest = ti_rest - qi * xr
            other[RES] = other[RES] - pr * ar - pi * ai - qr * br - qi * bi
            other[RES + 1] = other[RES + 1] - pr * ai + pi * ar - qr * bi + qi * br
        s[RES] = sr + sr_rest
        s[RES + 1] = si + si_rest
        t[RES] = tr + tr_rest
        t[RES + 1] = ti + ti_rest


@jit
def set_residual(job: Job, w: Pointer, slot: int) -> None:
    """Copy a pair of slots to A, and set RES to z less the Gram matrix times that."""
    for i in range(2 * job.streams):
        c = coordinate(w, i)
        c[A] = c[slot]
        c[RES] = c[Z]
    subtract_product(job, w, own_gram(job, w))


@jit
def spread(job: Job, w: Pointer) -> None:
    """Set SPREAD to `planes.spread` of d times SOURCE. The coupling is formed from A."""
    matrix = own_gram(job, w)
    pitch = job.pitch
    for i in range(job.streams):
        s = stream(w, i)
        row = at(matrix, i * pitch)
        vr, vi = pair(s, SOURCE)
        rr = ii = ri = ir = full(w, 0.0)
        for j in range(i):
            # An entry's real part couples like coordinates, and its imaginary part unlike ones.
            other = stream(w, j)
            same = row[2 * j] * row[2 * j]
            cross = row[2 * j + 1] * row[2 * j + 1]
            rr = rr + same * other[SOURCE]
            ii = ii + cross * other[SOURCE + 1]
            ri = ri + same * other[SOURCE + 1]
            ir = ir + cross * other[SOURCE]
            other[SPREAD] = other[SPREAD] + same * vr + cross * vi
            other[SPREAD + 1] = other[SPREAD + 1] + same * vi + cross * vr
        s[SPREAD] = rr + ii
        s[SPREAD + 1] = ri + ir
    for i in range(job.streams):
        s = stream(w, i)
        s[SPREAD] = s[SPREAD] * s[INV_D]
        s[SPREAD + 1] = s[SPREAD + 1] * s[INV_D]


@inline
def least_ridge(job: Job, d: Vec, total: Vec) -> Vec:
    """See `tensor.frontend`; `total` is the sum of d over the streams."""
    return job.loading * minimum(d, total - d)


@jit
def eliminate(a: Pointer, pitch: int, size: int, count: int) -> None:
    """Take `count` Cholesky steps in place; the rest becomes the Schur complement.

    The factor's diagonal is stored as its reciprocal.
    """
    for j in range(size):
        pivot = at(a, j * pitch)
        for i in range(j, size):
            row = at(a, i * pitch)
            real, imag = dot(pivot, row, 0, min(j, count))
            real = row[2 * j] - real
            imag = row[2 * j + 1] - imag
            if j >= count:
                row[2 * j] = real
                row[2 * j + 1] = imag
            elif i == j:
                row[2 * j] = 1 / sqrt(real)
            else:
                reciprocal = pivot[2 * j]
                row[2 * j] = real * reciprocal
                row[2 * j + 1] = imag * reciprocal


@jit
def substitute(a: Pointer, pitch: int, v: Pointer, start: int, size: int, count: int) -> None:
    """Apply the steps of `eliminate` to conj(v), which is zero before `start`."""
    for i in range(start, size):
        row = at(a, i * pitch)
        real, imag = dot(row, v, start, min(i, count))
        real = v[2 * i] - real
        imag = v[2 * i + 1] - imag
        if i < count:
            real = real * row[2 * i]
            imag = imag * row[2 * i]
        v[2 * i] = real
        v[2 * i + 1] = imag
