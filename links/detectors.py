"""A receiver's equalizer and demapper, from Sionna's blocks, ours, or a user's own.

`receiver_config.RECEIVERS` names one of the builders here for each receiver.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sionna.phy import ofdm

from ..receivers.generation import sionna_major
from . import plugins
from .config import LinkConfig
from .framework import Tensor, framework
from .receiver_config import ReceiverConfig


class Detector(NamedTuple):
    """`equalize(y, h_hat, err_var, no)` gives (x_hat, no_eff), then a status word if it is ours.

    A detector that demaps by itself gives (llr,) instead.
    """

    equalize: Callable[..., tuple[Tensor, ...]]
    demap: Callable[[Tensor, Tensor], Tensor] | None


class _Order(NamedTuple):
    receiver: ReceiverConfig
    link: LinkConfig
    waveform: Any
    streams: Any

    @property
    def grid(self) -> Any:
        return self.waveform.grid

    @property
    def bits(self) -> Any:
        return self.waveform.num_bits_per_symbol

    def demapper(self, stock: bool) -> Any:
        return self.waveform.demapper(self.link.demapping, stock)


class Ours:
    """`equalize` for one of our receivers."""

    def __init__(self, block: Any, literal: bool) -> None:
        self.block, self._literal = block, literal

    def __call__(self, y: Tensor, h_hat: Tensor, err_var: Tensor, no: Tensor) -> tuple[Tensor, ...]:
        # The authors' rho and tau refer to the raw channel, which no = 2 leaves unscaled.
        x_hat, no_eff = self.block(y, h_hat, err_var, 2.0 if self._literal else no)
        return x_hat, no_eff, self.block.stats.status

    def first(self, *inputs: Tensor) -> tuple[Any, ...]:
        """For the first of several rounds. A Torch block adds what it has kept for the others."""
        if not hasattr(self.block, "_first"):
            return self(*inputs)
        outputs, reduced = self.block._first(*inputs)
        return *outputs, self.block.stats.status, reduced


def ours(o: _Order) -> Detector:
    options = o.receiver.options(o.bits)
    block = framework().blocks().PJADMMEqualizer.from_options(o.grid, o.streams, options)
    return Detector(Ours(block, bool(o.receiver.literal)), o.demapper(False))


def linear(o: _Order) -> Detector:
    block = getattr(ofdm, f"{o.receiver.name.upper()}Equalizer")
    return Detector(block(o.grid, o.streams), o.demapper(True))


def _demapping(block: Callable[..., Tensor]) -> Detector:
    return Detector(lambda *inputs: (block(*inputs),), None)


def ep(o: _Order) -> Detector:
    return _demapping(
        ofdm.EPDetector("bit", o.grid, o.streams, o.bits, l=o.receiver.max_iter or 10)
    )


def kbest(o: _Order) -> Detector:
    count = o.link.num_users * o.link.streams_per_user
    paths = min(o.receiver.k or 64, 2 ** (o.bits * count))
    return _demapping(ofdm.KBestDetector("bit", count, paths, o.grid, o.streams, "qam", o.bits))


def _on_rows(moments: Callable[[Tensor], Any], logits: Tensor) -> list[Tensor]:
    """Sionna gives its softmax a grid's six dimensions, but oneDNN's takes five at most."""
    import tensorflow as tf

    found = moments(tf.reshape(logits, [-1, logits.shape[-1]]))
    return [tf.reshape(x, tf.shape(logits)[:-1]) for x in found]


def mmse_pic(o: _Order) -> Detector:
    iterations = o.receiver.max_iter or (1 if o.receiver.is_sionnas_loop(o.link) else 4)
    pic = ofdm.MMSEPICDetector(
        "bit", o.link.demapping, o.grid, o.streams, iterations, "qam", o.bits
    )
    if sionna_major() == 1:
        inner = pic._detector
        inner._symbol_logits_2_moments = partial(_on_rows, inner._symbol_logits_2_moments)
    shape = o.link.num_tx, o.link.streams_per_user, int(o.grid.num_data_symbols) * o.bits

    def block(
        y: Tensor, h_hat: Tensor, err_var: Tensor, no: Tensor, prior: Tensor = None
    ) -> Tensor:
        if prior is None:
            prior = framework().constant(np.zeros((y.shape[0], *shape)), no)
        return pic(y, h_hat, prior, err_var, no)

    return _demapping(block)


def plugin(o: _Order) -> Detector:
    name, make = o.receiver.name, plugins.find(o.receiver.name)
    with plugins.theirs(name):
        block = make(o.grid, o.streams, o.bits, **(o.receiver.plugin_options or {}))
    symbols = [o.link.num_tx, o.link.streams_per_user, int(o.grid.num_data_symbols)]
    llrs = None if o.link.mixed else [*symbols[:2], symbols[2] * o.bits]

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

    return Detector(equalize, o.demapper(False))


def detector(receiver: ReceiverConfig, link: LinkConfig, waveform: Any, streams: Any) -> Detector:
    build: Callable[[_Order], Detector] = globals()[receiver.kind.builder]
    return build(_Order(receiver, link, waveform, streams))
