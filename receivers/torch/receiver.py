"""From a received grid to bits, in rounds of detection, decoding and cancellation."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..constants import MAX_ITER, TOL
from ..ldpc.framings import SCHEDULES
from ..manual import documented
from ..options import Schedule, one_of, positive_integer, tuning_in
from .memory import machine
from .movable import Movable
from .ofdm import PJADMMDetector  # explains a wrong Sionna before the imports below fail

# isort: split
from sionna.phy import Block

from ..feedback.blocks import bits_per_symbol_of, group_of
from ..feedback.loop import Remainder, Rounds

_SOFT = {"auto": None, "soft": True, "hard": False}


@documented
class PJADMMReceiver(Movable, Block):
    """Detects and decodes a resource grid, and cancels the blocks that have decoded.

    A block is valid if it passes its CRC, or without one all of its parity checks. Its symbols
    are then subtracted, the error of its channel estimate stays in the noise, and the streams that
    are left are detected again. A slot ends when all of its blocks are valid, or no new one is.

    Args:
        encoder: Sionna's `LDPC5GEncoder` or `PUSCHTransmitter`. Codewords fill each stream from
            its start; one that is longer than a stream fills a transmitter's streams in turn.
        resource_grid, stream_management: Sionna's.
        num_bits_per_symbol: of the square QAM; by default the encoder's.
        rounds: most passes of detection and decoding.
        feedback: "soft" also gives the detector the decoder's beliefs about the failed blocks, as
            priors; "hard" only cancels the valid ones. "auto" is soft, except where the channel
            is estimated again.
        data_pilots: whether later rounds estimate the channel again, with the data as pilots. It
            has no effect on a slot whose err_var, summed over the streams, is under 5 % of no.
        demapping_method: "app" or "maxlog".
        cn_schedule, num_bp_iter: of the decoder, "flooding" or "layered", and its most iterations.
        precision, device: as for any of Sionna's blocks.
        {tuning}

    Inputs:
        {grid}

    Outputs:
        bits: [batch_size, num_tx, num_streams_per_tx, k]. Several codewords add an axis before
            the last. PUSCH, and codewords that span streams, have no axis of streams.
        valid: whether each block is valid, in that shape less its last axis.

    Attributes:
        rounds_used: [batch_size], of the last call.

    Example:
        >>> from sionna.phy.fec.ldpc import LDPC5GEncoder
        >>> from pjadmm.links import Uplink
        >>> link = Uplink({"channel": "rayleigh", "num_bs_antennas": 16, "num_users": 4})
        >>> rg, sm, slot = link.resource_grid, link.stream_management, link.draw(batch_size=1)
        >>> y, no = link.observe(slot, ebno_db=5.0)
        >>> bits, valid = PJADMMReceiver(LDPC5GEncoder(1152, 2304, 4), rg, sm)(y, slot.h, 0.0, no)
        >>> bits.shape, bool(valid.all())
        (torch.Size([1, 4, 1, 1152]), True)
    """

    def __init__(
        self,
        encoder: Any,
        resource_grid: Any,
        stream_management: Any,
        num_bits_per_symbol: int | None = None,
        precision: str | None = None,
        device: str | None = None,
        *,
        rounds: int = 4,
        feedback: str = "auto",
        data_pilots: bool = True,
        demapping_method: str = "app",
        cn_schedule: str = "flooding",
        num_bp_iter: int = 20,
        prior: str | None = None,
        start: str = "auto",
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        rho: Schedule = None,
        tau: Schedule = None,
        fallback: bool | str = False,
        backend: str = "auto",
        learn: bool = False,
        **others: Any,
    ) -> None:
        tuning = tuning_in(locals()) | others
        bits = bits_per_symbol_of(encoder, num_bits_per_symbol)
        super().__init__(precision=precision, device=device)
        place: dict[str, Any] = {"precision": self.precision, "device": self.device}
        grid = resource_grid, stream_management, "qam", bits
        self.detector = PJADMMDetector("bit", demapping_method, *grid, **(tuning | place))
        layout, bits = self.detector._layout, self.detector._options.num_bits_per_symbol
        schedule = one_of("cn_schedule", cn_schedule, SCHEDULES)
        decoding = schedule, positive_integer("num_bp_iter", num_bp_iter), machine
        group = group_of(encoder, bits, range(layout.num_tx), *layout.output_shape[1:], *decoding)
        self._shape, self._k = group.places.shape[:-1], group.codec.k
        most = positive_integer("rounds", rounds)
        refine = one_of("data_pilots", data_pilots, (True, False))
        soft = _SOFT[one_of("feedback", feedback, tuple(_SOFT))]
        self._rounds = Rounds(layout, [group], most, soft, refine)
        self._later = self.detector._later(soft is not False)
        self._last: list[np.ndarray] = []

    def forward(self, y: Tensor, h_hat: Tensor, err_var: Any, no: Any) -> tuple[Tensor, Tensor]:
        return self.call(y, h_hat, err_var, no)

    __call__ = torch.nn.Module.__call__  # the detector converts the inputs, after checking them

    @property
    def rounds_used(self) -> Tensor | None:
        return torch.from_numpy(self._last[0]) if self._last else None

    def _detect(self, remainder: Remainder) -> list[Tensor]:
        return [self.detector._demapped(self._later(remainder))]

    @torch.compiler.disable  # what it does depends on the data
    @torch.no_grad()
    def call(self, y: Tensor, h_hat: Tensor, err_var: Any, no: Any) -> tuple[Tensor, Tensor]:
        inputs = self.detector._converted(y, h_hat, err_var, no)
        if self._rounds.most > 1:
            soft, reduced = self.detector._first(*inputs)
            llr = self.detector._demapped(soft)
        else:
            llr, reduced = self.detector(*inputs), None
        shape = len(llr), *self._shape
        if not len(llr):
            return llr.new_empty((*shape, self._k)), llr.new_empty(shape, dtype=torch.bool)
        with torch.autocast(llr.device.type, enabled=False):
            (bits,), valid, rounds = self._rounds(inputs, [llr], self._detect, reduced)
        self._last[:] = [rounds]
        return bits.reshape(*shape, -1), torch.as_tensor(valid.reshape(shape), device=llr.device)
