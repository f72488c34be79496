"""Holds the replacements for Sionna's LS estimators, its LMMSE and its MMSE-PIC."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from sionna.phy import config, mimo, nr, ofdm
from sionna.phy.mimo import equalization
from torch import Tensor

from ...receivers import PJADMM, PJADMMEqualizer
from ...receivers.detection.tensor.priors import Labelling, detect
from ...receivers.interfaces import IMAG, REAL, VARIANCE
from ...receivers.options import Keywords
from ...receivers.support.arrays import host
from ...receivers.torch.dispatch import kernel_for, why_not
from ...receivers.torch.estimator import Estimate, FastLS, Pilots, spreading_of
from ...receivers.torch.ops import TorchOps
from ..framework import Block
from .response import received
from .swap import Declined, Function, Swap, Trial, decline_if, noise

_LMMSE: Keywords = {"prior": "gaussian", "fallback": "always"}
_LEAST_SHARE = 1e-4  # of a symbol's prior variance, that Sionna's MMSE-PIC leaves as noise


class Change(NamedTuple):
    """Stands for the explicit option to run PJADMM in the place of LMMSE."""

    num_bits_per_symbol: int | None  # for blocks that do not know their constellation

    def options(self, constellation: Block | None) -> Keywords:
        if constellation is not None and constellation.constellation_type == "qam":
            return {"num_bits_per_symbol": constellation.num_bits_per_symbol}
        if constellation is None and self.num_bits_per_symbol:
            return {"num_bits_per_symbol": self.num_bits_per_symbol}
        raise Declined("PJADMM needs a square QAM, and for an equalizer num_bits_per_symbol")


def _check_readable(*inputs: object) -> None:
    tensors = [x for x in inputs if isinstance(x, Tensor)]
    decline_if(why_not(kernel_for(tensors[0]), *tensors))


def _grid() -> tuple[ofdm.ResourceGrid, mimo.StreamManagement]:
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [0, 2]}
    grid = ofdm.ResourceGrid(4, 9, 30e3, 2, 2, dc_null=True, **pilots)
    return grid, mimo.StreamManagement(np.ones((1, 2), int), 2)


def _observed() -> tuple[Tensor, ...]:
    """Draw y, h_hat, err_var and no, on that grid."""
    h_hat = noise(2, 1, 6, 2, 2, 4, 8)
    return noise(2, 1, 6, 4, 9), h_hat, 0.1 * h_hat.abs(), 0.2 + noise(2, real=True).abs()


def _ls(estimator: ofdm.LSChannelEstimator, original: Function) -> Function:
    at_pilots = type(estimator).estimate_at_pilot_locations
    spreading = None
    if at_pilots is nr.PUSCHLSChannelEstimator.estimate_at_pilot_locations:
        spreading = spreading_of(
            estimator._dmrs_length,
            estimator._dmrs_additional_position,
            estimator._num_cdm_groups_without_data,
        )
    elif at_pilots is not ofdm.LSChannelEstimator.estimate_at_pilot_locations:
        raise Declined("it estimates at the pilots in a way of its own")
    kind = getattr(estimator, "_interpolation_type", None)
    subcarriers = host(estimator._remove_nulled_scs._sc_ind)
    kernels: dict[int, FastLS] = {}  # by the FFT's size, which Sionna's block does not keep

    def call(block: ofdm.LSChannelEstimator, y: Tensor, no: Tensor) -> Estimate:
        size = y.shape[-1]
        if size not in kernels:
            kernels[size] = FastLS(Pilots(block._pilot_pattern, subcarriers, size), kind, spreading)
        if size <= subcarriers.max():
            raise Declined("y is narrower than the grid")
        found = kernels[size](y, no, block.cdtype, partial(original, block))
        if isinstance(found, str):
            raise Declined(found)
        h_hat, err_var = found
        return h_hat, err_var.contiguous()  # a script may write to it

    return call


def _ls_trials() -> list[Trial]:
    y, *_, no = _observed()
    return [Trial((ofdm.LSChannelEstimator(_grid()[0], "lin"), y, no))]


def _twin(block: Block, options: Keywords, precision: str | None = None) -> PJADMMEqualizer:
    """Build our equalizer on the grid of one of Sionna's blocks."""
    if block.device != "cpu" and options is _LMMSE:
        raise Declined('on a GPU LMMSE has no kernel, but equalizer="pjadmm" has')
    grid = block._resource_grid, block._stream_management
    precision = precision or block.precision
    twin = PJADMMEqualizer(*grid, precision=precision, device=block.device, **options)
    if options is _LMMSE and twin.layout.pilots() is not None:
        raise Declined("pilots lie on other streams' data, and the kernel would subtract them")
    return twin


def _equalizer(change: Change | None, equalizer: ofdm.OFDMEqualizer, _: Function) -> Function:
    if not isinstance(equalizer, ofdm.LMMSEEqualizer):
        raise Declined("only LMMSE has a kernel")
    twin = _twin(equalizer, change.options(None) if change else _LMMSE)

    def call(_: Block, y: Tensor, h_hat: Tensor, err_var: Tensor, no: Tensor) -> Estimate:
        _check_readable(y, h_hat, err_var, no)
        return twin(y, h_hat, err_var, no)

    return call


def _equalizer_trials() -> list[Trial]:
    return [Trial((ofdm.LMMSEEqualizer(*_grid()), *_observed()))]


def _detector(change: Change | None, detector: ofdm.OFDMDetector, _: Function) -> Function:
    inner = detector._detector
    if type(inner) is not mimo.LinearDetector or not _is_lmmse(inner._equalizer):
        raise Declined("only LMMSE and MMSE-PIC have a kernel")
    twin = _twin(detector, change.options(inner._constellation) if change else _LMMSE)

    def call(block: Block, y: Tensor, h_hat: Tensor, err_var: Tensor, no: Tensor) -> Tensor:
        _check_readable(y, h_hat, err_var, no)
        return block._detector._demapper(*twin(y, h_hat, err_var, no))

    return call


def _is_lmmse(function: Function) -> bool:
    return getattr(function, "sionnas", function) is _SYSTEMS.original


def _detector_trials() -> list[Trial]:
    return [Trial((ofdm.LinearDetector("lmmse", "bit", "app", *_grid(), "qam", 4), *_observed()))]


def _with_priors(
    twin: PJADMMEqualizer, y: Tensor, h_hat: Tensor, err_var: Tensor, no: Tensor, moments: Tensor
) -> Estimate:
    """MMSE-PIC is LMMSE of the symbols less their means, in units of their deviations."""
    layout = twin.layout
    moments = moments.reshape(3, len(y), -1)
    mean = torch.complex(moments[REAL], moments[IMAG])
    variance = moments[VARIANCE]
    deviation = variance.sqrt()

    streams = len(y), *layout.mask.shape
    y = y.clone()
    y[..., layout.subcarriers] -= received(layout.on_grid(mean).reshape(streams), h_hat)
    scale = layout.on_grid(deviation).reshape(streams)[:, None, None]
    x_hat, no_eff = (x.flatten(1) for x in twin(y, h_hat * scale, err_var, no))
    no_eff = (no_eff * variance).to(variance.dtype)
    x_hat = mean + (x_hat * deviation).to(mean.dtype)
    return x_hat, no_eff.maximum(_LEAST_SHARE * (no_eff + variance))


def _mmse_pic(detector: ofdm.OFDMDetectorWithPrior, _: Function) -> Function:
    inner = detector._detector
    if type(inner) is not mimo.MMSEPICDetector or inner._output != "bit":
        raise Declined("only MMSE-PIC with bits as its output has a kernel")
    # In single precision, a sure symbol's column would be lost in rounding.
    twin = _twin(detector, _LMMSE, "double")
    if twin.layout.num_rx > 1:
        raise Declined("it has several receivers")

    def call(
        block: Block, y: Tensor, h_hat: Tensor, prior: Tensor, err_var: Tensor, no: Tensor
    ) -> Tensor:
        pic = block._detector
        points = pic._constellation()
        _check_readable(y, h_hat, prior, err_var, no, points)
        twin.layout.check_prior(prior.shape, len(y), pic._constellation.num_bits_per_symbol, False)
        ops = TorchOps(False)
        labelling = Labelling.of(ops, points, pic._constellation.constellation_type == "qam")
        equalize = partial(_with_priors, twin, y, h_hat, err_var, no)
        maxlog = pic._demapping_method == "maxlog"
        llr = detect(ops, labelling, equalize, prior.real, pic._num_iter, maxlog)
        llr = llr.reshape(prior.shape)
        return (llr > 0).to(llr.dtype) if pic._hard_out else llr

    return call


def _mmse_pic_trials() -> list[Trial]:
    y, h_hat, err_var, no = _observed()
    block = ofdm.MMSEPICDetector("bit", "app", *_grid(), 2, "qam", 4)
    return [Trial((block, y, h_hat, 2 * noise(2, 2, 2, 64, real=True), err_var, no))]


def _systems(*_: object) -> Function:
    twin = PJADMM(**_LMMSE)

    def call(
        y: Tensor,
        h: Tensor,
        s: Tensor,
        whiten_interference: bool = True,
        precision: str | None = None,
    ) -> Estimate:
        decline_if(why_not("numba", *(x for x in (y, h, s) if isinstance(x, Tensor))))
        return twin(y, h, s, precision=precision or config.precision)

    return call


def _systems_trials() -> list[Trial]:
    root = noise(3, 5, 9)
    return [Trial((noise(3, 5), noise(3, 5, 2), root @ root.mH))]


_SYSTEMS = Swap(equalization, "lmmse_equalizer", _systems, _systems_trials, 1e-3)
EXACT = (
    Swap(ofdm.LSChannelEstimator, "call", _ls, _ls_trials),
    Swap(ofdm.OFDMEqualizer, "call", partial(_equalizer, None), _equalizer_trials, 1e-3),
    Swap(ofdm.OFDMDetector, "call", partial(_detector, None), _detector_trials, 1e-3),
    Swap(ofdm.OFDMDetectorWithPrior, "call", _mmse_pic, _mmse_pic_trials, 1e-3),
    _SYSTEMS,
)


def changed(change: Change) -> dict[type, Callable[[Block, Function], Function]]:
    """Map a swap's owner to what replaces its `prepare`, once it has passed its self-test."""
    return {
        ofdm.OFDMEqualizer: partial(_equalizer, change),
        ofdm.OFDMDetector: partial(_detector, change),
    }
