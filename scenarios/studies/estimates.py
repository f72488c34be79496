"""Holds the cases of `pjadmm gains` with estimated channels, in one round and in four."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...links.config import LinkConfig
from ..reports import tables
from ..reports.results import Results
from ..rows import Row
from ..running.runner import run
from .curves import curves_of

_SIONNAS = "pjadmm, Sionna's LMMSE estimator, 1 round"
_BEST = "pjadmm, adaptive, 4 rounds"
_ENOUGH_ERRORS = 200  # a point far above 10 % BLER may end early
_SLOTS_FOR_MSE = 16


class Case(NamedTuple):
    name: str
    link: Row
    ebno_db: tuple[float, ...]  # the last is far enough to show a floor
    rival_db: tuple[float, ...]  # around the 10 % point with Sionna's LMMSE estimator
    mse_db: float  # near that of the adaptive one
    slots: int


_QPSK: Row = {"modulation": "qpsk"}
CASES = (
    Case(
        "UMi 64x16 QPSK",
        _QPSK | {"subcarrier_spacing": 15e3, "speed": 1},
        (-16, -15, -14, -13, -12.5, -12, -11, -10, -9, -8, -6, -5, -4, -3, -2, 10),
        (-9, -8, -7, -6, -5),
        -9.5,
        80,
    ),
    Case(
        "UMa 64x8 QPSK",
        _QPSK | {"channel": "uma", "num_users": 8, "speed": 30},
        (-17, -16, -15, -14, -13.5, -13, -12, -11, -10, -9, -8, -7, -6, -5, 10),
        (-11, -10, -9, -8),
        -11.5,
        112,
    ),
    Case(
        "PUSCH 64x8",
        {"waveform": "pusch", "num_users": 8, "num_subcarriers": 96, "speed": 3},
        (-12, -11, -10.5, -10, -9.5, -9, -8.5, -8, -7, -6, -5, -4, -3, -2, 10),
        (-8, -7),
        -8.5,
        48,
    ),
    Case(
        "Rayleigh 64x16 QPSK",
        _QPSK | {"channel": "rayleigh"},
        (-16.5, -16, -15.5, -15, -14.5, -14, -13.5, -13, -12, -11, -10, -9.5, -9, 10),
        (-14, -13.5, -13),
        -13.5,
        32,
    ),
    Case(
        "UMi 64x16 16-QAM",
        {"speed": 3},
        (-12, -11, -10, -9, -8, -7, -6, -3, -1, 1, 3, 10),
        (-2, 2, 10),
        -1,
        80,
    ),
)

# The first is the reference. It has the results of Sionna's LS estimator and LMMSE equalizer.
RECEIVERS: list[Row] = [
    {
        "name": name,
        "csi": csi,
        "rounds": rounds,
        "label": f"{name}, {csi.replace('ls', 'LS')}, {rounds} round{'s' * (rounds > 1)}",
    }
    for rounds in (1, 4)
    for csi in ("ls", "adaptive", "perfect")
    for name in ("lmmse-fast", "pjadmm")
    if name == "pjadmm" or csi == "adaptive" or (csi, rounds) == ("ls", 1)
]


def link_of(case: Case) -> Row:
    return case.link | {"csi": "ls", "interpolation": "lin"}


def _errors(case: Case, slots: int, device: str) -> Row:
    """Return the first estimate's mean squared error in dB, and that over its err_var."""
    from ...links import Uplink

    uplink = Uplink(link_of(case), device=device)
    sums = np.zeros(3)
    for seed in range(slots):
        slot = uplink.draw(1, seed)
        y, no = uplink.observe(slot, case.mse_db)
        by_ls, _ = uplink.estimate(y, slot.h, no)
        h_hat, err_var = uplink.estimate(y, slot.h, no, "adaptive")
        parts = (by_ls - slot.h).abs() ** 2, (h_hat - slot.h).abs() ** 2, err_var
        sums += [float(x.mean()) for x in parts]
    ls, adaptive, claimed = sums / slots
    return {
        "ebno_db": case.mse_db,
        "ls_db": round(10 * math.log10(ls), 2),
        "adaptive_db": round(10 * math.log10(adaptive), 2),
        "over_err_var": round(adaptive / claimed, 3),
    }


def measure(number: int, case: Case, folder: Path, depth: float, where: Row) -> Row:
    slots = math.ceil(case.slots * depth)
    stop = {
        "block_errors": _ENOUGH_ERRORS,
        "min_slots": math.ceil(slots / 8),
        "max_blocks": slots * LinkConfig(**case.link).blocks_per_slot,
    }

    def sweep(name: str, ebno_db: tuple[float, ...], receivers: list[Row]) -> Results:
        scenario = {
            "seed": number,
            "ebno_db": ebno_db,
            "receivers": receivers,
            "link": link_of(case),
            "stop": stop,
            "batch_size": 2,
            "memory_gib": 12,
            "latency": {"repeats": 0},
        }
        return run(scenario, folder / f"{number:02}-{name}", verbose=True, **where)

    ours = sweep("curve", case.ebno_db, RECEIVERS)
    rival = sweep("rival", case.rival_db, [{"name": "pjadmm", "csi": "lmmse", "label": _SIONNAS}])
    return {
        "case": number,
        "link": case.name,
        "summary": {row["receiver"]: row for row in (*ours.summary, *rival.summary)},
        "curve": curves_of(ours),
        "rival": curves_of(rival),
        "errors": _errors(case, math.ceil(_SLOTS_FOR_MSE * depth), where.get("device") or "cpu"),
        "changes": sorted({*ours.versions["changes"], *rival.versions["changes"]}),
    }


def _floor(row: Row) -> str:
    curve = row["curve"]["curves"][_BEST]
    return f"{curve['block_errors'][-1]} of {curve['blocks'][-1]}"


def summaries(rows: list[Row]) -> dict[str, tuple[list[str], list[list[object]]]]:
    """Do what `gains.summaries` does."""
    if not rows:
        return {}
    header = ["receiver", *(row["link"] for row in rows)]
    labels = [receiver["label"] for receiver in RECEIVERS]

    def line(label: str, quantity: str) -> list[object]:
        return [label, *(tables.decibels(row["summary"][label], quantity) for row in rows)]

    def errors(title: str, key: str) -> list[object]:
        return [title, *(f"{row['errors'][key]:.2f}" for row in rows)]

    in_order = [*labels[:2], _SIONNAS, *labels[2:]]
    return {
        "Eb/N0 at 10 % BLER in dB, with 95 % intervals": (
            header,
            [line(label, "ebno") for label in in_order],
        ),
        "Gain over LS and LMMSE at 10 % BLER in dB, with paired 95 % intervals": (
            header,
            [line(label, "gain") for label in labels if "adaptive" in label],
        ),
        "Errors of the first estimate, and the floor": (
            ["", *header[1:]],
            [
                errors("at Eb/N0, dB", "ebno_db"),
                errors("MSE of LS, dB", "ls_db"),
                errors("MSE of adaptive, dB", "adaptive_db"),
                errors("that over its err_var", "over_err_var"),
                ["failed at 10 dB, 4 rounds", *map(_floor, rows)],
            ],
        ),
    }
