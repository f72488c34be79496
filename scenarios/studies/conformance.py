"""Simulates the PUSCH requirements of TS 38.104, Table 8.2.1.2-4, and finds the margins."""

import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...links.cell_lmmse import LMMSECellReceiver
from ...links.reference_channel import Delivery, HarqLink, ReferenceChannel
from ...receivers.stats import PJADMMWarning
from ...receivers.torch.cell.receiver import CellReceiver
from ..errors import ScenarioError
from ..reports import tables
from ..rows import Row
from ..running.runner import writing_to
from ..running.store import write_whole
from .gains import as_json

THROUGHPUT = 0.7  # the share of the full one that is required
BLOCKS = 480  # at each SNR
_BATCH = 16
_RESAMPLES = 2000
_FARTHEST = 20  # dB from the first point, at which a search gives up
CAVEAT = (
    "This is a simulation without radio impairments, such as phase noise, offsets, distortion or\n"
    "quantization. The requirements leave room for those. It is no certification."
)


class Requirement(NamedTuple):
    channel: ReferenceChannel
    snr_db: float


REQUIREMENTS = tuple(
    Requirement(ReferenceChannel(f"G-FR1-{name}", mcs, layers, model, doppler, antennas), snr_db)
    for name, mcs, layers, model, doppler, by_antennas in (
        ("A3-11", 2, 1, "B100", 400, {2: -2.3, 4: -5.6}),
        ("A4-11", 16, 1, "C300", 100, {2: 10.2, 4: 6.4}),
        ("A5-11", 20, 1, "A30", 10, {2: 12.8, 4: 8.6}),
        ("A3-25", 2, 2, "B100", 400, {2: 1.3, 4: -2.2}),
        ("A4-25", 16, 2, "C300", 100, {2: 18.4, 4: 11.2}),
    )
    for antennas, snr_db in by_antennas.items()
)


class _Receiver(NamedTuple):
    label: str
    kind: type[CellReceiver]
    rounds: int
    knows_no: bool


_RECEIVERS = (
    _Receiver("pjadmm, 4 rounds", CellReceiver, 4, knows_no=False),
    _Receiver("pjadmm, 1 round", CellReceiver, 1, knows_no=False),
    _Receiver("LS and LMMSE, told no", LMMSECellReceiver, 1, knows_no=True),
)


def _crossing(margins: list[float], throughputs: np.ndarray) -> float:
    """Interpolate the margin at which falling throughputs first pass the required one."""
    after = int(np.argmax(throughputs < THROUGHPUT))
    if not after:
        return -math.inf if throughputs[0] < THROUGHPUT else math.inf
    return float(np.interp(THROUGHPUT, throughputs[[after, after - 1]], margins[after::-1][:2]))


def margin_of(deliver: Callable[[float], Delivery], start: float) -> Row:
    """Find by how many dB the SNR may fall below the requirement, with a 95 % interval.

    `deliver` sends the same blocks at any margin. Points 1 dB apart are added until they hold the
    interval, which comes from resampling the blocks.
    """
    points = {start: deliver(start)}
    blocks = len(points[start].transmissions)
    counts = np.random.default_rng(0).multinomial(blocks, np.full(blocks, 1 / blocks), _RESAMPLES)
    weights = np.vstack([np.ones(blocks), counts])  # the first row is the sample itself
    while True:
        margins = sorted(points)
        delivered, sent = np.swapaxes([points[margin] for margin in margins], 0, 1)
        throughputs = weights @ delivered.T / (weights @ sent.T)  # [1 + resamples, points]
        value, *resampled = (_crossing(margins, each) for each in throughputs)
        low, high = np.quantile(resampled, [0.025, 0.975], method="nearest")
        if math.isfinite(low) and math.isfinite(high):
            break
        following = margins[0] - 1 if low == -math.inf else margins[-1] + 1
        if abs(following - start) > _FARTHEST:
            raise ScenarioError(f"the throughput does not cross {THROUGHPUT:.0%}; raise --depth")
        points[following] = deliver(following)
    return {
        "margin_db": round(value, 3),
        "margin_low": round(float(low), 3),
        "margin_high": round(float(high), 3),
        "points": margins,
        "throughput": throughputs[0].round(4).tolist(),
    }


def _measure(number: int, blocks: int) -> Row:
    channel, required = REQUIREMENTS[number - 1]
    link = HarqLink(channel)

    def margin(receiver: _Receiver, start: float) -> Row:
        block = receiver.kind(link.carrier, rounds=receiver.rounds)

        def deliver(margin_db: float) -> Delivery:
            batches = []
            for first in range(0, blocks, _BATCH):
                draws = link.draw(
                    min(_BATCH, blocks - first), seed=len(REQUIREMENTS) * first + number
                )
                batches.append(link.deliver(block, draws, required - margin_db, receiver.knows_no))
            return Delivery(*map(np.concatenate, zip(*batches, strict=True)))

        return margin_of(deliver, start)

    margins = {}
    start = 3.0
    for receiver in _RECEIVERS:
        margins[receiver.label] = margin(receiver, start)
        start = float(math.floor(margins[receiver.label]["margin_db"]))
    described = channel._asdict() | {"required_db": required, "blocks": blocks}
    return {"row": number, **described, "margins": margins}


def summary(rows: list[Row]) -> tuple[list[str], list[list[object]]]:
    """Return the table's header and rows."""
    labels = [receiver.label for receiver in _RECEIVERS]
    header = ["row", "reference channel", "fading", "antennas", "required SNR", *labels]

    def line(row: Row) -> list[object]:
        fading = f"TDL{row['model']}-{row['doppler']}"
        margins = (tables.decibels(row["margins"][label], "margin") for label in labels)
        return [row["row"], row["name"], fading, row["antennas"], row["required_db"], *margins]

    return header, list(map(line, rows))


def main(folder: Path, numbers: list[int] | None, depth: float) -> list[Row]:
    for number in numbers or ():
        if not 1 <= number <= len(REQUIREMENTS):
            raise ScenarioError(f"--row must be from 1 to {len(REQUIREMENTS)}, got {number}")
    console = tables.console()
    rows = []
    with writing_to(folder), warnings.catch_warnings():
        warnings.simplefilter("ignore", PJADMMWarning)
        for number in numbers or range(1, len(REQUIREMENTS) + 1):
            channel = REQUIREMENTS[number - 1].channel
            console.print(f"Row {number}: {channel.name} with {channel.antennas} antennas")
            rows.append(_measure(number, math.ceil(BLOCKS * depth)))
            write_whole(folder / "conformance.json", as_json({"rows": rows}))
            write_whole(folder / "conformance.md", tables.markdown(*summary(rows)))
    title = f"Margin at {100 * THROUGHPUT:g} % of the full throughput in dB, with 95 % intervals"
    console.print(tables.table(title, *summary(rows)))
    console.print(CAVEAT)
    console.print(f"The results are in {folder}")
    return rows
