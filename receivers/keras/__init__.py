"""Offers PJADMM as Keras layers, for the TensorFlow generations of Sionna (1.2 and 0.19)."""

from importlib.util import find_spec

from ..support.installed import sionna_major, wrong_framework
from ..support.lazy import lazy_attributes

if find_spec("tensorflow") is None:
    raise wrong_framework("keras")

from .layer import PJADMM
from .ofdm import PJADMMDetector, PJADMMEqualizer
from .with_prior import PJADMMDetectorWithPrior

__all__ = ["PJADMM", "PJADMMDetector", "PJADMMDetectorWithPrior", "PJADMMEqualizer"]

_DECODERS = {"LDPC5GDecoder": "decoder", "TBDecoder": "decoder"}  # for Sionna 1.2 only
__getattr__, __dir__ = lazy_attributes(
    __name__, _DECODERS, unlisted=() if sionna_major() == 1 else _DECODERS
)
