"""Reruns the experiments of the paper: uncoded QPSK on flat Rayleigh fading, with 128 antennas."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..reports import tables
from ..reports.plots import draw_rates, picture, style
from ..reports.results import Results, as_csv
from ..rows import Row
from ..running.contention import note
from ..running.runner import run, writing_to
from ..running.store import set_aside, write_whole

ANTENNAS = 128
SNR_DB = 12.0
SWEEP_DB = (0.0, 3.0, 6.0, 9.0, SNR_DB)
VARIANTS = ("PJADMM, authors' rho and tau", "PJADMM, automatic", "AltMin")
_PER_CHANNEL = 16  # received vectors


class Size(NamedTuple):
    users: int
    iterations: int  # the paper's T
    rho: float
    tau: float
    quoted_mmse: float  # Table I, in 1e4 time units
    quoted_altmin: float
    vectors: int  # at depth 1


SIZES = (
    Size(16, 12, 0.01, 0.08, 5.7, 20.0, 65536),
    Size(32, 18, 0.01, 0.1, 31.1, 40.9, 16384),
    Size(64, 40, 0.01, 0.1, 219.5, 140.9, 4096),
    Size(128, 50, 0.001, 0.01, 1697.0, 281.8, 512),
)


def time_units(users: int, iterations: int) -> int:
    """Return the paper's parallel time, with one processor for each real symbol."""
    return 4 * ANTENNAS + iterations * (14 * ANTENNAS + 2 * users)


def ebno_db(snr_db: float) -> float:
    """The authors' noise variance is Nr 10^(-SNR/10); a QPSK symbol has two bits."""
    return snr_db - 10 * math.log10(2 * ANTENNAS)


def _receivers(size: Size, count: int) -> list[Row]:
    options = (
        {"name": "pjadmm", "literal": True, "rho": size.rho, "tau": size.tau, "tol": 0},
        {"name": "pjadmm", "tol": 0},
        {"name": "altmin", "literal": True},
    )
    return [
        {**given, "max_iter": count, "label": f"{variant}, T={count}"}
        for variant, given in zip(VARIANTS, options, strict=True)
    ]


def _counts(size: Size) -> list[int]:
    steps = (2, 4, 6, 8, 10, 12, 16, 20, 24, 32, 40)
    return [count for count in steps if count < size.iterations] + [size.iterations]


def _scenario(
    size: Size,
    snr_db: Sequence[float],
    receivers: Sequence[object],
    vectors: float,
    width: int = _PER_CHANNEL,
) -> Row:
    """A slot is one channel and `width` received vectors; a block is one user's part of it."""
    slots = max(round(vectors / width), 2)
    return {
        "ebno_db": [ebno_db(snr) for snr in snr_db],
        "receivers": [*receivers, {"name": "lmmse-fast", "label": "MMSE"}],
        "batch_size": 1024 // size.users if width > 1 else slots,
        "link": {
            "channel": "rayleigh",
            "num_bs_antennas": ANTENNAS,
            "num_users": size.users,
            "num_subcarriers": width,
            "num_ofdm_symbols": 1,
            "modulation": "qpsk",
            "coderate": 1,
            "demapping": "maxlog",
        },
        "stop": {"block_errors": 10**9, "max_blocks": slots * size.users},
        "latency": {"repeats": 0},
    }


class Runs(NamedTuple):
    by_iterations: Results
    by_snr: Results
    timed: Results


def _measure(size: Size, folder: Path, depth: float, where: Row) -> Runs:
    vectors = size.vectors * depth
    final = _receivers(size, size.iterations)
    every = [receiver for count in _counts(size) for receiver in _receivers(size, count)]
    by_snr = _scenario(size, SWEEP_DB, final, vectors)
    by_snr["stop"]["block_errors"] = math.ceil(1000 * depth)
    # A new channel for every vector, so that no Gram matrix is shared.
    timed = _scenario(
        size,
        [SNR_DB],
        [*final, {"name": "lmmse", "label": "Sionna LMMSE"}],
        128 * min(depth, 1),
        1,
    )
    timed["latency"] = {"repeats": 5}
    named = {"iterations": _scenario(size, [SNR_DB], every, vectors), "snr": by_snr, "time": timed}
    return Runs(
        *(
            run(scenario, folder / f"{size.users}-users-{name}", verbose=True, plots=False, **where)
            for name, scenario in named.items()
        )
    )


def _at(results: Results, variant: str, count: int) -> list[Row]:
    return results.curve(f"{variant}, T={count}")


def _summary(size: Size, runs: Runs) -> Row:
    mmse = runs.by_iterations.curve("MMSE")[0]
    row = {"users": size.users, "paper_T": size.iterations, "bits": mmse["bits"]}
    row |= {"mmse_bit_errors": mmse["bit_errors"], "mmse_ber": mmse["ber"]}
    row["units_at_paper_T"] = time_units(size.users, size.iterations)
    speeds = {timing["receiver"]: timing["equalizer_re_per_s"] for timing in runs.timed.latency}
    for key, variant in zip(("authors", "automatic", "altmin"), VARIANTS, strict=True):
        errors = {t: _at(runs.by_iterations, variant, t)[0]["bit_errors"] for t in _counts(size)}
        needed = next((t for t, count in errors.items() if count <= 1.1 * mmse["bit_errors"]), None)
        row |= {f"{key}_bit_errors": errors[size.iterations], f"{key}_T": needed}
        if key != "altmin":
            row[f"{key}_units"] = needed and time_units(size.users, needed)
        row[f"{key}_us"] = 1e6 / speeds[f"{variant}, T={size.iterations}"] if speeds else None
    for key, label in (("mmse_us", "MMSE"), ("sionna_us", "Sionna LMMSE")):
        row[key] = 1e6 / speeds[label] if speeds else None
    return row | {
        "disturbed": any(map(note, runs.timed.latency)),
        "quoted_mmse_units": 1e4 * size.quoted_mmse,
        "quoted_altmin_units": 1e4 * size.quoted_altmin,
    }


_LINES = (
    ("The paper's T", "paper_T", 0),
    ("Bits sent at 12 dB", "bits", 0),
    ("Bit errors: MMSE", "mmse_bit_errors", 0),
    ("Bit errors at the paper's T: authors' rho and tau", "authors_bit_errors", 0),
    ("Bit errors at the paper's T: automatic", "automatic_bit_errors", 0),
    ("Bit errors at the paper's T: AltMin", "altmin_bit_errors", 0),
    ("Measured T to 1.1x MMSE's BER: authors' rho and tau", "authors_T", 0),
    ("Measured T to 1.1x MMSE's BER: automatic", "automatic_T", 0),
    ("Measured T to 1.1x MMSE's BER: AltMin", "altmin_T", 0),
    ("Time units / 1e4: MMSE (quoted)", "quoted_mmse_units", 1e4),
    ("Time units / 1e4: AltMin (quoted)", "quoted_altmin_units", 1e4),
    ("Time units / 1e4: PJADMM at the paper's T", "units_at_paper_T", 1e4),
    ("Time units / 1e4: PJADMM at measured T, authors'", "authors_units", 1e4),
    ("Time units / 1e4: PJADMM at measured T, automatic", "automatic_units", 1e4),
    ("Wall time, us per vector: PJADMM, authors', the paper's T", "authors_us", 1),
    ("Wall time, us per vector: PJADMM, automatic, the paper's T", "automatic_us", 1),
    ("Wall time, us per vector: AltMin (not fused), the paper's T", "altmin_us", 1),
    ("Wall time, us per vector: MMSE (lmmse-fast)", "mmse_us", 1),
    ("Wall time, us per vector: Sionna's LMMSE", "sionna_us", 1),
)
_NOTE = (
    "PJADMM's time units assume one processor per real symbol. The MMSE and AltMin units are "
    "sequential counts, quoted from the paper. None of them is wall time."
)


def _cell(row: Row, key: str, unit: float) -> str:
    if row[key] is None:
        return "not reached" if not key.endswith("_us") else "-"
    if key.startswith("quoted"):
        return f"{row[key] / unit:g}"
    if key.endswith("_us") and note(row):
        return f"{tables.figure(row[key])} ({note(row)})"
    return tables.figure(row[key] / unit) if unit else str(row[key])


def _plot(folder: Path, measured: dict[Size, Runs]) -> None:
    with picture(folder / "ber_iterations", 2, 2, 3.6) as grid:
        for axes, (size, runs) in zip(grid.flat, measured.items(), strict=False):
            counts = _counts(size)
            for i, variant in enumerate(VARIANTS):
                rows = [_at(runs.by_iterations, variant, t)[0] for t in counts]
                draw_rates(axes, counts, rows, "ber", variant, style(i))
            level = runs.by_iterations.curve("MMSE") * 2
            draw_rates(
                axes, [counts[0], counts[-1]], level, "ber", "MMSE", style(3, 1) | {"marker": ""}
            )
            axes.set(xlabel="Iterations", ylabel="BER", title=f"{ANTENNAS}x{size.users}, 12 dB")
        grid.flat[0].legend(fontsize="small")
    with picture(folder / "ber_snr", 2, 2, 3.6) as grid:
        for axes, (size, runs) in zip(grid.flat, measured.items(), strict=False):
            for i, label in enumerate(runs.by_snr.labels):
                rows = runs.by_snr.curve(label)
                draw_rates(axes, SWEEP_DB, rows, "ber", label.partition(", T=")[0], style(i))
            title = f"{ANTENNAS}x{size.users}, T = {size.iterations}"
            axes.set(xlabel="SNR in the authors' convention (dB)", ylabel="BER", title=title)
        grid.flat[0].legend(fontsize="small")


def main(folder: Path, depth: float, **where: object) -> list[Row]:
    console = tables.console()
    measured = {}
    with writing_to(folder):
        if where.get("fresh"):
            set_aside(folder, ["table.*", "ber_*.p*"])
        for size in SIZES:
            console.print(f"{size.users} users")
            measured[size] = _measure(size, folder, depth, where)
        rows = [_summary(size, runs) for size, runs in measured.items()]
        header = ["users", *(str(row["users"]) for row in rows)]
        lines = [[name, *(_cell(row, key, unit) for row in rows)] for name, key, unit in _LINES]
        hardware = measured[SIZES[0]].timed.hardware
        write_whole(folder / "table.csv", as_csv(rows))
        write_whole(
            folder / "table.json",
            json.dumps({"format": 1, "hardware": hardware, "rows": rows}, indent=1),
        )
        write_whole(folder / "table.md", f"{tables.markdown(header, lines)}\n{_NOTE}\n")
        _plot(folder, measured)
    console.print(tables.table("The paper's experiments and Table I", header, lines))
    if changes := {c for runs in measured.values() for r in runs for c in r.versions["changes"]}:
        console.print(tables.staleness(sorted(changes)))
    console.print(f"{_NOTE}\nTables and plots are in {folder}")
    return rows
