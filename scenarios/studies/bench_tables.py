"""Builds the tables of a benchmark's report, for `pjadmm bench` and for the manual."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..reports import tables
from ..reports.tables import figure
from ..rows import Row
from ..running.contention import ADVICE, note
from ..running.store import write_whole


class Table(NamedTuple):
    header: list[str]
    lines: list[list[object]]


def _shown(value: str | float | None) -> object:
    return value if isinstance(value, str | int) else figure(value)


def _cell(row: Row, template: str) -> str:
    """Each {key} of the template gives way to that figure."""
    return template.format_map({key: _shown(value) for key, value in row.items()})


def _listed(rows: Sequence[Row], columns: dict[str, str]) -> Table:
    """Make a line for each row, with a template under each heading."""
    lines: list[list[object]] = [[_cell(row, cell) for cell in columns.values()] for row in rows]
    if not any(map(note, rows)):
        return Table(list(columns), lines)
    noted = [[*line, note(row)] for line, row in zip(lines, rows, strict=True)]
    return Table([*columns, "Note"], noted)


def _crossed(rows: Sequence[Row], heading: str, down: str, across: str, template: str) -> Table:
    """Make a line for each value of the key `down`, and a column for each of the key `across`."""
    cells = {
        (row[down], row[across]): f"{_cell(row, template)} {note(row)}".strip() for row in rows
    }
    names = dict.fromkeys(row[down] for row in rows)
    columns = dict.fromkeys(row[across] for row in rows)
    lines = [[name, *(cells.get((name, column), "-") for column in columns)] for name in names]
    return Table([heading, *map(str, columns)], lines)


_AGAINST_SIONNA = {"Sionna, ms": "{sionna_ms}", "Ours, ms": "{ms}", "Times faster": "{speedup}"}

# By title: the key in the report, and each column's heading and template
_LISTS = {
    "A batch of a whole simulation, without and with accelerate()": (
        "simulations",
        {
            "Simulation": "{simulation}",
            "Batch": "{batch_size}",
            **_AGAINST_SIONNA,
            "First batch, s": "{first_s}",
            "Failed blocks, Sionna / ours": "{sionna_errors} / {block_errors} of {blocks}",
            "Calls that fell back": "{fell_back}",
        },
    ),
    "Drawing one slot at 64x16": (
        "draws",
        {"Channel": "{channel}", "Batch": "{batch_size}", **_AGAINST_SIONNA},
    ),
    "One slot from y to bits, in ms": (
        "chains",
        {
            "Link": "{link}",
            "Chain": "{name}",
            "Estimation": "{estimation_ms}",
            "Detector": "{detector_ms}",
            "Decoder": "{decoder_ms}",
            "Total": "{total_ms}",
            "p99": "{total_p99_ms}",
            "Times faster": "{speedup}",
            "Total over air time": "{over_air}",
            "Failed blocks": "{block_errors} of {blocks}",
        },
    ),
    "How far each stage of one slot at 64x16 is from the machine's limit": (
        "limits",
        {
            "Stage": "{stage}",
            "ms": "{ms}",
            "Limit, ms": "{limit_ms}",
            "Set by": "{set_by}",
            "Time over limit": "{over_limit}",
        },
    ),
    "Decoding one codeword on one thread, in microseconds": (
        "decoders",
        {
            "k": "{k}",
            "n": "{n}",
            "Flooding": "{flooding_us}",
            "Layered": "{layered_us}",
            "Fixed point": "{fixed_us}",
            "Layered over fixed point": "{speedup}",
            "BLER, layered / fixed point": "{layered_bler} / {fixed_bler}",
        },
    ),
    "LS estimation of one slot": (
        "estimation",
        {"Link": "{link}", "Interpolation": "{interpolation}", **_AGAINST_SIONNA},
    ),
    "A scenario with PJADMM and lmmse-fast at 8 points, per slot on one core": (
        "scenario",
        {"Drawing, ms": "{draw_ms}", "All, ms": "{run_ms}", "All over drawing": "{ratio}"},
    ),
    "One slot in rounds, from y and h_hat to bits": (
        "rounds",
        {
            "Link": "{link}",
            "Receiver": "{name}",
            "Mean ms": "{ms}",
            "Over 1 round": "{over_one_round}",
            "Over 4 rounds": "{over_four_rounds}",
            "Mean rounds": "{rounds}",
            "BLER": "{bler}",
        },
    ),
    "One slot at 64x16 with the adaptive estimator, in ms": (
        "adaptive",
        {
            "Subcarriers": "{subcarriers}",
            "Batch": "{slots}",
            "Estimate": "{estimate_ms}",
            "Detector": "{detector_ms}",
            "Estimate / detector": "{over_detector}",
            "Peak / h_hat": "{peak_over_h_hat}",
            "1 round": "{one_round_ms}",
            "4 rounds": "{four_rounds_ms}",
            "4 rounds / 1": "{four_over_one}",
        },
    ),
    "A mini-slot": (
        "mini_slot",
        {"Call, microseconds": "{call_us}", "Share outside the kernel": "{outside_share}"},
    ),
    "The CPU kernel": (
        "kernel",
        {
            "Size": "{size}",
            "Iterations": "{iterations}",
            "sgemm, GFLOP/s": "{sgemm_gflops}",
            "Front end / sgemm": "{gram_share_with_read}",
            "Threads": "{threads}",
            "Gain over 1": "{thread_gain}",
        },
    ),
    "Growth of PJADMM's call": (
        "growth",
        {
            "In": "{axis}",
            "Value": "{value}",
            "ms": "{ms}",
            "Microseconds per RE": "{us_per_re}",
            "Iterations": "{iterations}",
            "Peak / h_hat": "{peak_over_h_hat}",
        },
    ),
    "What one call at 64x16 asks of a GPU": (
        "launches",
        {
            "Equalizer": "{name}",
            "Launches": "{launches}",
            "Host reads": "{host_reads}",
            "Reads of h_hat itself": "{h_hat_reads}",
            "All reads": "{all_reads}",
            "Largest temporary": "{largest}",
        },
    ),
    "What a batch at 64x16 asks of a GPU, from y to bits": (
        "chain_launches",
        {
            "Receiver or estimator": "{name}",
            "Rounds": "{rounds}",
            "Launches": "{launches}",
            "Host reads": "{host_reads}",
            "Peak memory / h_hat": "{peak}",
        },
    ),
}
_BY_SIZE = {
    "Microseconds per RE in a batch, and the ratio of times": "{us_per_re} ({ratio})",
    "Milliseconds for one slot, p50 / p99": "{slot_p50_ms} / {slot_p99_ms}",
    "Peak memory over the size of h_hat": "{peak_over_h_hat}",
}
_KERAS = {
    "Equalizer": "{name}",
    "Size": "{size}",
    "One slot, ms": "{slot_p50_ms}",
    "Over PJADMM's graph": "{slot_ratio}",
    "In a batch, microseconds per RE": "{us_per_re}",
    "Over PJADMM's graph, in a batch": "{ratio}",
}


def summaries(report: Row) -> dict[str, Table]:
    """Return the tables for which the report has rows, by their titles."""
    made = {
        title: _listed(report.get(key, ()), columns) for title, (key, columns) in _LISTS.items()
    }
    if "torch" in report["versions"]:
        for title, template in _BY_SIZE.items():
            made[title] = _crossed(report["calls"], "Equalizer", "name", "size", template)
        made["Registers of the Triton kernels on sm_80, and spilled bytes"] = _crossed(
            report["resources"], "Streams", "kernel", "streams", "{registers} ({spills})"
        )
    else:
        made["The Keras equalizers"] = _listed(report["calls"], _KERAS)
    return {title: table for title, table in made.items() if table.lines}


def publish(report: Row, folder: Path) -> None:
    """Print the tables, and write them to bench.md."""
    pages = []
    for title, table in summaries(report).items():
        tables.console().print(tables.table(title, *table))
        pages.append(f"## {title}\n\n{tables.markdown(*table)}")
    if any(note(row) for rows in report.values() if isinstance(rows, list) for row in rows):
        print(ADVICE)
        pages.append(f"{ADVICE}\n")
    write_whole(folder / "bench.md", "\n".join(pages))
