"""Shows the progress of a run: a live table on a terminal, plain lines elsewhere."""

import time
from datetime import timedelta
from typing import Self

from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from ..reports.analysis import point_rows
from ..reports.tables import error_rates
from .ledger import Ledger

_LINE_EVERY = 10.0  # seconds
_TABLE_EVERY = 0.5  # seconds


class Progress:
    """Shows nothing if `console` is None."""

    def __init__(self, ledger: Ledger, console: Console | None, deadline: float) -> None:
        self._ledger = ledger
        self._console = console
        self._deadline = deadline
        self._live = (
            Live(console=console, transient=True) if console and console.is_terminal else None
        )
        self._shown = -_LINE_EVERY
        self._first: tuple[float, int] | None = None

    def __enter__(self) -> Self:
        if self._live:
            self._live.start()
            self._live.update(
                Text("Drawing the first slots; a first run also compiles the kernel.")
            )
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._live.stop()

    def _status(self, now: float) -> str:
        done, left = self._ledger.progress()
        if self._first is None and done:  # the pace leaves out the warm-up
            self._first = now, done
        remaining = "unknown"
        if self._first and done > self._first[1]:
            pace = (now - self._first[0]) / (done - self._first[1])
            remaining = str(
                timedelta(seconds=round(max(min(left * pace, self._deadline - now), 0)))
            )
        points = self._ledger.points
        return (
            f"{done / max(done + left, 1):4.0%} done, {max(p.slots for p in points)} slots, "
            f"{sum(p.finished for p in points)} of {len(points)} points finished, "
            f"time left {remaining}"
        )

    def update(self, workers: bool = True) -> None:
        now = time.monotonic()
        if self._console is None or now - self._shown < (
            _TABLE_EVERY if self._live else _LINE_EVERY
        ):
            return
        self._shown = now
        status = self._status(now) + ("" if workers else "; waiting for a worker")
        if self._live:
            self._live.update(
                Group(
                    Text(status),
                    error_rates(point_rows(self._ledger), False, self._ledger.scenario.axis),
                )
            )
        else:
            self._console.print(status)
