"""The gain over Sionna's LMMSE at 10 % BLER on a spread of links, and a search for floors."""

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

from .. import tables
from ..errors import ScenarioError
from ..results import Results, Row
from ..runner import run, writing_to
from ..store import write_whole

OURS: list[Row] = [
    {"name": "pjadmm", "label": "box"},
    {"name": "pjadmm", "fallback": True, "label": "box + fallback"},
    {"name": "pjadmm", "prior": "constellation", "label": "constellation"},
]
COMPARED = [*(receiver["label"] for receiver in OURS), "ep"]
PAST_DB = (10, 20, 30, 40)


class Case(NamedTuple):
    channel: str
    antennas: int
    users: int
    modulation: str
    coderate: str
    csi: str
    ebno_db: str  # spans every receiver's 10 % point
    blocks: int = 400

    @property
    def name(self) -> str:
        size = f"{self.antennas}x{self.users}"
        return f"{self.channel} {size} {self.modulation} {self.coderate} {self.csi}"

    def link(self) -> dict[str, Any]:
        """Three data symbols of 48 subcarriers, and one of pilots for LS."""
        grid: dict[str, Any] = {"num_ofdm_symbols": 3, "pilot_symbols": []}
        if self.csi == "ls":
            grid = {"num_ofdm_symbols": 4, "subcarrier_spacing": 15e3, "interpolation": "lin"}
        named = {key: getattr(self, key) for key in ("channel", "modulation", "coderate", "csi")}
        return {**named, "num_bs_antennas": self.antennas, "num_users": self.users, **grid}


CASES = (
    Case("umi", 64, 16, "qpsk", "3/4", "perfect", "-14:1.5:-8", 800),
    Case("umi", 64, 16, "16qam", "1/2", "perfect", "-10:1.5:-5.5", 800),
    Case("umi", 64, 16, "64qam", "2/3", "perfect", "-5:2:1"),
    Case("umi", 64, 16, "qpsk", "1/2", "ls", "-7:2:-1"),
    Case("umi", 64, 32, "16qam", "1/2", "perfect", "-2:3:10", 512),
    Case("uma", 64, 16, "256qam", "3/4", "perfect", "0:2.5:7.5"),
    Case("uma", 64, 16, "qpsk", "1/2", "ls", "-6:2:0"),
    Case("uma", 8, 4, "64qam", "1/2", "perfect", "0:2:6"),
    Case("umi", 8, 4, "16qam", "1/2", "ls", "1:2:7"),
    Case("umi", 4, 4, "16qam", "1/2", "perfect", "2:2.5:12"),
    Case("cdl-b", 64, 16, "16qam", "1/2", "perfect", "-10:1.5:-4"),
    Case("cdl-d", 64, 16, "qpsk", "1/2", "perfect", "-9:3:6"),
    Case("cdl-c", 8, 4, "qpsk", "1/2", "ls", "-2:2:4"),
    Case("rayleigh", 4, 4, "64qam", "3/4", "perfect", "12:2.5:22"),
    Case("rayleigh", 64, 32, "256qam", "3/4", "perfect", "-3:0.75:0"),
    Case("rayleigh", 64, 16, "qpsk", "1/2", "ls", "-10:0.75:-7.75"),
)


def _rises(waterfall: Results, beyond: Results, label: str) -> bool:
    """Whether BLER at some point is above the interval of an earlier one."""
    rows = waterfall.curve(label) + beyond.curve(label)
    return any(
        later["bler"] > earlier["bler_high"] and later["bler_low"] > earlier["bler"]
        for earlier in rows
        for later in rows
        if later["ebno_db"] > earlier["ebno_db"]
    )


def _measure(number: int, folder: Path, depth: float, where: dict[str, Any]) -> Row:
    case = CASES[number - 1]

    def sweep(name: str, ebno_db: Any, others: list[str], share: float) -> Results:
        scenario = {
            "seed": number,
            "ebno_db": ebno_db,
            "receivers": [*OURS, *others],
            "link": case.link(),
            "stop": {
                "block_errors": math.ceil(100 * depth),
                "max_blocks": math.ceil(case.blocks * depth * share),
            },
            "latency": {"repeats": 0},
        }
        return run(scenario, folder / f"{number:02}-{name}", verbose=True, **where)

    waterfall = sweep("waterfall", case.ebno_db, ["ep", "lmmse"], 1.0)
    summary = {row["receiver"]: row for row in waterfall.summary}
    start = summary["lmmse"]["ebno_db"]
    start = round(waterfall.scenario["ebno_db"][-1] if start is None else start, 1)
    beyond = sweep("beyond", [start + past for past in PAST_DB], ["lmmse-fast"], 0.5)
    floors = {
        label: {
            "bler": [row["bler"] for row in beyond.curve(label)],
            "rises": _rises(waterfall, beyond, label),
        }
        for label in beyond.labels
    }
    return {
        "case": number,
        "link": case.name,
        "summary": summary,
        "beyond": floors,
        "blocks_beyond": beyond.points[-1]["blocks"],
    }


def _floor(row: Row, label: str) -> str:
    """Errors at each point of `PAST_DB`."""
    found = row["beyond"][label]
    counts = "/".join(f"{100 * bler:.2g}" if bler else "-" for bler in found["bler"])
    return counts + (" rises" if found["rises"] else "")


def main(folder: Path, numbers: list[int] | None, depth: float, **where: Any) -> list[Row]:
    for number in numbers or ():
        if not 1 <= number <= len(CASES):
            raise ScenarioError(f"--case must be from 1 to {len(CASES)}, got {number}")
    console, rows = tables.console(), []
    with writing_to(folder):
        for number in numbers or range(1, len(CASES) + 1):
            console.print(f"Case {number}: {CASES[number - 1].name}")
            rows.append(_measure(number, folder, depth, where))
        labels = list(rows[0]["beyond"])
        gains = (
            ["case", "link", "LMMSE Eb/N0", *COMPARED],
            [
                [row["case"], row["link"], tables.decibels(row["summary"]["lmmse"], "ebno")]
                + [tables.decibels(row["summary"][label], "gain") for label in COMPARED]
                for row in rows
            ],
        )
        floors = (
            ["case", "blocks", *labels],
            [
                [row["case"], row["blocks_beyond"], *(_floor(row, label) for label in labels)]
                for row in rows
            ],
        )
        write_whole(folder / "gains.json", json.dumps({"format": 1, "rows": rows}, indent=1))
        write_whole(folder / "gains.md", f"{tables.markdown(*gains)}\n{tables.markdown(*floors)}")
    console.print(tables.table("Gain over LMMSE at 10 % BLER in dB, with 95 % intervals", *gains))
    past = "/".join(map(str, PAST_DB))
    console.print(
        tables.table(f"BLER in % at {past} dB past LMMSE's 10 % point; - is no error seen", *floors)
    )
    console.print(f"Tables and every run's plots are in {folder}")
    return rows
