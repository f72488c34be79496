"""From a ledger's counts to the rows of the results."""

from typing import Any

import numpy as np

from .intervals import Bootstrap, rate_interval, summarise
from .ledger import Ledger
from .schema import Scenario
from .units import SUMS

Row = dict[str, Any]


def reference(scenario: Scenario) -> int | None:
    """Index of the receiver that gains are measured against."""
    names = [receiver.name for receiver in scenario.receivers]
    return next((names.index(name) for name in ("lmmse", "lmmse-fast") if name in names), None)


def point_rows(ledger: Ledger) -> list[Row]:
    scenario, rows = ledger.scenario, []
    blocks = scenario.link.blocks_per_slot
    for i, label in enumerate(scenario.labels):
        for ebno_db, point in zip(scenario.ebno_db, ledger.points, strict=True):
            if not point.slots:
                continue
            bits = blocks * ledger.bits_per_block
            row: Row = {"receiver": label, "ebno_db": ebno_db}
            row |= {"blocks": point.slots * blocks, "block_errors": sum(point.blocks[i])}
            row |= {"bits": point.slots * bits, "bit_errors": sum(point.bits[i])}
            row["ber"], row["bler"] = (
                row["bit_errors"] / row["bits"],
                row["block_errors"] / row["blocks"],
            )
            row["ber_low"], row["ber_high"] = rate_interval(point.bits[i], bits)
            row["bler_low"], row["bler_high"] = rate_interval(point.blocks[i], blocks)
            row |= {"bound_only": not row["block_errors"], "slots": point.slots}
            row["snr_db"] = ebno_db + ledger.snr_offset_db
            rows.append(row | dict.fromkeys(SUMS) | point.means(i))
    return rows


def summary_rows(ledger: Ledger) -> list[Row]:
    """Each receiver's Eb/N0 at the target BLER, and its gain over the reference."""
    scenario, points = ledger.scenario, ledger.points
    if not points[0].slots:
        return []
    slots = np.array([point.slots for point in points])
    bootstrap, blocks = Bootstrap(int(slots.max())), scenario.link.blocks_per_slot
    crossings = [
        bootstrap.crossings(
            scenario.ebno_db, [p.blocks[i] for p in points], blocks, scenario.target_bler
        )
        for i in range(len(scenario.receivers))
    ]
    # An interval rests on the point before the crossing, which has the fewer slots.
    support = [int(slots[max(np.searchsorted(scenario.ebno_db, c[0]) - 1, 0)]) for c in crossings]
    base, rows = reference(scenario), []
    for i, label in enumerate(scenario.labels):
        row: Row = {"receiver": label}
        row |= zip(
            ("ebno_db", "ebno_low", "ebno_high"), summarise(crossings[i], support[i]), strict=True
        )
        row["off_grid"] = {np.inf: "above", -np.inf: "below"}.get(crossings[i][0])
        gain: Any = None, None, None
        if base is not None and i != base:
            with np.errstate(invalid="ignore"):
                gain = summarise(crossings[base] - crossings[i], min(support[i], support[base]))
        row |= zip(("gain_db", "gain_low", "gain_high"), gain, strict=True)
        rows.append(row | {"reference": None if base is None else scenario.labels[base]})
    return rows
