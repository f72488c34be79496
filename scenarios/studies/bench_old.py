"""Runs `pjadmm bench` on Sionna 0.19, which has the layers but no links: UMi 64x16 alone."""

import json
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np

from ...links.framework import Block, Tensor
from ...receivers.support.installed import sionna_version
from ..rows import Row
from ..running.contention import LoadMeter
from ..running.store import write_whole
from .bench_tables import publish
from .stopwatch import medians
from .workloads import CASES


def _inputs(slots: int, width: int) -> tuple[Block, Block, list[Tensor]]:
    """Return the link of `Workload`, from this generation's blocks."""
    sionna = import_module("sionna")
    tf = import_module("tensorflow")
    case = CASES["64x16"]
    sionna.config.seed = 1
    tr38901 = import_module("sionna.channel.tr38901")
    grid = sionna.ofdm.ResourceGrid(12, width, 30e3, case.users)
    user = tr38901.AntennaArray(1, 1, "single", "V", "omni", 3.5e9)
    panel = tr38901.AntennaArray(4, 8, "dual", "cross", "38.901", 3.5e9)
    umi = tr38901.UMi(3.5e9, "low", user, panel, "uplink", False, False)
    speeds = {"min_ut_velocity": 1.0, "max_ut_velocity": 1.0}
    umi.set_topology(*sionna.channel.gen_single_sector_topology(slots, case.users, "umi", **speeds))
    no = sionna.utils.ebnodb2no(case.ebno_db, 4, 0.5, grid)
    x = sionna.utils.QAMSource(4)([slots, case.users, 1, grid.num_data_symbols])
    channel = sionna.channel.OFDMChannel(umi, grid, normalize_channel=True, return_channel=True)
    y, h = channel([sionna.ofdm.ResourceGridMapper(grid)(x), no])
    streams = sionna.mimo.StreamManagement(np.ones((1, case.users)), 1)
    return grid, streams, [y, h, tf.zeros(()), no]


def main(folder: Path, quick: bool) -> Row:
    from ...receivers.keras import PJADMMEqualizer
    from ...receivers.keras.hybrid import machine

    slots, width = (1, 12) if quick else (CASES["64x16"].slots, 48)
    grid, streams, inputs = _inputs(slots, width)
    graph = import_module("tensorflow").function
    meter = LoadMeter()
    ours = PJADMMEqualizer(grid, streams, num_bits_per_symbol=4)
    theirs = import_module("sionna").ofdm.LMMSEEqualizer(grid, streams)
    named = {
        "pjadmm, graph": graph(ours),
        "pjadmm, eager": ours,
        "sionna lmmse, graph": graph(theirs),
    }
    y, h, *noise = inputs
    shapes = {"batch": inputs, "slot": [y[:1], h[:1], *noise]}
    calls = {
        (name, shape): partial(f, x) for shape, x in shapes.items() for name, f in named.items()
    }
    took = medians(calls, None, 1 if quick else 5, 0.01 if quick else 0.4, meter)
    rows: list[Row] = [
        {
            "size": "64x16",
            "name": name,
            "us_per_re": 1e6 * took[name, "batch"] / slots / int(grid.num_data_symbols),
            "ratio": took[name, "batch"] / took["pjadmm, graph", "batch"],
            "slot_p50_ms": 1e3 * took[name, "slot"],
            "slot_ratio": took[name, "slot"] / took["pjadmm, graph", "slot"],
            **meter.fields(machine().threads),
        }
        for name in named
    ]
    report = {"format": 1, "versions": {"sionna": sionna_version()}, "calls": rows}
    write_whole(folder / "bench.json", json.dumps(report, indent=1))
    publish(report, folder)
    return report
