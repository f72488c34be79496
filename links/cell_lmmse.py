"""Receives a scheduled cell as Sionna's `PUSCHReceiver` would: with LS estimates and LMMSE."""

from collections.abc import Sequence

import numpy as np

from ..receivers.torch.cell.receiver import CellReceiver  # explains a wrong Sionna first

# isort: split
import torch
from sionna.phy import mimo, nr
from torch import Tensor

from ..receivers.interfaces import IMAG, REAL, VARIANCE, Detected
from ..receivers.nr.schedule import Segment
from ..receivers.support.arrays import placed_like
from ..receivers.torch.cell.segment import Placed, SegmentDetector


def _interpolated(x: Tensor, places: np.ndarray, count: int) -> Tensor:
    """Continue x [..., len(places)] to [..., count], on the line through the nearest two."""
    if len(places) == 1:
        return x.expand(*x.shape[:-1], count)
    left = (np.searchsorted(places, np.arange(count)) - 1).clip(0, len(places) - 2)
    share = placed_like((np.arange(count) - places[left]) / np.diff(places)[left], x)
    return x[..., left] * (1 - share) + x[..., left + 1] * share


def _least_squares(y: Tensor, pilots: np.ndarray, length: int) -> Tensor:
    """Estimate one layer's channel from y [..., T, F], for a DMRS of this `length`."""
    symbols = np.flatnonzero(pilots.any(1))
    subcarriers = np.flatnonzero(pilots.any(0))
    h = y[..., symbols, :][..., subcarriers] / placed_like(pilots[symbols][:, subcarriers], y)

    # The mean over a CDM group's two subcarriers, and over its symbols, cancels the other ports.
    groups = h.unflatten(-1, (-1, 2)).unflatten(-3, (-1, length))
    h = groups.mean((-3, -1), keepdim=True).expand(groups.shape).reshape(h.shape)
    h = _interpolated(h, subcarriers, pilots.shape[1])
    return _interpolated(h.mT, symbols, len(pilots)).mT


class _LmmseSegment(SegmentDetector):
    """Takes y [batch, 1, M, T, F]. R is the number of solved REs."""

    def __init__(self, segment: Segment, users: Sequence[Placed], y: Tensor, no: Tensor) -> None:
        super().__init__(segment, users)
        lengths = np.array([grant.dmrs.length for grant in self.grants])
        h = [_least_squares(y[:, 0], *each) for each in zip(self.pilots, lengths, strict=True)]
        is_solved = placed_like(self.is_solved, y)
        self._h = torch.stack(h, -1)[:, :, is_solved].transpose(1, 2)  # [batch, R, M, K]
        self._y = y[:, 0, :, is_solved].mT

        # Each layer that is sent adds its estimate's error, no / (|p|^2 times the REs of a mean).
        errors = 1 / (abs(self.pilots).max((1, 2)) ** 2 * 2 * lengths)
        growth = 1 + np.tensordot(errors, self.is_sent, 1) * np.ones(self.is_solved.shape)
        no = no[(..., *[None] * (3 - no.dim()))].expand(len(y), 1, y.shape[2])
        self._no = no * placed_like(growth[self.is_solved, None], y)  # [batch, R, M]

    def estimate_again(self, slots: np.ndarray, moments: np.ndarray) -> None:
        """Keep the estimate, as LS knows only the pilots."""

    def equalize(self, slots: np.ndarray, moments: np.ndarray, informed: bool) -> Detected:
        h = self._h[slots]
        by_re = placed_like(moments, h).unflatten(2, (len(self.grants), -1)).mT
        mean = torch.complex(by_re[REAL], by_re[IMAG])
        deviation = by_re[VARIANCE].sqrt()

        # Subtract each symbol's mean and scale its column by its deviation; then undo both.
        y = self._y[slots] - (h @ mean[..., None])[..., 0]
        s = torch.diag_embed(self._no[slots]).to(h.dtype)
        precision = "single" if h.dtype == torch.complex64 else "double"
        x_hat, no_eff = mimo.lmmse_equalizer(y, h * deviation[:, :, None], s, precision=precision)
        return Detected((mean + x_hat * deviation).mT, (no_eff * by_re[VARIANCE]).mT)


class LMMSECellReceiver(CellReceiver):
    """Is the baseline for `CellReceiver`, with that block's calls, decoder and HARQ.

    It interpolates LS estimates linearly, and equalizes with Sionna's LMMSE. It must be given `no`.
    With more `rounds`, it also cancels the other users.
    """

    def __init__(
        self,
        carrier_config: nr.CarrierConfig,
        precision: str | None = None,
        device: str | None = None,
        *,
        rounds: int = 1,
        cn_schedule: str = "layered",
        num_bp_iter: int = 20,
        max_buffer_bytes: int = 2**30,
    ) -> None:
        super().__init__(
            carrier_config,
            precision,
            device,
            rounds=rounds,
            cn_schedule=cn_schedule,
            num_bp_iter=num_bp_iter,
            max_buffer_bytes=max_buffer_bytes,
        )

    def _detector_for(
        self, segment: Segment, users: Sequence[Placed], y: Tensor, no: Tensor | None
    ) -> SegmentDetector:
        if no is None:
            raise TypeError("LMMSECellReceiver needs `no`, since it does not measure the noise")
        return _LmmseSegment(segment, users, y, no)
