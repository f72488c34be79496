"""PJADMM as Torch modules for Sionna 2. The Keras layers are in `pjadmm.receivers.keras`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .stats import PJADMMWarning

if TYPE_CHECKING:
    from .torch.decoder import LDPC5GDecoder, TBDecoder
    from .torch.estimator import LSChannelEstimator, PUSCHLSChannelEstimator
    from .torch.module import PJADMM
    from .torch.ofdm import PJADMMDetector, PJADMMEqualizer
    from .torch.receiver import PJADMMReceiver
    from .torch.with_prior import PJADMMDetectorWithPrior

__all__ = [
    "PJADMM",
    "LDPC5GDecoder",
    "LSChannelEstimator",
    "PJADMMDetector",
    "PJADMMDetectorWithPrior",
    "PJADMMEqualizer",
    "PJADMMReceiver",
    "PJADMMWarning",
    "PUSCHLSChannelEstimator",
    "TBDecoder",
]

_MODULES = {
    "PJADMM": "module",
    "PJADMMEqualizer": "ofdm",
    "PJADMMDetector": "ofdm",
    "PJADMMDetectorWithPrior": "with_prior",
    "PJADMMReceiver": "receiver",
    "LDPC5GDecoder": "decoder",
    "TBDecoder": "decoder",
    "LSChannelEstimator": "estimator",
    "PUSCHLSChannelEstimator": "estimator",
}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the Keras layers never import Torch.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".torch.{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
