"""Times each receiver on one slot at a time, and on a full batch."""

from __future__ import annotations

import itertools
import time
from typing import TYPE_CHECKING

import numpy as np

from ...links.framework import framework
from ...links.timing import STAGES, time_stages
from ..rows import Row
from .contention import LoadMeter
from .units import Worker, backend_of, quietly

if TYPE_CHECKING:
    from ...links.uplink import Draw


def measure(worker: Worker, ebno_db: float) -> list[Row]:
    """Return a row per receiver. They take turns on the same slots, after a warm-up call each."""
    scenario = worker.scenario
    uplink = worker.uplink
    link = scenario.link
    settings = scenario.latency
    meter = LoadMeter()

    def turn(draw: Draw) -> np.ndarray:
        y, no = uplink.observe(draw, ebno_db)
        return np.array([time_stages(r, uplink.device, y, draw.h, no) for r in worker.receivers])

    def turns(draws: list[Draw], most: int, seconds: float, fewest: int) -> np.ndarray:
        deadline = time.monotonic() + seconds
        done = list[np.ndarray]()
        with meter:
            for draw in itertools.islice(itertools.cycle(draws), most):
                if len(done) >= fewest and time.monotonic() > deadline:
                    break
                done.append(turn(draw))
        return np.array(done)

    with quietly(), framework().on(uplink.device, link.precision):
        batch = worker.draw(0, scenario.slots_per_unit)
        slots = [batch.slot(i) for i in range(len(batch.bits))]
        turn(batch)
        full = np.median(turns([batch], min(settings.repeats, 5), settings.max_seconds / 4, 1), 0)
        turn(slots[0])
        single = turns(slots, settings.repeats, settings.max_seconds, 3)

    bits = int(np.prod(batch.bits.shape))
    res = len(slots) * link.num_cells * int(uplink.resource_grid.num_data_symbols)
    rows = []
    for i, label in enumerate(scenario.labels):
        seconds = single[:, i]
        row: Row = {"receiver": label, "ebno_db": ebno_db, "samples": len(single)}
        for name, column in zip((*STAGES, "total"), (*seconds.T, seconds.sum(1)), strict=True):
            row |= {f"{name}_p{p}_ms": 1e3 * float(np.percentile(column, p)) for p in (50, 99)}
        row["backend"] = backend_of(worker.receivers[i].block)
        row["batch_size"] = len(slots)
        row["throughput_bit_per_s"] = bits / float(full[i].sum())
        row["equalizer_re_per_s"] = res / float(full[i, STAGES.index("equalizer")])
        rows.append(row | meter.fields())
    return rows
