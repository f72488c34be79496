"""Measures what `fixed_point=True` loses to the layered decoder, and searches it for a floor.

Both decoders get the same noise, on BPSK. It takes about ten minutes on two cores.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pjadmm.receivers import LDPC5GDecoder, LDPC5GEncoder

STEP_DB = 0.05
TARGETS = (0.1, 0.001)
EASY_BLOCKS = 250_000  # of each code, for each kind of LLRs
BATCH_BITS = 2**22


class Code(NamedTuple):
    k: int
    n: int
    snr_db: float  # a little below 10 % BLER, or for the floor far above it
    blocks: int


WATERFALLS = (
    Code(100, 500, -3.3, 100_000),
    Code(600, 3000, -4.0, 100_000),
    Code(3840, 19200, -4.25, 30_000),
    Code(4000, 12000, -1.6, 30_000),
    Code(1000, 2220, 0.2, 100_000),
    Code(1152, 2304, 0.9, 100_000),
    Code(8448, 16896, 0.75, 30_000),
    Code(1800, 2000, 6.35, 100_000),
    Code(8448, 9386, 6.15, 30_000),
)
EASY = (
    Code(200, 1000, 0.0, EASY_BLOCKS),
    Code(500, 1500, 2.0, EASY_BLOCKS),
    Code(1152, 2304, 4.0, EASY_BLOCKS),
    Code(1800, 2000, 11.0, EASY_BLOCKS),
)


class Batch(NamedTuple):
    bits: Tensor
    x: Tensor
    noise: Tensor

    def llr(self, snr_db: float) -> Tensor:
        return 2 * 10 ** (snr_db / 10) * (self.x + 10 ** (-snr_db / 20) * self.noise)

    def failed(self, decoder: LDPC5GDecoder, llr: Tensor) -> Tensor:
        return (decoder(llr) != self.bits).any(-1)


def batches(encoder: LDPC5GEncoder, blocks: int) -> Iterator[Batch]:
    size = BATCH_BITS // encoder.n
    for first in range(0, blocks, size):
        bits = torch.randint(2, (min(size, blocks - first), encoder.k)).float()
        x = 2 * encoder(bits) - 1
        yield Batch(bits, x, torch.randn_like(x))


def steps_needed(decoder: LDPC5GDecoder, batch: Batch, snr_db: float) -> list[int]:
    """For each block, by how many steps its noise must shrink until it is decoded."""
    needed: list[int] = []
    step = 0
    while len(batch.bits):
        failed = batch.failed(decoder, batch.llr(snr_db + step * STEP_DB))
        needed += [step] * int((~failed).sum())
        batch = Batch(*(x[failed] for x in batch))
        step += 1
    return needed


def crossing(needed: list[int], bler: float) -> float:
    """The step at which the BLER falls to this, by interpolating its logarithm."""
    curve = 1 - np.cumsum(np.bincount(needed))[:-1] / len(needed)
    return float(np.interp(-np.log(bler), -np.log(curve), np.arange(len(curve)), left=np.nan))


def losses(code: Code) -> list[float]:
    encoder = LDPC5GEncoder(code.k, code.n)
    layered = LDPC5GDecoder(encoder, cn_schedule="layered")
    fixed = LDPC5GDecoder(encoder, fixed_point=True)
    before: list[int] = []
    after: list[int] = []
    for batch in batches(encoder, code.blocks):
        before += steps_needed(layered, batch, code.snr_db)
        after += steps_needed(fixed, batch, code.snr_db)
    return [STEP_DB * (crossing(after, bler) - crossing(before, bler)) for bler in TARGETS]


def floor(code: Code) -> dict[str, int]:
    """Failed blocks, by the kind of LLRs. The last four replace one LLR in 200."""
    encoder = LDPC5GEncoder(code.k, code.n)
    decoder = LDPC5GDecoder(encoder, fixed_point=True)
    kinds: dict[str, Callable[[Batch, Tensor, Tensor], Tensor]] = {
        "plain": lambda batch, llr, some: llr,
        "doubled": lambda batch, llr, some: 2 * llr,
        "all huge": lambda batch, llr, some: batch.llr(code.snr_db + 30),
        "all tiny": lambda batch, llr, some: 1e-30 * batch.x,
        "huge": lambda batch, llr, some: torch.where(some, 3e38 * batch.x, llr),
        "infinite": lambda batch, llr, some: torch.where(some, torch.inf * batch.x, llr),
        "tiny": lambda batch, llr, some: torch.where(some, 1e-30 * llr, llr),
        "NaN": lambda batch, llr, some: torch.where(some, torch.nan, llr),
    }
    failures = dict.fromkeys(kinds, 0)
    for batch in batches(encoder, code.blocks):
        llr = batch.llr(code.snr_db)
        some = torch.rand_like(llr) < 1 / 200
        for name, changed in kinds.items():
            failures[name] += int(batch.failed(decoder, changed(batch, llr, some)).sum())
    return failures


if __name__ == "__main__":
    torch.manual_seed(1)
    for code in WATERFALLS:
        shown = (
            f"{loss:.3f} dB at {bler:.1%}" for loss, bler in zip(losses(code), TARGETS, strict=True)
        )
        print(f"k = {code.k}, n = {code.n}: loses", " and ".join(shown), flush=True)
    for code in EASY:
        print(
            f"k = {code.k}, n = {code.n}: of {code.blocks} blocks it fails {floor(code)}",
            flush=True,
        )
