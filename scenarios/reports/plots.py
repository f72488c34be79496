"""Draws plots of one run, or of several overlaid."""

import io
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...links.timing import STAGES
from ..rows import Row
from ..running.contention import note
from ..running.store import write_whole
from .results import Results
from .tables import AXES, axis_of

_MARKERS = "os^Dp*Xh<>"
_LINES = ("-", "--", ":", "-.")


def literal(text: str) -> str:
    """Keep Matplotlib from reading a label as mathematics, or hiding it from a legend."""
    text = text.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def style(index: int, line: int = 0) -> Row:
    return {
        "color": f"C{index % 10}",
        "marker": _MARKERS[index % 10],
        "linestyle": _LINES[line % 4],
    }


@contextmanager
def picture(stem: Path, rows: int = 1, columns: int = 1, height: float = 4.2) -> Iterator[Any]:
    """Yield axes to draw on, which are then saved as PNG and PDF."""
    figure = Figure((6.4 if columns == 1 else 5.0 * columns, height * rows), layout="constrained")
    yield figure.subplots(rows, columns)
    for axes in figure.axes:
        axes.grid(True, alpha=0.3)
        axes.set_axisbelow(True)
    for kind in ("png", "pdf"):
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(buffer, format=kind, dpi=130)
        write_whole(stem.with_name(f"{stem.name}.{kind}"), buffer.getvalue())
        figure.set_layout_engine(None)  # laying it out is half of the time, and is done


def draw_rates(
    axes: Axes, x: Sequence[float], rows: list[Row], name: str, label: str, look: Row
) -> None:
    """Draw a curve with its interval. A point without errors is a hollow triangle at its bound."""
    value, low, high = (
        np.array([row[name + end] for row in rows]) for end in ("", "_low", "_high")
    )
    seen = value > 0
    axes.semilogy(x, np.where(seen, value, np.nan), label=literal(label), markersize=5, **look)
    low = np.maximum(low, value / 30)
    axes.fill_between(x, low, high, seen, color=look["color"], alpha=0.15, linewidth=0)
    axes.semilogy(np.array(x)[~seen], high[~seen], "v", color=look["color"], markerfacecolor="none")


def _series(runs: Mapping[str, Results]) -> Iterator[tuple[Results, str, str, Row]]:
    """Return each receiver of each run: its label there, its name in the plot, and its look."""
    order = list(dict.fromkeys(label for run in runs.values() for label in run.labels))
    for line, (name, run) in enumerate(runs.items()):
        for label in run.labels:
            shown = f"{name}: {label}" if len(runs) > 1 else label
            yield run, label, shown, style(order.index(label), line)


def _title(runs: Mapping[str, Results]) -> str:
    links = [run.scenario["link"] for run in runs.values()]
    if any(link != links[0] for link in links):
        return ""
    link = links[0]
    modulation, mcs = (
        "/".join(map(str, np.unique(link[key]))) for key in ("modulation", "mcs_index")
    )
    coding = f"{modulation.upper()}, rate {link['coderate']:.3g}"
    coding = f"PUSCH MCS {mcs}" if link["waveform"] == "pusch" else coding
    channel = {"umi": "UMi", "uma": "UMa", "rma": "RMa", "rayleigh": "Rayleigh", "file": "File"}
    size = f"{link['num_bs_antennas']}x{link['num_users'] * link['streams_per_user']}"
    csi = link["csi"].upper() if link["csi"] in ("ls", "lmmse") else link["csi"]
    receivers = [receiver for run in runs.values() for receiver in run.scenario["receivers"]]
    if any(receiver.get("csi") not in (None, link["csi"]) for receiver in receivers):
        csi = f"by default {csi}"
    return f"{channel.get(link['channel'], link['channel'].upper())} {size}, {coding}, {csi} CSI"


def _rates(axes: Axes, runs: Mapping[str, Results], name: str) -> None:
    axis = axis_of(next(iter(runs.values())).scenario)
    for run, label, shown, look in _series(runs):
        rows = run.curve(label)
        draw_rates(axes, [row[axis] for row in rows], rows, name, shown, look)
    if any(row["bound_only"] for run in runs.values() for row in run.points):
        axes.plot([], [], "v", color="gray", markerfacecolor="none", label="no errors: upper bound")
    if name == "bler":
        for run in runs.values():
            axes.axhline(run.scenario["target_bler"], color="gray", linewidth=0.8, linestyle=":")
    axes.set(
        xlabel=f"{AXES[axis]} (dB)",
        ylabel=f"{name.upper()}, with 95 % interval",
        title=_title(runs),
    )
    axes.legend(fontsize="small")


def _row(rows: list[Row], label: str) -> Row | None:
    return next((row for row in rows if row["receiver"] == label), None)


def _latency(axes: Axes, timed: list[tuple[str, Row]]) -> None:
    for i, stage in enumerate((*STAGES, "total")):
        p50, p99 = (np.array([row[f"{stage}_p{p}_ms"] for _, row in timed]) for p in (50, 99))
        places = np.arange(len(timed)) + 0.17 * (i - 2)
        used = p50 > 0.02  # a stage that a receiver lacks takes the time of reading the clock
        if used.any():
            whisker = [0 * p50[used], (p99 - p50)[used]]
            axes.barh(
                places[used], p50[used], 0.16, xerr=whisker, label=stage, color=f"C{i}", log=True
            )
    axes.set_yticks(
        range(len(timed)), [literal(f"{name}\n{note(row)}".strip()) for name, row in timed]
    )
    axes.invert_yaxis()
    axes.set_xlabel("Latency of one slot (ms): p50, with a whisker to p99")
    axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def _gain(axes: Axes, runs: Mapping[str, Results]) -> None:
    """Each gain is over an LMMSE with the same decoding schedule, which a mixed legend names."""
    mixed = any(len({row["reference"] for row in run.summary}) > 1 for run in runs.values())
    for run, label, shown, look in _series(runs):
        row = _row(run.summary, label)
        timing = _row(run.latency, label)
        gain = row and (0.0 if row["reference"] == label else row["gain_db"])
        if row and timing and isinstance(gain, float):
            ends = [
                [abs(gain - (row[end] if row[end] is not None else gain))]
                for end in ("gain_low", "gain_high")
            ]
            shown += f", over {row['reference']}" if mixed and row["reference"] != label else ""
            shown += f" ({note(timing)})" if note(timing) else ""
            axes.errorbar(
                timing["equalizer_p50_ms"], gain, ends, label=literal(shown), capsize=3, **look
            )
    axes.set(xlabel="Equalizer latency of one slot, p50 (ms)", title=_title(runs))
    axes.set_ylabel("Gain over LMMSE at the target BLER (dB)")
    if axes.containers:
        axes.set_xscale("log")
        axes.legend(fontsize="small")
    else:
        axes.text(
            0.5, 0.5, "No LMMSE receiver to compare with", ha="center", transform=axes.transAxes
        )


def plot(runs: Results | Mapping[str, Results], out: str | os.PathLike[str]) -> None:
    """Draw ber, bler and, if timed, latency and gain into `out`. Named runs are overlaid."""
    named = {"": runs} if isinstance(runs, Results) else runs
    folder = Path(out)
    folder.mkdir(parents=True, exist_ok=True)
    for name in ("ber", "bler"):
        with picture(folder / name) as axes:
            _rates(axes, named, name)
    timed = [
        (shown, row) for run, label, shown, _ in _series(named) if (row := _row(run.latency, label))
    ]
    if timed:
        with picture(folder / "latency", height=max(3.2, 0.8 * len(timed))) as axes:
            _latency(axes, timed)
        with picture(folder / "gain") as axes:
            _gain(axes, named)
