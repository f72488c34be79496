"""Notices when other work loads the machine while something is being timed."""

import time
from typing import Self

import psutil

from ...links.framework import framework
from ..rows import Row
from .environment import usable_cores

NOTE = "busy machine"
ADVICE = (
    f"Times marked '{NOTE}' were taken while other work used the cores, and may be several times "
    "too high. Run the same command again on an idle machine."
)
_SHORTEST = 0.25  # seconds; the system counts in hundredths
_NOT_WORK = ("idle", "iowait", "guest", "guest_nice")  # a guest's time is also in the user's


def _clocks() -> tuple[float, float]:
    """Return the wall time, and the time that others have had on our cores."""
    times = psutil.cpu_times(percpu=True)
    cores = [times[core]._asdict() for core in usable_cores() if core < len(times)]
    used = sum(value for core in cores for kind, value in core.items() if kind not in _NOT_WORK)
    return time.monotonic(), used - time.process_time()


class LoadMeter:
    """Enter it around each stretch of timing, then add `fields()` to the rows of figures."""

    def __init__(self) -> None:
        self._load = 0.0

    def __enter__(self) -> Self:
        self._start = _clocks()
        return self

    def __exit__(self, *_: object) -> None:
        time.sleep(max(self._start[0] + _SHORTEST - time.monotonic(), 0))
        seconds, others = (now - then for now, then in zip(_clocks(), self._start, strict=True))
        self._load = max(self._load, others / seconds)

    def fields(self, threads: int | None = None) -> Row:
        """Return `other_load`, in cores, and whether it is more than the spare cores absorb."""
        spare = max(len(usable_cores()) - (threads or framework().threads()), 0)
        return {"other_load": round(self._load, 2), "disturbed": self._load > spare / 2 + 0.2}


def note(row: Row) -> str:
    return NOTE if row.get("disturbed") else ""
