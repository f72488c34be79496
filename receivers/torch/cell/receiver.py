"""Goes from a carrier's grid and a slot's grants to the transport blocks."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...estimation.adaptive.tables import ModelTables
from ...layout import Layout
from ...ldpc.code import Iterations
from ...ldpc.options import schedule_of
from ...options import one_of, positive_integer
from ...support.arrays import host
from ...support.keywords import strict_keywords
from ...support.recent import Recent
from ...support.saving import Rebuilt
from ..block import Movable
from ..grid import GridBlock
from ..inputs import Variance, check_variances, complex_input, received_inputs
from ..memory import machine
from ..ofdm import PJADMMEqualizer  # explains a wrong Sionna before the imports below fail

# isort: split
from sionna.phy import Block, nr

from ...feedback.blocks import Blocks, Group
from ...feedback.loop import Rounds
from ...ldpc.combining import CombiningDecoder, Transmission
from ...ldpc.cpu.launch import KernelDecoder
from ...nr.grant import RESOURCE_BLOCK, Carrier, Grant
from ...nr.harq import SoftBuffers
from ...nr.schedule import Segment, check_on_carrier, check_separable
from ...nr.transport import TransportCode
from ..demapper import Demapper
from .adaptive import AdaptiveSegment, Parts
from .segment import Placed, SegmentDetector
from .slot import SlotDetector

# How many of each are kept for later slots
_EQUALIZERS = 64
_DECODERS = 64
_ESTIMATOR_TABLES = 8


class TransportBlock(NamedTuple):
    """Holds what was received for one grant.

    Attributes:
        bits: [batch_size, tb_size].
        valid: [batch_size], whether the block has passed its CRC.
        llr: [batch_size, num_coded_bits], log(P(1) / P(0)) of this transmission's bits as they were
            sent. Those of a valid block are from the round that decoded it. Those of a failed one
            rest on the pilots and the valid blocks alone.
        sinr: [batch_size], the effective SINR of those LLRs' symbols, as a ratio.
    """

    bits: Tensor
    valid: Tensor
    llr: Tensor
    sinr: Tensor


@dataclass(frozen=True)
class _CellOptions:
    rounds: int
    reject_interference: bool
    cn_schedule: str
    num_bp_iter: int


@strict_keywords
class CellReceiver(Rebuilt, Movable, Block):
    """Receives the PUSCH of a scheduled cell, whose grants may change in every slot.

    It works as `PJADMMReceiver(y)` does, and combines retransmissions.

    Args:
        carrier_config: Sionna's `CarrierConfig`, which is read in each call.
        precision, device: as for any of Sionna's blocks. The decoder always runs on the host.
        rounds, reject_interference, cn_schedule, num_bp_iter: as for `PJADMMReceiver`.
        max_buffer_bytes: of all soft buffers. Beyond that, those unused longest are dropped.

    Inputs:
        y: [batch_size, 1, num_rx_ant, num_symbols_per_slot, 12 * n_size_grid].
        grants: a list of each user's `Grant`. They hold for the whole batch.
        no: the noise variance, if it is known; [batch_size, 1, num_rx_ant] or its first dimensions.
        slot_number: in place of the carrier's. It may count on beyond the frame.

    Outputs:
        blocks: a `TransportBlock` for each grant, with its `bits`, `valid`, `llr` and `sinr`.

    Example:
        >>> import torch
        >>> from sionna.phy.nr import CarrierConfig, PUSCHConfig
        >>> from pjadmm.links import CellTransmitter
        >>> from pjadmm.receivers import Grant
        >>> carrier = CarrierConfig(n_size_grid=12)
        >>> grants = [Grant(PUSCHConfig(carrier, n_start_bwp=5, n_size_bwp=2))]
        >>> bits = torch.randint(2, (1, grants[0].tb_size))
        >>> (grid,) = CellTransmitter(carrier)(grants, [bits])
        >>> (block,) = CellReceiver(carrier)(grid[:, None] + 0.1 * torch.randn_like(grid), grants)
        >>> bool(block.valid), bool((block.bits == bits).all())
        (True, True)
    """

    precision: str
    _tables = ("_equalizers", "_decoders", "_demappers", "_estimator_tables")

    def __init__(
        self,
        carrier_config: nr.CarrierConfig,
        precision: str | None = None,
        device: str | None = None,
        *,
        rounds: int = 4,
        reject_interference: bool = True,
        cn_schedule: str = "layered",
        num_bp_iter: int = 20,
        max_buffer_bytes: int = 2**30,
    ) -> None:
        super().__init__(precision=precision, device=device)
        Carrier.of(carrier_config, None)
        self.carrier_config = carrier_config
        self._options = _CellOptions(
            rounds=positive_integer("rounds", rounds),
            reject_interference=one_of("reject_interference", reject_interference, (True, False)),
            cn_schedule=schedule_of(cn_schedule, False),
            num_bp_iter=positive_integer("num_bp_iter", num_bp_iter),
        )
        self._soft_buffers = SoftBuffers(positive_integer("max_buffer_bytes", max_buffer_bytes))
        self._build_tables()

    def _build_tables(self) -> None:
        self._equalizers: Recent[GridBlock] = Recent(_EQUALIZERS)
        self._decoders: Recent[KernelDecoder] = Recent(_DECODERS)
        self._demappers: Recent[Demapper] = Recent(_DECODERS)
        self._estimator_tables: Recent[ModelTables] = Recent(_ESTIMATOR_TABLES)

    @property
    def buffer_bytes(self) -> int:
        """Return the size of all soft buffers."""
        return self._soft_buffers.nbytes

    def drop_buffers(self, n_rnti: int | None = None, harq_process: int | None = None) -> None:
        """Drop the soft buffer of one process, those of one user, or by default all."""
        self._soft_buffers.drop(n_rnti, harq_process)

    def _equalizer_for(self, mask: np.ndarray, bits: tuple[int, ...]) -> GridBlock:
        def make() -> GridBlock:
            masks = np.broadcast_to(mask, (len(bits), 1, *mask.shape))
            width = mask.shape[1]
            layout = Layout(masks, np.arange(width), width, np.ones((1, len(bits), 1)))
            return PJADMMEqualizer.on_layout(layout, bits, self.precision, self.device)

        key = mask.shape, np.packbits(mask).tobytes(), bits, self.precision, self.device
        return self._equalizers.get(key, make)

    def _detector_for(
        self, segment: Segment, users: Sequence[Placed], y: Tensor, no: Tensor | None
    ) -> SegmentDetector:
        rejects = self._options.reject_interference
        parts = Parts(self._equalizer_for, self._estimator_tables, rejects)
        return AdaptiveSegment(segment, users, y, no, parts)

    def _demapper_for(self, bits: int) -> Demapper:
        make = partial(Demapper, "app", "qam", bits, precision=self.precision, device="cpu")
        return self._demappers.get((bits, self.precision), make)

    def _kernel_for(self, code: TransportCode, length: int) -> KernelDecoder:
        def make() -> KernelDecoder:
            iterations = Iterations(self._options.cn_schedule, self._options.num_bp_iter)
            return KernelDecoder(code.of_buffers(length), iterations, machine)

        return self._decoders.get((code, length), make)

    def _decoder_for(
        self, carrier: Carrier, grant: Grant, earlier: np.ndarray | None
    ) -> CombiningDecoder:
        """End its buffers at the last bit that has been sent, which leaves out unsent checks."""
        code = grant.code
        places = grant.rate_matching()
        length = min(code.block.n, code.block.start(grant.rv) + len(places[-1]))
        length += length % 2  # the kernel counts in QPSK symbols; a whole buffer is even
        if earlier is not None:
            length = max(length, earlier.shape[-1])
            earlier = np.pad(earlier, ((0, 0), (0, 0), (0, length - earlier.shape[-1])))
            earlier = earlier.reshape(len(earlier), -1)
        sent = Transmission(
            places=np.concatenate([x + block * length for block, x in enumerate(places)]),
            signs=1 - 2 * grant.scrambling(carrier)[None].astype(np.float32),
            bits_per_symbol=grant.num_bits_per_symbol,
        )
        return CombiningDecoder(self._kernel_for(code, length), sent, earlier)

    def _checked(
        self, y: Tensor, no: Variance | None, carrier: Carrier
    ) -> tuple[Tensor, Tensor | None]:
        grid = carrier.symbols, RESOURCE_BLOCK * len(carrier.resource_blocks)
        shape = list(complex_input("y", y).shape)
        if len(shape) != 5 or (shape[1], *shape[3:]) != (1, *grid) or not shape[2]:
            raise ValueError(
                "y must be the whole carrier's grid, of shape [batch_size, 1, num_rx_ant, "
                f"num_symbols_per_slot, 12 * n_size_grid] = [batch_size, 1, num_rx_ant, {grid[0]}, "
                f"{grid[1]}]; got {shape}"
            )
        y, told = received_inputs(y, 1.0 if no is None else no, self, 1, *grid)
        check_variances(no=told)
        return y, None if no is None else told

    __call__ = torch.nn.Module.__call__  # `call` converts the inputs, after checking them

    def forward(
        self,
        y: Tensor,
        grants: Sequence[Grant],
        no: Variance | None = None,
        slot_number: int | None = None,
    ) -> list[TransportBlock]:
        return self.call(y, grants, no, slot_number)

    @torch.compiler.disable  # what it does depends on the data
    @torch.no_grad()
    def call(
        self,
        y: Tensor,
        grants: Sequence[Grant],
        no: Variance | None = None,
        slot_number: int | None = None,
    ) -> list[TransportBlock]:
        carrier = Carrier.of(self.carrier_config, slot_number)
        check_on_carrier(grants, carrier)
        check_separable(grants, carrier)
        y, told = self._checked(y, no, carrier)
        if not grants or not len(y):
            return [_no_blocks(grant, y.real) for grant in grants]
        earlier = self._soft_buffers.earlier(grants, len(y))
        decoders = list(map(partial(self._decoder_for, carrier), grants, earlier))
        detector_for = partial(self._detector_for, no=told)
        with torch.autocast(y.device.type, enabled=False):
            detector = SlotDetector(grants, carrier, detector_for, self._demapper_for, y)
            blocks = _blocks_of(decoders, detector.rows)
            rounds = Rounds(detector, blocks, None, self._options.rounds, soft=True)
            outcome = rounds(detector.observation(), renew=detector.renew)
            failed = np.flatnonzero(~outcome.valid.all(1) & (outcome.rounds > 1))
            if len(failed) and outcome.moments:
                detector.detect_without_beliefs(failed, outcome.moments(failed))
            llrs = detector.demap(detector.latest)

        # The buffers change only now that nothing can fail.
        entries = np.arange(len(y))
        sums = [decoder.combined(llr, entries) for decoder, llr in zip(decoders, llrs, strict=True)]
        self._soft_buffers.keep(grants, sums)

        received = []
        for index, llr in enumerate(llrs):
            fields = (
                host(outcome.bits[index])[:, 0],
                outcome.valid[:, index],
                np.where(llr == llr, llr, 0),
                _effective_sinr(detector.latest.no_eff[:, detector.rows[index]]),
            )
            received.append(TransportBlock(*(torch.as_tensor(x, device=y.device) for x in fields)))
        return received


def _blocks_of(decoders: Sequence[CombiningDecoder], rows: Sequence[slice]) -> Blocks:
    """Describe the slot's row of symbols as a single stream, with a group for each grant."""
    total = rows[-1].stop
    layout = Layout(np.zeros((1, 1, 1, total)), np.arange(total), total, np.ones((1, 1, 1)))
    groups = [
        Group(decoder, np.zeros(1, int), np.arange(row.stop - row.start)[None], first=row.start)
        for decoder, row in zip(decoders, rows, strict=True)
    ]
    return Blocks(groups, layout)


def _effective_sinr(no_eff: np.ndarray) -> np.ndarray:
    """Return the SINR [batch] whose capacity is the mean of the symbols' [batch, symbols]."""
    sinr = 1 / np.where(no_eff > 0, no_eff, np.inf).clip(1e-12)
    return np.expm1(np.log1p(sinr).mean(1))


def _no_blocks(grant: Grant, like: Tensor) -> TransportBlock:
    return TransportBlock(
        bits=like.new_empty(0, grant.tb_size),
        valid=like.new_empty(0, dtype=torch.bool),
        llr=like.new_empty(0, grant.num_coded_bits),
        sinr=like.new_empty(0),
    )
