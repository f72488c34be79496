"""Draws the manual's plots from the stored measurements: `python docs/figures.py`."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from pjadmm.scenarios import Results
from pjadmm.scenarios.rows import Row

DOCS = Path(__file__).parent
# Colours that readers with any colour vision can tell apart
GREY = "#555555"
ORANGE = "#E69F00"
SKY = "#56B4E9"
GREEN = "#009E73"
BLUE = "#0072B2"
RED = "#D55E00"
TARGET = 0.1  # BLER
_COUNTS = ("ebno_db", "blocks", "block_errors")


def stored(name: str) -> Row:
    return dict(json.loads((DOCS / "measurements" / f"{name}.json").read_text("utf-8")))


def digest() -> str:
    """Of the measurements and this script. Each plot holds it, so a test can tell a stale one."""
    files = [Path(__file__), *sorted((DOCS / "measurements").glob("*.json"))]
    return hashlib.sha256("".join(file.read_text("utf-8") for file in files).encode()).hexdigest()


def _curve(axes: Axes, curve: Row, label: str, colour: str, look: str = "o-") -> None:
    """Points without an error are left out."""
    bler = np.divide(curve["block_errors"], curve["blocks"])
    bler = np.where(bler > 0, bler, np.nan)
    axes.semilogy(curve["ebno_db"], bler, look, color=colour, label=label, markersize=4)
    axes.set(xlabel="Eb/N0 (dB)")
    axes.grid(alpha=0.3)


def _bars(
    axes: Axes, names: Sequence[str], series: Mapping[str, Sequence[float]], unit: str
) -> None:
    """A group of bars for each name, on a logarithmic axis. Sionna's series comes first."""
    height = 0.8 / len(series)
    for i, (label, values) in enumerate(series.items()):
        places = np.arange(len(names)) + height * (i - (len(series) - 1) / 2)
        colour = (GREY, BLUE, SKY, GREEN)[i]
        bars = axes.barh(places, values, height, label=label, color=colour, log=True)
        axes.bar_label(
            bars, fmt=lambda x: f"{x:.0f}" if x > 100 else f"{x:.3g}", padding=2, fontsize=8
        )
    axes.set_yticks(range(len(names)), names)
    axes.invert_yaxis()
    axes.margins(x=0.1)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
    axes.set_xlabel(unit)


def _legend_below(figure: Figure, columns: int) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)


def headline(figure: Figure) -> None:
    figure.set_size_inches(8.5, 3.6)
    axes = figure.subplots()
    case = stored("gains")["estimates"][0]
    first = "lmmse-fast, LS, 1 round"
    last = "pjadmm, adaptive, 4 rounds"
    for key, label, colour in (
        (first, "LS and LMMSE,\nas in Sionna", GREY),
        ("pjadmm, LS, 1 round", "LS and PJADMM", ORANGE),
        ("lmmse-fast, adaptive, 1 round", "Adaptive estimator\nand LMMSE", SKY),
        ("lmmse-fast, adaptive, 4 rounds", "The same, in\nfour rounds", GREEN),
        (last, "PJADMMReceiver", BLUE),
    ):
        _curve(axes, case["curve"]["curves"][key], label, colour)
    start, end = (case["summary"][key]["ebno_db"] for key in (first, last))
    axes.annotate("", (end, TARGET), (start, TARGET), arrowprops={"arrowstyle": "->", "color": RED})
    axes.text(-7.6, 1.15 * TARGET, f"{start - end:.1f} dB", color=RED, weight="bold")
    axes.set(xlim=(-14.3, -1.9), ylim=(2e-3, 1.2), ylabel="Block error rate")
    axes.set_title("UMi, 64 antennas, 16 users, QPSK at rate 1/2, estimated channels", fontsize=10)
    figure.legend(loc="outside right center", frameon=False, labelspacing=1)


def shares(figure: Figure) -> None:
    axes = figure.subplots()
    steps = {
        "lmmse-fast, adaptive, 1 round": ("The estimator", SKY),
        "lmmse-fast, adaptive, 4 rounds": ("The feedback", GREEN),
        "pjadmm, adaptive, 4 rounds": ("PJADMM", BLUE),
    }
    cases = stored("gains")["estimates"]
    cases = [case for case in cases if case["summary"][next(iter(steps))]["gain_db"] is not None]
    before = np.zeros(len(cases))
    for key, (label, colour) in steps.items():
        gains = np.array([case["summary"][key]["gain_db"] for case in cases])
        axes.barh(
            [x["link"] for x in cases], gains - before, 0.6, before, label=label, color=colour
        )
        before = gains
    axes.invert_yaxis()
    axes.set_xlabel("Gain over LS and LMMSE at 10 % BLER (dB)")
    _legend_below(figure, 3)


def rounds(figure: Figure) -> None:
    figure.set_size_inches(9, 3.6)
    cases = stored("gains")["rounds"]
    for axes, case in zip(figure.subplots(1, len(cases), sharey=True), cases, strict=True):
        for count, look in (("1 round", "o--"), ("4 rounds", "o-")):
            for key, name, colour in (("lmmse-fast", "LMMSE", GREY), ("pjadmm", "PJADMM", BLUE)):
                curve = case["curve"]["curves"][f"{key}, {count}"]
                _curve(axes, curve, f"{name}, {count}", colour, look)
        title = case["link"].replace("perfect", "perfect CSI").replace(" ls", " LS estimates")
        axes.set_title(title, fontsize=10)
    figure.axes[0].set(ylabel="Block error rate", ylim=(1e-3, 1.2))
    _legend_below(figure, 4)


def links(figure: Figure) -> None:
    figure.set_size_inches(8, 7)
    axes = figure.subplots()
    cases = stored("gains")["rows"]
    for shift, key, label, colour in (
        (-0.2, "box", "PJADMM", BLUE),
        (0.0, "box + fallback", "PJADMM, fallback=True", GREEN),
        (0.2, "ep", "Sionna's EP", GREY),
    ):
        gain, low, high = (
            np.array([case["summary"][key][field] for case in cases], float)
            for field in ("gain_db", "gain_low", "gain_high")
        )
        places = np.arange(len(cases)) + shift
        axes.hlines(places, low, high, colour)
        axes.plot(gain, places, "o", color=colour, label=label, markersize=4)
    axes.set_yticks(range(len(cases)), [f"{case['link']} ({case['case']})" for case in cases])
    axes.invert_yaxis()
    axes.axvline(0, color="black", linewidth=0.8)
    axes.grid(alpha=0.3)
    axes.set_xlabel("Gain over LMMSE at 10 % BLER (dB), with 95 % interval")
    _legend_below(figure, 3)


def deep(figure: Figure) -> None:
    axes = figure.subplots()
    results = Results.load(DOCS / "measurements" / "deep.json")
    for suffix, count, look in (("", "1 round", "o--"), (" rounds=4", "4 rounds", "o-")):
        for key, name, colour in (("lmmse-fast", "LMMSE", GREY), ("pjadmm", "PJADMM", BLUE)):
            rows = results.curve(key + suffix)
            curve = {field: [row[field] for row in rows] for field in _COUNTS}
            _curve(axes, curve, f"{name}, {count}", colour, look)
    axes.set_ylabel("Block error rate")
    axes.set_title("UMi 64x16, 16-QAM at rate 1/2, perfect CSI", fontsize=10)
    _legend_below(figure, 4)


def simulations(figure: Figure) -> None:
    rows = stored("bench")["simulations"]
    series = {
        "Sionna": [row["sionna_ms"] for row in rows],
        "With accelerate()": [row["ms"] for row in rows],
    }
    _bars(figure.subplots(), [row["simulation"] for row in rows], series, "A batch (ms)")
    _legend_below(figure, 2)


def _by_name(rows: Sequence[Row], labels: Mapping[str, str], key: str) -> dict[str, list[float]]:
    return {
        label: [row[key] for row in rows if row["name"] == name] for name, label in labels.items()
    }


def chains(figure: Figure) -> None:
    rows = stored("bench")["chains"]
    labels = {
        "sionna": "Sionna",
        "pjadmm": "PJADMM",
        "pjadmm, fixed point": "PJADMM, fixed point",
        "lmmse-fast": "LMMSE in our kernel",
    }
    names = list(dict.fromkeys(row["link"] for row in rows))
    _bars(figure.subplots(), names, _by_name(rows, labels, "total_ms"), "One slot, y to bits (ms)")
    _legend_below(figure, 4)


def equalizers(figure: Figure) -> None:
    figure.set_size_inches(8, 4)
    rows = stored("bench")["calls"]
    labels = {
        "sionna lmmse, eager": "Sionna's LMMSE",
        "pjadmm": "PJADMM",
        "torch cholesky": "A lean LMMSE in Torch",
        "lmmse-fast": "LMMSE in our kernel",
    }
    sizes = list(dict.fromkeys(row["size"] for row in rows))
    unit = "Microseconds for a resource element, with perfect CSI"
    _bars(figure.subplots(), sizes, _by_name(rows, labels, "us_per_re"), unit)
    _legend_below(figure, 4)


def launches(figure: Figure) -> None:
    figure.set_size_inches(8, 2.8)
    rows = stored("bench")["chain_launches"]
    counts = {(row["name"], row["rounds"]): row["launches"] for row in rows}
    theirs = ("sionna's LS estimator", None), ("sionna lmmse", 1), ("sionna mmse-pic", 4)
    ours = ("our LS estimator", None), ("pjadmm", 1), ("pjadmm", 4)
    series = {"Sionna": [counts[key] for key in theirs], "Ours": [counts[key] for key in ours]}
    _bars(figure.subplots(), ["LS estimation", "One round", "Four rounds"], series, "Launches")
    _legend_below(figure, 2)


PLOTS: tuple[Callable[[Figure], None], ...] = (
    headline,
    shares,
    rounds,
    links,
    deep,
    simulations,
    chains,
    equalizers,
    launches,
)


def main(folder: Path) -> None:
    for draw in PLOTS:
        figure = Figure((8, 3.4), layout="constrained")
        draw(figure)
        figure.savefig(folder / f"{draw.__name__}.png", dpi=120, metadata={"Source": digest()})


if __name__ == "__main__":
    main(DOCS / "figures")
