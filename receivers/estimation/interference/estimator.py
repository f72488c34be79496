"""Goes from a received grid alone to what a detector needs, in the first round and in later ones.

A slot with white noise alone is estimated just as `AdaptiveEstimator` does it. A slot with
interference is whitened as well, so that any detector rejects the interference.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...alphabet import PerStream
from ...interfaces import VARIANCE, Observation
from ...layout import Layout
from ...support.arrays import Array, allows_tf32, compact, host, of_slots, placed_like
from ..adaptive.choice import squared
from ..adaptive.estimator import AdaptiveEstimator, DataAided
from ..adaptive.regression import Symbols
from .band import Band, CleanedBand
from .noise import holds_more, profile_of
from .window import Residual

_LEAST_COUNT = 0.25  # share of a sample that every RE is worth
_NEGLIGIBLE = 0.25  # times the noise; the fit of a few samples finds as much by chance
_ALIASED = 2.0  # times its power, which a stream may leave if its estimate is wrong between pilots


class Measurement(NamedTuple):
    """Holds the noise and the interference that a receiver has found in its slots.

    Attributes:
        no: [batch_size, num_rx, num_rx_ant], the variance of the white noise.
        interference: [batch_size, num_rx, num_effective_subcarriers], its power on one antenna.
        covariance: [batch_size, num_rx, num_rx_ant, num_rx_ant], that of the interference alone,
            as a mean over the band.
    """

    no: Tensor
    interference: Tensor
    covariance: Tensor


class RejectingEstimator:
    """Its y is [batch, num_rx, M, T, fft_size], and a `no` is as Sionna has it, or None."""

    def __init__(
        self, estimator: AdaptiveEstimator, layout: Layout, bits: PerStream | None
    ) -> None:
        self.estimator = estimator
        self.data_aided = DataAided(estimator, layout, bits)
        self._bands: dict[tuple[torch.device, torch.dtype], Band] = {}

    def band_for(self, y: Tensor) -> Band:
        prepared = self.estimator.prepared_for(y)
        band = self._bands.get((y.device, y.dtype))
        if band is None or band.prepared is not prepared:
            is_free = self.estimator.mask.all((0, 1))
            with torch.inference_mode(False):
                band = Band(prepared, self.estimator.pilots(), is_free)
            self._bands[y.device, y.dtype] = band
        return band

    def __call__(self, y: Tensor, no: Tensor | None, rejects: bool = True) -> "Estimates":
        """Estimate from the pilots. Unless it `rejects`, it takes all noise as white."""
        return Estimates(self, y, no, rejects)


class Estimates:
    """Holds the estimates of one call. Its rows are the slots' receivers, of which there are B.

    Attributes:
        first: what the first round detects.
        measured: as of each slot's last round.
    """

    @torch.no_grad()
    def __init__(
        self, owner: RejectingEstimator, y: Tensor, no: Tensor | None, rejects: bool
    ) -> None:
        batch, num_rx, antennas = y.shape[:3]
        self._owner = owner
        self._y = y.flatten(0, 1)
        self._work = torch.complex128 if allows_tf32() else y.dtype
        self._band = owner.band_for(y.new_empty(0, dtype=self._work))
        if no is not None:
            no = compact(no[(..., *[None] * (3 - no.dim()))])
            no = no.expand(batch, num_rx, -1).flatten(0, 1)

        rows = np.arange(batch * num_rx)
        with torch.autocast(y.device.type, enabled=False):
            noise = self._band.noise(self._finite(rows) / profile_of(no, y).sqrt(), no)
        self._no = noise.no.to(y.real.dtype)
        self._is_interfered = np.zeros(len(rows), bool)
        if rejects:
            self._is_interfered[:] = host(noise.is_interfered | noise.is_rough)
        self.measured = Measurement(
            no=self._no.unflatten(0, (batch, num_rx)).expand(-1, -1, antennas),
            interference=y.real.new_zeros(batch, num_rx, owner.estimator.mask.shape[-1]),
            covariance=y.new_zeros(batch, num_rx, antennas, antennas),
        )

        # The last estimate of each row's channel before whitening, once it is not the first one
        self._received_h: dict[int, Tensor] = {}
        with torch.autocast(y.device.type, enabled=False):
            self.first = self._estimated(rows, None, None)

        # If a rough slot's fit has shown little, its later rounds take the noise as white. They
        # would otherwise measure what several failed streams leave as interference.
        if self._is_interfered.any() and self._band.pilots.shape[1] > 1:
            power = self.measured.interference.flatten(0, 1).mean(1)
            is_quiet = power < _NEGLIGIBLE * self._no.mean(1)
            self._is_interfered &= ~host(is_quiet & ~noise.is_interfered)

    def _finite(self, rows: np.ndarray) -> Tensor:
        """Return y [rows, M, T, effective subcarriers], in which a NaN or Inf counts as 0."""
        y = of_slots(self._y, rows)
        subcarriers = self._band.prepared.subcarriers
        if len(subcarriers) < y.shape[-1]:
            y = y[..., subcarriers]
        parts = torch.view_as_real(y.resolve_conj()).nan_to_num(0, 0, 0)
        return torch.view_as_complex(parts).to(self._work)

    def _deviation(self, rows: np.ndarray) -> Tensor:
        """Return that of the noise, as [rows, M or 1, 1, 1]."""
        return of_slots(self._no, rows).sqrt()[..., None, None]

    def _in_white_noise(self, rows: np.ndarray, data: Symbols | None) -> "_Rows":
        y = of_slots(self._y, rows)
        h_hat, err_var = self._owner.estimator(y[:, None], of_slots(self._no, rows)[:, None], data)
        found = _Rows(y, h_hat[:, 0], err_var[:, 0, : self._no.shape[1]])
        self._received_h.update(zip(rows.tolist(), _by_stream(found.h_hat), strict=True))
        return found

    def _whitened(self, rows: np.ndarray, band: CleanedBand) -> "_Rows":
        """Give cleaned rows their noise variance back, and note what was found in them."""
        y = of_slots(self._y, rows)
        deviation = self._deviation(rows)
        each = deviation[:, None]
        received_h = band.received_h.mul_(each).to(y.dtype)
        self._received_h.update(zip(rows.tolist(), received_h, strict=True))

        place = placed_like(rows, y)
        covariance = band.covariance * deviation[..., 0] * deviation[..., 0].mT
        power = band.power * deviation.square().mean((1, 2))
        self.measured.covariance.flatten(0, 1)[place] = covariance.to(y.dtype)
        self.measured.interference.flatten(0, 1)[place] = power.to(y.real.dtype)

        # A NaN or Inf stays where it was, so that the detector erases that RE.
        white = y.clone()
        white[..., self._band.prepared.subcarriers] = (band.y[:, 0] * deviation).to(y.dtype)
        users = self._owner.estimator.mask.shape[:2]
        h_hat = band.h.mul_(each).to(y.dtype)
        err_var = (band.err_var * each.square()).to(y.real.dtype)
        return _Rows(
            y=white.where(y.isfinite(), y),
            h_hat=h_hat.transpose(1, 2).unflatten(2, users),
            err_var=err_var.transpose(1, 2).unflatten(2, users),
        )

    def _estimated(
        self, rows: np.ndarray, data: Symbols | None, left: Residual | None
    ) -> Observation:
        """Estimate these rows, which are whole slots: from the pilots, or with the data."""
        is_interfered = self._is_interfered[rows]
        parts = {}
        if not is_interfered.all():
            own = np.flatnonzero(~is_interfered)
            beliefs = data and Symbols(*(of_slots(x, own) for x in data))
            parts[False] = self._in_white_noise(rows[own], beliefs)
        if is_interfered.any():
            own = np.flatnonzero(is_interfered)
            y = self._finite(rows[own]) / self._deviation(rows[own])
            if data is None or left is None:
                band = self._band.from_pilots(y)
            else:
                beliefs = Symbols(*(placed_like(of_slots(x, own), y) for x in data))
                band = self._band.with_data(y, beliefs, Residual(*(of_slots(x, own) for x in left)))
            parts[True] = self._whitened(rows[own], band)

        found = _joined(parts, is_interfered)
        err_var = found.err_var.expand(found.h_hat.shape)
        fields = found.y, found.h_hat, err_var, of_slots(self._no, rows)
        return Observation(*(x.unflatten(0, (-1, self.measured.no.shape[1])) for x in fields))

    @torch.no_grad()
    def again(self, slots: np.ndarray, moments: Array) -> Observation:
        """Estimate these slots with what is believed of their symbols; see `EstimateAgain`."""
        num_rx, antennas = self.measured.no.shape[1:]
        rows = (slots[:, None] * num_rx + np.arange(num_rx)).ravel()
        moments = torch.as_tensor(moments, device=self._y.device)
        beliefs = self._owner.data_aided.beliefs(moments)
        left = host(moments[VARIANCE].unflatten(1, (beliefs.mean.shape[1], -1)).any(2))
        deviation = self._deviation(rows)

        # The residual y - H x, in units of the noise
        h = torch.stack([self._received_h[row] for row in rows.tolist()]) / deviation[:, None]
        sent = beliefs.mean + self._band.pilots
        residual = self._finite(rows) / deviation - (h * sent[:, :, None]).sum(1)

        # Interference that spares the pilots shows only now. Failed streams explain their power.
        power = squared(h).mean(2)
        may_track = placed_like(self._owner.data_aided.may_track(self._y, left), h)
        aliased = _ALIASED * power.flatten(2).amax(2)[..., None, None]
        failed = (
            aliased.where(may_track[:, None, None, None], power) * (beliefs.variance > 0)
        ).sum(1)
        self._is_interfered[rows] |= host(holds_more(residual, 1 + failed))

        # The mean of an uncertain symbol has absorbed noise, in at most one of the M directions.
        white_h = _by_stream(of_slots(self.first.h_hat, slots).flatten(0, 1)) / deviation[:, None]
        absorbed = (beliefs.variance * squared(white_h).sum(2)).clamp(max=1).sum(1)
        counts = (1 - absorbed / antennas).clamp(min=_LEAST_COUNT)

        data = self._owner.data_aided.symbols(moments, antennas)
        found = self._estimated(rows, data, Residual(residual, counts))
        return self._owner.data_aided.tracked(found, moments, left)


class _Rows(NamedTuple):
    """Holds the fields of an `Observation`, with one axis for slots and receivers."""

    y: Tensor
    h_hat: Tensor
    err_var: Tensor


def _by_stream(h_hat: Tensor) -> Tensor:
    """View `_Rows.h_hat` as [rows, K, M, T, F]."""
    return h_hat.flatten(2, 3).transpose(1, 2)


def _joined(parts: dict[bool, _Rows], is_interfered: np.ndarray) -> _Rows:
    """Put the rows without and with interference back in their order."""
    if len(parts) == 1:
        return parts[bool(is_interfered[0])]
    order = placed_like(np.argsort(np.argsort(is_interfered, kind="stable")), parts[True].y)
    fields = []
    for white, whitened in zip(parts[False], parts[True], strict=True):
        shape = torch.broadcast_shapes(white.shape[1:], whitened.shape[1:])
        fields.append(torch.cat([white.expand(-1, *shape), whitened.expand(-1, *shape)])[order])
    return _Rows(*fields)
