"""Notices when a pilot pattern's pilots change, as they do while they are trained."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

if TYPE_CHECKING:
    from sionna.phy.ofdm import PilotPattern


def stored_pilots(pattern: PilotPattern) -> Tensor:
    """Before they are normalised, which takes several operations on each reading."""
    owner = next(kind for kind in type(pattern).__mro__ if "pilots" in vars(kind))
    is_sionnas = owner.__module__.startswith("sionna.")  # a subclass may compute its own
    return pattern._pilots if is_sionnas else pattern.pilots


class PilotWatch:
    """Remembers the pilots as they are now."""

    def __init__(self, pattern: PilotPattern) -> None:
        self._pattern = pattern
        self._stored = stored = stored_pilots(pattern)
        self._values = stored.detach().clone()
        self._normalize = pattern.normalize
        self._version = None if stored.is_inference() else stored._version

    def sees_a_change(self) -> bool:
        """On a GPU, Torch's count of a tensor's changes saves reading it."""
        stored = stored_pilots(self._pattern)
        if self._pattern.normalize != self._normalize:
            return True
        counted = stored is self._stored and self._version is not None and not stored.is_cpu
        if counted and stored._version == self._version:
            return False
        if not torch.equal(stored, self._values.to(stored)):
            return True
        self._stored = stored
        self._version = None if stored.is_inference() else stored._version
        return False
