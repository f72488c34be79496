"""Sizes batches for a GPU, on which a few slots would time only the launches."""

import json
import math
from contextlib import suppress
from pathlib import Path

from ...links.framework import framework
from ..files.schema import Scenario

_GIB = 2**30
_FEWEST_UNITS = 4  # of a point, so that it can still stop on its errors


def slots_on(device: str, each: int) -> int | None:
    """Count the slots of `each` bytes that fit half of a GPU's memory, if that is known."""
    memory = None if device == "cpu" else framework().memory(device)
    return memory and max(memory // 2 // each, 1)


def sized_for(scenario: Scenario, device: str, owner: Path) -> Scenario:
    """Give the scenario a `batch_size`, unless it sets that or a budget.

    The draws depend on it, so a run that carries on keeps the one in its `owner` file.
    """
    has_budget = scenario.memory_gib != Scenario.model_fields["memory_gib"].default
    if device == "cpu" or scenario.batch_size or has_budget:
        return scenario
    size = slots_on(device, scenario.slot_bytes)
    size = size and min(size, math.ceil(scenario.max_slots / _FEWEST_UNITS))
    # The store explains a damaged file.
    with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
        size = json.loads(owner.read_bytes())["scenario"]["batch_size"]
    if not size:
        return scenario
    budget = max(math.ceil(size * scenario.slot_bytes / _GIB), scenario.memory_gib)
    return scenario.model_copy(update={"batch_size": size, "memory_gib": float(budget)})
