"""Holds the cases of `pjadmm gains` with an unknown interferer, where no receiver is told `no`."""

import math
from pathlib import Path
from typing import NamedTuple

from ..reports import tables
from ..reports.results import Results
from ..rows import Row
from ..running.runner import run
from .curves import curves_of

_LINK: Row = {
    "waveform": "pusch",
    "num_bs_antennas": 32,
    "array_rows": 4,
    "num_users": 4,
    "num_subcarriers": 96,
    "speed": 3,
    "csi": "adaptive",
}
_SLOTS = 128
_ENOUGH_ERRORS = 100  # a point far above 10 % BLER may end early


class Case(NamedTuple):
    inr_db: float | None
    snr_db: tuple[float, ...]
    white_db: tuple[float, ...]  # around the 10 % point without rejection

    @property
    def name(self) -> str:
        return "no interferer" if self.inr_db is None else f"INR {self.inr_db} dB"

    @property
    def link(self) -> Row:
        return _LINK if self.inr_db is None else _LINK | {"interferers": 1, "inr_db": self.inr_db}


CASES = (
    Case(None, (-7, -6, -5, -4, -3, -2), (-7, -6, -5)),
    Case(0, (-5.5, -4.5, -3.5, -2.5, -1.5, -0.5, 1), (2, 4, 6)),
    Case(10, (-4.5, -3.5, -2.5, -1, 0.5, 2, 4), (12, 14, 16)),
    Case(20, (-4.5, -3, -1.5, 0, 1.5, 3.5, 5.5, 8), (22, 24, 26)),
)

# The first is the reference.
RECEIVERS: list[Row] = [
    {"name": "mmse-irc", "label": "MMSE-IRC, 1 round"},
    {"name": "mmse-irc", "rounds": 4, "label": "MMSE-IRC, 4 rounds"},
    {"name": "pjadmm", "knows_no": False, "label": "pjadmm, 1 round"},
    {"name": "lmmse-fast", "knows_no": False, "rounds": 4, "label": "lmmse-fast, 4 rounds"},
    {"name": "pjadmm", "knows_no": False, "rounds": 4, "label": "pjadmm, 4 rounds"},
]
_WHITE: Row = {
    "name": "pjadmm",
    "rounds": 4,
    "reject_interference": False,
    "label": "pjadmm, 4 rounds, no rejection, told no",
}


def measure(number: int, case: Case, folder: Path, depth: float, where: Row) -> Row:
    slots = math.ceil(_SLOTS * depth)

    def sweep(name: str, snr_db: tuple[float, ...], receivers: list[Row]) -> Results:
        scenario = {
            "seed": number,
            "snr_db": snr_db,
            "receivers": receivers,
            "link": case.link,
            "stop": {
                "block_errors": _ENOUGH_ERRORS,
                "min_slots": math.ceil(slots / 8),
                "max_blocks": slots * case.link["num_users"],
            },
            "batch_size": 2,
            "latency": {"repeats": 0},
        }
        return run(scenario, folder / f"{number:02}-{name}", verbose=True, **where)

    rejecting = sweep("curve", case.snr_db, RECEIVERS)
    white = sweep("white", case.white_db, [_WHITE])
    return {
        "case": number,
        "link": case.name,
        "summary": {row["receiver"]: row for row in (*rejecting.summary, *white.summary)},
        "curve": curves_of(rejecting),
        "white": curves_of(white),
        "changes": sorted({*rejecting.versions["changes"], *white.versions["changes"]}),
    }


def summaries(rows: list[Row]) -> dict[str, tuple[list[str], list[list[object]]]]:
    """Do what `gains.summaries` does."""
    if not rows:
        return {}
    header = ["receiver", *(row["link"] for row in rows)]

    def line(receiver: Row, quantity: str) -> list[object]:
        label = receiver["label"]
        return [label, *(tables.decibels(row["summary"][label], quantity) for row in rows)]

    return {
        "SNR at 10 % BLER in dB, with 95 % intervals": (
            header,
            [line(receiver, "snr") for receiver in (_WHITE, *RECEIVERS)],
        ),
        "Gain over MMSE-IRC at 10 % BLER in dB, with paired 95 % intervals": (
            header,
            [line(receiver, "gain") for receiver in RECEIVERS[1:]],
        ),
    }
