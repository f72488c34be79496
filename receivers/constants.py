"""Numbers that the tensor form and the fused kernels share. docs/algorithm.md explains them."""

# Iteration
THETA = 0.15  # automatic rho is THETA / N
BETA = 1 - THETA / 2  # the momentum that follows from it
CHECK_EVERY = 4  # iterations between stopping tests
TOL = 0.005

# Spectrum
SETTLED = 0.25  # stop squaring when no stream's variance moves by more than this share
HIDDEN = 2.0  # and what has not decayed yet could at worst double it
MAX_HORIZON = 2.0**18  # beyond it, powers of a float32 matrix are rounding noise

# Soft output
OWN_LEFT = 3.0
OTHERS_LEFT = 0.5
UNRESOLVED = 0.45
MARGIN = 1.5  # on the error that the distance to the constellation shows
OVERSHOOT = 2.0  # standard deviations by which an estimate may leave the box
MAX_EXCESS = 0.25  # the fallback distrusts an RE whose unfinished work adds more variance
ERASED = 1e12  # no_eff of an erasure
SILENT = 2 / ERASED  # whitened column energy below which a stream is erased

# prior="constellation"
REFRESH_AT = (4, 8, 12, 16, 24, 32, 40, 48)
DAMPING = 0.35
MIN_WEIGHT = 0.5
MIN_VARIANCE = 1e-7

# Bits of the per-RE status word; the iteration count sits above them.
CONVERGED, HAS_ERASURE, FELL_BACK, ITERATION = 1, 2, 4, 8

# By bytes of a real number: smallest noise variance, smallest whitening reference, largest
# whitened column energy, and the diagonal loading that keeps a Cholesky pivot positive.
LIMITS = {4: (1e-37, 1e-20, 1e9, 4e-6), 8: (1e-300, 1e-150, 1e15, 1e-14)}
