"""Uplinks built from Sionna's blocks, on Sionna 2 (Torch) or Sionna 1.2 (TensorFlow)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .config import LinkConfig
from .receiver_config import ReceiverConfig

if TYPE_CHECKING:
    from .uplink import Uplink

__all__ = ["LinkConfig", "ReceiverConfig", "Uplink"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that checking a scenario imports no framework.
    if name != "Uplink":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(".uplink", __name__).Uplink


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
