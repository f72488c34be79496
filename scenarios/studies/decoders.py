"""Times our LDPC decoders against each other, on the same noisy codewords. It needs Torch."""

from functools import partial
from typing import NamedTuple

import torch

from ...links.framework import framework
from ...receivers import LDPC5GDecoder, LDPC5GEncoder
from ..rows import Row
from ..running.contention import LoadMeter
from .stopwatch import medians


class TimedCode(NamedTuple):
    k: int
    n: int
    snr_db: float  # of BPSK, where the layered decoder has about 10 % BLER
    codewords: int


CODES = (
    TimedCode(1152, 2304, 1.0, 400),
    TimedCode(8448, 16896, 0.8, 60),
    TimedCode(8448, 9940, 5.3, 100),
    TimedCode(600, 3000, -3.9, 200),
)
_QUICK = (TimedCode(100, 300, -0.5, 8),)
_OPTIONS: dict[str, Row] = {
    "flooding": {},
    "layered": {"cn_schedule": "layered"},
    "fixed": {"fixed_point": True},
}


def timed(quick: bool, rounds: int, seconds: float) -> list[Row]:
    """Return a row for each code, on one thread of the CPU."""
    rows = []
    generator = torch.Generator().manual_seed(1)
    for code in _QUICK if quick else CODES:
        encoder = LDPC5GEncoder(code.k, code.n)
        bits = torch.randint(2, (code.codewords, code.k), generator=generator).float()
        x = 2 * encoder(bits) - 1
        no = 10 ** (-code.snr_db / 10)
        llr = 2 / no * (x + no**0.5 * torch.randn(x.shape, generator=generator))
        calls = {
            name: partial(LDPC5GDecoder(encoder, **own), llr) for name, own in _OPTIONS.items()
        }

        meter = LoadMeter()
        with framework().one_thread():
            took = medians(calls, "cpu", 4 * rounds, seconds / 4, meter)
        row: Row = {"k": code.k, "n": code.n, "speedup": took["layered"] / took["fixed"]}
        for name, call in calls.items():
            row[f"{name}_us"] = 1e6 * took[name] / code.codewords
            row[f"{name}_bler"] = float((call() != bits).any(-1).float().mean())
        rows.append(row | meter.fields())
    return rows
