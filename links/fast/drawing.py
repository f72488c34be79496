"""Gives the links' own channel models the fast code, and leaves Sionna's classes as they are."""

from functools import cache, partial
from typing import Any, TypeVar

import torch
from sionna.phy.channel import tr38901
from torch import Tensor

from ...receivers.support.installed import sionna_release
from ..framework import Block
from .channels import STEP_11, TO_SUBCARRIERS
from .serving import Replacement
from .swap import Declined, Function, Swap

Record = TypeVar("Record", tr38901.Rays, tr38901.Topology)


def _fast_if_exact(swap: Swap, block: Block | None) -> Function:
    """Return the swap's function or the block's method, under the rules of `accelerate`."""
    replacement = Replacement(swap, swap.original, block)

    @torch.compiler.disable
    def call(*args: object) -> Any:
        try:
            return replacement(*args)
        except Declined:
            pass
        return swap.original(*args)

    return call if block is None else partial(call, block)


@cache
def _to_subcarriers() -> Function:
    return _fast_if_exact(TO_SUBCARRIERS, None)


@torch.compiler.disable
def to_subcarriers(frequencies: Tensor, a: Tensor, tau: Tensor, normalize: bool) -> Tensor:
    """A user's own channel may have delays for each antenna, which are left to Sionna."""
    return _to_subcarriers()(frequencies, a, tau, normalize)


def speed_up(model: tr38901.SystemLevelChannel) -> None:
    model._cir_sampler._step_11 = _fast_if_exact(STEP_11, model._cir_sampler)


class TurnedCdl:
    """Draws as a CDL model for each user would, with its own orientation of the base station.

    Each user's random numbers are drawn in Sionna's order. All then go through one step 11.
    """

    def __init__(self, model: tr38901.CDL) -> None:
        self._model = model
        self._step = _fast_if_exact(STEP_11, model._cir_gen)

    @staticmethod
    def can_serve(model: tr38901.CDL) -> bool:
        return sionna_release() >= STEP_11.since and hasattr(model, "_bs_orientation")

    @torch.compiler.disable
    def __call__(self, orientations: Tensor, steps: int, rate: float) -> tuple[Tensor, Tensor]:
        """Return Sionna's a and tau, with a batch entry for each of the orientations [users, 3]."""
        model = self._model
        calls = []

        def record(*inputs: object) -> tuple[Tensor, Tensor]:
            calls.append(inputs)
            return torch.empty([0] * 7), torch.empty([0] * 4)

        model._cir_gen._step_11 = record
        with torch.inference_mode():  # the steps are many and small
            for orientation in orientations.to(model.device):
                model._bs_orientation = orientation
                model(1, steps, rate)

        phi, topologies, k_factors, rays, times, _ = zip(*calls, strict=True)
        a, tau = self._step(
            torch.cat(phi), _joined(topologies), torch.cat(k_factors), _joined(rays), times[0], None
        )
        return a.permute(0, 2, 4, 1, 5, 3, 6), tau.permute(0, 2, 1, 3)


def _joined(records: tuple[Record, ...]) -> Record:
    """Return the first one, with the tensors of all along its batch."""
    first = records[0]
    for name, value in vars(first).items():
        if isinstance(value, Tensor):
            setattr(first, name, torch.cat([getattr(record, name) for record in records]))
    return first
