"""Runs Sionna's own iterative receiver, as its tutorial has it."""

import numpy as np
from sionna.phy.fec import ldpc

from ..receivers.feedback.loop import Outcome
from ..receivers.interfaces import Lap, Observation
from .config import SCHEDULES, LinkConfig
from .detectors import Deployed, Detector
from .framework import framework, reshape
from .receiver_config import ReceiverConfig
from .waveforms import Waveform, stock_decoder


class MmsePicLoop:
    """The decoder keeps its messages, and its posterior is the detector's prior.

    It is called as `Rounds` is, but does not know which blocks are valid, so `valid` is empty.
    """

    def __init__(
        self,
        receiver: ReceiverConfig,
        link: LinkConfig,
        waveform: Waveform,
        detector: Detector,
        deployed: Deployed,
    ) -> None:
        def decoder(last: bool) -> ldpc.LDPC5GDecoder:
            return stock_decoder(ldpc.LDPC5GDecoder, waveform.coder)(
                waveform.coder,
                cn_schedule=SCHEDULES[receiver.decoder_on(link)],
                hard_out=last,
                return_infobits=last,
                num_iter=link.decoder_iterations,
                return_state=True,
            )

        fw = framework()
        self._link = link
        self._rounds = receiver.rounds or 1
        self._first = deployed.detect
        self._detect = fw.as_deployed(detector.equalize)
        self._believe = fw.as_deployed(decoder(last=False))
        self._decide = fw.as_deployed(decoder(last=True))

    def __call__(self, given: Observation, lap: Lap) -> Outcome:
        code = self._link.code
        coded = code.n * code.codewords  # the rest of a stream is spare
        first = self._first(given, False)
        llr = first.llr
        state = None
        for left in reversed(range(self._rounds)):
            lap()
            lap()  # the detector has also demapped
            words = reshape(llr[..., :coded], -1, self._link.blocks_per_slot, code.n)
            found, state = (self._believe if left else self._decide)(words, msg_v2c=state)
            lap()
            if left:
                beliefs = reshape(found, *llr.shape[:-1], -1)
                prior = framework().concat([beliefs, 0 * llr[..., coded:]], -1)
                lap()
                (llr,) = self._detect(*given, prior)
        unknown = np.zeros((len(found), 0), bool)
        return Outcome([found], unknown, np.full(len(found), self._rounds), first)
