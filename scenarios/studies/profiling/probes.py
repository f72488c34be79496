"""Measures where the CPU kernel's time goes, and how it grows."""

import math
import time
from collections.abc import Callable
from functools import partial
from unittest.mock import patch

import numpy as np
import torch

from ....receivers.detection.cpu.job import GRAM_ONLY, Job
from ....receivers.detection.cpu.launch import Launch
from ....receivers.interfaces import Observation
from ....receivers.plan import Plan
from ...rows import Row
from ...running.contention import LoadMeter
from ..stopwatch import medians, peak_bytes
from ..workloads import CASES, Case, Workload


def kernel(work: Workload, rounds: int, seconds: float) -> Row:
    """Measure the front end against sgemm, and the gain from all threads."""
    block = work.block()
    threads = torch.get_num_threads()
    stage = partial(block._backends.numba.solve_grid, block._call(Observation(*work.inputs)))
    square = torch.ones(1536, 1536)

    def alone() -> None:
        torch.set_num_threads(1)
        try:
            block(*work.inputs)
        finally:
            torch.set_num_threads(threads)

    calls: dict[str, Callable[[], object]] = {
        "sgemm": lambda: square @ square,
        "gram": partial(stage, GRAM_ONLY),
        "all": partial(block, *work.inputs),
        "alone": alone,
    }
    took = medians(calls, "cpu", 3 * rounds, seconds / 3, meter := LoadMeter())
    link = work.uplink.link
    # Half of H^H H, and H^H y
    flops = 4 * link.num_bs_antennas * link.num_users * (link.num_users + 3) * work.num_res
    rate = 2 * len(square) ** 3 / took["sgemm"]
    return {
        "sgemm_gflops": rate / 1e9,
        "gram_share_with_read": flops / took["gram"] / rate,
        "threads": threads,
        "thread_gain": took["alone"] / took["all"],
        "iterations": float(block.stats.iterations.float().mean()),
        **meter.fields(),
    }


def mini_slot(repeats: int) -> Row:
    """Time 4 resource blocks and 2 symbols, one of them pilots, at 64x16."""
    work = Workload(CASES["64x16"]._replace(slots=1), "cpu", num_ofdm_symbols=2, pilot_symbols=[0])
    block = work.block()
    launch = Launch.run
    inside = []
    whole = []

    def timed(self: Launch, job: Job, plan: Plan | None = None) -> int:
        start = time.perf_counter()
        report = launch(self, job, plan)
        inside.append(time.perf_counter() - start)
        return report

    with patch.object(Launch, "run", timed), LoadMeter() as meter:
        for _ in range(repeats):
            start = time.perf_counter()
            block(*work.inputs)
            whole.append(time.perf_counter() - start)
    call = float(np.median(whole))
    core = float(np.median(inside))
    return {"call_us": 1e6 * call, "outside_share": 1 - core / call, **meter.fields()}


def growth(device: str, quick: bool, rounds: int, seconds: float) -> list[Row]:
    """Time PJADMM alone, as one of REs, M and K grows, and on a channel that stands still."""
    base = CASES["64x16"]._replace(slots=1)

    def sized(antennas: int, users: int) -> Case:
        return Case(antennas, users, "16qam", base.ebno_db - 10 * math.log10(antennas / 64), 1)

    series: dict[str, dict[int, tuple[Case, Row]]] = {
        "resource blocks": {
            n: (base, {"num_subcarriers": 12 * n}) for n in ((1, 4) if quick else (4, 27, 273))
        },
        "antennas": {m: (sized(m, 8), {}) for m in ((16, 32) if quick else (16, 32, 64, 128, 256))},
        "users": {k: (sized(128, k), {}) for k in ((2, 4) if quick else (4, 8, 16, 32, 64))},
        "speed": {v: (base, {"speed": v}) for v in (0, 1)},
    }
    rows = []
    for axis, members in series.items():
        works = {value: Workload(case, device, **link) for value, (case, link) in members.items()}
        blocks = {value: work.block() for value, work in works.items()}
        calls = {value: partial(blocks[value], *work.inputs) for value, work in works.items()}
        # Before the first call, so that the kernel's tables and workspace count too.
        peaks = {value: peak_bytes(call, device) for value, call in calls.items()}
        meter = LoadMeter()
        for value, took in medians(calls, device, 2 * rounds, seconds, meter).items():
            rows.append(
                {
                    "axis": axis,
                    "value": value,
                    "ms": 1e3 * took,
                    "us_per_re": 1e6 * took / works[value].num_res,
                    "iterations": float(blocks[value].stats.iterations.float().mean()),
                    "peak_over_h_hat": peaks[value] / works[value].channel_bytes,
                    **meter.fields(),
                }
            )
    return rows
