"""PJADMM as Keras layers, for the TensorFlow generations of Sionna (1.2 and 0.19)."""

from importlib.util import find_spec

from ..generation import wrong_framework

if find_spec("tensorflow") is None:
    raise wrong_framework("keras")

from .layer import PJADMM
from .ofdm import PJADMMDetector, PJADMMEqualizer

__all__ = ["PJADMM", "PJADMMDetector", "PJADMMEqualizer"]
