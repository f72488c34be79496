"""Implements `pjadmm check` for the demappers, decoders, estimators and rounds. It needs Torch."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np
import torch
from sionna.phy import mapping, nr, ofdm
from sionna.phy.fec import ldpc
from torch import Tensor

from ...links import Uplink
from ...links.waveforms import Waveform
from ...receivers import (
    AdaptiveChannelEstimator,
    Demapper,
    LDPC5GDecoder,
    PJADMMDetector,
    PJADMMReceiver,
    TBDecoder,
)
from ...receivers.estimation.planes import PlaneEstimator
from ...receivers.interfaces import Observation
from ...receivers.layout import Layout
from ...receivers.support.arrays import numpy_unless_on_gpu
from ...receivers.torch.gpu.rounds import GpuStages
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
CHECKED_SLOTS = 2


class Check(NamedTuple):
    oracle: str
    error: Callable[[], float]
    allowed: float


class _Slots(NamedTuple):
    """Holds what was sent and received."""

    bits: Tensor
    x: Tensor
    h: Tensor
    y: Tensor
    no: Tensor


def _llrs(encoder: ldpc.LDPC5GEncoder | nr.TBEncoder, count: int) -> Tensor:
    """Draw LLRs [count, 1, n], from far below the waterfall to far above it."""
    sent = 2 * encoder(1.0 * (normal((count, 1, encoder.k), torch.float32) > 0)) - 1
    no = torch.logspace(0.3, -0.7, count, device="cpu")[:, None, None]
    return 2 / no * (sent + no.sqrt() * normal(sent.shape, torch.float32, 1))


def _relative(got: Tensor, wanted: Tensor) -> float:
    return float((got.cpu() - wanted.cpu()).abs().max() / wanted.abs().max())


def _squared_error(h_hat: Tensor, h: Tensor) -> float:
    return float((h_hat - h).abs().square().mean())


def _was_fast(block: torch.nn.Module) -> None:
    if block.slow_reason:
        raise RuntimeError(f"no kernel ran, since {block.slow_reason}")


class ChainChecks:
    """Checks the kernels of one device."""

    def __init__(self, device: str) -> None:
        self.device = device
        self.backend = "numba" if device == "cpu" else "triton"

    @cached_property
    def _link(self) -> Uplink:
        return Uplink(LINK, device=self.device)

    @cached_property
    def _slots(self) -> _Slots:
        draw = self._link.draw(CHECKED_SLOTS, seed=1)
        return _Slots(draw.bits, draw.x, draw.h, *self._link.observe(draw, EBNO_DB))

    @cached_property
    def _given(self) -> Observation:
        """Return the slots, with Sionna's LS estimate."""
        y, no = self._slots.y, self._slots.no
        return Observation(y, *self._link.waveform.estimator(stock=True)(y, no), no)

    def _grid_llrs(self) -> float:
        """Compare LMMSE from y to LLRs, by their root mean square."""
        link = self._link
        bits = cast(Waveform, link.waveform).num_bits_per_symbol
        arguments = "bit", "app", link.resource_grid, link.stream_management, "qam", bits
        ours = PJADMMDetector(*arguments, prior="gaussian", backend=self.backend)(*self._given)
        wanted = ofdm.LinearDetector("lmmse", *arguments)(*self._given)
        return float((ours - wanted).norm() / wanted.norm())

    def _demapped(self, with_prior: bool) -> float:
        x_hat = normal((2, 50), torch.complex64).to(self.device)
        no_eff = 0.1 + normal((2, 50), torch.float32, 1).abs().to(self.device)
        sionnas = mapping.Demapper("app", "qam", 4)
        if not with_prior:
            ours = Demapper("app", "qam", 4)
            error = _relative(ours(x_hat, no_eff), sionnas(x_hat, no_eff))
            _was_fast(ours)
            return error
        prior = 2 * normal((2, 200), torch.float32, 2).to(self.device)
        extrinsic = sionnas(x_hat, no_eff, prior.reshape(2, 50, 4)) - prior
        inputs = map(numpy_unless_on_gpu, (x_hat, no_eff, torch.tanh(-prior / 2)))
        return _relative(
            torch.as_tensor(GpuStages(self.backend).demap_with_prior(*inputs)), extrinsic
        )

    def _soft_output(self, schedule: str) -> float:
        encoder = ldpc.LDPC5GEncoder(300, 600, 4, "bg1", device="cpu")
        llr = _llrs(encoder, CODEWORDS)[: CODEWORDS // 2]  # Sionna's LLRs are coarse when large
        options: Row = {"cn_schedule": schedule, "hard_out": False, "num_iter": 2}
        ours = LDPC5GDecoder(encoder, backend=self.backend, device="cpu", **options)
        wanted = ldpc.LDPC5GDecoder(encoder, device="cpu", **options)(llr)
        return _relative(ours.to(self.device)(llr), wanted)

    def _transport_blocks(self) -> float:
        """Give the share whose CRC differs, or infinity if one holds with other bits."""
        encoder = nr.TBEncoder(304, 600, 0.5, 4, device="cpu")
        llr = _llrs(encoder, CODEWORDS)
        ours = TBDecoder(encoder, backend=self.backend, device="cpu").to(self.device)
        bits, passed = (x.cpu() for x in ours(llr))
        wanted, holds = nr.TBDecoder(encoder, device="cpu")(llr)
        if (passed & holds & (bits != wanted).any(-1)).any():
            return math.inf
        return float((passed != holds).float().mean())

    def _least_squares(self) -> float:
        y, *wanted, no = self._given
        ours = self._link.waveform.estimator()
        error = max(map(_relative, ours(y, no), wanted))
        _was_fast(cast(torch.nn.Module, ours))
        return error

    @cached_property
    def _adaptive(self) -> tuple[AdaptiveChannelEstimator, Observation]:
        """Return the estimator, and the slots with its estimate."""
        y, no = self._slots.y, self._slots.no
        block = AdaptiveChannelEstimator(self._link.resource_grid)
        h_hat, err_var = block(y, no)
        return block, Observation(y, h_hat, err_var, no)

    def _adaptive_error(self) -> float:
        """Give its squared error over that of LS."""
        _, found = self._adaptive
        h = self._slots.h
        return _squared_error(found.h_hat, h) / _squared_error(self._given.h_hat, h)

    def _adaptive_variance(self) -> float:
        """Give the dB between its squared error and its err_var."""
        _, found = self._adaptive
        ratio = _squared_error(found.h_hat, self._slots.h) / float(found.err_var.mean())
        return abs(10 * math.log10(ratio))

    def _data_aided_error(self, from_y: bool) -> float:
        """Give the squared error of an estimate from the sent symbols, over that of the first."""
        layout = Layout.of(self._link.resource_grid, self._link.stream_management)
        block, first = self._adaptive if from_y else (None, self._given)
        estimator = block.data_aided(layout) if block else PlaneEstimator(layout)
        x = self._slots.x[..., layout.subcarriers].flatten(1)[:, layout.cells]
        moments = torch.stack([x.real, x.imag, torch.zeros_like(x.real)])
        second = estimator.estimate_again(first.with_all_axes(), moments, np.ones(len(x), bool))
        h = self._slots.h
        return _squared_error(second.h_hat, h) / _squared_error(first.h_hat, h)

    def _lost_blocks(self, from_y: bool) -> float:
        """Give the blocks that the rounds lose, over those that Sionna's single pass loses.

        A block that is valid and wrong gives infinity.
        """
        link = self._link
        slots = self._slots
        parts = cast(Waveform, link.waveform).coder, link.resource_grid, link.stream_management
        receiver = PJADMMReceiver(*parts, backend=self.backend)
        bits, valid = receiver(slots.y, slots.no) if from_y else receiver(*self._given)
        if (valid & (bits != slots.bits[:, :, None]).any(-1)).any():
            return math.inf
        sionnas = chain.receiver(link, chain.STOCK)(slots.y, slots.h, slots.no)
        return int((~valid).sum()) / max(int((sionnas != slots.bits).any(-1).sum()), 1)

    def checks(self) -> list[Check]:
        """List them. They must run with this device as Sionna's default."""
        return [
            # The series knows each variance to a few per cent.
            Check("Sionna's LMMSE on a grid", self._grid_llrs, 5e-2),
            Check("Sionna's demapper", partial(self._demapped, False), 1e-4),
            Check("Sionna's demapper with priors", partial(self._demapped, True), 1e-3),
            Check("Sionna's LLRs, flooding", partial(self._soft_output, "flooding"), 1e-2),
            Check("Sionna's LLRs, layered", partial(self._soft_output, "layered"), 1e-2),
            # Rounding can tip a block that is on the edge.
            Check("Sionna's transport blocks", self._transport_blocks, 0.1),
            Check("Sionna's LS estimate", self._least_squares, 1e-4),
            Check("the channel, adaptive over LS", self._adaptive_error, 0.8),
            Check("its err_var, in dB", self._adaptive_variance, 3.0),
            Check("the channel, LS refined by data", partial(self._data_aided_error, False), 0.8),
            Check("the channel, adaptive with data", partial(self._data_aided_error, True), 0.8),
            # On other draws, as on a GPU, these two are up to 0.5. Without rounds they are near 1.
            Check("the sent bits, from y and h_hat", partial(self._lost_blocks, False), 0.7),
            Check("the sent bits, from y", partial(self._lost_blocks, True), 0.7),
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
