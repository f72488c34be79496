"""What follows a receiver's first detection: more rounds with ours, or Sionna's MMSE-PIC loop."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from sionna.phy.fec import ldpc

from ..receivers.arrays import Array, beside, library, of_slots, on_grid
from ..receivers.feedback.blocks import group_of
from ..receivers.feedback.loop import Remainder, Rounds
from ..receivers.layout import Layout
from .config import SCHEDULES
from .detectors import Detector, Ours
from .framework import Tensor, framework, reshape
from .mixed import joined
from .receiver_config import ReceiverConfig

# From the inputs, the first LLRs, `lap` and what `Ours.first` adds, to the bits, the valid blocks
# and each slot's rounds
Finish = Callable[..., tuple[Tensor, Any, np.ndarray]]
_NEED_FULL_RANK = ("zf", "ep", "kbest", "mmse-pic")
_CLEAR = 100.0  # amplitude over the noise, at which a search spends no path on a known symbol


def _with_spare_antennas(inputs: Sequence[Array], known: Array, x: Array) -> list[Array]:
    """Give each `known` symbol of x [slots, num_rx, streams, T, F] an antenna of its own."""
    (y, h, err_var, no), streams = inputs, known.shape[2]
    gain = known * (_CLEAR * no.max() ** 0.5)
    eye = beside(np.eye(streams)[:, :, None, None] + 0j, h)
    spare = (gain[:, :, None] * eye).reshape(*h.shape[:2], streams, *h.shape[3:])
    join = library(y).concatenate
    return [join([y, gain * x], 2), join([h, spare], 2), err_var[:, :, :1], no]


def _for_any_equalizer(
    equalize: Callable[..., Any], layout: Layout, full_rank: bool, remainder: Remainder
) -> Sequence[Tensor]:
    """Subtract each symbol's mean and scale its column by its deviation, then undo both."""
    fw = framework()
    y, h, err_var, no = (of_slots(x, remainder.slots) for x in remainder.inputs)
    real, imag, variance = beside(remainder.moments, y)
    own = beside(layout.association.reshape(layout.num_rx, -1, 1, 1) * 1.0, y)
    mean = on_grid(layout, real + 1j * imag)[:, None] * own
    scale = on_grid(layout, variance, 1.0)[:, None] * own + (1 - own)
    shape = len(y), layout.num_rx, 1, *layout.mask.shape
    inputs = [
        y - (h * mean.reshape(shape)).sum((3, 4)),
        h * scale.reshape(shape) ** 0.5,
        err_var,
        no,
    ]
    if full_rank:
        inputs = _with_spare_antennas(inputs, scale == 0, mean)
    found = equalize(*inputs)
    if len(found) == 1:
        return found
    (x_hat, no_eff), xp = map(fw.writable, found), library(y)
    mean, variance = (x.reshape(x_hat.shape) for x in (real + 1j * imag, variance))
    known = variance == 0
    with np.errstate(invalid="ignore"):
        x_hat = xp.where(known, mean, mean + x_hat * variance**0.5)
        return x_hat, xp.where(known, 1, no_eff * variance)


def cancelling(receiver: ReceiverConfig, uplink: Any, detector: Detector) -> Finish:
    """The rounds of `PJADMMReceiver`, around any detector."""
    fw, link, waveform = framework(), uplink.link, uplink.waveform
    soft = receiver.is_soft(link)
    layout = Layout.of(uplink.resource_grid, uplink.stream_management)
    name = receiver.decoder_on(link)
    decoding = SCHEDULES[name], link.decoder_iterations, None if name == "sionna" else fw.team
    parts = waveform.parts if link.mixed else [waveform]
    groups = [
        group_of(part.coder, part.num_bits_per_symbol, users, *layout.output_shape[1:], *decoding)
        for part, (users, _) in zip(parts, link.groups, strict=True)
    ]
    wanted = None if soft and receiver.feedback is None else soft
    rounds = Rounds(layout, groups, receiver.rounds or 1, wanted, receiver.data_pilots is not False)
    if isinstance(detector.equalize, Ours):
        equalize = detector.equalize.block._later(soft)
    else:
        full_rank = receiver.name in _NEED_FULL_RANK
        equalize = partial(_for_any_equalizer, detector.equalize, layout, full_rank)

    def each(llr: Any) -> list[Array]:
        return [fw.writable(x) for x in (llr if link.mixed else [llr])]

    def finish(
        inputs: Sequence[Tensor], llr: Any, lap: Callable[[], None], reduced: Any = None
    ) -> Any:
        def detect(remainder: Remainder) -> list[Array]:
            found = equalize(remainder)
            lap()
            llr = detector.demap(*found) if detector.demap and len(found) > 1 else found[0]
            lap()
            return each(llr)

        given = list(map(fw.writable, inputs))
        bits, valid, used = rounds(given, each(llr), detect, reduced, lap)
        return joined([fw.constant(x, inputs[3]) for x in bits]), valid, used

    return finish


def sionnas_loop(receiver: ReceiverConfig, uplink: Any, detector: Detector) -> Finish:
    """As in Sionna's tutorial: the decoder keeps its messages, and its posterior is the prior."""
    fw, link, rounds = framework(), uplink.link, receiver.rounds or 1
    _, n, count = link.code
    options: dict[str, Any] = {"num_iter": link.decoder_iterations, "return_state": True}
    options["cn_schedule"] = SCHEDULES[receiver.decoder_on(link)]
    kinds = [{"hard_out": last, "return_infobits": last} for last in (False, True)]
    soft, last = (
        fw.as_deployed(ldpc.LDPC5GDecoder(uplink.waveform.coder, **options, **k)) for k in kinds
    )
    detect = fw.as_deployed(detector.equalize)

    def finish(inputs: Sequence[Tensor], llr: Tensor, lap: Callable[[], None]) -> Any:
        state = None
        for left in reversed(range(rounds)):
            words = reshape(llr[..., : n * count], -1, link.blocks_per_slot, n)
            found, state = (soft if left else last)(words, msg_v2c=state)
            lap()
            if left:
                prior = fw.concat(
                    [reshape(found, *llr.shape[:3], -1), 0 * llr[..., n * count :]], -1
                )
                lap()
                (llr,) = detect(*inputs, prior)
                lap()
                lap()
        return found, None, np.full(len(found), rounds)

    return finish
