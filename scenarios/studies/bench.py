"""Times receive chains and equalizer calls against their rivals, on 3GPP channels."""

import json
from functools import partial
from pathlib import Path

import numpy as np

from ...links.framework import framework
from ...receivers.generation import sionna_major
from ..errors import ScenarioError
from ..reports import tables
from ..reports.plots import picture, style
from ..reports.tables import figure
from ..rows import Row
from ..running import environment
from ..running.contention import ADVICE, Watch, note
from ..running.runner import pick_device, writing_to
from ..running.store import write_whole
from ..running.units import backend_of, quietly
from . import bench_old
from .stopwatch import in_turns, peak_bytes
from .workloads import CASES, TO_LLRS, Workload, contenders

# Title, key in the report, then each column's heading and key
_TABLES = (
    (
        "A batch of a whole simulation, without and with accelerate()",
        "simulations",
        {
            "simulation": "simulation",
            "batch": "batch_size",
            "Sionna's ms": "sionna_ms",
            "ms": "ms",
            "times faster": "speedup",
            "first batch s": "first_s",
            "Sionna's block errors": "sionna_errors",
            "block errors": "block_errors",
            "blocks": "blocks",
            "calls that fell back": "fell_back",
        },
    ),
    (
        "Drawing one slot at 64x16",
        "draws",
        {
            "channel": "channel",
            "batch": "batch_size",
            "Sionna's ms": "sionna_ms",
            "ms": "ms",
            "times faster": "speedup",
        },
    ),
    (
        "One slot from y to bits, in ms",
        "chains",
        {
            "link": "link",
            "chain": "name",
            "estimation": "estimation_ms",
            "detector": "detector_ms",
            "decoder": "decoder_ms",
            "total": "total_ms",
            "p99": "total_p99_ms",
            "times faster": "speedup",
            "air time": "air_ms",
            "total / air time": "over_air",
            "block errors": "block_errors",
            "blocks": "blocks",
        },
    ),
    (
        "One slot in rounds, from y and h_hat to bits",
        "rounds",
        {
            "link": "link",
            "receiver": "name",
            "mean ms": "ms",
            "over 1 round": "over_one_round",
            "over 4 rounds": "over_four_rounds",
            "mean rounds": "rounds",
            "BLER": "bler",
        },
    ),
    (
        "LS estimation of one slot",
        "estimation",
        {
            "link": "link",
            "interpolation": "interpolation",
            "ms": "ms",
            "Sionna's ms": "sionna_ms",
            "times faster": "speedup",
        },
    ),
    (
        "One slot at 64x16 with the adaptive estimator, in ms",
        "adaptive",
        {
            "subcarriers": "subcarriers",
            "batch": "slots",
            "estimate": "estimate_ms",
            "detector": "detector_ms",
            "estimate / detector": "over_detector",
            "peak / h_hat": "peak_over_h_hat",
            "1 round": "one_round_ms",
            "4 rounds": "four_rounds_ms",
            "4 rounds / 1": "four_over_one",
        },
    ),
    (
        "A scenario with PJADMM and lmmse-fast at 8 points, per slot on one core",
        "scenario",
        {"draw ms": "draw_ms", "whole ms": "run_ms", "whole / draw": "ratio"},
    ),
    (
        "Whole equalizer calls",
        "calls",
        {
            "size": "size",
            "equalizer": "name",
            "backend": "backend",
            "slots": "slots",
            "us per RE": "us_per_re",
            "time ratio": "ratio",
            "to": "ratio_to",
            "slot p50 ms": "slot_p50_ms",
            "slot p99 ms": "slot_p99_ms",
            "calls": "samples",
            "peak / h_hat": "peak_over_h_hat",
        },
    ),
    (
        "The CPU kernel",
        "kernel",
        {
            "size": "size",
            "iterations": "iterations",
            "sgemm GFLOP/s": "sgemm_gflops",
            "Gram / sgemm": "gram_share",
            "with reading h": "gram_share_with_read",
            "threads": "threads",
            "gain over 1": "thread_gain",
        },
    ),
    (
        "What one call at 64x16 asks of a GPU",
        "launches",
        {
            "equalizer": "name",
            "launches": "launches",
            "host reads": "host_reads",
            "reads of h_hat": "h_hat_reads",
            "all reads / h_hat": "all_reads",
            "largest temporary / h_hat": "largest",
        },
    ),
    (
        "The Triton kernels, compiled for sm_80",
        "resources",
        {
            "streams": "streams",
            "kernel": "kernel",
            "registers": "registers",
            "spilled bytes": "spills",
            "shared bytes": "shared",
        },
    ),
    (
        "A mini-slot",
        "mini_slot",
        {"call us": "call_us", "share outside the kernel": "outside_share"},
    ),
    (
        "Growth of PJADMM's call",
        "growth",
        {
            "in": "axis",
            "value": "value",
            "ms": "ms",
            "us per RE": "us_per_re",
            "iterations": "iterations",
            "peak / h_hat": "peak_over_h_hat",
        },
    ),
)


def _compare(size: str, work: Workload, quick: bool, rounds: int, seconds: float) -> list[Row]:
    device = work.uplink.device
    named = contenders(work, not quick)
    batched = len(work.inputs[0]) > 1
    shapes = {"batch": work.inputs, **({"slot": work.slot} if batched else {})}
    calls = {
        (name, shape): partial(f, *x) for shape, x in shapes.items() for name, f in named.items()
    }
    watch = Watch()
    rows = list[Row]()
    took = in_turns(calls, device, rounds, seconds, watch)
    for name in named:
        batch = float(np.median(took[name, "batch"]))
        slot = took[name, "slot" if batched else "batch"]
        row: Row = {"size": size, "name": name, "us_per_re": 1e6 * batch / work.num_res}
        row["backend"] = backend_of(getattr(named[name], "block", named[name]))
        row["slots"] = len(work.inputs[0])
        row["re_per_s"] = work.num_res / batch
        row["ratio_to"] = TO_LLRS if name.endswith(("to LLRs", "sionna ep")) else next(iter(named))
        row["ratio"] = batch / float(np.median(took[row["ratio_to"], "batch"]))
        row |= {f"slot_p{p}_ms": 1e3 * float(np.percentile(slot, p)) for p in (50, 99)}
        row["samples"] = len(slot)
        row["peak_bytes"] = peak_bytes(calls[name, "batch"], device)
        row["peak_over_h_hat"] = row["peak_bytes"] / work.channel_bytes
        rows.append(row | watch.fields())
    return rows


def _plot(folder: Path, report: Row) -> None:
    axes_names = [name for name in ("resource blocks", "antennas", "users") if report["growth"]]
    with picture(folder / "bench", 2 if axes_names else 1, 2 if axes_names else 1) as grid:
        first, *rest = np.ravel(grid)
        for i, name in enumerate(dict.fromkeys(row["name"] for row in report["calls"])):
            rows = [row for row in report["calls"] if row["name"] == name]
            first.semilogy(
                [r["size"] for r in rows], [r["us_per_re"] for r in rows], label=name, **style(i)
            )
        first.set(xlabel="Antennas x users", ylabel="Microseconds per RE")
        first.legend(fontsize="x-small", ncols=2)
        first.margins(y=0.25)
        for axes, name in zip(rest, axes_names, strict=True):
            rows = [row for row in report["growth"] if row["axis"] == name]
            values = [row["value"] for row in rows]
            axes.loglog(values, [row["ms"] for row in rows], **style(0))
            axes.set_xticks(values, map(str, values))
            axes.set_xticks([], minor=True)
            axes.set(xlabel=name.capitalize(), ylabel="PJADMM, one slot (ms)")


def _of_torch(quick: bool, device: str, rounds: int, seconds: float) -> Row:
    """The tables that only Sionna 2 has, but for the one that goes by size."""
    from . import adaptive, chain, launches, probes, simulations

    print("Timing whole simulations", flush=True)
    report: Row = {"simulations": simulations.whole(quick, device), "chains": []}
    report["draws"] = simulations.draws(quick, device, rounds, seconds)
    for title in chain.LINKS:
        print(f"Timing the chains on {title}", flush=True)
        report["chains"] += chain.whole(title, quick, device, rounds, seconds)
    report["rounds"] = chain.iterative(quick, device, rounds, seconds)
    report["estimation"] = chain.estimation(quick, device, rounds, seconds)
    report["adaptive"] = adaptive.timed(quick, device, rounds, seconds)
    report["scenario"] = [chain.scenario_cost(quick, device, rounds)]
    report["growth"] = probes.growth(device, quick, rounds, seconds)
    if device == "cpu":
        report["mini_slot"] = [probes.mini_slot(20 if quick else 3000)]
    print("Counting launches", flush=True)
    return report | {"launches": launches.counted(), "resources": launches.resources(quick)}


def _measure(sizes: list[str], quick: bool, device: str) -> Row:
    rounds, seconds = (1, 0.01) if quick else (3, 0.4)
    with_torch = framework().name == "torch"
    report: Row = {key: [] for _, key, _ in _TABLES}
    report |= _of_torch(quick, device, rounds, seconds) if with_torch else {}
    for size in sizes:
        print(f"Timing {size}", flush=True)
        case = CASES[size]._replace(slots=1) if quick else CASES[size]
        work = Workload(case, device, not quick, **({"num_subcarriers": 12} if quick else {}))
        report["calls"] += _compare(size, work, quick, rounds, seconds)
        if with_torch and device == "cpu":
            from . import probes

            report["kernel"].append({"size": size, **probes.kernel(work, rounds, seconds)})
    return report


def _cell(value: str | float | None) -> object:
    return value if isinstance(value, str | int) else figure(value)


def main(folder: Path, sizes: list[str] | None, quick: bool, device: str | None) -> Row:
    for size in sizes or ():
        if size not in CASES:
            raise ScenarioError(f"--size must be one of {', '.join(CASES)}; got {size!r}")
    if sionna_major() == 0:
        with writing_to(folder):
            return bench_old.main(folder, quick)
    place = pick_device(device)
    sizes = sizes or (list(CASES) if framework().name == "torch" else ["64x16"])
    with writing_to(folder), quietly(Warning), framework().on(place, "single"):
        report = _measure(sizes, quick, place)
        about = {
            "format": 1,
            "versions": environment.versions(),
            "hardware": environment.hardware(place),
        }
        write_whole(folder / "bench.json", json.dumps(about | report, indent=1))
        _plot(folder, report)
        pages = []
        for title, key, columns in _TABLES:
            busy = any(map(note, report[key]))
            header = [*columns, *["note"] * busy]
            lines = [
                [*(_cell(row[k]) for k in columns.values()), *[note(row)] * busy]
                for row in report[key]
            ]
            if lines:
                tables.console().print(tables.table(title, header, lines))
                pages.append(f"## {title}\n\n{tables.markdown(header, lines)}")
        if any(note(row) for rows in report.values() for row in rows):
            print(ADVICE)
            pages.append(f"{ADVICE}\n")
        write_whole(folder / "bench.md", "\n".join(pages))
    print(f"Tables, JSON and the plot are in {folder}")
    return report
