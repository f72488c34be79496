"""From y, h and the noise to the whitened Gram system in one pass; see `tensor.frontend`.

Tensors are read where they lie. Blocks are loaded with the REs last, since neighbouring
subcarriers are neighbours in memory, and are then turned to have them first.
"""

import triton
import triton.language as tl

from ... import constants
from . import tables as at

SILENT = tl.constexpr(constants.SILENT)
SUREST = tl.constexpr(constants.SUREST)
ANTENNAS = tl.constexpr(16)  # at a time: the least that `tl.dot` sums over


@triton.jit
def _first(
    facts: tl.tensor, row: tl.constexpr, place: tl.tuple, time: tl.tensor, carrier: tl.tensor
) -> tl.tensor:
    """Offsets [R] of the REs in the tensor whose strides start at `row`."""
    steps = facts + row
    offset = place[0] * tl.load(steps) + place[1] * tl.load(steps + 1)
    return offset + time * tl.load(steps + 2) + carrier * tl.load(steps + 3)


@triton.jit
def _column(facts: tl.tensor, row: tl.constexpr, column: tl.tensor, layers: tl.tensor) -> tl.tensor:
    return column // layers * tl.load(facts + row + 5) + column % layers * tl.load(facts + row + 6)


@triton.jit
def _turned(x: tl.tensor) -> tl.tensor:
    """The transpose. Triton 3.5 cannot compile `tl.trans` of a sum over a third axis."""
    return tl.sum(tl.trans(x[None, :, :], 2, 1, 0), 2)


@triton.jit
def _noise(
    no: tl.tensor, err_var: tl.tensor, facts: tl.tensor, m: tl.tensor, live: tl.tensor
) -> tl.tuple:
    """The total variance [ANTENNAS, R], and the least of its parts."""
    total = tl.load(no[None, :] + m[:, None] * tl.load(facts + at.NO + 4), live, 1.0)
    least, extra, c = total, tl.zeros_like(total), tl.zeros_like(tl.load(facts))
    count, layers = tl.load(facts + at.ERR_COLUMNS), tl.load(facts + at.ERR_LAYERS)
    first = err_var[None, :] + m[:, None] * tl.load(facts + at.ERR + 4)
    while c < count:
        part = tl.load(first + _column(facts, at.ERR, c, layers), live, 0.0)
        extra, least, c = extra + part, tl.where(part < least, part, least), c + 1
    return total + extra * tl.load(facts + at.ERR_COPIES).to(total.dtype), least


@triton.jit
def _eliminate(
    gram: tl.tuple, z: tl.tuple, d: tl.tensor, count: tl.tensor, loading: tl.tensor, k: tl.tensor
) -> tl.tuple:
    """Treat the first `count` columns as Gaussian noise."""
    real, imag = gram
    zr, zi = z
    j = tl.zeros_like(count)
    theirs = tl.sum(tl.where(k < count, d, 0.0), 1, keep_dims=True)
    ridge = tl.maximum(loading * tl.minimum(d, theirs - d), 2.0)
    while j < count:
        own = k == j
        rr = tl.sum(tl.where(own[:, :, None], real, 0.0), 1)
        ri = tl.sum(tl.where(own[:, :, None], imag, 0.0), 1)
        root = 1 / tl.sqrt(tl.sum(tl.where(own, rr + ridge, 0.0), 1, keep_dims=True))
        rr, ri = rr * root, ri * root
        vr = tl.sum(tl.where(own, zr, 0.0), 1, keep_dims=True) * root
        vi = tl.sum(tl.where(own, zi, 0.0), 1, keep_dims=True) * root
        real -= rr[:, :, None] * rr[:, None, :] + ri[:, :, None] * ri[:, None, :]
        imag -= rr[:, :, None] * ri[:, None, :] - ri[:, :, None] * rr[:, None, :]
        zr, zi, j = zr - (rr * vr - ri * vi), zi - (rr * vi + ri * vr), j + 1
    return (real, imag), (zr, zi)


@triton.jit
def form(
    y: tl.tensor,
    h: tl.tensor,
    no: tl.tensor,
    err_var: tl.tensor,
    known: tl.tensor,
    facts: tl.tensor,
    limits: tl.tensor,
    gram: tl.tensor,
    rows: tl.tensor,
    counts: tl.tensor,
    R: tl.constexpr,
    K: tl.constexpr,
    KNOWN: tl.constexpr,
) -> None:
    """Fill gram [REs, 2 streams, streams] and rows [REs, `tables.ROWS`, streams] for R REs.

    K is the number of columns, padded. `facts` and `limits` are described in `tables`.
    """
    index = tl.program_id(0).to(tl.int64) * R + tl.arange(0, R)
    inside = index < tl.load(facts + at.RES)
    re = tl.where(inside, index, 0)
    width = tl.load(facts + at.WIDTH)
    height = tl.load(facts + at.HEIGHT)
    cells = tl.load(facts + at.CELLS)
    carrier, line, slot = re % width, re // width % height, re // (width * height)
    place = slot // cells, slot % cells
    antennas, size = tl.load(facts + at.ANTENNAS), tl.load(facts + at.COLUMNS)
    others, listed = tl.load(facts + at.INTERFERERS), tl.load(facts + at.LISTED) > 0
    lists = facts + at.LISTS
    time = tl.where(listed, tl.load(lists + line, listed & inside, 0), line)
    fft_bin = tl.where(listed, tl.load(lists + height + carrier, listed & inside, 0), carrier)
    c = tl.arange(0, K)[:, None]
    used = (c < size) & inside[None, :]
    column = tl.load(lists + height + width + place[1][None, :] * size + c, listed & used, 0)
    column = _column(facts, at.H, tl.where(listed, column, c), tl.load(facts + at.LAYERS))
    h += _first(facts, at.H, place, time, carrier)[None, :] + column
    y += _first(facts, at.Y, place, time, fft_bin)
    no += _first(facts, at.NO, place, line, carrier)
    err_var += _first(facts, at.ERR, place, time, carrier)

    tiny, reference = tl.load(limits), tl.load(limits + 1)
    highest = tl.zeros([R], tiny.dtype)
    lowest, least, silent, start = highest + float("inf"), highest, highest, tl.zeros_like(antennas)
    while start < antennas:
        m = start + tl.arange(0, ANTENNAS)
        live = (m < antennas)[:, None] & inside[None, :]
        total, smallest = _noise(no, err_var, facts, m, live)
        least = tl.minimum(least, tl.min(tl.where(smallest < 0, smallest, 0.0), 0))
        highest = tl.maximum(highest, tl.max(tl.where(live & (total > 0), total, 0.0), 0))
        lowest = tl.minimum(lowest, tl.min(tl.where(live & (total > tiny), total, float("inf")), 0))
        silent += tl.sum(tl.where(live & (total <= tiny), 1.0, 0.0), 0)
        start += ANTENNAS
    floor = tl.maximum(highest * tl.load(limits + 5), tiny)
    lowest = tl.where(silent > 0, tl.minimum(lowest, floor), lowest)
    level = tl.maximum(lowest, reference)

    mean_r = tl.zeros([K, R], tiny.dtype)
    mean_i = tl.zeros([K, R], tiny.dtype)
    doubt = tl.full([K, R], 1, tiny.dtype)
    if KNOWN:
        known += _first(facts, at.KNOWN, place, line, carrier)[None, :] + c * tl.load(
            facts + at.KNOWN + 5
        )
        plane = tl.load(facts + at.KNOWN + 4)
        mean_r, mean_i = tl.load(known, used, 0.0), tl.load(known + plane, used, 0.0)
        doubt = tl.load(known + 2 * plane, used, 1.0)
    real, cross = tl.zeros([R, K, K], tiny.dtype), tl.zeros([R, K, K], tiny.dtype)
    zr, zi, start = tl.zeros_like(doubt), tl.zeros_like(doubt), tl.zeros_like(antennas)
    while start < antennas:
        m = start + tl.arange(0, ANTENNAS)
        live = (m < antennas)[:, None] & inside[None, :]
        total = _noise(no, err_var, facts, m, live)[0]
        weight = tl.sqrt(lowest / tl.where(total > tiny, total, floor)) / tl.sqrt(level)
        weight = tl.where((total >= 0) & (total < float("inf")), weight, float("nan"))
        weight = tl.where(live, weight, 0.0)
        seen = y[None, :] + m[:, None] * tl.load(facts + at.Y + 4)
        wanted = live[:, None, :] & used[None, :, :]
        yr, yi = tl.load(seen, live, 0.0) * weight, tl.load(seen + 1, live, 0.0) * weight
        source = h[None, :, :] + (m * tl.load(facts + at.H + 4))[:, None, None]
        hr = tl.load(source, wanted, 0.0) * weight[:, None, :]
        hi = tl.load(source + 1, wanted, 0.0) * weight[:, None, :]
        if KNOWN:
            fixed = tl.where(doubt == 0, 1.0, 0.0).to(tiny.dtype)
            xr, xi = (mean_r * fixed)[None, :, :], (mean_i * fixed)[None, :, :]
            yr, yi = yr - tl.sum(hr * xr - hi * xi, 1), yi - tl.sum(hr * xi + hi * xr, 1)
            hr, hi = hr * (1 - fixed)[None, :, :], hi * (1 - fixed)[None, :, :]
        zr += tl.sum(hr * yr[:, None, :] + hi * yi[:, None, :], 0)
        zi += tl.sum(hr * yi[:, None, :] - hi * yr[:, None, :], 0)
        right_r, right_i = tl.trans(hr, 2, 0, 1), tl.trans(hi, 2, 0, 1)
        left_r, left_i = tl.trans(hr, 2, 1, 0), tl.trans(hi, 2, 1, 0)
        real = tl.dot(left_r, right_r, real, input_precision="ieee", out_dtype=tiny.dtype)
        real = tl.dot(left_i, right_i, real, input_precision="ieee", out_dtype=tiny.dtype)
        cross = tl.dot(left_i, right_r, cross, input_precision="ieee", out_dtype=tiny.dtype)
        start += ANTENNAS

    k = tl.arange(0, K)[None, :]
    eye = k[:, :, None] == k[:, None, :]
    energy = tl.sum(tl.where(eye, real, 0.0), 1)
    largest = tl.maximum(tl.max(energy, 1), tl.load(limits + 6))
    weakest = tl.min(tl.where(energy > tl.load(limits + 6), energy, largest[:, None]), 1)
    scale = tl.maximum(lowest / level / 2, weakest / tl.load(limits + 2))
    scale = (1 / (scale + largest * tl.load(limits + 3)))[:, None]
    system = real * scale[:, :, None], (cross - tl.trans(cross, 0, 2, 1)) * scale[:, :, None]
    z = _turned(zr) * scale, _turned(zi) * scale
    system, z = _eliminate(system, z, energy * scale, others, tl.load(limits + 4), k)
    d = tl.sum(tl.where(eye, system[0], 0.0), 1)
    ok = tl.abs(tl.sum(d + z[0] + z[1], 1, keep_dims=True)) < float("inf")
    d = tl.where(ok, d, 0.0)

    streams, own = size - others, inside[:, None] & (k >= others) & (k < size)
    stream, pair = k - others, own[:, :, None] & own[:, None, :]
    target = (
        gram + (re[:, None] * (2 * streams) + stream)[:, :, None] * streams + stream[:, None, :]
    )
    tl.store(target, tl.where(ok[:, :, None], system[0], 0.0), pair)
    tl.store(target + streams * streams, tl.where(ok[:, :, None], system[1], 0.0), pair)
    rows += re[:, None] * at.ROWS * streams + stream
    tl.store(rows, tl.where(ok, z[0], 0.0), own)
    tl.store(rows + streams, tl.where(ok, z[1], 0.0), own)
    tl.store(rows + at.ENERGY * streams, d, own)
    doubt = _turned(doubt)
    tl.store(rows + at.DOUBT * streams, doubt, own)
    if KNOWN:
        surest = tl.minimum(2 / (tl.maximum(d, SILENT) * SUREST), 1.0)
        tl.store(rows + at.CENTRE * streams, tl.where(doubt == 0, 0.0, _turned(mean_r)), own)
        tl.store(rows + (at.CENTRE + 1) * streams, tl.where(doubt == 0, 0.0, _turned(mean_i)), own)
        tl.store(rows + at.TRUST * streams, 2 / tl.maximum(doubt, surest), own)
    if tl.min(least) < 0:
        tl.store(counts + at.NEGATIVE, 1)
