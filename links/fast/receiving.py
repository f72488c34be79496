"""Holds the replacements for Sionna's LS estimators, its LMMSE and its MMSE-PIC."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from sionna.phy import config, dtypes, mimo, nr, ofdm
from sionna.phy.mimo import equalization
from torch import Tensor

from ...receivers import PJADMMEqualizer
from ...receivers.detection.tensor.priors import Labelling, detect
from ...receivers.interfaces import IMAG, REAL, VARIANCE
from ...receivers.support.arrays import host, numpy_unless_on_gpu
from ...receivers.torch.demapper import has_standard_points
from ...receivers.torch.dispatch import kernel_for, why_not
from ...receivers.torch.estimator import ESTIMATING, Estimate, FastLS, Pilots, spreading_of
from ...receivers.torch.inspection import Scope
from ...receivers.torch.ops import TorchOps
from ..framework import Block
from .lmmse import LMMSE, GridLMMSE, SystemsLMMSE, check_grid_snr, needs_double
from .response import received
from .swap import Declined, Function, Swap, Trial, decline_if, is_finite, noise

# From one of Sionna's blocks and its constellation, if it has one, to our equalizer on its grid
Equalizers = Callable[[Block, Block | None], Callable[[Tensor, Tensor, Tensor, Tensor], Estimate]]

_ANTENNAS = 2  # in a trial
_FEWEST_VALUES = 1024  # of y, below which Sionna's `lmmse_equalizer` is quicker


def _ls(estimator: ofdm.LSChannelEstimator, original: Function) -> Function:
    """`FastLS` has a trial of its own, for each set of pilots."""
    spreading = None
    if isinstance(estimator, nr.PUSCHLSChannelEstimator):
        spreading = spreading_of(
            estimator._dmrs_length,
            estimator._dmrs_additional_position,
            estimator._num_cdm_groups_without_data,
        )
    kind = getattr(estimator, "_interpolation_type", None)
    subcarriers = host(estimator._remove_nulled_scs._sc_ind)
    pilot_symbols = np.flatnonzero(host(estimator._pilot_pattern.mask).any((0, 1, 3))).tolist()
    kernels: dict[int, FastLS] = {}  # by the FFT's size, which Sionna's block does not keep

    def call(block: ofdm.LSChannelEstimator, y: Tensor, no: Tensor) -> Estimate:
        size = y.shape[-1]
        if size <= subcarriers.max():
            raise Declined("y is narrower than the grid")
        if spreading and not numpy_unless_on_gpu(y)[..., pilot_symbols, :].all():
            raise Declined("y has zeros, at which Sionna does not average over a CDM group")
        variances = numpy_unless_on_gpu(no)
        if not (variances.min() >= 0 and is_finite(variances)):
            raise Declined("no is negative or not finite")
        if size not in kernels or kernels[size].pattern is not block._pilot_pattern:
            kernels[size] = FastLS(Pilots(block._pilot_pattern, subcarriers, size), kind, spreading)
        found = kernels[size](y, no, block.cdtype, partial(original, block))
        if isinstance(found, str):
            raise Declined(found)
        return found

    return call


def _lmmse_anywhere(
    block: Block, _: Block | None = None, precision: str | None = None
) -> GridLMMSE:
    grid = block._resource_grid, block._stream_management
    return GridLMMSE(*grid, precision=precision or block.precision, device=block.device, **LMMSE)


def _check_on_cpu(block: Block) -> None:
    if block.device != "cpu":
        raise Declined('on a GPU LMMSE has no kernel, but equalizer="pjadmm" has')


def _lmmse(block: Block, _: Block | None) -> Function:
    _check_on_cpu(block)
    equalizer = _lmmse_anywhere(block)
    grid = block._resource_grid, block._stream_management
    # It is built with the first call that needs it.
    in_double = cache(partial(GridLMMSE, *grid, precision="double", device="cpu", **LMMSE))

    def equalize(y: Tensor, h_hat: Tensor, err_var: Tensor, no: Tensor) -> Estimate:
        check_grid_snr(h_hat, no)
        x_hat, no_eff = equalizer(y, h_hat, err_var, no)
        if needs_double(no_eff, equalizer.layout.num_streams):
            better_x_hat, better_no_eff = in_double()(y, h_hat, err_var, no)
            return better_x_hat.to(x_hat.dtype), better_no_eff.to(no_eff.dtype)
        return x_hat, no_eff

    return equalize


class Change(NamedTuple):
    """Stands for the explicit option to run PJADMM in the place of LMMSE."""

    num_bits_per_symbol: int | None  # for blocks that do not know their constellation

    def __call__(self, block: Block, constellation: Block | None) -> PJADMMEqualizer:
        bits = self.num_bits_per_symbol
        if constellation is not None:
            is_qam = constellation.constellation_type == "qam"
            is_square = is_qam and has_standard_points(constellation)
            bits = constellation.num_bits_per_symbol if is_square else None
        if bits is None:
            raise Declined("PJADMM needs a square QAM, and for an equalizer num_bits_per_symbol")
        decline_if(why_not(kernel_for(block._data_ind), block._data_ind))
        grid = block._resource_grid, block._stream_management
        place = {"precision": block.precision, "device": block.device}
        return PJADMMEqualizer(*grid, num_bits_per_symbol=bits, **place)


def _equalizer(equalizers: Equalizers, equalizer: ofdm.OFDMEqualizer, _: Function) -> Function:
    if not getattr(equalizer._equalizer, "__qualname__", "").startswith("LMMSEEqualizer."):
        raise Declined("only LMMSE has a kernel")
    equalize = equalizers(equalizer, None)

    def call(_: Block, y: Tensor, h_hat: Tensor, err_var: Tensor, no: Tensor) -> Estimate:
        return equalize(y, h_hat, err_var, no)

    return call


def _detector(equalizers: Equalizers, detector: ofdm.OFDMDetector, _: Function) -> Function:
    inner = detector._detector
    is_linear = isinstance(inner, mimo.LinearDetector)
    if not is_linear or inner._equalizer is not equalization.lmmse_equalizer:
        raise Declined("only LMMSE and MMSE-PIC have a kernel")
    equalize = equalizers(detector, inner._demapper._constellation)

    def call(block: Block, y: Tensor, h_hat: Tensor, err_var: Tensor, no: Tensor) -> Tensor:
        return block._detector._demapper(*equalize(y, h_hat, err_var, no))

    return call


def _grid_trials(block: Block, *_: object, **__: object) -> list[Trial]:
    """Draw y, h_hat, err_var and no for one slot of the block's own grid."""
    grid = block._resource_grid
    draw = partial(noise, block.cdtype, block.device, 1, block._stream_management.num_rx, _ANTENNAS)
    y = draw(grid.num_ofdm_symbols, grid.fft_size)
    h_hat = draw(*grid.pilot_pattern.mask.shape).sgn()  # a deep fade would magnify rounding
    return [Trial((block, y, h_hat, 0.02 * h_hat.real.abs(), y.real.new_tensor(0.3)))]


def _with_priors(
    lmmse: GridLMMSE,
    least_share: float,
    y: Tensor,
    h_hat: Tensor,
    err_var: Tensor,
    no: Tensor,
    moments: Tensor,
) -> Estimate:
    """MMSE-PIC is LMMSE of the symbols less their means, in units of their deviations.

    Sionna leaves at least `least_share` of a symbol's prior variance as noise.
    """
    layout = lmmse.layout
    moments = moments.reshape(3, len(y), -1)
    mean = torch.complex(moments[REAL], moments[IMAG])
    variance = moments[VARIANCE]
    deviation = variance.sqrt()

    streams = len(y), *layout.mask.shape
    y = y.clone()
    y[..., layout.subcarriers] -= received(layout.on_grid(mean).reshape(streams), h_hat)
    scale = layout.on_grid(deviation, fill=1.0).reshape(streams)[:, None, None]
    x_hat, no_eff = (x.flatten(1) for x in lmmse(y, h_hat * scale, err_var, no))
    no_eff = (no_eff * variance).to(variance.dtype)
    x_hat = mean + (x_hat * deviation).to(mean.dtype)
    return x_hat, no_eff.maximum(least_share * (no_eff + variance))


def _mmse_pic(detector: ofdm.OFDMDetectorWithPrior, _: Function) -> Function:
    inner = detector._detector
    if not isinstance(inner, mimo.MMSEPICDetector) or inner._output != "bit":
        raise Declined("only MMSE-PIC with bits as its output has a kernel")
    _check_on_cpu(detector)
    # In single precision, a sure symbol's column would be lost in rounding.
    lmmse = _lmmse_anywhere(detector, precision="double")
    layout = lmmse.layout
    if layout.num_rx > 1:
        raise Declined("it has several receivers")
    if (layout.mask != layout.mask[0, 0]).any():
        raise Declined("pilots lie on other streams' data")

    ops = TorchOps(False)
    constellation = inner._constellation
    is_square = constellation.constellation_type == "qam" and has_standard_points(constellation)
    labelling = Labelling.of(ops, constellation(), is_square)
    maxlog = inner._bit_demapper._logits2llrs._method == "maxlog"

    def call(
        block: Block, y: Tensor, h_hat: Tensor, prior: Tensor, err_var: Tensor, no: Tensor
    ) -> Tensor:
        pic = block._detector
        layout.check_prior(prior.shape, len(y), constellation.num_bits_per_symbol, False)
        check_grid_snr(h_hat, no)
        if not is_finite(numpy_unless_on_gpu(prior)):
            raise Declined("a prior is not finite")
        equalize = partial(_with_priors, lmmse, pic._epsilon, y, h_hat, err_var, no)
        llr = detect(ops, labelling, equalize, prior.real, pic._num_iter, maxlog)
        llr = llr.reshape(prior.shape)
        return (llr > 0).to(llr.dtype) if pic._hard_out else llr

    return call


def _mmse_pic_trials(block: ofdm.OFDMDetectorWithPrior, *_: object, **__: object) -> list[Trial]:
    y, h_hat, err_var, no = _grid_trials(block)[0].args[1:]
    *streams, symbols = block._data_ind.shape
    bits = symbols * block._constellation.num_bits_per_symbol
    prior = 2 * noise(block.dtype, block.device, 1, *streams, bits)
    return [Trial((block, y, h_hat, prior, err_var, no))]


def _systems(*_: object) -> Function:
    lmmse = SystemsLMMSE(**LMMSE)

    def call(
        y: Tensor,
        h: Tensor,
        s: Tensor,
        whiten_interference: bool = True,
        precision: str | None = None,
    ) -> Estimate:
        decline_if(why_not("numba", y, h, s))
        if y.numel() < _FEWEST_VALUES:
            raise Declined("Sionna is quicker on so few systems")
        dtype = dtypes[precision or config.precision]["torch"]["cdtype"]
        return lmmse.equalize(y.to(dtype), h.to(dtype), s.to(dtype))

    return call


def _systems_trials(
    y: Tensor, h: Tensor, s: Tensor, *args: object, **kwargs: object
) -> list[Trial]:
    draw = partial(noise, torch.complex64, y.device)
    variances = torch.diag_embed(1 + draw(4).abs()).to(torch.complex64)
    return [Trial((draw(_FEWEST_VALUES // 4, 4), draw(1, 4, 2), variances, *args), kwargs)]


def swaps(change: Change | None) -> tuple[Swap, ...]:
    """List them. With a `change`, the trials show that the block is LMMSE, and PJADMM then runs."""

    def on_grid(owner: type, prepare: Callable[..., Function]) -> Swap:
        chosen = partial(prepare, change or _lmmse)
        checked_as = partial(prepare, _lmmse_anywhere) if change else None
        return Swap(Scope(owner, "call"), chosen, _grid_trials, 1e-3, checked_as=checked_as)

    with_prior = Scope(ofdm.OFDMDetectorWithPrior, "call", live=("pilots", "_pilots"))
    return (
        Swap(ESTIMATING, _ls, lambda *_, **__: []),
        on_grid(ofdm.OFDMEqualizer, _equalizer),
        on_grid(ofdm.OFDMDetector, _detector),
        Swap(with_prior, _mmse_pic, _mmse_pic_trials, 1e-3),
        Swap(Scope(equalization, "lmmse_equalizer"), _systems, _systems_trials, 1e-3),
    )
