"""Changes how Sionna's `Block` behaves in our blocks: they can be moved, and are quick to call."""

import copy
from collections.abc import Callable
from typing import Any, Self, cast

import torch
from torch import Tensor


def _moved(value: object, target: str) -> object:
    if isinstance(value, Tensor):
        return value.to(target)
    if type(value) is list and any(isinstance(x, Tensor | list) for x in value):
        return [_moved(x, target) for x in value]
    return value


class Movable(torch.nn.Module):
    """Lets `.to(device)` move a block, which would keep its first device. List it before the block.

    As in Sionna, `.double()` and the like leave the precision.
    """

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


class Direct:
    """Skips `Block`'s conversions where they would change nothing. List it before the block.

    Beside a kernel they count: after one has run, Python's own code is no longer in the cache.
    """

    device: str
    dtype: torch.dtype
    cdtype: torch.dtype
    _plain: tuple[torch.dtype, ...] = ()  # empty until a first call has built the block

    def __call__(self, *args: object, **kwargs: object) -> Any:
        if self._plain and not kwargs:
            for x in args:
                if type(x) is not Tensor or not x.is_cpu or x.dtype not in self._plain:
                    break
            else:
                return torch.nn.Module.__call__(cast(torch.nn.Module, self), *args)
        result = super().__call__(*args, **kwargs)  # type: ignore[misc]
        if not self._plain and self.device == "cpu" and not torch.compiler.is_compiling():
            self._plain = self.dtype, self.cdtype
        return result
