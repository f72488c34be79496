"""Measures the gain over Sionna's LMMSE at 10 % BLER on many links, and searches for losses."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ...links.config import LinkConfig
from ...receivers.support.installed import sionna_major
from ..errors import ScenarioError
from ..reports import tables
from ..reports.results import Results
from ..rows import Row
from ..running.runner import run, writing_to
from ..running.store import set_aside, write_whole
from . import estimates, interference, rounds
from .curves import curves_of

OURS: list[Row] = [
    {"name": "pjadmm", "label": "box"},
    {"name": "pjadmm", "fallback": True, "label": "box + fallback"},
    {"name": "pjadmm", "prior": "constellation", "label": "constellation"},
]
GAUSSIAN: Row = {"name": "pjadmm", "prior": "gaussian", "label": "gaussian"}
COMPARED = [*(receiver["label"] for receiver in OURS), "ep-fast", "ep"]
PAST_DB = (0, 5, 10, 20, 30, 40)
DEEP_SLOTS = 500
_TUTORIAL: Row = {  # Sionna's CDL tutorial: one user with four streams
    "streams_per_user": 4,
    "array_rows": 1,
    "carrier_frequency": 2.6e9,
    "num_subcarriers": 64,
    "num_ofdm_symbols": 14,
    "pilot_symbols": [2, 11],
    "interpolation": "nn",
}


class Case(NamedTuple):
    channel: str
    antennas: int
    users: int
    modulation: str
    coderate: str
    csi: str
    span: tuple[float, float, float]  # start, step and stop; it holds every receiver's 10 % point
    blocks: int = 400
    note: str = ""
    keys: Row | None = None  # of the link, besides these

    @property
    def name(self) -> str:
        size = f"{self.antennas}x{self.users}"
        coding = f"{self.modulation} {self.coderate}"
        return f"{self.channel} {size} {coding} {self.csi} {self.note}".strip()

    @property
    def ebno_db(self) -> dict[str, float]:
        return dict(zip(("start", "step", "stop"), self.span, strict=True))

    def link(self) -> Row:
        """Return a link with three data symbols of 48 subcarriers, and one of pilots for LS."""
        grid: Row = {"num_ofdm_symbols": 3, "pilot_symbols": []}
        if self.csi == "ls":
            grid = {"num_ofdm_symbols": 4, "subcarrier_spacing": 15e3, "interpolation": "lin"}
        named = {key: getattr(self, key) for key in ("channel", "modulation", "coderate", "csi")}
        link = {**named, "num_bs_antennas": self.antennas, **grid, **(self.keys or {})}
        return link | {"num_users": self.users // link.get("streams_per_user", 1)}


CASES = (
    Case("umi", 64, 16, "qpsk", "3/4", "perfect", (-14, 1.5, -8), 800),
    Case("umi", 64, 16, "16qam", "1/2", "perfect", (-10, 1.5, -5.5), 800),
    Case("umi", 64, 16, "64qam", "2/3", "perfect", (-5, 2, 1)),
    Case("umi", 64, 16, "qpsk", "1/2", "ls", (-7, 2, -1)),
    Case("umi", 64, 32, "16qam", "1/2", "perfect", (-2, 1.5, 8.5), 1024),
    Case("uma", 64, 16, "256qam", "3/4", "perfect", (0, 2.5, 7.5)),
    Case("uma", 64, 16, "qpsk", "1/2", "ls", (-6, 2, 0)),
    Case("uma", 8, 4, "64qam", "1/2", "perfect", (0, 2, 6)),
    Case("umi", 8, 4, "16qam", "1/2", "ls", (1, 2, 7)),
    Case("umi", 4, 4, "16qam", "1/2", "perfect", (2, 2.5, 12)),
    Case("cdl-b", 64, 16, "16qam", "1/2", "perfect", (-10, 1.5, -4)),
    Case("cdl-d", 64, 16, "qpsk", "1/2", "perfect", (-9, 3, 6)),
    Case("cdl-c", 8, 4, "qpsk", "1/2", "ls", (-2, 2, 4)),
    Case("rayleigh", 4, 4, "64qam", "3/4", "perfect", (12, 2.5, 22), 4000),
    Case("rayleigh", 64, 32, "256qam", "3/4", "perfect", (-3, 0.75, 0)),
    Case("rayleigh", 64, 16, "qpsk", "1/2", "ls", (-10, 0.75, -7.75)),
    Case("cdl-d", 8, 4, "qpsk", "1/2", "ls", (2, 2, 10), 800, "20 m/s", _TUTORIAL | {"speed": 20}),
    Case(
        "cdl-c",
        8,
        4,
        "qpsk",
        "1/2",
        "ls",
        (-2, 2, 8),
        800,
        "short prefix",
        _TUTORIAL | {"domain": "time", "cyclic_prefix_length": 2},
    ),
    Case(
        "umi",
        32,
        8,
        "16qam",
        "1/2",
        "perfect",
        (112, 4, 132),
        1600,
        "path loss",
        {"power_control": False},
    ),
)


def _measure(number: int, folder: Path, depth: float, where: Row) -> Row:
    case = CASES[number - 1]

    def sweep(name: str, ebno_db: object, others: Sequence[object], stop: Row) -> Results:
        scenario = {
            "seed": number,
            "ebno_db": ebno_db,
            "receivers": [*OURS, *others],
            "link": case.link(),
            "stop": stop,
            "latency": {"repeats": 0},
        }
        return run(scenario, folder / f"{number:02}-{name}", verbose=True, **where)

    errors, blocks = (math.ceil(count * depth) for count in (case.blocks / 4, case.blocks))
    rivals = ["ep", "lmmse", "ep-fast"]
    waterfall = sweep("curve", case.ebno_db, rivals, {"block_errors": errors, "max_blocks": blocks})
    summary = {row["receiver"]: row for row in waterfall.summary}
    start = summary["lmmse"]["ebno_db"]
    start = round(waterfall.scenario["ebno_db"][-1] if start is None else start, 1)
    slots = math.ceil(DEEP_SLOTS * depth)
    stop = {"min_slots": slots, "max_blocks": slots * LinkConfig(**case.link()).blocks_per_slot}
    deep = sweep("deep", [start + past for past in PAST_DB], [GAUSSIAN, "lmmse-fast"], stop)
    return {
        "case": number,
        "link": case.name,
        "summary": summary,
        "beyond": {
            label: {"bler": [row["bler"] for row in deep.curve(label)]} for label in deep.labels
        },
        "blocks_beyond": deep.points[-1]["blocks"],
        "waterfall": curves_of(waterfall),
        "deep": curves_of(deep),
        "changes": sorted({*waterfall.versions["changes"], *deep.versions["changes"]}),
    }


def _errors(curve: Row) -> str:
    """List the errors at each point of `PAST_DB`.

    A star marks more than LMMSE's beyond the paired interval.
    """
    pairs = zip(curve["block_errors"], curve["excess_low"], strict=True)
    return "/".join(f"{count}{'*' * tables.is_worse({'excess_low': low})}" for count, low in pairs)


def _span(rows: list[Row], label: str) -> str:
    ratios = [x for row in rows for x in row["deep"]["curves"][label]["variance_ratio"]]
    return f"{min(ratios):.2f} to {max(ratios):.2f}"


def summaries(rows: list[Row]) -> dict[str, tuple[list[str], list[list[object]]]]:
    """Return each table's header and rows, by its title."""
    labels = list(rows[0]["deep"]["curves"])
    perfect = [row for row in rows if " perfect" in row["link"]]
    past = "/".join(map(str, PAST_DB))
    return {
        "Gain over LMMSE at 10 % BLER in dB, with 95 % intervals": (
            ["case", "link", "LMMSE Eb/N0", *COMPARED],
            [
                [row["case"], row["link"], tables.decibels(row["summary"]["lmmse"], "ebno")]
                + [tables.decibels(row["summary"][label], "gain") for label in COMPARED]
                for row in rows
            ],
        ),
        f"Block errors at {past} dB past LMMSE's 10 % point; * is behind LMMSE": (
            ["case", "blocks", *labels],
            [
                [row["case"], row["blocks_beyond"], *map(_errors, row["deep"]["curves"].values())]
                for row in rows
            ],
        ),
        "Squared error over no_eff at those points, with perfect CSI": (
            labels,
            [[_span(perfect, label) for label in labels]] if perfect else [],
        ),
    }


def as_json(parts: dict[str, list[Row]]) -> str:
    """Write JSON with a line for each case."""
    text = '{"format":1'
    for key, rows in parts.items():
        lines = ",\n".join(json.dumps(row, separators=(",", ":")) for row in rows)
        text += f',"{key}":[\n{lines}\n]'
    return text + "}\n"


def main(folder: Path, numbers: list[int] | None, depth: float, **where: object) -> list[Row]:
    everything: list[Case | rounds.Case | estimates.Case | interference.Case] = [
        *CASES,
        *rounds.CASES,
    ]
    if sionna_major() == 2:  # the adaptive estimator needs Torch
        everything += [*estimates.CASES, *interference.CASES]
    total = len(everything)
    for number in numbers or ():
        if not 1 <= number <= total:
            raise ScenarioError(f"--case must be from 1 to {total}, got {number}")
    console = tables.console()
    parts = {key: list[Row]() for key in ("rows", "rounds", "estimates", "interference")}
    with writing_to(folder):
        if where.get("fresh"):
            set_aside(folder, ["gains.*"])
        for number in numbers or range(1, total + 1):
            case = everything[number - 1]
            console.print(f"Case {number}: {case.name}")
            if isinstance(case, Case):
                parts["rows"].append(_measure(number, folder, depth, where))
            elif isinstance(case, rounds.Case):
                parts["rounds"].append(rounds.measure(number, case, folder, depth, where))
            elif isinstance(case, estimates.Case):
                parts["estimates"].append(estimates.measure(number, case, folder, depth, where))
            else:
                row = interference.measure(number, case, folder, depth, where)
                parts["interference"].append(row)
        made = summaries(parts["rows"]) if parts["rows"] else {}
        made |= rounds.summaries(parts["rounds"]) | estimates.summaries(parts["estimates"])
        made |= interference.summaries(parts["interference"])
        write_whole(folder / "gains.json", as_json(parts))
        write_whole(
            folder / "gains.md", "\n".join(tables.markdown(*each) for each in made.values())
        )
    rows = [row for part in parts.values() for row in part]
    for title, each in made.items():
        console.print(tables.table(title, *each))
    if changes := sorted({change for row in rows for change in row["changes"]}):
        console.print(tables.staleness(changes))
    console.print(f"Tables and every run's plots are in {folder}")
    return rows
