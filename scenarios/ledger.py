"""Counts units toward each point's stopping rule, whatever order they arrive in.

It keeps sums, and block errors in bins that widen, so its size grows with the log of a run's.
"""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from .intervals import bin_edges
from .schema import Scenario
from .units import Cell, Unit

_SCALARS = ("counted", "bits_per_block", "snr_offset_db")


@dataclass
class Tally:
    """One receiver at one point."""

    binned: np.ndarray  # block errors
    slots: int = 0
    blocks: int = 0  # errors, as is `bits`
    bits: int = 0
    block_squares: int = 0  # of each slot's errors
    bit_squares: int = 0
    sums: dict[str, list[float]] = field(default_factory=dict)  # each mean's total and weight

    def count(self, cell: Cell, edges: np.ndarray) -> None:
        blocks, bits, size = cell["blocks"], cell["bits"], len(cell["blocks"])
        if any(blocks):
            bins = np.searchsorted(edges, self.slots + np.arange(size), "right") - 1
            np.add.at(self.binned, bins, blocks)
            self.blocks, self.bits = self.blocks + sum(blocks), self.bits + sum(bits)
            self.block_squares += sum(count * count for count in blocks)
            self.bit_squares += sum(count * count for count in bits)
        self.slots += size
        for key, mean in cell["means"].items():
            total, weight = self.sums.get(key, (0.0, 0))
            self.sums[key] = [total + mean * size, weight + size]

    def means(self) -> dict[str, float]:
        return {key: total / weight for key, (total, weight) in self.sums.items()}


@dataclass
class Point:
    """A point counts units 0, 1, 2, ... until its rule is met, and ignores any later ones."""

    tallies: list[Tally]  # by receiver
    units: int = 0
    finished: bool = False

    @property
    def slots(self) -> int:
        return max(tally.slots for tally in self.tallies)


class Ledger:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self._limits = scenario, scenario.slot_limits
        self.edges = bin_edges(scenario.max_slots, self._limits)
        self.points = [
            Point([Tally(np.zeros(len(self.edges) - 1, np.int64)) for _ in scenario.receivers])
            for _ in scenario.ebno_db
        ]
        self.bits_per_block, self.snr_offset_db = 0.0, 0.0
        self.counted = 0  # the first units, which are in the points
        self.waiting: dict[int, Unit] = {}  # later ones, until their turn

    def add(self, unit: Unit) -> None:
        if unit["index"] < self.counted:
            return
        self.waiting.setdefault(unit["index"], unit)
        self.bits_per_block, self.snr_offset_db = unit["bits_per_block"], unit["snr_offset_db"]
        while (ready := self.waiting.pop(self.counted, None)) is not None:
            self.counted += 1
            for index in self.open_points:
                point = self.points[index]
                for tally, cell in zip(point.tallies, ready["points"][str(index)], strict=True):
                    tally.count(cell, self.edges)
                point.units += 1
                point.finished = self._slots_needed(point) <= point.slots

    def _slots_needed(self, point: Point) -> float:
        """In all, at the error rates so far. A point that has this many is finished."""
        stop, needed = self.scenario.stop, 0.0
        for tally, limit in zip(point.tallies, self._limits, strict=True):
            slots = tally.slots * stop.block_errors / tally.blocks if tally.blocks else math.inf
            needed = max(needed, min(max(slots, stop.min_slots), limit))
        return needed

    @property
    def open_points(self) -> list[int]:
        return [i for i, point in enumerate(self.points) if not point.finished]

    def progress(self) -> tuple[int, int]:
        """Units counted, and units likely still needed, both summed over the points."""
        size, unfinished = self.scenario.slots_per_unit, [p for p in self.points if not p.finished]
        left = sum(max(math.ceil(self._slots_needed(p) / size) - p.units, 1) for p in unfinished)
        return sum(point.units for point in self.points), left

    def state(self) -> dict[str, Any]:
        """All that the counted units gave, ready for JSON."""
        points = [asdict(point) for point in self.points]
        for tally in (tally for point in points for tally in point["tallies"]):
            tally["binned"] = np.trim_zeros(tally["binned"], "b").tolist()
        return {**{name: getattr(self, name) for name in _SCALARS}, "points": points}

    def restore(self, state: dict[str, Any]) -> None:
        def tally(binned: list[int], **sums: Any) -> Tally:
            spare = [0] * (len(self.edges) - 1 - len(binned))
            return Tally(np.array(binned + spare, np.int64), **sums)

        self.points = [
            Point(**{**point, "tallies": [tally(**each) for each in point["tallies"]]})
            for point in state["points"]
        ]
        for name in _SCALARS:
            setattr(self, name, state[name])
