"""PJADMM as Keras layers, for the TensorFlow generations of Sionna (1.2 and 0.19)."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

from ..generation import sionna_major, wrong_framework

if find_spec("tensorflow") is None:
    raise wrong_framework("keras")

from .layer import PJADMM
from .ofdm import PJADMMDetector, PJADMMEqualizer
from .with_prior import PJADMMDetectorWithPrior

__all__ = ["PJADMM", "PJADMMDetector", "PJADMMDetectorWithPrior", "PJADMMEqualizer"]
_DECODERS = ("LDPC5GDecoder", "TBDecoder")  # for Sionna 1.2 only


def __getattr__(name: str) -> Any:
    if name not in _DECODERS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(".decoder", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_DECODERS * (sionna_major() == 1)})
