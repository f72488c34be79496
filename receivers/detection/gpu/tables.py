"""Defines what the Triton kernels are told, as small tensors on the device.

Triton would round a Python float to single precision, and compile anew for an integer of 1 or a
multiple of 16. With tables, one compiled kernel serves every shape.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from ...alphabet import parts
from ...constants import INPUT_ROUNDING, LIMITS, MIN_TOL
from ...plan import NO_LIMIT, Plan, misfit_limit

AXES = 7  # of the strides of each tensor

# `geometry` starts with sizes. An RE's index runs over slots, cells, symbols and subcarriers.
RES = tl.constexpr(0)
CELLS = tl.constexpr(1)
HEIGHT = tl.constexpr(2)  # symbols
WIDTH = tl.constexpr(3)  # subcarriers
ANTENNAS = tl.constexpr(4)
COLUMNS = tl.constexpr(5)
INTERFERERS = tl.constexpr(6)
LAYERS = tl.constexpr(7)  # of a user
ERR_COLUMNS = tl.constexpr(8)  # the distinct columns of err_var
ERR_LAYERS = tl.constexpr(9)
ERR_COPIES = tl.constexpr(10)  # columns that share each of those
LISTED = tl.constexpr(11)  # whether there are LISTS
# Each tensor's strides follow: of those four axes, of antennas (or planes), users and layers.
Y = tl.constexpr(12)
H = tl.constexpr(12 + AXES)
NO = tl.constexpr(12 + 2 * AXES)
ERR = tl.constexpr(12 + 3 * AXES)
KNOWN = tl.constexpr(12 + 4 * AXES)
LISTS = tl.constexpr(12 + 5 * AXES)  # the symbols, the FFT bins, and each cell's columns

# `rows` [REs, ROWS, streams] has z, and then more of `tensor.frontend.System`.
PRIOR_MEAN = tl.constexpr(2)
PRIOR_PRECISION = tl.constexpr(4)
ENERGY = tl.constexpr(5)  # d
PRIOR_VARIANCE = tl.constexpr(6)  # the prior's variance, as it was given
ROWS = tl.constexpr(7)

# `soft` [REs, SOFT, streams] has the fields of `tensor.solver.Iterated` that each stream has.
X = tl.constexpr(0)
ESTIMATE = tl.constexpr(2)
VARIANCE = tl.constexpr(4)
START = tl.constexpr(6)
PRECISION = tl.constexpr(8)
SOFT = tl.constexpr(9)

# `per_re` [REs, PER_RE] has those of an RE, and its fit.
ITERATIONS = tl.constexpr(0)
CONVERGED = tl.constexpr(1)
EXCESS = tl.constexpr(2)
MISFIT = tl.constexpr(3)
SHORTFALL = tl.constexpr(4)
PER_RE = tl.constexpr(5)

# `numbers` has those of the plan.
RIDGE = tl.constexpr(0)
TOL = tl.constexpr(1)
SERIES_TOL = tl.constexpr(2)
HORIZON = tl.constexpr(3)
FREEDOM = tl.constexpr(4)
LIMIT = tl.constexpr(5)  # of an RE's misfit
POOL_MISFIT = tl.constexpr(6)
POOL_SHORTFALL = tl.constexpr(7)
ROUNDING = tl.constexpr(8)
LOADING = tl.constexpr(9)
ALPHABET = tl.constexpr(10)  # [2, 3, streams], with the fields of each `alphabet.Part`

# `limits` has those of the precision; see `constants.Limits`.
TINY = tl.constexpr(0)
REFERENCE = tl.constexpr(1)
CAP = tl.constexpr(2)
ALL_ROUNDING = tl.constexpr(3)  # of the products and of the inputs
PIVOT_LOADING = tl.constexpr(4)
QUIET = tl.constexpr(5)  # the noise of an antenna that has none, over the worst one's
NO_ENERGY = tl.constexpr(6)  # that of a zero column

# `counts` has those of `stats.Troubles`, and then whether a variance is negative.
ERASURES = tl.constexpr(0)
BACK_OFFS = tl.constexpr(1)
UNFINISHED = tl.constexpr(2)
NEGATIVE = tl.constexpr(3)


def _sent(values: Sequence[float], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device="cpu").to(device, non_blocking=True)


def _in_order(*entries: tuple[tl.constexpr, float]) -> list[float]:
    return [value for _, value in sorted(entries, key=lambda entry: entry[0].value)]


@lru_cache(maxsize=64)
def geometry(values: tuple[int, ...], device: torch.device) -> Tensor:
    return _sent(values, torch.int64, device)


@lru_cache(maxsize=64)
def limits(antennas: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    held = LIMITS[dtype.itemsize]
    values = _in_order(
        (TINY, held.tiny),
        (REFERENCE, held.reference),
        (CAP, held.cap),
        (ALL_ROUNDING, held.rounding * (1 + (INPUT_ROUNDING / antennas) ** 2)),
        (PIVOT_LOADING, held.loading),
        (QUIET, 1e-6),
        (NO_ENERGY, 1e-20),
    )
    return _sent(values, dtype, device)


@lru_cache(maxsize=64)
def numbers(
    plan: Plan, streams: int, pool: int, dtype: torch.dtype, device: torch.device
) -> Tensor:
    held = LIMITS[dtype.itemsize]
    freedom = plan.freedom(streams)
    pool_limits = plan.pool_limits(streams, pool)
    values = _in_order(
        (RIDGE, plan.ridge),
        (TOL, plan.tol),
        (SERIES_TOL, max(plan.tol, MIN_TOL)),
        (HORIZON, held.terms if plan.series else plan.horizon),
        (FREEDOM, freedom),
        (LIMIT, misfit_limit(freedom)),
        (POOL_MISFIT, pool_limits.misfit),
        (POOL_SHORTFALL, pool_limits.shortfall),
        (ROUNDING, held.rounding),
        (LOADING, held.loading),
    )
    alphabet = np.resize([parts(code) for code in plan.codes], (streams, 2, 3))
    if not plan.boxed:
        alphabet[..., 2] = NO_LIMIT
    return _sent([*values, *alphabet.transpose(1, 2, 0).ravel().tolist()], dtype, device)
