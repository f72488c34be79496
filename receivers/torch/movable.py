"""Lets `.to(device)` move one of Sionna's blocks, which otherwise keeps its first device."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


class Movable(torch.nn.Module):
    """List it before the block. As in Sionna, `.double()` and the like leave the precision."""

    def _apply(self: Any, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        target = str(fn(torch.empty(0, device=self.device)).device)
        for part in self.modules():
            if "_device_str" in vars(part):
                vars(part).pop("_plain", None)  # see `Direct`
                part._device_str = target
                loose = {name: x for name, x in vars(part).items() if isinstance(x, Tensor)}
                vars(part).update({name: x.to(target) for name, x in loose.items()})
        return super()._apply(fn, recurse)
