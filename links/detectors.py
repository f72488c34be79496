"""Builds a receiver's equalizer and demapper, from Sionna's blocks, ours, or a user's own.

`receiver_config.RECEIVERS` names one of the builders here for each receiver.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from sionna.phy import mimo, ofdm

from ..receivers.alphabet import PerStream
from ..receivers.interfaces import Detected, Observation
from ..receivers.support.installed import sionna_major
from . import plugins
from .config import LinkConfig
from .framework import Block, Tensor, framework
from .mixed import Mixed
from .receiver_config import ReceiverConfig
from .waveforms import Demapper, Waveform


class Detector(NamedTuple):
    """`equalize(y, h_hat, err_var, no)` gives (x_hat, no_eff), then a status word if it is ours.

    A detector that demaps by itself gives (llr,) instead.
    """

    equalize: Callable[..., tuple[Tensor, ...]]
    demap: Demapper | None


class _Request(NamedTuple):
    receiver: ReceiverConfig
    link: LinkConfig
    waveform: Waveform | Mixed
    streams: mimo.StreamManagement

    @property
    def grid(self) -> ofdm.ResourceGrid:
        return self.waveform.grid

    @property
    def bits(self) -> PerStream:
        return self.waveform.num_bits_per_symbol

    def demapper(self, stock: bool) -> Demapper:
        return self.waveform.demapper(self.link.demapping, stock)


class Ours:
    """Wraps one of our receivers as an `equalize`."""

    def __init__(self, block: Block, literal: bool) -> None:
        self.block = block
        self._literal = literal

    def __call__(self, y: Tensor, h_hat: Tensor, err_var: Tensor, no: Tensor) -> tuple[Tensor, ...]:
        # The authors' rho and tau refer to the raw channel, which no = 2 leaves unscaled.
        x_hat, no_eff = self.block(y, h_hat, err_var, 2.0 if self._literal else no)
        return x_hat, no_eff, self.block.stats.status


class Deployed:
    """Runs a detector's two stages, as the framework's users run them."""

    def __init__(self, detector: Detector, by_tensors: bool) -> None:
        fw = framework()
        self._ours = detector.equalize if isinstance(detector.equalize, Ours) else None
        self._equalize = fw.as_deployed(detector.equalize, by_tensors)
        self._demap = detector.demap and fw.as_deployed(detector.demap)

    def detect(self, given: Observation, keep: bool) -> Detected:
        """Detect as `interfaces.Detector.detect_first` does."""
        if self._ours is None:
            return Detected.of(self._equalize(*given))
        if keep and hasattr(self._ours.block, "detect_first"):  # a Keras layer keeps nothing
            return self._ours.block.detect_first(given, keep)
        x_hat, no_eff, status = self._equalize(*given)
        return Detected(x_hat, no_eff, status=status)

    def demap(self, detected: Detected) -> Tensor | list[Tensor]:
        """Return the LLRs, in a list if the users' modulations differ."""
        if detected.llr is None and self._demap:
            return self._demap(detected.x_hat, detected.no_eff)
        return detected.llr


def ours(order: _Request) -> Detector:
    options = order.receiver.options(order.bits)
    block = framework().blocks().PJADMMEqualizer.from_options(order.grid, order.streams, options)
    return Detector(Ours(block, bool(order.receiver.literal)), order.demapper(False))


def linear(order: _Request) -> Detector:
    block = getattr(ofdm, f"{order.receiver.name.upper()}Equalizer")
    return Detector(block(order.grid, order.streams), order.demapper(True))


def _demapping(block: Callable[..., Tensor]) -> Detector:
    return Detector(lambda *inputs: (block(*inputs),), None)


def ep(order: _Request) -> Detector:
    return _demapping(
        ofdm.EPDetector(
            "bit", order.grid, order.streams, order.bits, l=order.receiver.max_iter or 10
        )
    )


def kbest(order: _Request) -> Detector:
    count = order.link.num_users * order.link.streams_per_user
    paths = min(order.receiver.k or 64, 2 ** (order.bits * count))
    return _demapping(
        ofdm.KBestDetector("bit", count, paths, order.grid, order.streams, "qam", order.bits)
    )


def _on_rows(moments: Callable[[Tensor], Sequence[Tensor]], logits: Tensor) -> list[Tensor]:
    """Sionna gives its softmax a grid's six dimensions, but oneDNN's takes five at most."""
    import tensorflow as tf

    found = moments(tf.reshape(logits, [-1, logits.shape[-1]]))
    return [tf.reshape(x, tf.shape(logits)[:-1]) for x in found]


def mmse_pic(order: _Request) -> Detector:
    iterations = order.receiver.max_iter or (1 if order.receiver.is_sionnas_loop(order.link) else 4)
    pic = ofdm.MMSEPICDetector(
        "bit", order.link.demapping, order.grid, order.streams, iterations, "qam", order.bits
    )
    if sionna_major() == 1:
        inner = pic._detector
        inner._symbol_logits_2_moments = partial(_on_rows, inner._symbol_logits_2_moments)
    shape = (
        order.link.num_tx,
        order.link.streams_per_user,
        int(order.grid.num_data_symbols) * order.bits,
    )

    def block(
        y: Tensor, h_hat: Tensor, err_var: Tensor, no: Tensor, prior: Tensor = None
    ) -> Tensor:
        if prior is None:
            prior = framework().constant(np.zeros((y.shape[0], *shape)), no)
        return pic(y, h_hat, prior, err_var, no)

    return _demapping(block)


def plugin(order: _Request) -> Detector:
    name = order.receiver.name
    make = plugins.find(order.receiver.name)
    with plugins.theirs(name):
        block = make(order.grid, order.streams, order.bits, **(order.receiver.plugin_options or {}))
    symbols = [order.link.num_tx, order.link.streams_per_user, int(order.grid.num_data_symbols)]
    llrs = None if order.link.mixed else [*symbols[:2], symbols[2] * order.bits]

    def equalize(*inputs: Tensor) -> tuple[Tensor, ...]:
        with plugins.theirs(name):
            found = block(*inputs)
        parts = tuple(found) if isinstance(found, tuple | list) else (found,)
        shapes = [list(getattr(x, "shape", ()))[1:] for x in parts]
        if shapes not in ([symbols, symbols], [llrs]):
            raise plugins.PluginError(
                f"{name} must give x_hat and no_eff, each [batch_size, *{symbols}], or for one "
                f"modulation LLRs [batch_size, *{llrs}]; after the batch it gave {shapes}"
            )
        return parts

    return Detector(equalize, order.demapper(False))


def detector(
    receiver: ReceiverConfig,
    link: LinkConfig,
    waveform: Waveform | Mixed,
    streams: mimo.StreamManagement,
) -> Detector:
    build: Callable[[_Request], Detector] = globals()[receiver.kind.builder]
    return build(_Request(receiver, link, waveform, streams))
