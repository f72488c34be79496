"""A shorter way into one of Sionna's blocks."""

from typing import Any, cast

import torch
from torch import Tensor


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
