"""Holds the first stage of the receivers that measure their noise or interference themselves."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from sionna.phy.ofdm import ResourceGrid

from ..receivers.estimation.adaptive.pilots import on_grid
from ..receivers.interfaces import EstimateAgain, Observation
from .framework import Tensor, framework
from .irc import Fit, Irc

if TYPE_CHECKING:
    from ..receivers.estimation.interference.estimator import RejectingEstimator


class Start(NamedTuple):
    """Holds what the first round detects, and what estimates again in the later ones."""

    given: Observation
    renew: EstimateAgain | None = None


Measuring = Callable[[Tensor, Tensor, Tensor], Start]  # from y, the true h and the true no


def adaptive(rejecting: "RejectingEstimator", rejects: bool, knows_no: bool) -> Measuring:
    """Start as `PJADMMReceiver` does."""

    def start(y: Tensor, h: Tensor, no: Tensor) -> Start:
        estimates = rejecting(y, no if knows_no else None, rejects)
        return Start(estimates.first, estimates.again if rejects else None)

    return start


class Textbook:
    """Gives a link's tensors to an `Irc`."""

    def __init__(self, grid: ResourceGrid) -> None:
        self._fw = framework()
        self._mask = self._fw.numpy(grid.pilot_pattern.mask) != 0
        self._bins = np.asarray(grid.effective_subcarrier_ind)
        pilots = on_grid(self._mask, self._fw.numpy(grid.pilot_pattern.pilots))
        self._irc = Irc(pilots, ~self._mask.reshape(pilots.shape), self._bins)

    def _rows(self, x: Tensor) -> np.ndarray:
        """Join the slots and the receivers, and keep the effective subcarriers."""
        x = np.nan_to_num(self._fw.numpy(x)[..., self._bins], posinf=0, neginf=0)
        return x.reshape(-1, *x.shape[2:])

    def told_measured_noise(self, estimate: Callable[..., tuple[Tensor, Tensor]]) -> Measuring:
        """Start with `estimate(y, h, no)`, where `no` is the power of the pilots' residual."""

        def start(y: Tensor, h: Tensor, no: Tensor) -> Start:
            measured = self._irc.noise(self._rows(y)).reshape(tuple(y.shape[:2]))
            no = self._fw.constant(measured, no)
            return Start(Observation(y, *estimate(y, h, no), no))

        return start

    def irc(self, knows_h: bool) -> Measuring:
        """Start with a grid that is whitened by the covariance of the pilots' residual."""

        def start(y: Tensor, h: Tensor, no: Tensor) -> Start:
            rows = self._rows(y)
            if knows_h:
                true = self._rows(h).reshape(*rows.shape[:2], -1, *rows.shape[2:])
                fit = Fit(true, np.zeros((len(rows), 1, *true.shape[2:])), np.ones(1))
            else:
                fit = self._irc.fit(rows)
            white = self._fw.numpy(y).copy()
            white_rows, h_hat = self._irc.whitened(rows, fit)
            white[..., self._bins] = white_rows.reshape(*white.shape[:-1], -1)
            shape = *white.shape[:2], -1, *self._mask.shape
            given = Observation(
                y=self._fw.constant(white, y),
                h_hat=self._fw.constant(h_hat.reshape(shape), y),
                err_var=self._fw.constant(fit.error.reshape(shape), no),
                no=self._fw.constant(np.ones(()), no),
            )
            return Start(given)

        return start
