"""Formats results as tables for a terminal."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ...links.timing import STAGES
from ...receivers.stats import MANY
from ..rows import Row
from ..running.contention import ADVICE, note

if TYPE_CHECKING:
    from .results import Results

AXES = {"ebno_db": "Eb/N0", "snr_db": "SNR"}


def console() -> Console:
    """Takes all text literally. Off a terminal it never wraps a table."""
    made = Console(markup=False, highlight=False, emoji=False)
    if not made.is_terminal:
        made.width = 200
    return made


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    made = Table(
        title=Text(title, "bold"), title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False
    )
    for i, name in enumerate(header):
        made.add_column(Text(name), justify="right" if i else "left", overflow="fold")
    for row in rows:
        made.add_row(*(Text(str(cell)) for cell in row))
    made.min_width = len(title)
    return made


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def rate(row: Row, name: str, interval: bool = True) -> str:
    """Format a rate. No errors give a bound, and never 0."""
    low = row[f"{name}_low"]
    high = row[f"{name}_high"]
    if row["bound_only"]:
        return f"< {high:.1e}"
    return f"{row[name]:.2e}" + (f" [{low:.1e}, {high:.1e}]" if interval else "")


def axis_of(scenario: Row) -> str:
    """Return the key of a result's points that its scenario was written in."""
    return "snr_db" if scenario.get("snr_db") else "ebno_db"


def staleness(changes: Sequence[str]) -> str:
    return (
        f"Some of these counts were made by other code: {'; '.join(changes)}. "
        "--fresh sets them aside and counts again."
    )


def is_worse(row: Row) -> bool:
    """Return whether a point's BLER is above its reference's, beyond the paired interval."""
    return bool((row.get("excess_low") or 0) > 0)


def decibels(row: Row, name: str) -> str:
    """Format an `ebno`, an `snr` or a `gain` of the summary, with its interval."""
    value, low, high = (row[f"{name}_{part}"] for part in ("db", "low", "high"))
    if value is None:
        return f"{row['off_grid']} the grid" if name != "gain" else "-"
    ends = ", ".join("?" if end is None else f"{end:+.2f}" for end in (low, high))
    return f"{value:+.2f} [{ends}]"


def figure(value: float | None) -> str:
    """Format three significant digits, without an exponent."""
    return "-" if value is None else f"{value:.0f}" if value >= 99.95 else f"{value:.3g}"


def error_rates(points: list[Row], intervals: bool = True, axis: str = "ebno_db") -> Table:
    rounds = ("rounds", "wrongly_cancelled") if any(row.get("rounds") for row in points) else ()
    return table(
        "Error rates, with 95 % intervals" if intervals else "Error rates so far",
        (
            "receiver",
            f"{AXES[axis]} dB",
            "errors/blocks",
            "BLER",
            "BER",
            "iter.",
            *(key.replace("_", " ") for key in rounds),
        ),
        (
            (
                row["receiver"],
                f"{row[axis]:g}",
                f"{row['block_errors']}/{row['blocks']}",
                rate(row, "bler", intervals),
                rate(row, "ber", intervals),
                figure(row["iterations"] or None),
                *(figure(row.get(key)) for key in rounds),
            )
            for row in points
        ),
    )


def headline(summary: list[Row], target: float, axis: str = "ebno_db") -> Table:
    """Receivers with different decoding schedules have different references, which a row names."""
    references = {row["reference"] for row in summary}
    shared = len(references) == 1

    def gain(row: Row) -> str:
        named = not shared and row["gain_db"] is not None
        return decibels(row, "gain") + (f" over {row['reference']}" if named else "")

    return table(
        f"{AXES[axis]} at {100 * target:g} % BLER, in dB, with 95 % intervals",
        ("receiver", AXES[axis], f"gain over {references.pop() or 'LMMSE'}" if shared else "gain"),
        ((row["receiver"], decibels(row, axis.removesuffix("_db")), gain(row)) for row in summary),
    )


def latencies(rows: list[Row]) -> Table:
    stages = (*STAGES, "total")
    return table(
        f"Latency of one slot in ms, p50/p99 of {rows[0]['samples']} calls "
        f"at {rows[0]['ebno_db']:g} dB" + (f" ({note(rows[0])})" if note(rows[0]) else ""),
        ("receiver", *stages, "kbit/s", "backend"),
        (
            (
                row["receiver"],
                *(
                    "/".join(figure(round(row[f"{s}_p{p}_ms"], 2)) for p in (50, 99))
                    for s in stages
                ),
                figure(row["throughput_bit_per_s"] / 1e3),
                row.get("backend") or "-",
            )
            for row in rows
        ),
    )


def show(results: Results, out: Console) -> None:
    """Print all of a run's results."""
    axis = axis_of(results.scenario)
    if results.points:
        out.print(error_rates(results.points, axis=axis))
    if results.summary:
        out.print(headline(results.summary, results.scenario["target_bler"], axis))
    for row in results.summary:
        if "shared_blocks" in row:
            out.print(
                f"Of the {row['shared_blocks']} blocks that both saw, {row['receiver']} failed "
                f"{row['shared_errors']} and {row['reference']} {row['shared_reference_errors']}.\n"
            )
    if results.latency:
        out.print(latencies(results.latency))
        if note(results.latency[0]):
            out.print(ADVICE)
    described = results.scenario["receivers"] if results.summary else []  # then each has rows
    for receiver, label in zip(described, results.labels, strict=False):
        rows = results.curve(label)
        if share := max(row["erased"] or 0 for row in rows):
            out.print(f"{label} erased streams in up to {share:.1%} of the REs.")
        if (share := max(row.get("backed_off") or 0 for row in rows)) > MANY:
            out.print(
                f"The data contradicted the prior of {label} in up to {share:.0%} of the REs, "
                "where it backed off towards LMMSE; a noisy or stale channel estimate does that."
            )
        if worse := [f"{row[axis]:g}" for row in rows if is_worse(row)]:
            out.print(f"{label} is behind LMMSE beyond the interval at {', '.join(worse)} dB.")
        share = max(row["unconverged"] or 0 for row in rows)
        if receiver["name"] == "pjadmm" and share > MANY and not receiver["fallback"]:
            out.print(
                f"{label} left up to {share:.0%} of the REs unconverged; "
                "fallback = true or a larger max_iter helps."
            )
    if changes := results.versions.get("changes"):
        out.print(staleness(changes))
