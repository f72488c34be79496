"""Holds the numbers that every form of the adaptive estimator shares. It imports no framework."""

# What the shapes leave out is white along an axis, or white along both. An option is a floor's
# share of R, and the excess's share of the stream's power.
FLOORS = tuple((floor, 0.0) for floor in (0.0, 1e-5, 1e-3, 3e-2, 1.0))
OPTIONS = (
    *FLOORS,
    *((0.0, excess) for excess in (1e-4, 1e-3, 1e-2, 0.1, 0.5)),
    *((1e-3, 3e-5), (3e-2, 1e-3), (1.0, 3e-2)),
)

# Log-likelihood that a shift, a floor or an excess must gain: in all, and for each antenna
PENALTY = 3.0
PENALTY_PER_ANTENNA = 0.2
TIE = 1e-2  # that each later shape must gain
ROUNDING = 1e-6  # share of a stream's power, below which energies are rounding

WEAKEST = 0.01  # power that y must hold of a mode that is kept, over the noise

UPDATES = 4  # of sparse Bayesian learning
# Weights of the priors, as numbers of coefficients
TO_ALL_STREAMS = 4.0  # a stream's profile leans to that of all streams,
TO_EVEN = 0.05  # which leans to an even one;
TO_MODEL = 4.0  # and a level leans to 1
