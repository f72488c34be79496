"""What the Triton kernels are told, as small tensors on the device.

Triton would round a Python float to single precision, and compile anew for an integer of 1 or a
multiple of 16. With tables, one compiled kernel serves every shape.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from ...alphabet import parts
from ...constants import INPUT_ROUNDING, LIMITS, MIN_TOL
from ...plan import NO_LIMIT, Plan, misfit_limit


def _places(*numbers: int) -> list[Any]:
    return [tl.constexpr(number) for number in numbers]


# `facts` has these sizes. An RE's index runs over slots, CELLS, HEIGHT symbols and WIDTH carriers.
RES, CELLS, HEIGHT, WIDTH, ANTENNAS, COLUMNS, INTERFERERS, LAYERS = _places(*range(8))
ERR_COLUMNS, ERR_LAYERS, ERR_COPIES, LISTED = _places(*range(8, 12))
# Each tensor's strides follow: of those four axes, of antennas (or planes), users and layers.
# If LISTED, the symbols, the FFT bins and each cell's columns come last.
Y, H, NO, ERR, KNOWN, LISTS = _places(*range(12, 48, 7))
# `rows` has z, then for each stream the fields of `tensor.frontend.System` and its prior variance.
CENTRE, TRUST, ENERGY, DOUBT, ROWS = _places(2, 4, 5, 6, 7)
# `soft` has the fields of `solver.Iterated` that each stream has, and `news` those of an RE.
X, ESTIMATE, VARIANCE, START, PRECISION, SOFT = _places(0, 2, 4, 6, 8, 9)
ITERATIONS, CONVERGED, EXCESS, MISFIT, SHORTFALL, NEWS = _places(*range(6))
# `numbers` has these, and then [2, 3, streams] with the fields of each `alphabet.Part`.
RIDGE, TOL, SERIES_TOL, HORIZON, FREEDOM, LIMIT, POOL_MISFIT, POOL_SHORTFALL = _places(*range(8))
ROUNDING, LOADING, ALPHABET = _places(8, 9, 10)
NEGATIVE = tl.constexpr(3)  # of `counts`, after those of `stats.Reporter.tell`


def _sent(values: Sequence[Any], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device="cpu").to(device, non_blocking=True)


@lru_cache(maxsize=64)
def facts(values: tuple[int, ...], device: torch.device) -> Tensor:
    return _sent(values, torch.int64, device)


@lru_cache(maxsize=64)
def limits(antennas: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The first five of `Limits`; the floor of a zero noise, and the energy of a zero column."""
    tiny, reference, cap, rounding, loading, _ = LIMITS[dtype.itemsize]
    rounding *= 1 + (INPUT_ROUNDING / antennas) ** 2
    return _sent([tiny, reference, cap, rounding, loading, 1e-6, 1e-20], dtype, device)


@lru_cache(maxsize=64)
def numbers(
    plan: Plan, streams: int, pool: int, dtype: torch.dtype, device: torch.device
) -> Tensor:
    held, freedom = LIMITS[dtype.itemsize], plan.freedom(streams)
    alphabet = np.resize([parts(code) for code in plan.codes], (streams, 2, 3))
    if not plan.boxed:
        alphabet[..., 2] = NO_LIMIT
    values = [
        plan.ridge,
        plan.tol,
        max(plan.tol, MIN_TOL),
        held.terms if plan.series else plan.horizon,
    ]
    values += [freedom, misfit_limit(freedom), *plan.pool_limits(streams, pool)]
    values += [held.rounding, held.loading, *alphabet.transpose(1, 2, 0).ravel().tolist()]
    return _sent(values, dtype, device)
