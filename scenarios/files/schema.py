"""Defines the scenario format. It imports no framework."""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from ...links.config import LinkConfig
from ...links.fields import Count, Positive, Section, Value, Whole, measured, number
from ...links.memory import slot_bytes
from ...links.plugins import is_plugin
from ...links.receiver_config import ReceiverConfig
from ...receivers.stats import warn

FORMAT = 1
DEFAULT_RECEIVERS = ("pjadmm", "lmmse")
_MAX_POINTS = 200
_GIB = 2**30
Seconds = Annotated[float, Field(gt=0), measured({"s": 1.0, "min": 60.0, "h": 3600.0})]
Decibels = Annotated[float, measured({"dB": 1.0}, -300, 300)]


def _expand(start: float, step: float, stop: float) -> list[float]:
    if not all(map(math.isfinite, (start, step, stop))) or step == 0 or (stop - start) / step < 0:
        raise ValueError(f"steps of {step:g} do not lead from {start:g} to {stop:g}")
    steps = (stop - start) / step + 1e-9  # it may be infinite
    if steps >= _MAX_POINTS:
        count = f"{steps // 1 + 1:.0f}" if steps < 1e9 else "over a billion"
        raise ValueError(f"takes at most {_MAX_POINTS} points, got {count} in steps of {step:g}")
    return [round(start + i * step, 9) for i in range(math.floor(steps) + 1)]


def _points(value: Value) -> Value:
    """Read a list, a number, "start:step:stop", or a table with start, stop and step."""
    if isinstance(value, Mapping):
        if not {"start", "stop"} <= set(value) <= {"start", "stop", "step"}:
            raise ValueError(f"a range has start, stop and step; got {', '.join(value)}")
        parts = [value["start"], value.get("step", 1), value["stop"]]
    elif isinstance(value, str) and re.search(r":|\.\.", value):
        parts = re.split(r":|\.\.", value.strip("[] "))
        parts = [parts[0], 1, parts[1]] if len(parts) == 2 else parts
    elif isinstance(value, str):
        return value.strip("[] ").replace(",", " ").split()
    else:
        return [value] if isinstance(value, int | float) else value
    try:
        start, step, stop = (float(number(part)) for part in parts)
    except (ValueError, TypeError):
        raise ValueError(f'a range is "start:step:stop", got {value!r}') from None
    # "-10:-4:2" makes sense only as start:stop:step, and "-10:4:2" both ways.
    sensible = step != 0 and (stop - start) / step >= 1
    if isinstance(value, str) and stop and step != stop and (step - start) / stop >= 1:
        if not sensible:
            return _expand(start, stop, step)
        if len(re.split(r":|\.\.", value)) == 3:
            shown = ", ".join(f"{point:g}" for point in _expand(start, step, stop))
            warn(
                f"{value!r} is read as start:step:stop, giving {shown}; for steps of {stop:g} up "
                f"to {step:g}, write {{ start = {start:g}, stop = {step:g}, step = {stop:g} }}",
                UserWarning,
            )
    return _expand(start, step, stop)


class Stop(Section):
    """Says when a point is finished."""

    block_errors: Count = 100
    max_blocks: Count = 2000
    min_slots: Count = 8
    max_seconds: Seconds | None = None


class Latency(Section):
    """Says how long to time the receivers; 0 repeats turns it off."""

    repeats: Whole = 100
    max_seconds: Seconds = 30.0


class Scenario(Section):
    """Holds a scenario file; docs/reference/scenario-files.md explains each key."""

    format: Count = FORMAT
    description: str = ""
    seed: Whole = 1
    ebno_db: tuple[Decibels, ...] = (-10.0, -8.0, -6.0, -4.0)  # empty if `snr_db` is given
    snr_db: tuple[Decibels, ...] = ()
    receivers: tuple[ReceiverConfig, ...] = Field(DEFAULT_RECEIVERS, validate_default=True)
    target_bler: Annotated[Positive, Field(lt=1)] = 0.1
    memory_gib: Positive = 4.0
    batch_size: Count | None = None
    plugin_path: str | None = None
    link: LinkConfig = Field(default_factory=LinkConfig)
    stop: Stop = Field(default_factory=Stop)
    latency: Latency = Field(default_factory=Latency)

    @model_validator(mode="before")
    @classmethod
    def _readable(cls, data: Value) -> Value:
        version = data.get("format") if isinstance(data, Mapping) else None
        if isinstance(version, int) and version > FORMAT:
            raise ValueError(f"this file has format {version}; upgrade pjadmm to read it")
        keys = (
            {str(key).lower().replace("-", "_") for key in data}
            if isinstance(data, Mapping)
            else ()
        )
        return {**data, "ebno_db": ()} if "snr_db" in keys and "ebno_db" not in keys else data

    @field_validator("ebno_db", "snr_db", mode="before")
    @classmethod
    def _range(cls, value: Value) -> Value:
        return _points(value)

    @field_validator("ebno_db", "snr_db")
    @classmethod
    def _ascending(cls, points: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(sorted(set(points)))

    @field_validator("receivers", mode="before")
    @classmethod
    def _names(cls, value: Value) -> Value:
        if isinstance(value, str):
            return [name for name in value.strip("[] ").split(",") if name.strip()]
        return [value] if isinstance(value, Mapping) or callable(value) else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.ebno_db and self.snr_db:
            raise ValueError("give ebno_db or snr_db, not both")
        if not 0 < len(self.points) <= _MAX_POINTS:
            raise ValueError(f"{self.axis} takes 1 to {_MAX_POINTS} points, got {len(self.points)}")
        if not self.receivers:
            raise ValueError("receivers must name at least one receiver")
        labels = self.labels
        for receiver in self.receivers:
            receiver.check_against(self.link)
            if labels.count(receiver.title) > 1:
                raise ValueError(f"two receivers are called {receiver.title!r}; give each a label")
        if (needed := self.unit_bytes / _GIB) > self.memory_gib:
            what = f"a batch of {self.batch_size} slots" if self.batch_size else "one slot"
            raise ValueError(
                f"{what} needs about {needed:.3g} GiB, over memory_gib = {self.memory_gib:g}; "
                "raise that, or use fewer subcarriers, symbols, antennas or users"
            )
        return self

    @property
    def axis(self) -> str:
        return "snr_db" if self.snr_db else "ebno_db"

    @property
    def points(self) -> tuple[float, ...]:
        return self.snr_db or self.ebno_db

    def as_ebno_db(self, snr_offset_db: float) -> list[float]:
        """Return the points, given the SNR at an Eb/N0 of 0 dB."""
        return [point - snr_offset_db for point in self.snr_db] or list(self.ebno_db)

    @property
    def plugins(self) -> list[str]:
        names = self.link.channel, *(receiver.name for receiver in self.receivers)
        return [name for name in names if is_plugin(name)]

    @property
    def labels(self) -> list[str]:
        return [receiver.title for receiver in self.receivers]

    @property
    def max_slots(self) -> int:
        return math.ceil(self.stop.max_blocks / self.link.blocks_per_slot)

    @property
    def slot_limits(self) -> list[int]:
        """Return the most slots that each receiver counts at a point."""
        most = self.stop.max_blocks
        blocks = self.link.blocks_per_slot
        return [math.ceil(min(r.max_blocks or most, most) / blocks) for r in self.receivers]

    @property
    def slot_bytes(self) -> int:
        """LMMSE always counts, so that adding it to a scenario does not change the draws."""
        return slot_bytes(self.link, [*self.receivers, ReceiverConfig(name="lmmse")])

    @property
    def slots_per_unit(self) -> int:
        """Return what fits a quarter of the budget.

        The draws depend on it, so this rule is fixed.
        """
        if self.batch_size:
            return min(self.batch_size, self.max_slots)
        fitting = int(self.memory_gib * _GIB / 4 // self.slot_bytes)
        return max(min(fitting, math.ceil(self.max_slots / 16)), 1)

    @property
    def unit_bytes(self) -> int:
        return self.slots_per_unit * slot_bytes(self.link, self.receivers)

    @property
    def num_units(self) -> int:
        return math.ceil(self.max_slots / self.slots_per_unit)
