"""Holds the replacements on the way through the channel.

They are plain Torch, and serve any device.
"""

from typing import TypeAlias

import torch
from sionna.phy import channel
from sionna.phy.channel import tr38901, utils
from torch import Tensor

from ...receivers.torch.inputs import compact
from ...receivers.torch.inspection import Scope
from .paths import Step11
from .response import received, to_subcarriers
from .swap import Declined, Function, Record, Swap, Trial, noise, with_values

Generator: TypeAlias = tr38901.ChannelCoefficientsGenerator


def _step_11(generator: Generator, _: Function) -> Function:
    arrays = generator._tx_array, generator._rx_array
    if any(hasattr(array, "element_field") for array in arrays):
        raise Declined("each element of an array has a field of its own")
    step = Step11(generator)
    return lambda _, *args, **kwargs: step(*args, **kwargs)


def _first_link_twice(x: Tensor) -> Tensor:
    """Cut [batch, transmitters, receivers, ...] to [2, 1, 1, ...]."""
    return torch.cat([x[:1, :1, :1]] * 2)


def _cut(record: Record, **others: Tensor) -> Record:
    tensors = {name: x for name, x in vars(record).items() if isinstance(x, Tensor) and x.dim() > 2}
    return with_values(
        record, **{name: _first_link_twice(x) for name, x in tensors.items()} | others
    )


def _step_11_trials(
    generator: Generator,
    phi: Tensor,
    topology: tr38901.Topology,
    k_factor: Tensor,
    rays: tr38901.Rays,
    t: Tensor,
    c_ds: Tensor | None,
) -> list[Trial]:
    """Take the rays of the call's first link: turned, moving, with a line of sight and without."""
    vectors = noise(t.dtype, t.device, 3, 2, 1, 3)
    topology = _cut(
        topology,
        velocities=10 * vectors[0],
        tx_orientations=vectors[1],
        rx_orientations=vectors[2],
        los=torch.tensor([[[True]], [[False]]], device=t.device),
    )
    k_factor = t.new_ones(2, 1, 1)
    times = t.new_tensor([0.0, 1e-4])
    spread = None if c_ds is None else _first_link_twice(c_ds)
    return [
        Trial((generator, _first_link_twice(phi), topology, k_factor, _cut(rays), times, spread))
    ]


def _to_subcarriers(frequencies: Tensor, a: Tensor, tau: Tensor, normalize: bool = False) -> Tensor:
    if a.dim() != 7 or tau.shape != (*a.shape[:2], a.shape[3], a.shape[5]):
        raise Declined("tau is not [batch_size, num_rx, num_tx, num_paths]")
    if frequencies.dim() != 1 or a.dtype != tau.dtype.to_complex():
        raise Declined("the inputs have unusual shapes or types")
    if normalize and a.shape[5] == 1 and not compact(a).is_contiguous():
        raise Declined("a has one path and unusual strides, which Sionna passes on")
    return to_subcarriers(frequencies, a, tau, normalize)


def _to_subcarriers_trials(frequencies: Tensor, a: Tensor, *_: object, **__: object) -> list[Trial]:
    inputs = (
        noise(torch.float32, a.device, 5),
        noise(torch.complex64, a.device, 2, 2, 3, 4, 2, 6, 3),
        noise(torch.float32, a.device, 2, 2, 4, 6),
    )
    return [Trial((*inputs, normalize)) for normalize in (False, True)]


def _apply(
    block: channel.ApplyOFDMChannel, x: Tensor, h_freq: Tensor, no: Tensor | None = None
) -> Tensor:
    if x.dim() != 5 or h_freq.dim() != 7 or x.shape[1:3] != h_freq.shape[3:5]:
        raise Declined("x or h_freq is broadcast over transmitters or antennas")
    if not (x.is_complex() or h_freq.is_complex()):
        raise Declined("neither x nor h_freq is complex")
    return received(x, h_freq)


def _add_noise(
    y: Tensor, block: channel.ApplyOFDMChannel, x: Tensor, h_freq: Tensor, no: Tensor | None = None
) -> Tensor:
    return y if no is None else block._awgn(y, no)


def _apply_trials(block: channel.ApplyOFDMChannel, *_: object, **__: object) -> list[Trial]:
    x = noise(block.cdtype, block.device, 2, 3, 2, 4, 5)
    return [Trial((block, x, noise(block.cdtype, block.device, 2, 2, 3, 3, 2, 4, 5)))]


STEP_11 = Swap(
    Scope(Generator, "_step_11"),
    _step_11,
    _step_11_trials,
    since=(2, 1),
    why_traced="its arguments are records",
)
TO_SUBCARRIERS = Swap(
    Scope(utils, "cir_to_ofdm_channel"),
    lambda *_: _to_subcarriers,
    _to_subcarriers_trials,
    since=(2, 1),
    keeps_strides=True,
)
APPLY = Swap(
    Scope(channel.ApplyOFDMChannel, "call", live=("_awgn",)),
    lambda *_: _apply,
    _apply_trials,
    then=_add_noise,
    why_traced="it draws the noise",
)
SWAPS = (STEP_11, TO_SUBCARRIERS, APPLY)
