"""Goes from a ledger's counts to the rows of the results."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..files.schema import Scenario
from ..rows import Row
from ..running.ledger import Ledger, Point
from ..running.units import SUMS
from .intervals import (
    Binned,
    Bootstrap,
    Estimate,
    interval_of_sums,
    paired_difference,
    summarise,
    widened,
)

_REFERENCES = ("lmmse", "lmmse-fast", "mmse-irc")
_NO_ESTIMATE = Estimate(None, None, None)


def reference(scenario: Scenario, receiver: int = 0) -> int | None:
    """Return the index of the receiver that this one's gain is measured against.

    It is the LMMSE or MMSE-IRC with the same decoder that has the fewest rounds and most blocks.
    """
    names = (r.decoder_on(scenario.link) for r in scenario.receivers)
    decoders = ["flooding" if name == "sionna" else name for name in names]
    ranked = [
        (other.rounds or 1, -scenario.slot_limits[i], _REFERENCES.index(other.name), i)
        for i, other in enumerate(scenario.receivers)
        if other.name in _REFERENCES and decoders[i] == decoders[receiver]
    ]
    return min(ranked)[-1] if ranked else None


def _excess(ledger: Ledger, point: Point, receiver: int) -> Row:
    """Return the BLER less the reference's on the slots that both saw, with its paired interval."""
    base = reference(ledger.scenario, receiver)
    found = _NO_ESTIMATE
    if base is not None and base != receiver:
        own = point.tallies[receiver]
        theirs = point.tallies[base]
        sizes = np.diff(np.minimum(ledger.edges, min(own.slots, theirs.slots)))
        found = paired_difference(
            own.binned - theirs.binned, sizes, ledger.scenario.link.blocks_per_slot
        )
    return dict(zip(("excess", "excess_low", "excess_high"), found, strict=True))


def point_rows(ledger: Ledger) -> list[Row]:
    scenario = ledger.scenario
    rows = []
    blocks = scenario.link.blocks_per_slot
    bits = round(blocks * ledger.bits_per_block)
    for i, label in enumerate(scenario.labels):
        for ebno_db, point in zip(ledger.ebno_db, ledger.points, strict=True):
            tally = point.tallies[i]
            if not (slots := tally.slots):
                continue
            row: Row = {"receiver": label, "ebno_db": ebno_db}
            row |= {"blocks": slots * blocks, "block_errors": tally.blocks}
            row |= {"bits": slots * bits, "bit_errors": tally.bits}
            row["ber"] = tally.bits / row["bits"]
            row["bler"] = tally.blocks / row["blocks"]
            for name, sums in (
                ("ber", (tally.bits, tally.bit_squares, bits)),
                ("bler", (tally.blocks, tally.block_squares, blocks)),
            ):
                row[f"{name}_low"], row[f"{name}_high"] = interval_of_sums(slots, *sums)
            row |= {"bound_only": not tally.blocks, "slots": slots}
            row |= _excess(ledger, point, i)
            row["snr_db"] = round(ebno_db + ledger.snr_offset_db, 12)
            row |= dict.fromkeys(SUMS) | tally.means()
            if row["wrongly_cancelled"] is not None:
                row["wrongly_cancelled"] = round(row["wrongly_cancelled"] * slots)
            rows.append(row)
    return rows


def _side_by_side(ledger: Ledger, receiver: int, base: int) -> Row:
    """Return the block errors of two receivers of unequal depth, on all the slots that both saw."""
    blocks = 0
    errors = np.zeros(2, int)
    for point in ledger.points:
        pair = point.tallies[receiver], point.tallies[base]
        slots = min(tally.slots for tally in pair)
        blocks += slots * ledger.scenario.link.blocks_per_slot
        errors += [tally.binned[ledger.edges[:-1] < slots].sum() for tally in pair]
    own, theirs = errors.tolist()
    return {"shared_blocks": blocks, "shared_errors": own, "shared_reference_errors": theirs}


class _Crossings(NamedTuple):
    ebno_db: np.ndarray  # of the counts themselves, and then of each replicate
    slots: int  # of the point before the crossing, which has the fewer


def summary_rows(ledger: Ledger) -> list[Row]:
    """Return each receiver's Eb/N0 at the target BLER, and its gain over its reference."""
    scenario = ledger.scenario
    points = ledger.points
    limits = ledger.scenario.slot_limits
    if not all(tally.slots for point in points for tally in point.tallies):
        return []
    bootstrap = Bootstrap(max(point.slots for point in points), ledger.cuts)
    ebno_db = ledger.ebno_db
    blocks = scenario.link.blocks_per_slot
    target = scenario.target_bler

    @cache
    def crossing(receiver: int, limit: int) -> _Crossings:
        """Find the crossing on at most `limit` slots."""
        tallies = [point.tallies[receiver] for point in points]
        errors = [Binned(tally.binned, min(tally.slots, limit)) for tally in tallies]
        found = bootstrap.crossings(ebno_db, errors, blocks, target)
        before = max(int(np.searchsorted(ebno_db, found[0])) - 1, 0)
        return _Crossings(found, errors[before].slots)

    rows = []
    for i, label in enumerate(scenario.labels):
        own = crossing(i, limits[i])
        base = reference(scenario, i)
        row: Row = {"receiver": label}
        tallies = (point.tallies[i] for point in points)
        sums = [(t.slots, t.blocks, t.block_squares, blocks) for t in tallies]
        level = widened(summarise(*own), ebno_db, sums, target)
        row |= zip(("ebno_db", "ebno_low", "ebno_high"), level, strict=True)
        in_snr = (None if x is None else x + ledger.snr_offset_db for x in level)
        row |= zip(("snr_db", "snr_low", "snr_high"), in_snr, strict=True)
        row["off_grid"] = {np.inf: "above", -np.inf: "below"}.get(own.ebno_db[0])
        gain = _NO_ESTIMATE
        if base is not None and i != base:  # on the slots that both saw, so that it is paired
            ours, theirs = (crossing(r, min(limits[i], limits[base])) for r in (i, base))
            with np.errstate(invalid="ignore"):
                gain = summarise(theirs.ebno_db - ours.ebno_db, min(ours.slots, theirs.slots))
        row |= zip(("gain_db", "gain_low", "gain_high"), gain, strict=True)
        row["reference"] = None if base is None else scenario.labels[base]
        if base is not None and limits[i] != limits[base]:
            row |= _side_by_side(ledger, i, base)
        rows.append(row)
    return rows
