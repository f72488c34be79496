"""Counts units toward each point's stopping rule, whatever order they arrive in."""

import math
from collections import defaultdict

import numpy as np

from .schema import Scenario
from .units import Unit


class Point:
    """A point counts units 0, 1, 2, ... until its rule is met, and ignores any later ones."""

    def __init__(self, num_receivers: int) -> None:
        self.units = self.slots = 0
        self.finished = False
        self.errors = np.zeros(num_receivers, np.int64)
        self.blocks: list[list[int]] = [[] for _ in range(num_receivers)]  # errors, per slot
        self.bits: list[list[int]] = [[] for _ in range(num_receivers)]
        self._sums = [defaultdict[str, np.ndarray](lambda: np.zeros(2)) for _ in self.bits]

    def count(self, unit: Unit, index: int) -> None:
        cells = unit["points"][str(index)]
        size = len(cells[0]["blocks"])
        for i, cell in enumerate(cells):
            self.blocks[i] += cell["blocks"]
            self.bits[i] += cell["bits"]
            self.errors[i] += sum(cell["blocks"])
            for key, mean in cell["means"].items():
                self._sums[i][key] += mean * size, size
        self.units, self.slots = self.units + 1, self.slots + size

    def means(self, receiver: int) -> dict[str, float]:
        return {key: float(total / size) for key, (total, size) in self._sums[receiver].items()}


class Ledger:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.points = [Point(len(scenario.receivers)) for _ in scenario.ebno_db]
        self.bits_per_block, self.snr_offset_db = 0, 0.0
        self.received: set[int] = set()
        self._waiting: dict[int, Unit] = {}
        self._next, self._num_units = 0, scenario.num_units

    def add(self, unit: Unit) -> None:
        if unit["index"] in self.received:
            return
        self.received.add(unit["index"])
        self._waiting[unit["index"]] = unit
        self.bits_per_block, self.snr_offset_db = unit["bits_per_block"], unit["snr_offset_db"]
        stop = self.scenario.stop
        while (ready := self._waiting.pop(self._next, None)) is not None:
            self._next += 1
            for index in self.open_points:
                point = self.points[index]
                point.count(ready, index)
                enough = point.errors.min() >= stop.block_errors and point.slots >= stop.min_slots
                point.finished = bool(enough) or point.units == self._num_units

    @property
    def open_points(self) -> list[int]:
        return [i for i, point in enumerate(self.points) if not point.finished]

    def progress(self) -> tuple[int, int]:
        """Units counted, and units likely still needed, both summed over the points."""
        stop, left = self.scenario.stop, 0
        for index in self.open_points:
            point, needed = self.points[index], self._num_units
            if fewest := int(point.errors.min()):
                factor = max(stop.block_errors / fewest, stop.min_slots / point.slots)
                needed = min(needed, math.ceil(point.units * factor))
            left += max(needed - point.units, 1)
        return sum(point.units for point in self.points), left
