"""Goes from a received grid to bits, in rounds of detection, decoding and cancellation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..constants import MAX_ITER, TOL
from ..estimation.adaptive.estimator import AdaptiveEstimator
from ..estimation.interference.estimator import Measurement, RejectingEstimator
from ..interfaces import Observation
from ..ldpc.code import Code, Iterations
from ..ldpc.options import FLOODING, schedule_of
from ..options import Keywords, Schedule, one_of, parse_bits, positive_integer, tuning_in
from ..support.arrays import placed_like
from ..support.docstrings import documented
from ..support.keywords import strict_keywords
from ..support.saving import Rebuilt
from .block import Movable
from .inputs import Variance, check_variances, received_inputs
from .memory import machine
from .ofdm import PJADMMDetector  # explains a wrong Sionna before the imports below fail

# isort: split
from sionna.phy import Block
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import ResourceGrid

from ..feedback.loop import Outcome
from ..feedback.wiring import (
    Choices,
    Coder,
    Encoder,
    Senders,
    bits_per_symbol_of,
    encoder_of,
    places_of,
    rounds_around,
)
from .gpu.rounds import GpuStages

_SOFT = {"auto": None, "soft": True, "hard": False}
_TWO_CALLS = "call it with (y) or (y, no), or with your own estimate as (y, h_hat, err_var, no)"


@dataclass(frozen=True)
class _Given:
    """Holds the arguments besides the detector's.

    In here, the encoder is no part of the `state_dict`.
    """

    encoder: Encoder | Code  # a block of format 1 has kept only the code
    bits_per_symbol: int
    cn_schedule: str
    num_bp_iter: int
    rounds: int
    data_pilots: bool
    feedback: str
    grid: ResourceGrid | None = None  # a block of format 1 has not kept it
    fixed_point: bool = False
    reject_interference: bool = True


@documented
@strict_keywords
class PJADMMReceiver(Rebuilt, Movable, Block):
    """Estimates, detects and decodes a resource grid, and cancels the blocks that have decoded.

    A block is valid if it passes its CRC, or without one all of its parity checks, and is not a
    neighbour's. Its symbols are then subtracted, the error of its channel estimate stays in the
    noise, and the streams that are left are detected again. A slot ends when all of its blocks are
    valid, or when a round has improved nothing.

    Call it with `(y)` or `(y, no)`, to estimate the channel as `AdaptiveChannelEstimator` does.
    That `no` is used where the slot bears it out. With your own estimate, give all four inputs.

    `backend` holds for every stage. With "tensor" no Triton kernel runs, and Sionna's code demaps
    and decodes on a GPU. On a CPU those two stages have only their Numba kernels.

    Args:
        encoder: Sionna's `LDPC5GEncoder` or `PUSCHTransmitter`. Codewords fill each stream from
            its start; one that is longer than a stream fills a transmitter's streams in turn.
        resource_grid, stream_management: Sionna's.
        num_bits_per_symbol: of the square QAM; by default the encoder's.
        rounds: most passes of detection and decoding.
        feedback: "soft" also gives the detector the decoder's beliefs about the failed blocks, as
            priors; "hard" only cancels the valid ones. "auto" is soft, except in a slot that is
            estimated again and has a valid block.
        data_pilots: whether later rounds estimate the channel and the interference again, with
            the data as pilots. With your own h_hat or without `reject_interference`, it has no
            effect on a slot whose err_var, summed over the streams, is under 5 % of no.
        reject_interference: whether it measures the noise and the interference in each slot, and
            rejects the interference. Otherwise it takes the noise as white, and a given `no` as
            true. It has no effect on a call with your own h_hat.
        demapping_method: "app" or "maxlog".
        cn_schedule, num_bp_iter: of the decoder, "flooding" or "layered", and its most iterations.
        fixed_point: whether the decoder works in 16-bit integers; see `LDPC5GDecoder`.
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
        measured: the `no`, `interference` and `covariance` that the last call has found; None if
            it has measured nothing.

    Example:
        >>> from sionna.phy.fec.ldpc import LDPC5GEncoder
        >>> from pjadmm.links import Uplink
        >>> link = Uplink({"channel": "rayleigh", "num_bs_antennas": 16, "num_users": 4})
        >>> rg, sm, slot = link.resource_grid, link.stream_management, link.draw(batch_size=1)
        >>> y, _ = link.observe(slot, ebno_db=5.0)
        >>> bits, valid = PJADMMReceiver(LDPC5GEncoder(1152, 2304, 4), rg, sm)(y)
        >>> bits.shape, bool(valid.all())
        (torch.Size([1, 4, 1, 1152]), True)
    """

    precision: str
    _tables = (
        "_rounds",
        "_rounds_from_y",
        "_gpu",
        "_estimator",
        "_shape",
        "_k",
        "_last",
        "_rejecting",
        "_measured",
    )

    def __init__(
        self,
        encoder: Coder,
        resource_grid: ResourceGrid,
        stream_management: StreamManagement,
        num_bits_per_symbol: int | None = None,
        precision: str | None = None,
        device: str | None = None,
        *,
        rounds: int = 4,
        feedback: str = "auto",
        data_pilots: bool = True,
        reject_interference: bool = True,
        demapping_method: str = "app",
        cn_schedule: str = FLOODING,
        num_bp_iter: int = 20,
        fixed_point: bool = False,
        prior: str | None = None,
        start: str = "auto",
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        rho: Schedule = None,
        tau: Schedule = None,
        fallback: bool | str = False,
        backend: str = "auto",
        learn: bool = False,
        **others: object,
    ) -> None:
        tuning: Keywords = tuning_in(locals()) | others
        code = encoder_of(encoder)
        if num_bits_per_symbol is None:
            num_bits_per_symbol = bits_per_symbol_of(encoder)
        super().__init__(precision=precision, device=device)
        self.detector = PJADMMDetector(
            "bit",
            demapping_method,
            resource_grid,
            stream_management,
            "qam",
            num_bits_per_symbol,
            precision=self.precision,
            device=self.device,
            **tuning,
        )
        self._given = _Given(
            encoder=code,
            bits_per_symbol=parse_bits(num_bits_per_symbol),
            cn_schedule=schedule_of(cn_schedule, fixed_point),
            num_bp_iter=positive_integer("num_bp_iter", num_bp_iter),
            rounds=positive_integer("rounds", rounds),
            data_pilots=one_of("data_pilots", data_pilots, (True, False)),
            feedback=one_of("feedback", feedback, tuple(_SOFT)),
            grid=resource_grid,
            fixed_point=fixed_point,
            reject_interference=one_of("reject_interference", reject_interference, (True, False)),
        )
        self._build_tables()

    def _build_tables(self) -> None:
        given = self._given
        layout = self.detector.layout
        code = given.encoder
        if not isinstance(code, Code):
            code = Code.of(code, given.bits_per_symbol)
        senders = Senders(code, range(layout.num_tx))
        iterations = Iterations(given.cn_schedule, given.num_bp_iter, given.fixed_point)
        choices = Choices(given.rounds, _SOFT[given.feedback], given.data_pilots, iterations)
        self._gpu = gpu = GpuStages(self.detector._options.backend)
        self._rounds = rounds_around(self.detector, layout, [senders], choices, machine, gpu)
        self._estimator = None
        if given.grid is not None:
            self._estimator = AdaptiveEstimator(given.grid)
            self._rejecting = RejectingEstimator(self._estimator, layout, given.bits_per_symbol)
            self._rounds_from_y = self._rounds.estimating_with(self._rejecting.data_aided)
        self._shape = places_of(senders, layout).shape[:-1]
        self._k = code.k
        self._last: list[np.ndarray] = []  # the rounds of each slot, after a call
        self._measured: list[Measurement] = []

    def forward(
        self,
        y: Tensor,
        h_hat: Tensor | Variance | None = None,
        err_var: Variance | None = None,
        no: Variance | None = None,
    ) -> tuple[Tensor, Tensor]:
        return self.call(y, h_hat, err_var, no)

    __call__ = torch.nn.Module.__call__  # the detector converts the inputs, after checking them

    @property
    def rounds_used(self) -> Tensor | None:
        return torch.from_numpy(self._last[0]) if self._last else None

    @property
    def measured(self) -> Measurement | None:
        return self._measured[0] if self._measured else None

    @property
    def slow_reason(self) -> str | None:
        """Say why a stage of the last call took no kernel, if one did not."""
        return self.detector.slow_reason or self._gpu.slow_reason

    @torch.compiler.disable  # what it does depends on the data
    @torch.no_grad()
    def call(
        self,
        y: Tensor,
        h_hat: Tensor | Variance | None = None,
        err_var: Variance | None = None,
        no: Variance | None = None,
    ) -> tuple[Tensor, Tensor]:
        self._gpu.slow_reason = None
        self._measured.clear()
        match h_hat, err_var, no:
            case (noise, None, None) | (None, None, noise):
                return self._from_y(y, noise)
        if h_hat is None or err_var is None or no is None:
            raise TypeError(_TWO_CALLS)
        return self._receive(Observation(y, h_hat, err_var, no), self._rounds)

    def _from_y(self, y: Tensor, no: Variance | None) -> tuple[Tensor, Tensor]:
        if self._estimator is None:
            raise ValueError(
                "this receiver was saved by a release that did not keep its resource grid, so it "
                "needs h_hat and err_var; build a new one to call it with (y) or (y, no)"
            )
        if getattr(no, "ndim", 0) == 7:  # it is an h_hat
            raise TypeError(_TWO_CALLS)
        layout = self.detector.layout
        sizes = layout.num_rx, layout.num_symbols, layout.fft_size
        y, told = received_inputs(y, 1.0 if no is None else no, self, *sizes)
        rejects = self._given.reject_interference
        if told.is_cpu or (rejects and not isinstance(no, int | float | None)):
            check_variances(no=told)  # otherwise the detector does, with the first round's read
        if not len(y) or (no is not None and not rejects):
            given = Observation(y, *self._estimator(y, told), told)
            renew = None
        else:
            estimates = self._rejecting(y, None if no is None else told, rejects)
            self._measured.append(estimates.measured)
            given = estimates.first
            renew = estimates.again if rejects and self._given.data_pilots else None
        shared = self._estimator.last_prepared(y).shared
        return self._receive(given, partial(self._rounds_from_y, renew=renew, shared=shared))

    def _receive(
        self, given: Observation, rounds: Callable[[Observation], Outcome]
    ) -> tuple[Tensor, Tensor]:
        given = self.detector.checked(given)
        device = given.y.device
        shape = len(given.y), *self._shape
        if not len(given.y):
            self.detector.detect_first(given, keep=False)  # it records the call in its `stats`
            self._last[:] = [np.zeros(0, int)]
            bits = given.no.new_empty((*shape, self._k))
            return bits, given.no.new_empty(shape, dtype=torch.bool)
        with torch.autocast(device.type, enabled=False):
            outcome = rounds(given)
        self._last[:] = [outcome.rounds]
        (bits,) = outcome.bits
        valid = placed_like(outcome.valid.reshape(shape), bits)
        return bits.reshape(*shape, self._k), valid
