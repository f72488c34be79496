"""Lets `.to(device)` move one of Sionna's blocks, which otherwise keeps its first device."""

import copy
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor


def _moved(value: object, target: str) -> object:
    if isinstance(value, Tensor):
        return value.to(target)
    if type(value) is list and any(isinstance(x, Tensor | list) for x in value):
        return [_moved(x, target) for x in value]
    return value


class Movable(torch.nn.Module):
    """List it before the block. As in Sionna, `.double()` and the like leave the precision."""

    device: str
    # Whether its parts include the user's own blocks, such as an encoder. Those stay behind.
    _borrows = False

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        target = str(fn(torch.empty(0, device=self.device)).device)
        if self._borrows and target != self.device:
            self._copy_parts()
        for part in self.modules():
            attributes = vars(part)
            if "_device_str" in attributes:
                attributes.pop("_plain", None)  # see `Direct`
                attributes["_device_str"] = target
                attributes.update({name: _moved(x, target) for name, x in attributes.items()})
        return super()._apply(fn, recurse)

    def _copy_parts(self) -> None:
        """The copies share their tensors, which an optimizer or a gradient may need."""
        kept: dict[int, object] = {id(x): x for x in (*self.parameters(), *self.buffers())}
        self._modules.update(copy.deepcopy(self._modules, kept))
