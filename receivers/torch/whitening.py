"""Trades a noise covariance for noise that is uncorrelated between the antennas."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..detection.tensor.frontend import decorrelate
from .inputs import check_variances, is_diagonal
from .ops import TorchOps


class White(NamedTuple):
    y: Tensor
    h: Tensor
    no: Tensor  # [..., M or 1]


def whiten(y: Tensor, h: Tensor, s: Tensor, may_wait: bool) -> White:
    """A diagonal s [..., M, M] costs little, if it `may_wait` to see that on the host."""
    if may_wait:
        diagonal = s.diagonal(0, -2, -1).real
        check_variances(**{"the diagonal of s": diagonal})
        if not (s.requires_grad and torch.is_grad_enabled()) and is_diagonal(s):
            return White(y, h, diagonal)
    return White(*decorrelate(TorchOps(False), y, h, s))
