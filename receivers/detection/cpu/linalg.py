"""Matrix operations on a tile. Hermitian matrices are read from their lower triangle."""

from ...simd.memory import at
from ...simd.vector import Pointer, Vec, full, inline, jit, minimum, sqrt
from .lookahead import look_ahead
from .workspace import INV_D, RES, SOURCE, SPREAD, A, Record, Z, own_gram, stream


@inline
def dot(a: Pointer, b: Pointer, start: int, stop: int) -> tuple[Vec, Vec]:
    """Sum of conj(a[m]) b[m]."""
    rr = ii = ri = ir = full(a, 0.0)
    for m in range(2 * start, 2 * stop, 2):
        rr, ii = rr + a[m] * b[m], ii + a[m + 1] * b[m + 1]
        ri, ir = ri + a[m] * b[m + 1], ir + a[m + 1] * b[m]
    return rr + ii, ri - ir


@jit
def mirror(a: Pointer, pitch: int, count: int) -> None:
    """Fill in the upper triangle."""
    for i in range(count):
        for j in range(i):
            a[j * pitch + 2 * i] = a[i * pitch + 2 * j]
            a[j * pitch + 2 * i + 1] = -a[i * pitch + 2 * j + 1]


@jit
def subtract_product(job: Record, w: Pointer, matrix: Pointer) -> None:
    """RES -= `matrix` times the slot A. Each loaded entry serves both triangles."""
    pitch = job.pitch
    for i in range(0, job.padded, 2):
        look_ahead(job, w)
        s, t = stream(w, i), stream(w, i + 1)
        top, bottom = at(matrix, i * pitch), at(matrix, (i + 1) * pitch)
        ar, ai, br, bi = s[A], s[A + 1], t[A], t[A + 1]
        pr, pi, qr = top[2 * i], bottom[2 * i + 2], bottom[2 * i]
        qi = bottom[2 * i + 1]
        sr, si = s[RES] - pr * ar - qr * br, s[RES + 1] - pr * ai - qr * bi
        tr, ti = t[RES] - pi * br - qr * ar, t[RES + 1] - pi * bi - qr * ai
        sr_, si_, tr_, ti_ = -qi * bi, qi * br, qi * ai, -qi * ar
        for j in range(i):
            o = stream(w, j)
            xr, xi = o[A], o[A + 1]
            pr, pi, qr, qi = top[2 * j], top[2 * j + 1], bottom[2 * j], bottom[2 * j + 1]
            sr, sr_, si, si_ = sr - pr * xr, sr_ + pi * xi, si - pr * xi, si_ - pi * xr
            tr, tr_, ti, ti_ = tr - qr * xr, tr_ + qi * xi, ti - qr * xi, ti_ - qi * xr
            o[RES] = o[RES] - pr * ar - pi * ai - qr * br - qi * bi
            o[RES + 1] = o[RES + 1] - pr * ai + pi * ar - qr * bi + qi * br
        s[RES], s[RES + 1], t[RES], t[RES + 1] = sr + sr_, si + si_, tr + tr_, ti + ti_


@jit
def set_residual(job: Record, w: Pointer, slot: int) -> None:
    """Copy a pair of slots to A, and set RES to z less the Gram matrix times that."""
    for i in range(2 * job.streams):
        c = at(stream(w, i >> 1), i & 1)
        c[A], c[RES] = c[slot], c[Z]
    subtract_product(job, w, own_gram(job, w))


@jit
def spread(job: Record, w: Pointer) -> None:
    """SPREAD = `planes.spread` of d times SOURCE over the coupling, formed from A on the way."""
    matrix, pitch = own_gram(job, w), job.pitch
    for i in range(job.streams):
        s, row = stream(w, i), at(matrix, i * pitch)
        vr, vi = s[SOURCE], s[SOURCE + 1]
        rr = ii = ri = ir = full(w, 0.0)
        for j in range(i):
            o = stream(w, j)
            same, cross = row[2 * j] * row[2 * j], row[2 * j + 1] * row[2 * j + 1]
            rr, ii = rr + same * o[SOURCE], ii + cross * o[SOURCE + 1]
            ri, ir = ri + same * o[SOURCE + 1], ir + cross * o[SOURCE]
            o[SPREAD] = o[SPREAD] + same * vr + cross * vi
            o[SPREAD + 1] = o[SPREAD + 1] + same * vi + cross * vr
        s[SPREAD], s[SPREAD + 1] = rr + ii, ri + ir
    for i in range(job.streams):
        s = stream(w, i)
        s[SPREAD], s[SPREAD + 1] = s[SPREAD] * s[INV_D], s[SPREAD + 1] * s[INV_D]


@inline
def least_ridge(job: Record, d: Vec, total: Vec) -> Vec:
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
            real, imag = row[2 * j] - real, row[2 * j + 1] - imag
            if j >= count:
                row[2 * j], row[2 * j + 1] = real, imag
            elif i == j:
                row[2 * j] = 1 / sqrt(real)
            else:
                row[2 * j], row[2 * j + 1] = real * pivot[2 * j], imag * pivot[2 * j]


@jit
def substitute(a: Pointer, pitch: int, v: Pointer, start: int, size: int, count: int) -> None:
    """Apply the steps of `eliminate` to conj(v), which is zero before `start`."""
    for i in range(start, size):
        row = at(a, i * pitch)
        real, imag = dot(row, v, start, min(i, count))
        real, imag = v[2 * i] - real, v[2 * i + 1] - imag
        if i < count:
            real, imag = real * row[2 * i], imag * row[2 * i]
        v[2 * i], v[2 * i + 1] = real, imag
