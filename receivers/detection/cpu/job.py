"""Defines what the detector's kernel is told."""

from typing import NamedTuple

import numpy as np

from ...simd import job
from ...simd.inner import inline
from ...simd.job import Address, structure
from ...simd.memory import at
from ...simd.vector import Pointer, lanes


class Offsets(NamedTuple):
    """Says where each RE lies in each tensor. The arrays broadcast to [channels, repeats]."""

    h: np.ndarray
    y: np.ndarray
    no: np.ndarray
    err_var: np.ndarray
    known: np.ndarray
    status: np.ndarray
    no_eff: np.ndarray
    x_hat: np.ndarray


# The rows of a tile's table, which has those offsets for each lane
AT_H = Offsets._fields.index("h")
AT_Y = Offsets._fields.index("y")
AT_NO = Offsets._fields.index("no")
AT_ERR = Offsets._fields.index("err_var")
AT_KNOWN = Offsets._fields.index("known")
AT_STATUS = Offsets._fields.index("status")
AT_NO_EFF = Offsets._fields.index("no_eff")
AT_X_HAT = Offsets._fields.index("x_hat")
OPERANDS = len(Offsets._fields)


@inline
def locate(w: Pointer, table: Pointer, operand: int, step: int) -> tuple[Pointer, bool]:
    """Return an operand's offsets, and whether each is `step` past the one before."""
    offsets = at(table, operand * lanes(w))
    gaps = 0
    for i in range(lanes(w)):
        gaps |= offsets[i] - offsets[0] - i * step
    return offsets, gaps == 0


# Bits of a thread's report
SAW_NEGATIVE = 1  # a negative variance
SAW_TROUBLE = 2  # an RE that may deserve a warning
SAW_MISFIT = 4  # a pool that contradicts the prior

# Values of `Job.stages` that stop early, to time the stages
GRAM_ONLY = 1
SERIES_ONLY = 2


@structure
class Job(job.Job):
    """The columns of h are the interferers, then the streams, then those that are cancelled.

    Steps count real numbers. A pool is a run of status words whose fit is judged together.
    """

    # Inputs
    y: Address
    h: Address
    no: Address
    err_var: Address  # null stands for zero
    known: Address  # each symbol's mean and variance; null if there are none
    schedule: Address  # float64 [max_iter, 4]; see `Options.schedule`
    max_iter: int

    # Outputs
    x_hat: Address
    no_eff: Address
    llr: Address  # if given, it is written in place of those two
    status: Address
    marks: int  # bits to add to every status word
    fit: Address  # each RE's misfit and shortfall, if pools are to be judged

    # The work
    table: Address  # int64 [tiles, OPERANDS, lanes]
    tiles: int
    run: int  # tiles that a thread takes at a time
    compare: bool  # whether a tile's channel may well equal the last one's
    span: int  # tiles in turn whose lanes may share a series; 0 for none
    stages: int  # 0 for all

    # Sizes
    antennas: int
    interferers: int
    streams: int
    cancelled: int  # columns whose symbols are all known

    # Steps from one antenna to the next
    y_step: int
    h_step: int
    no_step: int
    err_step: int
    white: bool  # whether all antennas have the same noise

    # Places of the columns
    columns: Address  # int64, each one's offset in h
    picks: Address  # int64, each one's index in `known`; less the interferers, in the outputs
    known_step: int
    known_plane: int  # from the real mean to the imaginary one, and on to the variance
    out_step: int
    err_columns: Address  # int64 [err_count], offsets of the distinct entries of err_var
    err_count: int
    err_times: float  # columns that share each of those

    # The `Plan`
    boxed: bool
    discrete: bool
    series: bool
    fallback: bool
    direct: bool
    raw: bool
    informed: bool
    linear: bool
    tested: bool
    ep_iterations: int
    ridge: float
    tol: float
    horizon: float
    crowded: float
    alphabet: Address  # float64 [streams, 2, 3] with each `alphabet.Part`; null if Gaussian

    # The test of fit
    freedom: float
    limit: float  # of an RE's misfit
    ep_limit: float  # likewise, after EP
    pool: int  # REs of a pool; 0 for none
    pools: Address  # int64 [num_pools], those that this job solves
    num_pools: int
    pool_misfit: float
    pool_shortfall: float

    # The `Limits` of the precision
    tiny: float
    reference: float
    cap: float
    rounding: float
    loading: float
    terms: float

    # Demapping; see `demap`
    bits: int
    maxlog: bool
    levels: Address

    # Gram systems that are kept for later rounds; see `reduced`
    reduced: Address
    first_re: int  # the place there of this job's first RE
    restores: bool  # whether to read them, and not to write them

    # A workspace, in vectors; see `workspace.lay_out`
    size: int
    padded: int  # the streams, rounded up to an even number
    width: int  # likewise, with the interferers
    pitch: int  # of the rows of a matrix or a panel
    panel: int  # antennas of a panel
    panel_step: int  # from one panel to the next; 0 if they share a place
    powers: int  # the most that the series may need
    at_gram: int
    at_weights: int
    at_y: int
    at_known: int
    at_z: int
    at_h: int
    at_lower: int
    at_inverse: int
    at_powers: int
