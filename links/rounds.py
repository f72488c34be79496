"""Gives any detector of a link the rounds of `PJADMMReceiver`."""

from collections.abc import Sequence

import numpy as np

from ..receivers.feedback.loop import Rounds
from ..receivers.feedback.wiring import Choices, Senders, encoder_of, rounds_around
from ..receivers.interfaces import IMAG, REAL, VARIANCE, Detected, Estimator, Observation, Remainder
from ..receivers.layout import Layout
from ..receivers.ldpc.code import Code, Iterations
from ..receivers.support.arrays import Array, library, placed_like, torch_or_numpy
from .config import FIXED_POINT, SCHEDULES, LinkConfig
from .detectors import Deployed, Detector, Ours
from .framework import framework
from .mixed import Mixed
from .receiver_config import ReceiverConfig
from .waveforms import Waveform

_NEED_FULL_RANK = ("zf", "ep", "kbest", "mmse-pic")
_CLEAR = 100.0  # amplitude over the noise, at which a search spends no path on a known symbol


def _with_spare_antennas(given: Observation, known: Array, x: Array) -> Observation:
    """Give each `known` symbol of x [slots, num_rx, streams, T, F] an antenna of its own."""
    slots, num_rx, _, *rest = given.h_hat.shape
    streams = known.shape[2]
    gain = known * (_CLEAR * given.no.max() ** 0.5)
    eye = placed_like(np.eye(streams)[:, :, None, None] + 0j, given.h_hat)
    spare = (gain[:, :, None] * eye).reshape(slots, num_rx, streams, *rest)
    join = library(given.y).concatenate
    return given._replace(
        y=join([given.y, gain * x], 2),
        h_hat=join([given.h_hat, spare], 2),
        err_var=given.err_var[:, :, :1],
    )


class _InRounds:
    """Implements an `interfaces.Detector` that is made of any equalizer."""

    def __init__(
        self, detector: Detector, deployed: Deployed, layout: Layout, full_rank: bool
    ) -> None:
        self._detector = detector
        self._deployed = deployed
        self._layout = layout
        self._full_rank = full_rank

    def detect_first(self, given: Observation, keep: bool) -> Detected:
        return self._deployed.detect(given, keep)

    def demap(self, detected: Detected) -> Sequence[Array]:
        llr = self._deployed.demap(detected)
        return [torch_or_numpy(x) for x in (llr if isinstance(llr, list) else [llr])]

    def detect_later(self, remainder: Remainder) -> Detected:
        if isinstance(self._detector.equalize, Ours):
            return self._detector.equalize.block.detect_later(remainder)

        # Subtract each symbol's mean and scale its column by its deviation; then undo both.
        given = remainder.given.of_slots(remainder.slots)
        moments = placed_like(remainder.moments, given.y)
        mean = moments[REAL] + 1j * moments[IMAG]
        found = Detected.of(self._detector.equalize(*self._centred(given, mean, moments[VARIANCE])))
        if found.llr is not None:
            return found
        x_hat, no_eff = map(torch_or_numpy, found.outputs)
        mean = mean.reshape(x_hat.shape)
        variance = moments[VARIANCE].reshape(x_hat.shape)
        known = variance == 0
        xp = library(given.y)
        with np.errstate(invalid="ignore"):
            x_hat = xp.where(known, mean, mean + x_hat * variance**0.5)
            return Detected(x_hat, xp.where(known, 1, no_eff * variance))

    def _centred(self, given: Observation, mean: Array, variance: Array) -> Observation:
        """Rewrite the inputs for symbols of zero mean and unit variance.

        The moments are [slots, data symbols].
        """
        layout = self._layout

        # What each receiver knows: [slots, num_rx, streams, T, F]
        own = placed_like(layout.association.reshape(layout.num_rx, -1, 1, 1) * 1.0, given.y)
        mean = layout.on_grid(mean)[:, None] * own
        scale = layout.on_grid(variance, 1.0)[:, None] * own + (1 - own)

        like_h = len(given.y), layout.num_rx, 1, *layout.mask.shape
        centred = given._replace(
            y=given.y - (given.h_hat * mean.reshape(like_h)).sum((3, 4)),
            h_hat=given.h_hat * scale.reshape(like_h) ** 0.5,
        )
        return _with_spare_antennas(centred, scale == 0, mean) if self._full_rank else centred


def cancelling(
    receiver: ReceiverConfig,
    link: LinkConfig,
    waveform: Waveform | Mixed,
    layout: Layout,
    detector: Detector,
    deployed: Deployed,
    estimator: Estimator | None,
) -> Rounds:
    parts = waveform.parts if isinstance(waveform, Mixed) else [waveform]
    everyone = [
        Senders(Code.of(encoder_of(part.coder), part.num_bits_per_symbol), users)
        for part, (users, _) in zip(parts, link.groups, strict=True)
    ]
    soft = receiver.is_soft(link)
    decoder = receiver.decoder_on(link)
    choices = Choices(
        rounds=receiver.rounds or 1,
        soft=None if soft and receiver.feedback is None else soft,
        data_pilots=receiver.data_pilots is not False,
        iterations=Iterations(SCHEDULES[decoder], link.decoder_iterations, decoder == FIXED_POINT),
    )
    in_rounds = _InRounds(detector, deployed, layout, receiver.name in _NEED_FULL_RANK)
    machine = None if decoder == "sionna" else framework().machine
    # A scenario's `backend` must not give one receiver a slower decoder than its rivals have.
    gpu = framework().gpu_stages("triton" if receiver.backend == "triton" else "auto")
    return rounds_around(in_rounds, layout, everyone, choices, machine, gpu, estimator)
