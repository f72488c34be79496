"""Holds the replacements on the way through the channel.

They are plain Torch, and serve any device.
"""

from typing import TypeAlias

import torch
from sionna.phy import channel
from sionna.phy.channel import tr38901, utils
from torch import Tensor

from .paths import Step11
from .response import received, to_subcarriers
from .swap import Declined, Function, Swap, Trial, noise

Generator: TypeAlias = tr38901.ChannelCoefficientsGenerator


def _step_11(generator: Generator, _: Function) -> Function:
    arrays = generator._tx_array, generator._rx_array
    if any(hasattr(array, "element_field") for array in arrays):
        raise Declined("each element of an array has a field of its own")
    step = Step11(generator)
    return lambda _, *args, **kwargs: step(*args, **kwargs)


def _step_11_trials() -> list[Trial]:
    """List what Sionna's own models pass: in both directions, with and without a line of sight."""
    shared = {
        "carrier_frequency": 3.5e9,
        "ut_array": tr38901.AntennaArray(1, 2, "single", "V", "omni", 3.5e9),
        "bs_array": tr38901.AntennaArray(2, 2, "dual", "cross", "38.901", 3.5e9),
    }
    umi = tr38901.UMi(o2i_model="low", direction="uplink", **shared)
    users = channel.gen_single_sector_topology(
        1, 6, "umi", max_ut_velocity=30, indoor_probability=0
    )
    umi.set_topology(*users, los=torch.tensor([[[True, False] * 3]]))
    cdl = tr38901.CDL("D", 1e-7, direction="downlink", max_speed=30, **shared)

    trials = []
    for model, generator in ((umi, umi._cir_sampler), (cdl, cdl._cir_gen)):

        def record(*args: object, generator: Generator = generator) -> tuple[Tensor, Tensor]:
            trials.append(Trial((generator, *args)))
            return STEP_11.original(generator, *args)

        generator._step_11 = record
        model(1, 3, 1e3)
    if len(trials) != 2:
        raise LookupError("Sionna's models do not call _step_11")
    return trials


def _to_subcarriers(frequencies: Tensor, a: Tensor, tau: Tensor, normalize: bool = False) -> Tensor:
    if a.dim() != 7 or tau.shape != (*a.shape[:2], a.shape[3], a.shape[5]):
        raise Declined("tau is not [batch_size, num_rx, num_tx, num_paths]")
    if frequencies.dim() != 1 or a.dtype != tau.dtype.to_complex() or not a.numel():
        raise Declined("the inputs have unusual shapes or types")
    return to_subcarriers(frequencies, a, tau, normalize)


def _to_subcarriers_trials() -> list[Trial]:
    inputs = noise(5, real=True), noise(2, 2, 3, 4, 2, 6, 3), noise(2, 2, 4, 6, real=True)
    return [Trial((*inputs, normalize)) for normalize in (False, True)]


def _apply(
    block: channel.ApplyOFDMChannel, x: Tensor, h_freq: Tensor, no: Tensor | None = None
) -> Tensor:
    if x.dim() != 5 or h_freq.dim() != 7 or x.shape[1:3] != h_freq.shape[3:5]:
        raise Declined("x or h_freq is broadcast over transmitters or antennas")
    y = received(x, h_freq)
    return y if no is None else block._awgn(y, no)


def _apply_trials() -> list[Trial]:
    block = channel.ApplyOFDMChannel()
    return [Trial((block, noise(2, 3, 2, 4, 5), noise(2, 2, 3, 3, 2, 4, 5), 0.0))]


STEP_11 = Swap(Generator, "_step_11", _step_11, _step_11_trials)
TO_SUBCARRIERS = Swap(
    utils, "cir_to_ofdm_channel", lambda *_: _to_subcarriers, _to_subcarriers_trials
)
APPLY = Swap(channel.ApplyOFDMChannel, "call", lambda *_: _apply, _apply_trials)
SWAPS = (STEP_11, TO_SUBCARRIERS, APPLY)
