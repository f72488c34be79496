"""Times whole simulations with and without `accelerate`, and the links' draws. It needs Torch."""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from sionna.phy import config

from ...links import Uplink, accelerate
from ...links.framework import framework
from ..rows import Row
from ..running.contention import LoadMeter
from . import scripts
from .stopwatch import Call, medians


class Case(NamedTuple):
    build: Callable[[bool], scripts.Simulation]
    batch_size: int
    ebno_db: float  # in its waterfall


CASES = {
    "UMi 64x16, LS and LMMSE": Case(scripts.umi_uplink, 4, 3.0),
    "PUSCH 64x8, 16 PRB": Case(scripts.pusch, 2, -3.5),
    "CDL-B 8x4": Case(scripts.cdl_link, 16, 0.5),
    "MMSE-PIC and min-sum, 16x4": Case(scripts.iterative, 16, -1.0),
    "LDPC and 16-QAM on AWGN": Case(scripts.awgn, 128, 3.6),
}


class Batches(NamedTuple):
    seconds: list[float]  # of each
    block_errors: int
    blocks: int


def batches(case: Case, small: bool, count: int, device: str) -> Batches:
    """Run the batches of a newly built simulation, from seed 1."""
    config.seed = 1
    simulate = case.build(small)
    seconds = []
    failed = []
    for _ in range(count):
        start = time.perf_counter()
        sent, decoded = simulate(2 if small else case.batch_size, case.ebno_db)
        framework().wait(device)
        seconds.append(time.perf_counter() - start)
        failed += (sent != decoded).any(-1).flatten().tolist()
    return Batches(seconds, sum(failed), len(failed))


def whole(quick: bool, device: str) -> list[Row]:
    """Return a row for each simulation.

    The first batch is timed apart, since it checks and compiles.
    """
    rows = []
    count = 2 if quick else 5
    for name, case in CASES.items():
        with LoadMeter() as meter:
            stock = batches(case, quick, count, device)
            with accelerate() as acceleration:
                fast = batches(case, quick, count, device)
        slow_ms, fast_ms = (1e3 * float(np.median(x.seconds[1:])) for x in (stock, fast))
        row: Row = {
            "simulation": name,
            "batch_size": case.batch_size,
            "sionna_ms": slow_ms,
            "ms": fast_ms,
            "speedup": slow_ms / fast_ms,
            "first_s": fast.seconds[0],
            "sionna_errors": stock.block_errors,
            "block_errors": fast.block_errors,
            "blocks": fast.blocks,
            "fell_back": sum(calls.fell_back.total() for calls in acceleration.report.values()),
        }
        rows.append(row | meter.fields())
    return rows


def draws(quick: bool, device: str, rounds: int, seconds: float) -> list[Row]:
    """Time the draws of bits, channel and noise at 64x16: by `Uplink`, and by Sionna's blocks."""
    rows = []
    small = {"num_bs_antennas": 4, "num_users": 2} if quick else {}
    for name in ("umi", "cdl-c"):
        ours = Uplink({"channel": name, "speed": 1.0} | small, device=device).draw
        for size in (1,) if quick else (1, 4):
            theirs = scripts.sionnas_draw(name, quick)
            calls: dict[str, Call] = {"sionna_ms": partial(theirs, size), "ms": partial(ours, size)}
            meter = LoadMeter()
            took = medians(calls, device, rounds, seconds, meter)
            row: Row = {"channel": name, "batch_size": size}
            row |= {key: 1e3 * value / size for key, value in took.items()}
            rows.append(row | {"speedup": row["sionna_ms"] / row["ms"]} | meter.fields())
    return rows
