"""What the kernel is told, and where a thread keeps its tile.

A tile is one vector of REs. A thread's workspace `w` is an array of vectors: first the tile's
own slots, then a block of slots for each stream, then the matrices. A complex number takes two
neighbouring slots. A zero stream pads an odd count.
"""

import ctypes
import math
from typing import Any

from ...constants import Limits
from ...simd.memory import at
from ...simd.vector import Pointer, inline

# Rows of a tile's offset table
AT_H, AT_Y, AT_NO, AT_ERR, AT_KNOWN, AT_STATUS, AT_NO_EFF, AT_X_HAT, OPERANDS = range(9)

# Slots of the tile
AHEAD, LOWEST, LEVEL, SCALE, USABLE, INTACT, BOUND, COUNT, EXCESS = range(9)
LAST, CROWDING, MISFIT, SHORTFALL, BACKED, PLACES = range(9, 15)
HEAD = PLACES + 2  # they hold an int64 for each lane

# Slots of a stream: pairs, then real numbers
X, A, U, LAM, RES, Z, RELAX, LIMIT, SHIFT, WEIGHT, PRECISION, RESULT = range(0, 24, 2)
SOURCE, SPREAD, LEFT, ESTIMATE, VARIANCE, START, LINEAR, TRIAL, DOUBT, CENTRE = range(24, 44, 2)
D, INV_D, SILENCED, FIXED, ROOT, BASE, GAIN, MASS, RATE, MOMENT, PARTIAL, TOTAL = range(44, 56)
NOISE, SHRINK, ERROR, TRUST, DOUBTED, STREAM = range(56, 62)

# Bits of a thread's report
SAW_NEGATIVE, SAW_TROUBLE, SAW_MISFIT = 1, 2, 4

_TENSORS = "y h no err_var known x_hat no_eff status fit llr reduced"
_TABLES = "alphabet levels table columns picks err_columns rows pools schedule"
_ADDRESSES = f"{_TENSORS} {_TABLES} scratch shared"
_SIZES = (
    "tiles run num_rows antennas streams interferers cancelled max_iter rounds err_count stages "
    "marks y_step h_step no_step err_step known_step known_plane out_step bits pool num_pools "
    "first_re"
)
SWITCHES = "boxed discrete series fallback direct raw informed linear tested"  # of the `Plan`
_REGIONS = (
    "size at_weights at_y at_fixed at_h at_z at_gram at_lower at_inverse at_powers "
    "h_pitch pitch padded width powers"
)
_TEST = "freedom limit ep_limit pool_misfit pool_shortfall"
_NUMBERS = f"{' '.join(Limits._fields)} err_times ridge tol horizon crowded {_TEST}"


class Job(ctypes.Structure):
    """The kernel's one argument.

    A null `err_var` stands for zero, and a null `known` for no known symbols. Given `llr`, that
    is written in place of x_hat and no_eff. `marks` are added to the status words. `picks` has each
    column's index in `known`, which less the interferers is that in the outputs. After the
    interferers and the streams come `cancelled` columns, whose symbols are all known.

    Given `reduced`, the job saves its systems there from `first_re` on, or `restores` them.
    """

    _fields_ = [
        *((name, ctypes.c_int64) for name in f"{_ADDRESSES} {_SIZES} {_REGIONS}".split()),
        *((name, ctypes.c_double) for name in _NUMBERS.split()),
        *((name, ctypes.c_bool) for name in f"{SWITCHES} white compare maxlog restores".split()),
    ]

    def lay_out(self) -> None:
        """Place the regions of a workspace. Odd pitches keep rows off the same cache sets.

        The series keeps all its powers, and touches only those that it needs.
        """
        self.padded = self.streams + self.streams % 2
        self.width = self.interferers + self.padded + self.interferers % 2
        self.h_pitch, self.pitch = 2 * self.antennas + 1, 2 * self.width + 1
        self.powers = math.ceil(math.log2(self.horizon)) - self.series
        self.size, matrix = HEAD + STREAM * self.padded, self.padded * self.pitch
        for name, size in (
            ("at_gram", self.width * self.pitch),
            ("at_weights", self.antennas),
            ("at_y", 2 * self.antennas),
            ("at_fixed", 2 * max(self.antennas, self.streams + self.cancelled)),
            ("at_z", 2 * self.width),
            ("at_h", self.width * self.h_pitch),
            ("at_lower", 2 * matrix),
            ("at_inverse", 2 * matrix),
            ("at_powers", matrix * (self.powers if self.series else 2)),
        ):
            setattr(self, name, self.size)
            self.size += size


Record = Any  # a `Job` as the kernel sees it


@inline
def stream(w: Pointer, k: int) -> Pointer:
    return at(w, HEAD + STREAM * k)


@inline
def own_gram(job: Record, w: Pointer) -> Pointer:
    """The lower triangle of A, past the interferers: A[i, j] is at `i * pitch + 2 * j`."""
    return at(w, job.at_gram + job.interferers * (job.pitch + 2))


@inline
def power(job: Record, w: Pointer, level: int) -> Pointer:
    """-B^n for n = 2^level. A zero start keeps only the last two."""
    return at(w, job.at_powers + (level if job.series else level & 1) * job.padded * job.pitch)
