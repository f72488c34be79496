"""Builds uplinks built from Sionna's blocks, on Sionna 2 (Torch) or Sionna 1.2 (TensorFlow)."""

from typing import TYPE_CHECKING

from ..receivers.support.lazy import lazy_attributes
from .acceleration import accelerate
from .config import LinkConfig
from .receiver_config import ReceiverConfig

if TYPE_CHECKING:
    from .cell_lmmse import LMMSECellReceiver
    from .cell_transmitter import CellTransmitter
    from .uplink import Uplink

__all__ = [
    "CellTransmitter",
    "LMMSECellReceiver",
    "LinkConfig",
    "ReceiverConfig",
    "Uplink",
    "accelerate",
]

# Loaded on first use, so that checking a scenario imports no framework.
__getattr__, __dir__ = lazy_attributes(
    __name__,
    {"CellTransmitter": "cell_transmitter", "LMMSECellReceiver": "cell_lmmse", "Uplink": "uplink"},
)
