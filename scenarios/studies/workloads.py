"""Holds the benchmark's inputs, and the equalizers that it times on them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...links.framework import Block, Tensor, framework
from ...links.memory import slot_bytes
from ...links.receiver_config import ReceiverConfig
from ..rows import Row
from ..running.sizing import slots_on

Equalizer = Callable[..., Sequence[Tensor]]
TO_LLRS = "ep-fast, to LLRs"  # the like of Sionna's EP, which demaps too


class Case(NamedTuple):
    antennas: int
    users: int
    modulation: str
    ebno_db: float  # where PJADMM has about 10 % BLER at rate 1/2
    slots: int  # in a batch


CASES = {
    "16x4": Case(16, 4, "16qam", -5.7, 16),
    "64x16": Case(64, 16, "16qam", -8.4, 4),
    "128x16": Case(128, 16, "16qam", -14.7, 1),
    "128x64": Case(128, 64, "qpsk", -10.7, 1),
}


class Workload:
    """Draws UMi slots. Users walk, so that no two REs share a channel unless `speed` is 0.

    There are no pilots, which Sionna would equalize and we would skip. With `fill`, a GPU's
    memory sizes the batch.
    """

    def __init__(self, case: Case, device: str, fill: bool = False, **link: object) -> None:
        from ...links import Uplink

        sizes: Row = {"num_bs_antennas": case.antennas, "num_users": case.users}
        sizes |= {"num_ofdm_symbols": 12, "pilot_symbols": ()}
        self.uplink = Uplink(
            {**sizes, "modulation": case.modulation, "speed": 1.0, **link}, device=device
        )
        each = slot_bytes(self.uplink.link, [ReceiverConfig(name="ep")])
        slots = (fill and slots_on(device, each)) or case.slots
        draw = self.uplink.draw(slots, seed=1)
        y, no = self.uplink.observe(draw, case.ebno_db)
        self.inputs = (y, *self.uplink.estimate(y, draw.h, no), no)
        self.slot = (y[:1], draw.h[:1], *self.inputs[2:])
        self.num_res = slots * int(self.uplink.resource_grid.num_data_symbols)
        self.channel_bytes = 8 * math.prod(draw.h.shape)

    def block(self, **options: object) -> Block:
        """Build a `PJADMMEqualizer`, as a user would build it."""
        link = self.uplink
        fw = framework()
        bits = link.waveform.num_bits_per_symbol
        with fw.on(link.device, "single"):
            return fw.blocks().PJADMMEqualizer(
                link.resource_grid, link.stream_management, num_bits_per_symbol=bits, **options
            )

    def detector(self, **options: object) -> Block:
        """Build a `PJADMMDetector` that gives LLRs."""
        link = self.uplink
        grid = link.resource_grid, link.stream_management, "qam", link.waveform.num_bits_per_symbol
        with framework().on(link.device, "single"):
            return framework().blocks().PJADMMDetector("bit", "app", *grid, **options)

    def named(self, name: str) -> Equalizer:
        return self.uplink.detector(name).equalize


def lean_cholesky(symbols: list[int]) -> Equalizer:
    """Build LMMSE for one cell and white noise, by a K x K factor in plain Torch."""
    torch = framework().lib

    def equalize(y: Tensor, h: Tensor, _: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        h = h[:, 0, :, :, 0].permute(0, 3, 4, 1, 2)[:, symbols].contiguous()
        y = y[:, 0].permute(0, 2, 3, 1)[:, symbols, ..., None]
        eye = torch.eye(h.shape[-1], device=h.device)
        adjoint = h.mH.resolve_conj()
        inverse = torch.cholesky_inverse(torch.linalg.cholesky_ex(adjoint @ h + no * eye)[0])
        gain = 1 - no * inverse.diagonal(0, -2, -1).real
        x_hat = (inverse @ (adjoint @ y))[..., 0] / gain
        return x_hat.flatten(1, 2).mT[:, :, None], (1 / gain - 1).flatten(1, 2).mT[:, :, None]

    return equalize


def contenders(work: Workload, compile_lmmse: bool) -> dict[str, Equalizer]:
    """Return them by name. The first is PJADMM with its defaults."""
    fw = framework()
    lmmse = work.named("lmmse")
    if fw.name != "torch":
        ours = work.block()
        return {
            "pjadmm, graph": fw.lib.function(lambda *x: ours(*x)),
            "pjadmm, eager": ours,
            "pjadmm, XLA": fw.lib.function(lambda *x: ours(*x), jit_compile=True),
            "sionna lmmse, graph": fw.lib.function(lambda *x: lmmse(*x)),
        }
    link = work.uplink.link
    named = {"pjadmm": work.block(), "pjadmm, tensor path": work.block(backend="tensor")}
    named["pjadmm, constellation"] = work.block(prior="constellation")
    named["lmmse-fast"] = work.named("lmmse-fast")
    named["torch cholesky"] = lean_cholesky(
        [t for t in range(link.num_ofdm_symbols) if t not in link.pilots]
    )
    named["sionna lmmse, eager"] = lmmse
    if compile_lmmse:
        fw.lib.compiler.reset()
        named["sionna lmmse, compiled"] = fw.lib.compile(work.named("lmmse"), dynamic=False)
    named[TO_LLRS] = work.detector(fallback="always")
    named["pjadmm, to LLRs"] = work.detector()
    named["pjadmm, constellation, to LLRs"] = work.detector(prior="constellation")
    return named | {"sionna ep": work.named("ep")}
