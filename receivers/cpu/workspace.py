"""What the kernel is told, and where a thread keeps its tile.

A tile is one vector of REs. A thread's workspace `w` is an array of vectors: first the tile's
own slots, then a block of slots for each stream, then the matrices. A complex number takes two
neighbouring slots. A zero stream pads an odd count.
"""

import ctypes
from typing import Any

from ..options import Plan
from .memory import at
from .simd import Pointer, inline

# Rows of a tile's offset table
AT_H, AT_Y, AT_NO, AT_ERR, AT_STATUS, AT_NO_EFF, AT_X_HAT, OPERANDS = range(8)

# Slots of the tile
AHEAD, LOWEST, LEVEL, SCALE, USABLE, INTACT, BOUND, COUNT, EXCESS, HEAD = range(10)

# Slots of a stream: pairs, then real numbers
X, A, U, LAM, RES, Z, RELAX, SHIFT, WEIGHT, PRECISION, RESULT = range(0, 22, 2)
SOURCE, SPREAD, LEFT, ESTIMATE, VARIANCE = range(22, 32, 2)
D, INV_D, SILENCED, ROOT, BASE, GAIN, MASS, RATE, MOMENT, PARTIAL, TOTAL = range(32, 43)
SHRINK, ERROR, STREAM = range(43, 46)

# Bits of a thread's report
SAW_NEGATIVE, SAW_TROUBLE = 1, 2

_TENSORS = "y h no err_var x_hat no_eff status llr"
_ADDRESSES = f"{_TENSORS} levels table columns err_columns rows schedule scratch shared"
_SIZES = (
    "tiles run num_rows antennas streams interferers max_iter err_count white compare stages "
    "y_step h_step no_step err_step out_step bits maxlog"
)
_REGIONS = "size at_weights at_y at_h at_z at_gram at_power at_square h_pitch pitch padded width"
_NUMBERS = "err_times tiny reference cap loading"


class Job(ctypes.Structure):
    """The kernel's one argument.

    A null `err_var` stands for zero. Given `llr`, that is written in place of x_hat and no_eff.
    """

    _fields_ = [
        *((name, ctypes.c_int64) for name in f"{_ADDRESSES} {_SIZES} {_REGIONS}".split()),
        *((name, ctypes.c_double) for name in (*_NUMBERS.split(), *Plan._fields)),
    ]

    def lay_out(self) -> None:
        """Place the regions of a workspace. Odd pitches keep rows off the same cache sets."""
        self.padded = self.streams + self.streams % 2
        self.width = self.interferers + self.padded + self.interferers % 2
        self.h_pitch, self.pitch = 2 * self.antennas + 1, 2 * self.width + 1
        self.size = HEAD + STREAM * self.padded
        for name, size in (
            ("at_gram", self.width * self.pitch),
            ("at_weights", self.antennas),
            ("at_y", 2 * self.antennas),
            ("at_z", 2 * self.width),
            ("at_power", self.padded * self.pitch),
            ("at_square", self.padded * self.pitch),
            ("at_h", self.width * self.h_pitch),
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
