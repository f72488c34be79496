"""Notices when a pilot pattern's pilots change, as they do while they are trained."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

if TYPE_CHECKING:
    from sionna.phy.ofdm import PilotPattern


def stored_pilots(pattern: PilotPattern) -> Tensor:
    """Return the pilots before they are normalised, which costs time on each reading."""
    owner = next(kind for kind in type(pattern).__mro__ if "pilots" in vars(kind))
    is_sionnas = owner.__module__.startswith("sionna.")  # a subclass may compute its own
    return pattern._pilots if is_sionnas else pattern.pilots


class PilotSnapshot:
    """Keeps a copy of the pilots as they are now."""

    def __init__(self, pattern: PilotPattern) -> None:
        self._pattern = pattern
        self._values = stored_pilots(pattern).detach().clone()
        self._normalize = pattern.normalize

    def is_outdated(self) -> bool:
        """Compare the values, since Torch does not count a change made through `.data`.

        On a GPU, the host waits for that.
        """
        stored = stored_pilots(self._pattern)
        if self._pattern.normalize != self._normalize:
            return True
        return not torch.equal(stored, self._values.to(stored))
