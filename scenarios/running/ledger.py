"""Counts units toward each point's stopping rule, whatever order they arrive in.

It keeps sums, and block errors in bins that widen, so its size grows with the log of a run's.
"""

import math
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from ..files.schema import Scenario
from ..reports.intervals import bin_edges
from ..rows import Row
from .units import Cell, Task, Unit

_SCALARS = ("counted", "bits_per_block", "snr_offset_db", "stages", "cuts")


@dataclass
class Tally:
    """Counts for one receiver at one point."""

    binned: np.ndarray  # block errors
    slots: int = 0
    blocks: int = 0  # errors, as is `bits`
    bits: int = 0
    block_squares: int = 0  # of each slot's errors
    bit_squares: int = 0
    sums: dict[str, list[float]] = field(default_factory=dict)  # each mean's total and weight

    def count(self, cell: Cell, edges: np.ndarray) -> None:
        blocks = cell["blocks"]
        bits = cell["bits"]
        size = len(blocks)
        if any(blocks):
            bins = np.searchsorted(edges, self.slots + np.arange(size), "right") - 1
            np.add.at(self.binned, bins, blocks)
            self.blocks += sum(blocks)
            self.bits += sum(bits)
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
    units: int = 0  # that it has slots of
    finished: bool = False

    @property
    def slots(self) -> int:
        return max(tally.slots for tally in self.tallies)


class Ledger:
    """Holds the counts of a scenario.

    Attributes:
        stages: the first unit, its first slot, and the size of the units from there on. Extending
            a scenario adds a stage, so that the units already counted keep their draws.
        cuts: slots at which some receiver stops, or once did.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self._limits = scenario.slot_limits
        self.stages = [[0, 0, scenario.slots_per_unit]]
        self.cuts = sorted(set(self._limits))
        self.edges = bin_edges(scenario.max_slots, self.cuts)
        self.points = [Point([self._tally() for _ in scenario.receivers]) for _ in scenario.points]
        self.bits_per_block = 0.0
        self.snr_offset_db = 0.0
        self.counted = 0  # the first units, which are in the points
        self.waiting: dict[int, Unit] = {}  # later ones, until their turn

    def _tally(self) -> Tally:
        return Tally(np.zeros(len(self.edges) - 1, np.int64))

    @property
    def ebno_db(self) -> list[float]:
        return self.scenario.as_ebno_db(self.snr_offset_db)

    def first_slot(self, index: int) -> int:
        """Return the first slot of a unit, which is at most the end of the run."""
        first, slot, size = max(stage for stage in self.stages if stage[0] <= index)
        return min(slot + (index - first) * size, self.scenario.max_slots)

    def task(self, index: int) -> Task:
        """Return the slots of a unit that the open points lack."""
        start = self.first_slot(index)
        end = self.first_slot(index + 1)
        spans = {}
        for i in self.open_points:
            pairs = zip(self.points[i].tallies, self._limits, strict=True)
            wanted = [[max(t.slots, start) - start, min(limit, end) - start] for t, limit in pairs]
            if any(first < last for first, last in wanted):
                spans[str(i)] = wanted
        return Task(index, end - start, spans)

    def add(self, unit: Unit) -> None:
        if unit["index"] < self.counted:
            return
        self.waiting.setdefault(unit["index"], unit)
        self.bits_per_block = unit["bits_per_block"]
        self.snr_offset_db = unit["snr_offset_db"]
        while (ready := self.waiting.pop(self.counted, None)) is not None:
            self.counted += 1
            for index in self.open_points:
                if cells := ready["points"].get(str(index)):
                    point = self.points[index]
                    for tally, cell in zip(point.tallies, cells, strict=True):
                        tally.count(cell, self.edges)
                    point.units = max(point.units, self.counted)
                    point.finished = self._is_finished(point)

    def _is_finished(self, point: Point) -> bool:
        pairs = zip(point.tallies, self._limits, strict=True)
        level = all(tally.slots >= min(point.slots, limit) for tally, limit in pairs)
        return level and self._slots_needed(point) <= point.slots

    def extend(self, old: "Ledger") -> None:
        """Take over the counts of a scenario that has fewer points, receivers or blocks."""
        self.bits_per_block = old.bits_per_block
        self.snr_offset_db = old.snr_offset_db
        units = max(point.units for point in old.points)
        self.stages = [stage for stage in old.stages if stage[0] < units]
        self.stages.append([units, old.first_slot(units), self.scenario.slots_per_unit])
        self.cuts = sorted({*self.cuts, *old.cuts, old.scenario.max_slots})
        self.edges = bin_edges(self.scenario.max_slots, self.cuts)

        def rebinned(tally: Tally) -> Tally:
            """A new cut can split a bin of a long run; its errors are then shared out."""
            total = np.concatenate([[0], np.cumsum(tally.binned)])
            edges, first = np.unique(np.minimum(old.edges, tally.slots), return_index=True)
            binned = np.diff(np.rint(np.interp(self.edges, edges, total[first])))
            return replace(tally, binned=binned.astype(np.int64))

        kept = dict(zip(old.scenario.points, old.points, strict=True))
        for value, point in zip(self.scenario.points, self.points, strict=True):
            before = kept.get(value, Point([]))
            tallies = dict(zip(old.scenario.labels, map(rebinned, before.tallies), strict=False))
            point.tallies = [tallies.get(label) or self._tally() for label in self.scenario.labels]
            point.units = before.units
            point.finished = self._is_finished(point)
        self.counted = next((i for i in range(units) if self.task(i).spans), units)

    def _slots_needed(self, point: Point) -> float:
        """Count the slots that are needed in all, at the error rates so far.

        A point that has this many is finished.
        """
        stop = self.scenario.stop
        needed = 0.0
        for tally, limit in zip(point.tallies, self._limits, strict=True):
            slots = tally.slots * stop.block_errors / tally.blocks if tally.blocks else math.inf
            needed = max(needed, min(max(slots, stop.min_slots), limit))
        return needed

    @property
    def open_points(self) -> list[int]:
        return [i for i, point in enumerate(self.points) if not point.finished]

    def progress(self) -> tuple[int, int]:
        """Count the slots done and those likely still needed, over all points and receivers."""
        done = left = 0
        for point in self.points:
            needed = 0 if point.finished else max(self._slots_needed(point), point.slots + 1)
            for tally, limit in zip(point.tallies, self._limits, strict=True):
                done += tally.slots
                left += max(math.ceil(min(needed, limit)) - tally.slots, 0)
        return done, left

    def state(self) -> Row:
        """Return all that the counted units gave, ready for JSON."""
        points = [asdict(point) for point in self.points]
        for tally in (tally for point in points for tally in point["tallies"]):
            tally["binned"] = np.trim_zeros(tally["binned"], "b").tolist()
        return {**{name: getattr(self, name) for name in _SCALARS}, "points": points}

    def restore(self, state: Row) -> None:
        for name in _SCALARS:
            setattr(self, name, state.get(name, getattr(self, name)))
        self.edges = bin_edges(self.scenario.max_slots, self.cuts)

        def tally(stored: Row) -> Tally:
            spare = [0] * (len(self.edges) - 1 - len(stored["binned"]))
            return replace(Tally(**stored), binned=np.array(stored["binned"] + spare, np.int64))

        self.points = [
            Point(**{**point, "tallies": [tally(each) for each in point["tallies"]]})
            for point in state["points"]
        ]
