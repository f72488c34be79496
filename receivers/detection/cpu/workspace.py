"""Defines where a thread keeps its tile.

A tile is one vector of REs. A thread's workspace `w` is an array of vectors: first the tile's own
slots, then a block of slots for each stream, then the matrices. A complex number takes two
neighbouring slots. A zero stream pads an odd count.

Throughout the kernel, `s` points at a stream's block and `c` at one of its two real coordinates.
So `s[D]` is a number of the stream, and `c[X]` the real or the imaginary part of x.
"""

import math

import numpy as np

from ...alphabet import Part
from ...plan import NO_LIMIT
from ...simd.inner import inline
from ...simd.job import Places
from ...simd.memory import at, pointer
from ...simd.vector import Pointer, full
from .job import Job

_tile = Places()
LOWEST = _tile.take()  # the least noise variance of an antenna
LEVEL = _tile.take()  # the variance that h and y are whitened to
SCALE = _tile.take()  # from their products to A and z
USABLE = _tile.take()  # 1 if A is finite
INTACT = _tile.take()  # 1 if z is too
BOUND = _tile.take()  # L, on the eigenvalues
COUNT = _tile.take()  # of the iterations
EXCESS = _tile.take()  # the share of variance that unfinished work adds
LAST = _tile.take()  # the level of the series' last power
ENERGY = _tile.take()  # the trace of A + W that it was made for
DRIFT = _tile.take()  # from that matrix to this RE's; 0 if the series is its own. See `sharing`.
CROWDING = _tile.take()  # the mean of d / P
MISFIT = _tile.take()
SHORTFALL = _tile.take()
BACKED = _tile.take()  # 1 if the data contradict the prior
PLACES = _tile.take(2)  # an int64 for each lane; see `reduced`
HEAD = _tile.end

# A stream's pairs of slots. First the iteration; see `tensor.iteration.Iterate`.
_stream = Places()
X = _stream.take(2)
A = _stream.take(2)  # also the operand of every product with a matrix
U = _stream.take(2)
LAM = _stream.take(2)
RES = _stream.take(2)  # the residual z - A a; also the result of every such product
Z = _stream.take(2)
RELAX = _stream.take(2)  # one over the denominator of the x-update
LIMIT = _stream.take(2)  # of the box
SHIFT = _stream.take(2)
WEIGHT = _stream.take(2)
PRECISION = _stream.take(2)
RESULT = _stream.take(2)  # x when the RE stopped
# The soft output
SOURCE = _stream.take(2)  # the operand of `linalg.spread`, and otherwise scratch
SPREAD = _stream.take(2)  # its result
LEFT = _stream.take(2)  # the distance still to go
ESTIMATE = _stream.take(2)
VARIANCE = _stream.take(2)
START = _stream.take(2)  # the LMMSE estimate
LINEAR = _stream.take(2)  # its unbiased form
EP_ESTIMATE = _stream.take(2)  # the estimate of an iteration of EP
EP_VARIANCE = _stream.take(2)  # its variance
PRIOR_MEAN = _stream.take(2)  # the prior's mean

# A stream's single slots. First the system; see `tensor.frontend.System`.
D = _stream.take()
INV_D = _stream.take()
SILENCED = _stream.take()  # 1 if its column is as good as zero
FIXED = _stream.take()  # 1 if its symbol is known
# The series; see `tensor.spectrum`.
ROOT = _stream.take()  # scales Q to a unit diagonal
BASE = _stream.take()  # LMMSE's precision
GAIN = _stream.take()
MASS = _stream.take()
RATE = _stream.take()
MOMENT = _stream.take()
PARTIAL = _stream.take()
TOTAL = _stream.take()
# LMMSE, and the prior
NOISE = _stream.take()  # the variance of LINEAR
SHRINK = _stream.take()  # one over the bias, from the Cholesky factor
ERROR = _stream.take()  # NOISE as that factor gives it
PRIOR_PRECISION = _stream.take()  # the prior's precision
PRIOR_VARIANCE = _stream.take()  # its variance, as it was given
STREAM = _stream.end

# A column's known symbol: its two parts, which are 0 where it is not known, and then
IS_KNOWN = 2  # 1 where it is
_KNOWN = 3

# Antennas of a panel that fits in L1. With more columns none does, and longer sums pay.
_PANEL = 16

# The fields of a coordinate's alphabet
SIDE = Part._fields.index("side")
SPACING = Part._fields.index("spacing")
OUTERMOST = Part._fields.index("limit")
_PART = len(Part._fields)


def lay_out(job: Job) -> None:
    """Place the regions of a workspace. Odd pitches keep rows off the same cache sets."""
    job.padded = job.streams + job.streams % 2
    job.width = job.interferers + job.padded + job.interferers % 2
    job.pitch = 2 * job.width + 1
    job.panel = min(job.antennas, _PANEL if job.width <= _PANEL else 2 * _PANEL)
    job.panel_step = job.panel * job.pitch if job.compare else 0
    job.powers = math.ceil(math.log2(job.horizon)) - job.series
    matrix = job.padded * job.pitch

    places = Places(HEAD + STREAM * job.padded)
    job.at_gram = places.take(job.width * job.pitch)
    job.at_weights = places.take(job.antennas)
    job.at_y = places.take(2 * job.panel)
    job.at_known = places.take(_KNOWN * (job.width + job.cancelled))
    job.at_z = places.take(2 * job.width)
    job.at_h = places.take((job.antennas if job.compare else job.panel) * job.pitch)
    job.at_lower = places.take(2 * matrix)
    job.at_inverse = places.take(2 * matrix)
    # The series keeps all its powers, and touches only those that it needs.
    job.at_powers = places.take(matrix * (job.powers if job.series else 2))
    job.size = places.end


@inline
def stream(w: Pointer, k: int) -> Pointer:
    return at(w, HEAD + STREAM * k)


@inline
def coordinate(w: Pointer, i: int) -> Pointer:
    """Point at the real part of stream i // 2 for an even i, and else at its imaginary part."""
    return at(stream(w, i >> 1), i & 1)


@inline
def alphabet(job: Job, i: int) -> Pointer:
    """Point at the alphabet of coordinate i."""
    return at(pointer(job.alphabet, np.float64), _PART * i)


@inline
def known_symbol(job: Job, w: Pointer, column: int) -> Pointer:
    return at(w, job.at_known + _KNOWN * column)


@inline
def own_gram(job: Job, w: Pointer) -> Pointer:
    """Point at the lower triangle of A, past the interferers: A[i, j] is at `i * pitch + 2 * j`."""
    return at(w, job.at_gram + job.interferers * (job.pitch + 2))


@inline
def power(job: Job, w: Pointer, level: int) -> Pointer:
    """Point at -B^n for n = 2^level, but C for level 0. A zero start keeps only the last two."""
    return at(w, job.at_powers + (level if job.series else level & 1) * job.padded * job.pitch)


@inline
def prepare(job: Job, w: Pointer) -> None:
    """Set what no tile changes: the padding, the box, and the precision of a unit prior."""
    for i in range(job.at_h):
        w[i] = full(w, 0.0)
    for row in range(job.at_h, job.at_lower, job.pitch):
        for i in range(2 * (job.interferers + job.streams), 2 * job.width):
            w[row + i] = full(w, 0.0)
    for i in range(2 * job.streams):
        coordinate(w, i)[LIMIT] = full(w, alphabet(job, i)[OUTERMOST] if job.boxed else NO_LIMIT)
    for k in range(job.padded):
        stream(w, k)[PRIOR_PRECISION] = full(w, 2.0)
