"""Times one slot from y to bits, and what a scenario costs beyond its draws. It needs Torch."""

from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np
import torch
from sionna.phy import ofdm

from ...links import Uplink
from ...links.config import FIXED_POINT
from ...links.framework import Tensor, framework
from ...links.timing import time_stages
from ...links.waveforms import Waveform
from ...receivers import PJADMMDetector, PJADMMReceiver
from ...receivers.layout import Layout
from ..files.loading import load
from ..rows import Row
from ..running.contention import LoadMeter
from ..running.ledger import Ledger
from ..running.units import Worker
from .stopwatch import in_turns, medians

STOCK = "sionna"
_FIXED = ", fixed point"
CHAINS = (STOCK, "lmmse-fast", "pjadmm", f"lmmse-fast{_FIXED}", f"pjadmm{_FIXED}")

_PUSCH = {"waveform": "pusch", "num_users": 8, "num_subcarriers": 288, "csi": "ls"}
# UMi with 64 antennas and walking users, at an Eb/N0 where PJADMM has about 10 % BLER
LINKS: dict[str, tuple[Row, float]] = {
    "64x16, perfect CSI": ({}, -7.7),
    "64x16, LS": ({"modulation": "qpsk", "csi": "ls", "interpolation": "lin"}, -3.0),
    "PUSCH 64x8, LS": (_PUSCH, -2.0),
}
# The first has no pilots, which Sionna's detector would solve and ours skip.
_ITERATED: dict[str, tuple[Row, float]] = {
    "64x16, perfect CSI": ({"num_ofdm_symbols": 12, "pilot_symbols": ()}, -11.8),
    "64x16, LS": (LINKS["64x16, LS"][0], -7.5),
}
_SMALL = {"num_bs_antennas": 8, "num_users": 2, "num_subcarriers": 12}


def _uplink(link: Row, quick: bool, device: str) -> Uplink:
    return Uplink({**link, "speed": 1.0, **(_SMALL if quick else {})}, device=device)


def receiver(uplink: Uplink, name: str) -> Callable[..., Tensor]:
    """Build a function from `(y, h, no, lap)` to bits.

    Its stages are estimation, trimming, detection and decoding.

    Sionna's detector would also solve the symbols that hold only pilots, which ours skips. So that
    both do the same work it gets a grid without them, and the trimming is not counted.
    """
    waveform = uplink.waveform
    grid = uplink.resource_grid
    streams = uplink.stream_management
    bits = cast(int, waveform.num_bits_per_symbol)
    stock = name == STOCK
    estimate = waveform.estimator(stock) if uplink.link.csi == "ls" else None
    decode = waveform.decoder("sionna" if stock else FIXED_POINT if _FIXED in name else "flooding")
    data = torch.as_tensor(Layout.of(grid, streams).symbols, device=uplink.device)
    zero = torch.zeros((), device=uplink.device)
    if stock:
        sizes = grid.fft_size, grid.subcarrier_spacing, grid.num_tx, grid.num_streams_per_tx
        trimmed = ofdm.ResourceGrid(len(data), *sizes)
        detect = ofdm.LinearDetector("lmmse", "bit", "app", trimmed, streams, "qam", bits)
    else:
        options: Row = {"prior": "gaussian", "fallback": "always"} if "lmmse-fast" in name else {}
        detect = PJADMMDetector("bit", "app", grid, streams, "qam", bits, **options)

    def receive(y: Tensor, h: Tensor, no: Tensor, lap: Callable[[], None] = lambda: None) -> Tensor:
        inputs = [y, *(estimate(y, no) if estimate else (h, zero))]
        lap()
        if stock:
            inputs = [x.index_select(-2, data) if x.dim() else x for x in inputs]
        lap()
        llr = detect(*inputs, no)
        lap()
        decoded = decode(llr)
        lap()
        return decoded

    return receive


def whole(title: str, quick: bool, device: str, rounds: int, seconds: float) -> list[Row]:
    """Return a row for each chain. They take turns, and each turn goes through the same slots."""
    link, ebno_db = LINKS[title]
    uplink = _uplink(link, quick, device)
    meter = LoadMeter()
    draws = [uplink.draw(1, seed) for seed in range(1 if quick else 4)]
    observed = [uplink.observe(draw, ebno_db) for draw in draws]
    slots = [(y, draw.h, no) for draw, (y, no) in zip(draws, observed, strict=True)]
    names = [name for name in CHAINS if device == "cpu" or _FIXED not in name]
    chains = {name: receiver(uplink, name) for name in names}
    laps: dict[str, list[np.ndarray]] = {name: [] for name in chains}

    def turn(name: str) -> None:
        laps[name] += [time_stages(chains[name], device, *slot) for slot in slots]

    in_turns({name: partial(turn, name) for name in chains}, device, rounds, seconds, meter)
    air = 15e3 / uplink.link.subcarrier_spacing  # ms, for 14 symbols
    rows = list[Row]()
    for name, chain in chains.items():
        stages = 1e3 * np.array(laps[name][len(slots) :])[:, [0, 2, 3]]  # less the warm-up
        total, worst = np.percentile(stages.sum(1), (50, 99))
        row: Row = {"link": title, "name": name, "ebno_db": ebno_db, "samples": len(stages)}
        row["estimation_ms"], row["detector_ms"], row["decoder_ms"] = np.median(stages, 0)
        row |= {"total_ms": total, "total_p99_ms": worst, "air_ms": air, "over_air": total / air}
        row["speedup"] = (rows[0] if rows else row)["total_ms"] / total
        wrong = torch.cat([chain(*slot) != d.bits for slot, d in zip(slots, draws, strict=True)])
        row["block_errors"] = int(wrong.any(-1).sum())
        row["blocks"] = wrong[..., 0].numel()
        rows.append(row | meter.fields())
    return rows


def iterative(quick: bool, device: str, rounds: int, seconds: float) -> list[Row]:
    """Measure a slot's mean time where four rounds reach 10 % BLER, since slots differ."""
    rows = list[Row]()
    for title, (link, ebno_db) in _ITERATED.items():
        uplink = _uplink(link, quick, device)
        meter = LoadMeter()
        draw = uplink.draw(2 if quick else 16, seed=1)
        y, no = uplink.observe(draw, ebno_db)
        slots = [
            (y[i, None], *uplink.estimate(y[i, None], draw.h[i, None], no), no)
            for i in range(len(y))
        ]
        choices: dict[str, Row] = {"pjadmm, 1 round": {"rounds": 1}, "pjadmm, 4 rounds": {}}
        choices["lmmse-fast, 4 rounds"] = {"prior": "gaussian", "fallback": "always"}
        if device == "cpu":
            choices[f"pjadmm, 4 rounds{_FIXED}"] = {"fixed_point": True}
        if uplink.link.csi == "ls":
            choices["pjadmm, no data pilots"] = {"data_pilots": False}
        arguments = (
            cast(Waveform, uplink.waveform).coder,
            uplink.resource_grid,
            uplink.stream_management,
        )
        blocks = {name: PJADMMReceiver(*arguments, **options) for name, options in choices.items()}
        calls: dict[str, Callable[[], object]] = {
            name: partial(_each, block, slots) for name, block in blocks.items()
        }
        if uplink.link.csi == "perfect":  # its time does not depend on the slot
            loop = uplink.receiver({"name": "mmse-pic", "rounds": 4, "decoder": "sionna"})
            calls["sionna mmse-pic, 4 rounds"] = partial(loop, *slots[0][:2], no)
        took = medians(calls, device, 2 * rounds, seconds, meter)
        ms = {name: 1e3 * t / (len(slots) if name in blocks else 1) for name, t in took.items()}
        for name, value in ms.items():
            row: Row = {"link": title, "name": name, "ebno_db": ebno_db, "ms": value}
            row["over_one_round"], row["over_four_rounds"] = (value / ms[x] for x in list(ms)[:2])
            row |= {"rounds": 4.0, "bler": None}
            if name in blocks:
                bits = blocks[name](y, *uplink.estimate(y, draw.h, no), no)[0]
                row["bler"] = float((bits[:, :, 0] != draw.bits).any(-1).float().mean())
                row["rounds"] = float(cast(Tensor, blocks[name].rounds_used).float().mean())
            rows.append(row | meter.fields())
    return rows


def _each(block: Callable[..., object], slots: list[tuple[Tensor, ...]]) -> None:
    for slot in slots:
        block(*slot)


def estimation(quick: bool, device: str, rounds: int, seconds: float) -> list[Row]:
    """Time our LS estimators and Sionna's, on one slot."""
    rows = []
    for title, link in (("64x16", {"csi": "ls"}), ("PUSCH 64x8", _PUSCH)):
        for kind in ("nn", "lin"):
            uplink = _uplink({**link, "interpolation": kind}, quick, device)
            meter = LoadMeter()
            inputs = uplink.observe(uplink.draw(1, seed=1), 0.0)
            calls = {s: partial(uplink.waveform.estimator(s), *inputs) for s in (False, True)}
            ours, theirs = medians(calls, device, 3 * rounds, seconds / 3, meter).values()
            row = {"link": title, "interpolation": kind, "speedup": theirs / ours}
            rows.append(row | {"ms": 1e3 * ours, "sionna_ms": 1e3 * theirs} | meter.fields())
    return rows


def scenario_cost(quick: bool, device: str, rounds: int) -> Row:
    """Time units of PJADMM and `lmmse-fast` at 8 points, and their draws alone, on one core."""
    changes = {"ebno_db": "-10:1:-3", "receivers": ["pjadmm", "lmmse-fast"], "batch_size": 3}
    scenario = load("umi-deep", changes | {f"link.{k}": v for k, v in _SMALL.items() if quick})
    worker = Worker(scenario, device)
    meter = LoadMeter()
    task = Ledger(scenario).task(0)
    calls: dict[str, Callable[[], object]] = {
        "draw": partial(worker.draw, task.unit, task.size),
        "run": partial(worker.run, *task),
    }
    with framework().one_thread():
        draw, run = medians(calls, device, 3 * rounds, 0.0, meter).values()
    each = 1e3 / scenario.slots_per_unit
    return {"draw_ms": each * draw, "run_ms": each * run, "ratio": run / draw} | meter.fields()
