"""`pjadmm check` beyond the detector: decoders, estimators and rounds. It needs Torch."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, cast

import torch
from sionna.phy import nr
from sionna.phy.fec import ldpc
from torch import Tensor

from ...links import Uplink
from ...links.waveforms import Waveform
from ...receivers import AdaptiveChannelEstimator, LDPC5GDecoder, PJADMMReceiver, TBDecoder
from ...receivers.torch.selftest import normal
from ..reports.tables import figure
from ..rows import Row
from . import chain
from .stopwatch import medians

# One pass fails most blocks here, and the rounds few.
LINK: Row = {"modulation": "qpsk", "csi": "ls", "interpolation": "lin", "speed": 1.0}
EBNO_DB = -7.0
TIMED_EBNO_DB = -3.0  # where one pass fails about a tenth
SLOTS = {"cpu": 2, "cuda": 32}  # of the timed batch
CODEWORDS = 16


class Check(NamedTuple):
    oracle: str
    error: Callable[[], float]
    allowed: float


def _llrs(encoder: ldpc.LDPC5GEncoder | nr.TBEncoder, count: int) -> Tensor:
    """[count, 1, n], from far below the waterfall to far above it."""
    sent = 2 * encoder(1.0 * (normal((count, 1, encoder.k), torch.float32) > 0)) - 1
    no = torch.logspace(0.3, -0.7, count, device="cpu")[:, None, None]
    return 2 / no * (sent + no.sqrt() * normal(sent.shape, torch.float32, 1))


def _relative(got: Tensor, wanted: Tensor) -> float:
    return float((got.cpu() - wanted.cpu()).abs().max() / wanted.abs().max())


def _was_fast(block: torch.nn.Module) -> None:
    if block.slow_reason:
        raise RuntimeError(f"no kernel ran, since {block.slow_reason}")


class ChainChecks:
    """The kernels of one device."""

    def __init__(self, device: str) -> None:
        self.device = device
        self.backend = "numba" if device == "cpu" else "triton"

    @cached_property
    def _link(self) -> Uplink:
        return Uplink(LINK, device=self.device)

    @cached_property
    def _slots(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The bits, h, y and no."""
        draw = self._link.draw(2, seed=1)
        return draw.bits, draw.h, *self._link.observe(draw, EBNO_DB)

    def _receiver(self, device: str, **options: object) -> PJADMMReceiver:
        link = self._link
        coder = cast(Waveform, link.waveform).coder
        grid = link.resource_grid, link.stream_management
        return PJADMMReceiver(coder, *grid, device=device, **cast(Row, options))

    def _soft_output(self, schedule: str) -> float:
        encoder = ldpc.LDPC5GEncoder(300, 600, 4, "bg1", device="cpu")
        llr = _llrs(encoder, CODEWORDS)[: CODEWORDS // 2]  # Sionna's LLRs are coarse when large
        options: Row = {"cn_schedule": schedule, "hard_out": False, "num_iter": 2}
        ours = LDPC5GDecoder(encoder, backend=self.backend, device="cpu", **options)
        wanted = ldpc.LDPC5GDecoder(encoder, device="cpu", **options)(llr)
        return _relative(ours.to(self.device)(llr), wanted)

    def _transport_blocks(self) -> float:
        """The share whose CRC differs, or whose bits do although it holds."""
        encoder = nr.TBEncoder(304, 600, 0.5, 4, device="cpu")
        llr = _llrs(encoder, CODEWORDS)
        ours = TBDecoder(encoder, backend=self.backend, device="cpu").to(self.device)
        bits, passed = (x.cpu() for x in ours(llr))
        wanted, holds = nr.TBDecoder(encoder, device="cpu")(llr)
        return float(((passed != holds) | holds & (bits != wanted).any(-1)).float().mean())

    def _least_squares(self) -> float:
        _, _, y, no = self._slots
        ours, theirs = (self._link.waveform.estimator(stock) for stock in (False, True))
        error = max(map(_relative, ours(y, no), theirs(y, no)))
        _was_fast(cast(torch.nn.Module, ours))
        return error

    def _adaptive(self) -> float:
        """Its squared error, over that of LS."""
        _, h, y, no = self._slots
        block = AdaptiveChannelEstimator(self._link.resource_grid, device=self.device)
        estimates = block(y, no), self._link.estimate(y, h, no)
        ours, theirs = ((h_hat - h).abs().square().mean() for h_hat, _ in estimates)
        return float(ours / theirs)

    def _rounds(self, from_y: bool) -> float:
        """The share of blocks that are valid and wrong, or not as valid as on the CPU."""
        sent, h, y, no = self._slots
        inputs = (y, no) if from_y else (y, *self._link.estimate(y, h, no), no)
        bits, valid = self._receiver(self.device, backend=self.backend)(*inputs)
        wrong = valid & (bits[:, :, 0] != sent).any(-1, keepdim=True)
        _, wanted = self._receiver("cpu")(*inputs)
        return float((wrong.cpu() | (valid.cpu() != wanted)).float().mean())

    def checks(self) -> list[Check]:
        # Rounding can tip a block that is on the edge.
        return [
            Check("Sionna's LLRs, flooding", partial(self._soft_output, "flooding"), 1e-2),
            Check("Sionna's LLRs, layered", partial(self._soft_output, "layered"), 1e-2),
            Check("Sionna's transport blocks", self._transport_blocks, 0.1),
            Check("Sionna's LS estimate", self._least_squares, 1e-4),
            Check("the channel, adaptive over LS", self._adaptive, 0.8),
            Check("rounds from y and h_hat", partial(self._rounds, False), 0.1),
            Check("rounds from y", partial(self._rounds, True), 0.1),
        ]

    def ratio(self) -> str:
        """Both chains estimate by LS, detect and decode the same slots."""
        link = self._link
        draw = link.draw(SLOTS[self.device.partition(":")[0]], seed=2)
        y, no = link.observe(draw, TIMED_EBNO_DB)
        names = "pjadmm", chain.STOCK
        calls = {name: partial(chain.receiver(link, name), y, draw.h, no) for name in names}
        ours, theirs = medians(calls, self.device, 2, 0.2).values()
        failed = [int((call() != draw.bits).any(-1).sum()) for call in calls.values()]
        return (
            f"On {len(y)} slots of {link.link.num_bs_antennas}x{link.link.num_users} with LS "
            f"estimates, our chain fails {failed[0]} blocks of {draw.bits[..., 0].numel()} and "
            f"Sionna's {failed[1]}. From y to bits, Sionna's chain takes {figure(theirs / ours)} "
            "times as long."
        )
