"""Offers PJADMM as Torch modules for Sionna 2. The Keras layers are in `pjadmm.receivers.keras`."""

from typing import TYPE_CHECKING

from .support import legacy  # noqa: F401  (it must see every other module being imported)

# isort: split
from .stats import PJADMMWarning
from .support.lazy import lazy_attributes

if TYPE_CHECKING:
    from .torch.adaptive import AdaptiveChannelEstimator, PUSCHAdaptiveChannelEstimator
    from .torch.cell.grant import Grant
    from .torch.cell.receiver import CellReceiver
    from .torch.decoder import LDPC5GDecoder, TBDecoder
    from .torch.demapper import Demapper
    from .torch.encoder import LDPC5GEncoder
    from .torch.estimator import LSChannelEstimator, PUSCHLSChannelEstimator
    from .torch.module import PJADMM
    from .torch.ofdm import PJADMMDetector, PJADMMEqualizer
    from .torch.pusch import PUSCHReceiver
    from .torch.receiver import PJADMMReceiver
    from .torch.with_prior import PJADMMDetectorWithPrior

__all__ = [
    "PJADMM",
    "AdaptiveChannelEstimator",
    "CellReceiver",
    "Demapper",
    "Grant",
    "LDPC5GDecoder",
    "LDPC5GEncoder",
    "LSChannelEstimator",
    "PJADMMDetector",
    "PJADMMDetectorWithPrior",
    "PJADMMEqualizer",
    "PJADMMReceiver",
    "PJADMMWarning",
    "PUSCHAdaptiveChannelEstimator",
    "PUSCHLSChannelEstimator",
    "PUSCHReceiver",
    "TBDecoder",
]

# Loaded on first use, so that the Keras layers never import Torch.
__getattr__, __dir__ = lazy_attributes(
    __name__,
    {
        "PJADMM": "torch.module",
        "PJADMMEqualizer": "torch.ofdm",
        "PJADMMDetector": "torch.ofdm",
        "PJADMMDetectorWithPrior": "torch.with_prior",
        "PJADMMReceiver": "torch.receiver",
        "CellReceiver": "torch.cell.receiver",
        "Grant": "torch.cell.grant",
        "LDPC5GDecoder": "torch.decoder",
        "LDPC5GEncoder": "torch.encoder",
        "Demapper": "torch.demapper",
        "PUSCHReceiver": "torch.pusch",
        "TBDecoder": "torch.decoder",
        "AdaptiveChannelEstimator": "torch.adaptive",
        "PUSCHAdaptiveChannelEstimator": "torch.adaptive",
        "LSChannelEstimator": "torch.estimator",
        "PUSCHLSChannelEstimator": "torch.estimator",
    },
)
