"""Times receive chains and equalizer calls against their rivals, on 3GPP channels."""

import json
from functools import partial
from pathlib import Path

import numpy as np

from ...links.framework import framework
from ...receivers.support.installed import sionna_major
from ..errors import ScenarioError
from ..reports.plots import picture, style
from ..rows import Row
from ..running import environment
from ..running.contention import LoadMeter
from ..running.runner import pick_device, writing_to
from ..running.store import write_whole
from ..running.units import backend_of, quietly
from . import bench_old
from .bench_tables import publish
from .stopwatch import in_turns, peak_bytes
from .workloads import CASES, TO_LLRS, Workload, contenders

_KEYS = (  # of a report's lists of rows
    *("simulations", "draws", "chains", "limits", "decoders", "rounds", "estimation", "adaptive"),
    *("scenario", "calls", "kernel", "launches", "resources", "mini_slot", "growth"),
    "chain_launches",
)


def _compare(size: str, work: Workload, quick: bool, rounds: int, seconds: float) -> list[Row]:
    device = work.uplink.device
    named = contenders(work, not quick)
    batched = len(work.inputs[0]) > 1
    shapes = {"batch": work.inputs, **({"slot": work.slot} if batched else {})}
    calls = {
        (name, shape): partial(f, *x) for shape, x in shapes.items() for name, f in named.items()
    }
    single = "slot" if batched else "batch"
    meter = LoadMeter()
    rows = list[Row]()
    took = in_turns(calls, device, rounds, seconds, meter)
    for name in named:
        batch = float(np.median(took[name, "batch"]))
        slot = took[name, single]
        row: Row = {"size": size, "name": name, "us_per_re": 1e6 * batch / work.num_res}
        row["backend"] = backend_of(getattr(named[name], "block", named[name]))
        row["slots"] = len(work.inputs[0])
        row["re_per_s"] = work.num_res / batch
        row["ratio_to"] = TO_LLRS if name.endswith(("to LLRs", "sionna ep")) else next(iter(named))
        row["ratio"] = batch / float(np.median(took[row["ratio_to"], "batch"]))
        row |= {f"slot_p{p}_ms": 1e3 * float(np.percentile(slot, p)) for p in (50, 99)}
        row["slot_ratio"] = float(np.median(slot) / np.median(took[row["ratio_to"], single]))
        row["samples"] = len(slot)
        row["peak_bytes"] = peak_bytes(calls[name, "batch"], device)
        row["peak_over_h_hat"] = row["peak_bytes"] / work.channel_bytes
        rows.append(row | meter.fields())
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
    """Return the tables that only Sionna 2 has, but for the one that goes by size."""
    from . import adaptive, chain, decoders, simulations
    from .profiling import launches, limits, probes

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
        report["limits"] = limits.measured(quick, rounds, seconds)
        report["decoders"] = decoders.timed(quick, rounds, seconds)
    print("Counting launches", flush=True)
    return report | launches.counted(quick) | {"resources": launches.resources(quick)}


def _measure(sizes: list[str], quick: bool, device: str) -> Row:
    rounds, seconds = (1, 0.01) if quick else (3, 0.4)
    with_torch = framework().name == "torch"
    report: Row = {key: [] for key in _KEYS}
    report |= _of_torch(quick, device, rounds, seconds) if with_torch else {}
    for size in sizes:
        print(f"Timing {size}", flush=True)
        case = CASES[size]._replace(slots=1) if quick else CASES[size]
        work = Workload(case, device, not quick, **({"num_subcarriers": 12} if quick else {}))
        report["calls"] += _compare(size, work, quick, rounds, seconds)
        if with_torch and device == "cpu":
            from .profiling import probes

            report["kernel"].append({"size": size, **probes.kernel(work, rounds, seconds)})
    return report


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
        publish(about | report, folder)
    print(f"Tables, JSON and the plot are in {folder}")
    return report
