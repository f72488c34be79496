"""Gives the links' own channel models the fast code, and leaves Sionna's classes as they are."""

from contextlib import suppress
from typing import TypeVar

import torch
from sionna.phy.channel import tr38901
from torch import Tensor

from .channels import STEP_11, TO_SUBCARRIERS
from .paths import Step11
from .swap import Declined, decline_if, self_test

Record = TypeVar("Record", tr38901.Rays, tr38901.Topology)


def to_subcarriers(frequencies: Tensor, a: Tensor, tau: Tensor, normalize: bool) -> Tensor:
    """A user's own channel may have delays for each antenna, which are left to Sionna."""
    sionnas = TO_SUBCARRIERS.original
    with suppress(Declined):
        decline_if(self_test(TO_SUBCARRIERS))
        return TO_SUBCARRIERS.prepare(None, sionnas)(frequencies, a, tau, normalize)
    return sionnas(frequencies, a, tau, normalize)


def speed_up(model: tr38901.SystemLevelChannel) -> None:
    if not self_test(STEP_11):
        model._cir_sampler._step_11 = Step11(model._cir_sampler)


class TurnedCdl:
    """Draws as a CDL model for each user would, with its own orientation of the base station.

    Each user's random numbers are drawn in Sionna's order. All then go through one step 11.
    """

    def __init__(self, model: tr38901.CDL) -> None:
        self._model = model
        self._step = Step11(model._cir_gen)

    @staticmethod
    def can_serve(model: tr38901.CDL) -> bool:
        return not self_test(STEP_11) and hasattr(model, "_bs_orientation")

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
