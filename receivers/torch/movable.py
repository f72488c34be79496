"""Lets `.to(device)` move one of Sionna's blocks, which otherwise keeps its first device."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor


class Movable(torch.nn.Module):
    """List it before the block. As in Sionna, `.double()` and the like leave the precision."""

    device: str

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        target = str(fn(torch.empty(0, device=self.device)).device)
        for part in self.modules():
            attributes = vars(part)
            if "_device_str" in attributes:
                attributes.pop("_plain", None)  # see `Direct`
                attributes["_device_str"] = target
                loose = {name: x for name, x in attributes.items() if isinstance(x, Tensor)}
                attributes.update({name: x.to(target) for name, x in loose.items()})
        return super()._apply(fn, recurse)
