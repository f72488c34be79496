"""Holds the numbers that the tensor form and the fused kernels share.

docs/algorithm.md explains them.

examples/fit_constants.py shows what each fitted one does.
"""

from typing import NamedTuple

# Iteration
THETA = 0.15  # automatic rho is THETA / N
BETA = 1 - THETA / 2  # the momentum that follows from it
CHECK_EVERY = 4  # iterations between stopping tests
MAX_ITER = 100
TOL = 0.005

# Series start
TAIL = 3  # products with the last power, in place of two more squarings
DECAYED = 0.3  # largest squared Frobenius norm of that power
SHADOWED = 0.75  # P / d, below which a stream weaker than its prior gets an exact P
MIN_TOL = 1e-20  # where the series ends if `tol` is smaller

# Sharing a series among neighbouring symbols
SPAN = 7  # most symbols that share one
MAX_DRIFT = 0.25  # up to which an RE borrows; see `cpu.sharing`
MAX_STREAM_DRIFT = 0.01  # likewise, of one stream's share
CORRECTIONS = 6  # of its start, after which it takes a series of its own

# Zero start
SETTLED = 0.25  # stop squaring when no stream's variance moves by more than this share
HIDDEN = 2.0  # and what has not decayed yet could at worst double it
MAX_HORIZON = 2.0**18
UNRESOLVED = 0.45
MARGIN = 1.5  # on the error that the distance to the constellation shows

# Soft output
OWN_LEFT = 3.0
OTHERS_LEFT = 0.5
OVERSHOOT = 2.0  # standard deviations by which an estimate may leave the box
UNFINISHED_OVERSHOOT = 0.45  # the same in spacings of the levels, if the RE has not converged
ERASED = 1e12  # no_eff of a stream whose result is useless; that of a silent one is infinite
SILENT = 2 / ERASED  # whitened column energy below which a stream is erased

# Test of fit
MISFIT = 1.5  # times the mean that a right prior has at high SNR
SHORTFALL = 0.03  # share of their energy that the LMMSE estimates may lack
SIGMAS = 3.0  # standard deviations on top of either
LOST = 3.0  # a stream's variance over LMMSE's, above which it takes the LMMSE result

# prior="constellation"
REFRESH_AT = (4, 8, 12, 16, 24, 32, 40, 48)
DAMPING = 0.35
SURE = 300.0  # squared spacing over variance, at which a decision is beyond doubt
SURE_DAMPING = 0.1  # of its variance, on top; more would outrun the slow modes
MIN_WEIGHT = 0.5
MIN_VARIANCE = 1e-7

# Feedback
PLAUSIBLE = 3.0  # least sum of squared LLRs per information bit; an LLR holds at most 0.18 L^2 bits
MIN_PRIOR_VARIANCE = (
    1e-10  # variance of a prior; 0 would mean a known symbol, which is not detected
)
SUREST = 500.0  # a prior's largest precision over d; beyond, rounding would hide what y adds

# Fallback
MAX_EXCESS = 0.25  # share of variance that an RE's unfinished work may add
CROWDED = 1.5  # see `Plan.crowded`
EP_ITERATIONS = 6
EP_DAMPING = 0.4
EP_LEAK = 0.85  # a factor's squared error over its variance, which the damping keeps too large
EP_FLOOR = 0.01  # least weight over precision; it keeps a factor's mean near the alphabet

# Bits of the per-RE status word; the iteration count sits above them.
CONVERGED = 1
HAS_ERASURE = 2
FELL_BACK = 4
BACKED_OFF = 8
ITERATION = 16

# Antennas at which the rounding of y and h counts as much as that of their products
INPUT_ROUNDING = 12.0


class Limits(NamedTuple):
    """Says what a precision can hold."""

    tiny: float  # smallest noise variance
    reference: float  # smallest whitening reference
    cap: float  # largest whitened energy of the weakest column
    rounding: float  # noise that it adds to the products, per energy of the strongest column
    loading: float  # of the diagonal, to keep a Cholesky pivot positive
    terms: float  # of the series; later powers would be rounding noise


LIMITS = {  # by bytes of a real number
    4: Limits(1e-37, 1e-20, 1e9, 7.2e-16, 4e-6, 2.0**22),
    8: Limits(1e-300, 1e-150, 1e15, 2.5e-33, 1e-14, 2.0**44),
}
