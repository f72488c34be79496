"""Goes from y, h and the noise to the whitened Gram system in one pass; see `tensor.frontend`.

Tensors are read where they lie. Blocks are loaded with the REs last, since neighbouring
subcarriers are neighbours in memory, and are then turned to have them first.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ... import constants
from ...simt.elementary import maximum, minimum
from ...simt.pairs import Pair
from . import tables as at
from .linalg import load_pair, store_pair

SILENT = tl.constexpr(constants.SILENT)
SUREST = tl.constexpr(constants.SUREST)
ANTENNAS = tl.constexpr(16)  # at a time: the least that `tl.dot` sums over

# Among a tensor's strides in `geometry`
ANTENNA = tl.constexpr(4)  # of `known`, the planes
USER = tl.constexpr(5)  # of `known`, the columns
LAYER = tl.constexpr(6)


class Place(NamedTuple):
    """Says where each RE [R] lies in its grid."""

    slot: tl.tensor
    cell: tl.tensor
    row: tl.tensor  # among the symbols with data
    symbol: tl.tensor
    carrier: tl.tensor
    fft_bin: tl.tensor


class Noise(NamedTuple):
    """Describes the noise of the REs. Each field is [R]."""

    lowest: tl.tensor  # of the antennas' variances
    floor: tl.tensor  # for an antenna that has none
    level: tl.tensor  # the variance that h and y are whitened to
    least: tl.tensor  # negative if an input is


class Prior(NamedTuple):
    """Holds the prior of each symbol [K, R]."""

    mean: Pair
    variance: tl.tensor


@triton.jit
def _place(geometry: tl.tensor, re: tl.tensor, inside: tl.tensor) -> Place:
    width = tl.load(geometry + at.WIDTH)
    height = tl.load(geometry + at.HEIGHT)
    cells = tl.load(geometry + at.CELLS)
    carrier = re % width
    row = re // width % height
    grid = re // (width * height)
    listed = tl.load(geometry + at.LISTED) > 0
    lists = geometry + at.LISTS
    symbol = tl.where(listed, tl.load(lists + row, listed & inside, 0), row)
    fft_bin = tl.where(listed, tl.load(lists + height + carrier, listed & inside, 0), carrier)
    return Place(grid // cells, grid % cells, row, symbol, carrier, fft_bin)


@triton.jit
def _first(steps: tl.tensor, place: Place, time: tl.tensor, carrier: tl.tensor) -> tl.tensor:
    """Return the offsets [R] of the REs in the tensor with these strides."""
    offset = place.slot * tl.load(steps) + place.cell * tl.load(steps + 1)
    return offset + time * tl.load(steps + 2) + carrier * tl.load(steps + 3)


@triton.jit
def _column(steps: tl.tensor, column: tl.tensor, layers: tl.tensor) -> tl.tensor:
    return column // layers * tl.load(steps + USER) + column % layers * tl.load(steps + LAYER)


@triton.jit
def _columns(geometry: tl.tensor, place: Place, c: tl.tensor, used: tl.tensor) -> tl.tensor:
    """Return the offsets [K, R] in h of each cell's interferers, and then of its own streams."""
    listed = tl.load(geometry + at.LISTED) > 0
    lists = geometry + at.LISTS + tl.load(geometry + at.HEIGHT) + tl.load(geometry + at.WIDTH)
    own = lists + place.cell[None, :] * tl.load(geometry + at.COLUMNS)
    column = tl.where(listed, tl.load(own + c, listed & used, 0), c)
    return _column(geometry + at.H, column, tl.load(geometry + at.LAYERS))


@triton.jit
def _turned(x: tl.tensor) -> tl.tensor:
    """Return the transpose. Triton 3.5 cannot compile `tl.trans` of a sum over a third axis."""
    return tl.sum(tl.trans(x[None, :, :], 2, 1, 0), 2)


@triton.jit
def _variances(
    no: tl.tensor, err_var: tl.tensor, geometry: tl.tensor, m: tl.tensor, live: tl.tensor
) -> tl.tuple:
    """Return the total [ANTENNAS, R] of no and of all columns' err_var, and the least of those."""
    own = tl.load(no[None, :] + m[:, None] * tl.load(geometry + at.NO + ANTENNA), live, 1.0)
    first = err_var[None, :] + m[:, None] * tl.load(geometry + at.ERR + ANTENNA)
    count = tl.load(geometry + at.ERR_COLUMNS)
    layers = tl.load(geometry + at.ERR_LAYERS)
    least = own
    extra = tl.zeros_like(own)
    c = tl.zeros_like(count)
    while c < count:
        part = tl.load(first + _column(geometry + at.ERR, c, layers), live, 0.0)
        extra = extra + part
        least = tl.where(part < least, part, least)
        c = c + 1
    return own + extra * tl.load(geometry + at.ERR_COPIES).to(own.dtype), least


@triton.jit
def _noise(
    no: tl.tensor,
    err_var: tl.tensor,
    geometry: tl.tensor,
    limits: tl.tensor,
    inside: tl.tensor,
    R: tl.constexpr,
) -> Noise:
    tiny = tl.load(limits + at.TINY)
    antennas = tl.load(geometry + at.ANTENNAS)
    highest = tl.zeros([R], tiny.dtype)
    lowest = highest + float("inf")
    least = highest
    silent = highest
    start = tl.zeros_like(antennas)
    while start < antennas:
        m = start + tl.arange(0, ANTENNAS)
        live = (m < antennas)[:, None] & inside[None, :]
        total, smallest = _variances(no, err_var, geometry, m, live)
        least = minimum(least, tl.min(tl.where(smallest < 0, smallest, 0.0), 0))
        highest = maximum(highest, tl.max(tl.where(live & (total > 0), total, 0.0), 0))
        lowest = minimum(lowest, tl.min(tl.where(live & (total > tiny), total, float("inf")), 0))
        silent += tl.sum(tl.where(live & (total <= tiny), 1.0, 0.0), 0)
        start += ANTENNAS
    floor = maximum(highest * tl.load(limits + at.QUIET), tiny)
    lowest = tl.where(silent > 0, minimum(lowest, floor), lowest)
    return Noise(lowest, floor, maximum(lowest, tl.load(limits + at.REFERENCE)), least)


@triton.jit
def _weights(total: tl.tensor, noise: Noise, tiny: tl.tensor, live: tl.tensor) -> tl.tensor:
    """Return the weights [ANTENNAS, R] that whiten.

    An invalid variance gives NaN, and so erases its RE.
    """
    weight = tl.sqrt(noise.lowest / tl.where(total > tiny, total, noise.floor))
    weight = weight / tl.sqrt(noise.level)
    weight = tl.where((total >= 0) & (total < float("inf")), weight, float("nan"))
    return tl.where(live, weight, 0.0)


@triton.jit
def _without_known(y: Pair, h: Pair, prior: Prior) -> tl.tuple:
    """Subtract the signal of each symbol without variance, and drop its column."""
    fixed = tl.where(prior.variance == 0, 1.0, 0.0).to(y.real.dtype)
    x = Pair((prior.mean.real * fixed)[None, :, :], (prior.mean.imag * fixed)[None, :, :])
    real = y.real - tl.sum(h.real * x.real - h.imag * x.imag, 1)
    imag = y.imag - tl.sum(h.real * x.imag + h.imag * x.real, 1)
    free = (1 - fixed)[None, :, :]
    return Pair(real, imag), Pair(h.real * free, h.imag * free)


@triton.jit
def _products(
    y: tl.tensor,
    h: tl.tensor,
    no: tl.tensor,
    err_var: tl.tensor,
    geometry: tl.tensor,
    tiny: tl.tensor,
    noise: Noise,
    prior: Prior,
    inside: tl.tensor,
    used: tl.tensor,
    R: tl.constexpr,
    K: tl.constexpr,
    KNOWN: tl.constexpr,
) -> tl.tuple:
    """Return the transpose of H^H H [R, K, K], and H^H y [R, K], for the whitened H and y."""
    antennas = tl.load(geometry + at.ANTENNAS)
    real = tl.zeros([R, K, K], tiny.dtype)
    cross = tl.zeros([R, K, K], tiny.dtype)
    z_real = tl.zeros([K, R], tiny.dtype)
    z_imag = tl.zeros([K, R], tiny.dtype)
    start = tl.zeros_like(antennas)
    while start < antennas:
        # A block of y [ANTENNAS, R] and of h [ANTENNAS, K, R]
        m = start + tl.arange(0, ANTENNAS)
        live = (m < antennas)[:, None] & inside[None, :]
        total, _ = _variances(no, err_var, geometry, m, live)
        weight = _weights(total, noise, tiny, live)
        seen = load_pair(y[None, :] + m[:, None] * tl.load(geometry + at.Y + ANTENNA), 1, live)
        seen = Pair(seen.real * weight, seen.imag * weight)
        source = h[None, :, :] + (m * tl.load(geometry + at.H + ANTENNA))[:, None, None]
        block = load_pair(source, 1, live[:, None, :] & used[None, :, :])
        block = Pair(block.real * weight[:, None, :], block.imag * weight[:, None, :])
        if KNOWN:
            seen, block = _without_known(seen, block, prior)

        # Its share of the sums. The imaginary part is `cross` less its transpose.
        z_real += tl.sum(block.real * seen.real[:, None, :] + block.imag * seen.imag[:, None, :], 0)
        z_imag += tl.sum(block.real * seen.imag[:, None, :] - block.imag * seen.real[:, None, :], 0)
        right = Pair(tl.trans(block.real, 2, 0, 1), tl.trans(block.imag, 2, 0, 1))
        left = Pair(tl.trans(block.real, 2, 1, 0), tl.trans(block.imag, 2, 1, 0))
        real = tl.dot(left.real, right.real, real, input_precision="ieee", out_dtype=tiny.dtype)
        real = tl.dot(left.imag, right.imag, real, input_precision="ieee", out_dtype=tiny.dtype)
        cross = tl.dot(left.imag, right.real, cross, input_precision="ieee", out_dtype=tiny.dtype)
        start += ANTENNAS
    return Pair(real, cross - tl.trans(cross, 0, 2, 1)), Pair(_turned(z_real), _turned(z_imag))


@triton.jit
def _scale(energy: tl.tensor, noise: Noise, limits: tl.tensor) -> tl.tensor:
    """Return the factor [R, 1] that gives a unit noise.

    It caps the weakest SNR, and counts rounding as noise.
    """
    none = tl.load(limits + at.NO_ENERGY)
    largest = maximum(tl.max(energy, 1), none)
    weakest = tl.min(tl.where(energy > none, energy, largest[:, None]), 1)
    variance = maximum(noise.lowest / noise.level / 2, weakest / tl.load(limits + at.CAP))
    return (1 / (variance + largest * tl.load(limits + at.ALL_ROUNDING)))[:, None]


@triton.jit
def _remove_interferers(
    gram: Pair, z: Pair, d: tl.tensor, count: tl.tensor, loading: tl.tensor, k: tl.tensor
) -> tl.tuple:
    """Treat the first `count` columns as Gaussian noise, by as many Cholesky steps."""
    theirs = tl.sum(tl.where(k < count, d, 0.0), 1, keep_dims=True)
    ridge = maximum(loading * minimum(d, theirs - d), 2.0)
    j = tl.zeros_like(count)
    while j < count:
        # The factor's row j [R, K], and its entry of z [R, 1]
        own = k == j
        real = tl.sum(tl.where(own[:, :, None], gram.real, 0.0), 1)
        imag = tl.sum(tl.where(own[:, :, None], gram.imag, 0.0), 1)
        root = 1 / tl.sqrt(tl.sum(tl.where(own, real + ridge, 0.0), 1, keep_dims=True))
        real = real * root
        imag = imag * root
        z_real = tl.sum(tl.where(own, z.real, 0.0), 1, keep_dims=True) * root
        z_imag = tl.sum(tl.where(own, z.imag, 0.0), 1, keep_dims=True) * root

        # Their outer products leave the rest.
        left = Pair(real[:, :, None], imag[:, :, None])
        right = Pair(real[:, None, :], imag[:, None, :])
        gram = Pair(
            gram.real - (left.real * right.real + left.imag * right.imag),
            gram.imag - (left.real * right.imag - left.imag * right.real),
        )
        z = Pair(z.real - (real * z_real - imag * z_imag), z.imag - (real * z_imag + imag * z_real))
        j = j + 1
    return gram, z


@triton.jit
def _zero_unless(ok: tl.tensor, x: Pair) -> Pair:
    return Pair(tl.where(ok, x.real, 0.0), tl.where(ok, x.imag, 0.0))


@triton.jit
def _store_prior(
    rows: tl.tensor,
    prior: Prior,
    d: tl.tensor,
    streams: tl.tensor,
    own: tl.tensor,
    KNOWN: tl.constexpr,
) -> None:
    """See `tensor.frontend.inform`."""
    variance = _turned(prior.variance)
    tl.store(rows + at.PRIOR_VARIANCE * streams, variance, own)
    if KNOWN:
        mean = Pair(_turned(prior.mean.real), _turned(prior.mean.imag))
        store_pair(
            rows + at.PRIOR_MEAN * streams, streams, _zero_unless(~(variance == 0), mean), own
        )
        least = minimum(2 / (maximum(d, SILENT) * SUREST), 1.0)
        tl.store(rows + at.PRIOR_PRECISION * streams, 2 / maximum(variance, least), own)


@triton.jit
def form(
    y: tl.tensor,
    h: tl.tensor,
    no: tl.tensor,
    err_var: tl.tensor,
    known: tl.tensor,
    geometry: tl.tensor,
    limits: tl.tensor,
    gram: tl.tensor,
    rows: tl.tensor,
    counts: tl.tensor,
    R: tl.constexpr,
    K: tl.constexpr,
    KNOWN: tl.constexpr,
) -> None:
    """Fill gram [REs, 2 streams, streams] and rows [REs, `tables.ROWS`, streams] for R REs.

    K is the number of columns, padded. `geometry` and `limits` are described in `tables`.
    """
    # This program's REs [R] and columns [K, 1] in each tensor
    index = tl.program_id(0).to(tl.int64) * R + tl.arange(0, R)
    inside = index < tl.load(geometry + at.RES)
    re = tl.where(inside, index, 0)
    place = _place(geometry, re, inside)
    size = tl.load(geometry + at.COLUMNS)
    c = tl.arange(0, K)[:, None]
    used = (c < size) & inside[None, :]
    h += _first(geometry + at.H, place, place.symbol, place.carrier)[None, :]
    columns = h + _columns(geometry, place, c, used)
    y += _first(geometry + at.Y, place, place.symbol, place.fft_bin)
    no += _first(geometry + at.NO, place, place.row, place.carrier)
    err_var += _first(geometry + at.ERR, place, place.symbol, place.carrier)

    # The noise, and what is known of the symbols
    tiny = tl.load(limits + at.TINY)
    noise = _noise(no, err_var, geometry, limits, inside, R)
    if KNOWN:
        known += _first(geometry + at.KNOWN, place, place.row, place.carrier)[None, :]
        symbols = known + c * tl.load(geometry + at.KNOWN + USER)
        plane = tl.load(geometry + at.KNOWN + ANTENNA)
        prior = Prior(load_pair(symbols, plane, used), tl.load(symbols + 2 * plane, used, 1.0))
    else:
        zero = tl.zeros([K, R], tiny.dtype)
        prior = Prior(Pair(zero, zero), zero + 1)

    # A and z, without the interferers
    a, z = _products(
        y, columns, no, err_var, geometry, tiny, noise, prior, inside, used, R, K, KNOWN
    )
    k = tl.arange(0, K)[None, :]
    eye = k[:, :, None] == k[:, None, :]
    energy = tl.sum(tl.where(eye, a.real, 0.0), 1)
    scale = _scale(energy, noise, limits)
    a = Pair(a.real * scale[:, :, None], a.imag * scale[:, :, None])
    z = Pair(z.real * scale, z.imag * scale)
    others = tl.load(geometry + at.INTERFERERS)
    a, z = _remove_interferers(a, z, energy * scale, others, tl.load(limits + at.PIVOT_LOADING), k)

    # An RE with NaN or Inf is stored as zeros.
    d = tl.sum(tl.where(eye, a.real, 0.0), 1)
    ok = tl.abs(tl.sum(d + z.real + z.imag, 1, keep_dims=True)) < float("inf")
    d = tl.where(ok, d, 0.0)
    streams = size - others
    stream = k - others
    own = inside[:, None] & (k >= others) & (k < size)
    row = re[:, None] * (2 * streams) + stream
    target = gram + row[:, :, None] * streams + stream[:, None, :]
    both = own[:, :, None] & own[:, None, :]
    store_pair(target, streams * streams, _zero_unless(ok[:, :, None], a), both)
    rows += re[:, None] * at.ROWS * streams + stream
    store_pair(rows, streams, _zero_unless(ok, z), own)
    tl.store(rows + at.ENERGY * streams, d, own)
    _store_prior(rows, prior, d, streams, own, KNOWN)
    if tl.min(noise.least) < 0:
        tl.store(counts + at.NEGATIVE, 1)
