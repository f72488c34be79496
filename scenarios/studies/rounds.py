"""Holds the cases of `pjadmm gains` with four rounds: each part's gain, and Sionna's own loop."""

import math
from pathlib import Path
from typing import NamedTuple

from ...links.config import LinkConfig
from ..reports import tables
from ..reports.results import Results
from ..rows import Row
from ..running.runner import run
from .curves import curves_of

TARGETS = (0.1, 0.01)
_OURS = "pjadmm"
_LOOP = "Sionna's MMSE-PIC loop"


class Case(NamedTuple):
    name: str
    link: Row
    ebno_db: tuple[float, ...]
    slots: int
    rival_db: tuple[float, ...]  # around the 10 % point, for the slow rival
    rival_slots: int


CASES = (
    Case(
        "umi 64x16 16qam 1/2 perfect",
        {},
        (-12, -11.5, -11, -10.5, -10, -9, -8, -7, -6, -5, -4, -3, -2),
        160,
        (-11.25, -10.5),
        40,
    ),
    Case(
        "umi 64x32 16qam 1/2 perfect",
        {"num_users": 32},
        (-6.5, -6, -5.5, -5, -4, -3, -1, 1, 3, 5, 7, 9, 11, 13, 15),
        64,
        (-5.5, -4.5),
        16,
    ),
    Case(
        "umi 64x16 qpsk 1/2 ls",
        {"modulation": "qpsk", "csi": "ls", "interpolation": "lin", "subcarrier_spacing": 15e3},
        (-10, -9, -8, -7, -6, -5, -4, -3, -2, 0, 2),
        96,
        (-8, -6.5),
        24,
    ),
)


def _receivers(case: Case) -> list[Row]:
    choices: dict[str, Row] = {"1 round": {}, "hard": {"rounds": 4, "feedback": "hard"}}
    choices["4 rounds"] = {"rounds": 4}
    if case.link.get("csi"):  # with data as pilots, the default is hard
        del choices["hard"]
        choices["no data pilots"] = {"rounds": 4, "data_pilots": False}
    return [
        {"name": name, "label": f"{name}, {label}", **options}
        for label, options in choices.items()
        for name in ("lmmse-fast", _OURS)
    ]


def measure(number: int, case: Case, folder: Path, depth: float, where: Row) -> Row:
    def sweep(
        name: str, ebno_db: tuple[float, ...], receivers: list[Row], slots: int, target: float
    ) -> Results:
        slots = math.ceil(slots * depth)
        scenario = {"seed": number, "ebno_db": ebno_db, "receivers": receivers, "link": case.link}
        scenario |= {"target_bler": target, "batch_size": 2, "latency": {"repeats": 0}}
        scenario["stop"] = {
            "min_slots": slots,
            "max_blocks": slots * LinkConfig(**case.link).blocks_per_slot,
        }
        return run(scenario, folder / f"{number:02}-{name}", verbose=True, **where)

    receivers = _receivers(case)
    runs = [sweep("curve", case.ebno_db, receivers, case.slots, target) for target in TARGETS]
    rivals = [r for r in receivers if r["label"].endswith(("4 rounds", "pilots"))]
    rivals.append({"name": "mmse-pic", "label": _LOOP, "rounds": 4, "decoder": "sionna"})
    rival = sweep("rival", case.rival_db, rivals, case.rival_slots, TARGETS[0])
    return {
        "case": number,
        "link": case.name,
        "summaries": [{row["receiver"]: row for row in each.summary} for each in runs],
        "curve": curves_of(runs[0], "rounds", "wrongly_cancelled"),
        "rival": curves_of(rival),
        "changes": sorted({*runs[0].versions["changes"], *rival.versions["changes"]}),
    }


def _gain(summary: Row | None) -> str:
    if summary is None:
        return ""
    if summary["receiver"] == summary["reference"]:
        return f"at {tables.decibels(summary, 'ebno')}" if summary["ebno_db"] else "not reached"
    return tables.decibels(summary, "gain")


def summaries(rows: list[Row]) -> dict[str, tuple[list[str], list[list[object]]]]:
    """Do what `gains.summaries` does."""
    if not rows:
        return {}
    labels = dict.fromkeys(label for row in rows for label in row["curve"]["curves"])
    made = {
        f"Gain over one pass of LMMSE at {100 * target:g} % BLER in dB, with 95 % intervals": (
            ["receiver", *(row["link"] for row in rows)],
            [[label, *(_gain(row["summaries"][i].get(label)) for row in rows)] for label in labels],
        )
        for i, target in enumerate(TARGETS)
    }
    labels = dict.fromkeys(label for row in rows for label in row["rival"]["curves"])
    points = [(row, i) for row in rows for i in range(len(row["rival"]["scenario"]["ebno_db"]))]

    def line(row: Row, i: int) -> list[object]:
        curves = row["rival"]["curves"]
        errors = [curves[x]["block_errors"][i] if x in curves else "" for x in labels]
        return [
            row["link"],
            f"{curves[_LOOP]['ebno_db'][i]:g}",
            curves[_LOOP]["blocks"][i],
            *errors,
        ]

    header = ["link", "Eb/N0", "blocks", *labels]
    return made | {
        "Block errors beside Sionna's loop": (header, [line(*point) for point in points])
    }
