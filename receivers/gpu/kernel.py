"""The iteration and its soft output in one Triton kernel, which reads each Gram matrix once."""

import triton
import triton.language as tl

from .. import constants
from .soft import clip, distance, product, refresh, soft_output, total
from .spectrum import analyse

CHECK_EVERY = tl.constexpr(constants.CHECK_EVERY)
LAST_REFRESH = tl.constexpr(constants.REFRESH_AT[-1])
REFRESH_BITS = tl.constexpr(sum(1 << t // constants.CHECK_EVERY for t in constants.REFRESH_AT))
SILENT = tl.constexpr(constants.SILENT)
TOL = tl.constexpr(constants.TOL)


@triton.jit
def _update(
    state: tl.tuple,
    belief: tl.tuple,
    residual: tl.tensor,
    d: tl.tensor,
    n: tl.tensor,
    last_rho: tl.tensor,
    rho: tl.tensor,
    tau: tl.tensor,
    limit: tl.tensor,
) -> tl.tuple:
    """One iteration of the real or the imaginary part; it first finishes the last one's lambda."""
    x, a, u, lam = state
    weight, shift, _ = belief
    sigma, gap = rho + tau, residual - n * u
    c = 2 + sigma
    inertia = sigma / c * d
    lam = lam + last_rho * gap
    u = (lam + rho * gap + sigma * u) / c
    x = (u + inertia * a + tau / 2 * x + shift / n) / (inertia + tau / 2 + weight / n)
    x = clip(x, limit)
    return x, (2 * x + sigma * a) / c, u, lam


@triton.jit
def _part(first: tl.tensor, streams: tl.int32, live: tl.tensor) -> tl.tuple:
    side, spacing = tl.load(first, live, 1.0), tl.load(first + streams, live, 1.0)
    return side, spacing, tl.load(first + 2 * streams, live, 1.0)


@triton.jit
def _store(first: tl.tensor, streams: tl.int32, pair: tl.tuple, live: tl.tensor) -> None:
    tl.store(first, pair[0], live)
    tl.store(first + streams, pair[1], live)


@triton.jit
def solve(
    gram: tl.tensor,
    gram_index: tl.tensor,
    z: tl.tensor,
    schedule: tl.tensor,
    numbers: tl.tensor,
    soft: tl.tensor,
    facts: tl.tensor,
    num_res: tl.int32,
    streams: tl.int32,
    max_iter: tl.int32,
    R: tl.constexpr,
    K: tl.constexpr,
    SIDE: tl.constexpr,
    BOXED: tl.constexpr,
    DISCRETE: tl.constexpr,
    SERIES: tl.constexpr,
    LINEAR: tl.constexpr,
) -> None:
    """Solve R REs, with the streams padded to K.

    gram is [channels, 2 streams, streams] and z [num_res, 2, streams]; see `launch._numbers`.
    soft [num_res, 9, streams] and facts [num_res, 3] take the fields of `solver.Iterated`.
    """
    ridge, tol = tl.load(numbers), tl.load(numbers + 1)
    series_tol, horizon = tl.load(numbers + 2), tl.load(numbers + 3)
    re = (tl.program_id(0).to(tl.int64) * R + tl.arange(0, R))[:, None]
    k = tl.arange(0, K)[None, :]
    live = (re < num_res) & (k < streams)
    first = gram + tl.load(gram_index + re, re < num_res, 0) * (2 * streams * streams)
    eye = k[:, :, None] == k[:, None, :]
    off = live[:, :, None] & live[:, None, :] & ~eye
    entries = first[:, :, None] + k[:, :, None] * streams + k[:, None, :]
    m = tl.load(entries, off, 0.0), tl.load(entries + streams * streams, off, 0.0)
    energy = tl.load(first + k * (streams + 1), live, 1.0)
    d = tl.maximum(energy, SILENT)
    zr = tl.load(z + re * 2 * streams + k, live, 0.0)
    zi = tl.load(z + (re * 2 + 1) * streams + k, live, 0.0)
    spectrum, start = analyse(m, d, (zr, zi), eye, live, horizon, series_tol, SERIES)
    bound, base, _gain, _mass, _rate = spectrum
    levels = numbers + 4 + k + 0 * re
    alphabet = _part(levels, streams, live), _part(levels + 3 * streams, streams, live)
    limit = alphabet[0][2], alphabet[1][2]

    zero = tl.zeros_like(d)
    n = tl.zeros_like(tol) + 2 * streams
    xr, xi = clip(start[0], limit[0]), clip(start[1], limit[1])
    sr = xr, xr, xr * ridge / n, 2 * xr * ridge / n
    si = xi, xi, xi * ridge / n, 2 * xi * ridge / n
    br, bi = (zero + ridge, zero, base), (zero + ridge, zero, base)
    image = product(m, energy, xr, xi)
    er, ei = zr - image[0], zi - image[1]
    count, done = tl.zeros_like(bound), bound < 0
    t, last_rho = tl.full([], 0, tl.int32), tl.zeros_like(tol)
    going = t < (0 if LINEAR else max_iter)
    while going:
        row = schedule + 4 * t
        rho = tl.load(row) + tl.load(row + 1) / n
        tau = tl.load(row + 2) + tl.load(row + 3) * rho * (bound - 1)
        sr = _update(sr, br, er, d, n, last_rho, rho, tau, limit[0])
        si = _update(si, bi, ei, d, n, last_rho, rho, tau, limit[1])
        image = product(m, energy, sr[1], si[1])
        er, ei, last_rho, t = zr - image[0], zi - image[1], rho, t + 1
        xr, xi = tl.where(done, xr, sr[0]), tl.where(done, xi, si[0])
        count = tl.where(done, count, count + 1)
        going = t < max_iter
        if t % CHECK_EVERY == 0:
            if (tol > 0) & (t > (LAST_REFRESH if DISCRETE else 0)):
                left = distance(br, sr[1], er, limit[0]) + distance(bi, si[1], ei, limit[1])
                done = done | ~(total(left, live) / n >= tol)
                going = going & (tl.min(done.to(tl.int32)) == 0)
            if DISCRETE:
                due = (tl.full([], REFRESH_BITS, tl.int32) >> (t // CHECK_EVERY % 31)) & 1
                if going & (t <= LAST_REFRESH) & (due > 0):
                    point = sr[1], si[1]
                    br, bi = refresh(
                        m, d, spectrum, (br, bi), point, (er, ei), count, alphabet, SIDE, SERIES
                    )

    estimate, variance, left, excess = start, start, tl.zeros_like(count), tl.zeros_like(count)
    if not LINEAR:
        image = product(m, energy, xr, xi)
        residual = zr - image[0], zi - image[1]
        estimate, variance, left, excess = soft_output(
            m, d, spectrum, (br, bi), (xr, xi), residual, count, alphabet, live, SIDE, BOXED, SERIES
        )
    target = soft + re * 9 * streams + k
    _store(target, streams, (xr, xi), live)
    _store(target + 2 * streams, streams, estimate, live)
    _store(target + 4 * streams, streams, variance, live)
    _store(target + 6 * streams, streams, start, live)
    tl.store(target + 8 * streams, base, live)
    converged = done | (left / n < tl.where(tol > 0, tol, TOL))
    tl.store(facts + 3 * re, count, re < num_res)
    tl.store(facts + 3 * re + 1, converged.to(count.dtype), re < num_res)
    tl.store(facts + 3 * re + 2, excess / n, re < num_res)
