"""Checks of dtypes and values. Shapes are checked in `shapes` and `layout`."""

from collections.abc import Iterable
from functools import lru_cache
from numbers import Real
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..detection.tensor.frontend import decorrelate
from ..support.shapes import check_received, negative_variance
from .ops import TorchOps

if TYPE_CHECKING:
    from sionna.phy import Block

Variance = Tensor | ArrayLike  # a number, too
COMPLEX = {"single": torch.complex64, "double": torch.complex128}


def _numeric(name: str, x: Tensor | ArrayLike) -> Tensor:
    if not isinstance(x, Tensor):
        if (array := np.array(x)).dtype.kind in "fiuc":
            return torch.from_numpy(array)
        raise TypeError(f"{name} must be a tensor or an array of numbers, got {type(x).__name__}")
    if x.dtype == torch.bool:
        raise TypeError(f"{name} must be a tensor of numbers, got {x.dtype}")
    return x


def complex_input(name: str, x: Tensor | ArrayLike) -> Tensor:
    """Real numbers are taken as complex ones, as Sionna takes them."""
    x = _numeric(name, x)
    if x.dtype in (torch.complex64, torch.complex128):
        return x
    return x.to(torch.complex128 if x.dtype == torch.float64 else torch.complex64)


@lru_cache(maxsize=64)
def constant(value: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return a number as a tensor that is kept, and so must not be changed."""
    with torch.inference_mode(False):
        return torch.full((), value, dtype=dtype, device=device)


def variance_input(name: str, x: Variance, like: Tensor) -> Tensor:
    """Return a real tensor of the precision and device of the complex `like`.

    Of a complex variance the real part counts, as in the Cholesky factor of Sionna's covariance.
    """
    if isinstance(x, Real):
        if x < 0:
            raise negative_variance(name, float(x))
        return torch.full((), float(x), dtype=like.real.dtype, device=like.device)
    return real_input(name, x, like)


def real_input(name: str, x: Tensor | ArrayLike, like: Tensor) -> Tensor:
    x = _numeric(name, x)
    dtype = torch.float32 if like.dtype == torch.complex64 else torch.float64
    if x.dtype == dtype and x.device == like.device:
        return x
    return x.real.to(like.device, dtype)


def resolved(x: Tensor) -> Tensor:
    """Return x, with its values in memory as they read."""
    return x.resolve_conj().resolve_neg() if x.is_conj() or x.is_neg() else x


def compact(x: Tensor, axes: Iterable[int] | None = None) -> Tensor:
    """Return a view with size 1 in each of `axes`, by default all, that was only expanded."""
    for axis in range(x.dim()) if axes is None else axes:
        if x.stride(axis) == 0 and x.shape[axis] > 1 and not x.requires_grad:
            x = x.narrow(axis, 0, 1)
    return x


def check_variances(**variances: Tensor) -> None:
    for name, value in variances.items():
        x = compact(value.detach())
        if bool((x < 0).any()):
            raise negative_variance(name, float(x[x < 0].min()))


def received_inputs(
    y: Tensor, no: Variance, block: "Block", num_rx: int | None, symbols: int, fft_size: int
) -> tuple[Tensor, Tensor]:
    """Return a received grid and its noise variance, on a block's device and of its precision.

    Their shapes are checked.
    """
    y = complex_input("y", y).to(block.device, block.cdtype)
    no = variance_input("no", no, y)
    check_received(y.shape, no.shape, num_rx, symbols, fft_size)
    return y, no


def is_diagonal(s: Tensor) -> bool:
    s = compact(s.detach(), range(s.dim() - 2))
    return bool(torch.count_nonzero(s) == torch.count_nonzero(s.diagonal(0, -2, -1)))


class White(NamedTuple):
    y: Tensor
    h: Tensor
    no: Tensor  # [..., M or 1]


def whiten(y: Tensor, h: Tensor, s: Tensor, may_wait: bool) -> White:
    """Trade a covariance for noise that is uncorrelated between the antennas.

    A diagonal s [..., M, M] costs little, if it `may_wait` to see that on the host.
    """
    if may_wait:
        diagonal = s.diagonal(0, -2, -1).real
        check_variances(**{"the diagonal of s": diagonal})
        if not (s.requires_grad and torch.is_grad_enabled()) and is_diagonal(s):
            return White(y, h, diagonal)
    return White(*decorrelate(TorchOps(False), y, h, s))
