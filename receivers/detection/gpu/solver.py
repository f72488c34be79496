"""The iteration and its soft output in one Triton kernel, which reads each Gram matrix once."""

import triton
import triton.language as tl

from ... import constants
from . import tables as at
from .soft import clip, contradicted, distance, how_many, product, refresh, soft_output, total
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
def _fit(
    m: tl.tuple,
    energy: tl.tensor,
    x: tl.tuple,
    start: tl.tuple,
    precision: tl.tensor,
    trust: tl.tensor,
    live: tl.tensor,
    numbers: tl.tensor,
) -> tl.tuple:
    """The misfit and the shortfall; see `tensor.fit.check`."""
    mr, mi = x[0] - start[0], x[1] - start[1]
    image = product(m, energy + trust / 2, mr, mi)
    misfit = total(mr * image[0] + mi * image[1], live) / tl.load(numbers + at.FREEDOM)
    expected = total(1 - 2 / (precision + trust), live)
    shortfall = (expected - total(start[0] * start[0] + start[1] * start[1], live)) / (
        expected + 1e-6
    )
    most = 2 * tl.load(numbers + at.LIMIT)
    lost = total(tl.where(energy < SILENT, 0.0, 1.0), live) == 0
    misfit = tl.where(misfit < most, misfit, most)
    shortfall = tl.where(shortfall > -20, shortfall, -20.0)
    return tl.where(lost, 0.0, misfit), tl.where(lost, 0.0, shortfall)


@triton.jit(do_not_specialize=["num_res", "streams", "pitch", "max_iter", "pool"])
def solve(
    gram: tl.tensor,
    gram_index: tl.tensor,
    rows: tl.tensor,
    schedule: tl.tensor,
    numbers: tl.tensor,
    means: tl.tensor,
    bolder_numbers: tl.tensor,
    soft: tl.tensor,
    news: tl.tensor,
    num_res: tl.int32,
    streams: tl.int32,
    pitch: tl.int32,
    max_iter: tl.int32,
    pool: tl.int32,
    R: tl.constexpr,
    K: tl.constexpr,
    SIDE: tl.constexpr,
    BOXED: tl.constexpr,
    DISCRETE: tl.constexpr,
    SERIES: tl.constexpr,
    LINEAR: tl.constexpr,
    INFORMED: tl.constexpr,
    FUSED: tl.constexpr,
    AGAIN: tl.constexpr,
) -> None:
    """Solve R REs, with the streams padded to K; see `tables` for the operands.

    gram is [channels, 2 streams, streams] and rows [num_res, pitch, streams]. If FUSED, each RE
    has its own channel, and its fit is tested here. AGAIN solves only the pools whose `means`
    contradict a bolder plan.
    """
    ridge, tol = tl.load(numbers + at.RIDGE), tl.load(numbers + at.TOL)
    series_tol, horizon = tl.load(numbers + at.SERIES_TOL), tl.load(numbers + at.HORIZON)
    re = (tl.program_id(0).to(tl.int64) * R + tl.arange(0, R))[:, None]
    k, inside = tl.arange(0, K)[None, :], re < num_res
    if AGAIN:
        inside = inside & contradicted(means, bolder_numbers, re // pool, inside)
        if how_many(inside) == 0:
            return
    live = inside & (k < streams)
    first = gram + (re if FUSED else tl.load(gram_index + re, inside, 0)) * (2 * streams * streams)
    eye = k[:, :, None] == k[:, None, :]
    off = live[:, :, None] & live[:, None, :] & ~eye
    entries = first[:, :, None] + k[:, :, None] * streams + k[:, None, :]
    m = tl.load(entries, off, 0.0), tl.load(entries + streams * streams, off, 0.0)
    energy = tl.load(first + k * (streams + 1), live, 1.0)
    d = tl.maximum(energy, SILENT)
    rows += re * pitch * streams + k
    zr, zi = tl.load(rows, live, 0.0), tl.load(rows + streams, live, 0.0)
    cr, ci, trust, pull = 0.0, 0.0, 2.0, (zr, zi)
    if INFORMED:
        cr = tl.load(rows + at.CENTRE * streams, live, 0.0)
        ci = tl.load(rows + (at.CENTRE + 1) * streams, live, 0.0)
        trust, image = tl.load(rows + at.TRUST * streams, live, 2.0), product(m, energy, cr, ci)
        pull = zr - image[0], zi - image[1]
    spectrum, start = analyse(m, d, pull, trust, eye, live, horizon, series_tol, SERIES)
    if SERIES:
        start = start[0] + cr, start[1] + ci
    bound, base, _gain, _mass, _rate = spectrum
    levels = numbers + at.ALPHABET + k + 0 * re
    alphabet = _part(levels, streams, live), _part(levels + 3 * streams, streams, live)
    limit = alphabet[0][2], alphabet[1][2]

    zero = tl.zeros_like(d)
    n = tl.zeros_like(tol) + 2 * streams
    xr, xi = clip(start[0], limit[0]), clip(start[1], limit[1])
    weight = zero + ridge * trust / 2
    ur, ui = (xr - cr) * weight / n, (xi - ci) * weight / n
    sr, si = (xr, xr, ur, 2 * ur), (xi, xi, ui, 2 * ui)
    br, bi = (weight, weight * cr, base), (weight, weight * ci, base)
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
                going = going & (how_many(inside & ~done) > 0)
            if DISCRETE:
                due = (tl.full([], REFRESH_BITS, tl.int32) >> (t // CHECK_EVERY % 31)) & 1
                if going & (t <= LAST_REFRESH) & (due > 0):
                    point = sr[1], si[1]
                    br, bi = refresh(
                        m,
                        d,
                        spectrum,
                        (br, bi),
                        point,
                        (er, ei),
                        count,
                        alphabet,
                        (cr, ci, trust),
                        SIDE,
                        SERIES,
                    )

    estimate, variance, left, excess = start, start, tl.zeros_like(count), tl.zeros_like(count)
    if not LINEAR:
        image = product(m, energy, xr, xi)
        residual = zr - image[0], zi - image[1]
        estimate, variance, left, excess = soft_output(
            m, d, spectrum, (br, bi), (xr, xi), residual, count, alphabet, live, SIDE, BOXED, SERIES
        )
    converged = done | (left / n < tl.where(tol > 0, tol, TOL))
    fit = tl.zeros_like(count), tl.zeros_like(count)
    if FUSED and SERIES and not LINEAR:
        fit = _fit(m, energy, (xr, xi), start, base, trust, live, numbers)
        if DISCRETE:  # see `tensor.solver.judge`
            stray_r = (estimate[0] - start[0] - (start[0] - cr) * trust / base) * tl.minimum(
                variance[0] * base, 1.0
            )
            stray_i = (estimate[1] - start[1] - (start[1] - ci) * trust / base) * tl.minimum(
                variance[1] * base, 1.0
            )
            variance = (
                variance[0] + tl.where(converged, 0.0, stray_r * stray_r),
                variance[1] + tl.where(converged, 0.0, stray_i * stray_i),
            )
    soft += re * at.SOFT * streams + k
    _store(soft + at.X * streams, streams, (xr, xi), live)
    _store(soft + at.ESTIMATE * streams, streams, estimate, live)
    _store(soft + at.VARIANCE * streams, streams, variance, live)
    _store(soft + at.START * streams, streams, start, live)
    tl.store(soft + at.PRECISION * streams, base, live)
    news += re * at.NEWS
    _store(news + at.ITERATIONS, 1, (count, converged.to(count.dtype)), inside)
    tl.store(news + at.EXCESS, excess / n, inside)
    _store(news + at.MISFIT, 1, fit, inside)
