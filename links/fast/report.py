"""Counts the calls of each block, and why some were left to Sionna."""

from collections import Counter
from dataclasses import dataclass, field


@dataclass
class Calls:
    fast: int = 0
    fell_back: Counter[str] = field(default_factory=Counter)  # by the reason


class Report(dict[str, Calls]):
    """Holds the counts by the name of a block or function. Printed, it is a table."""

    def count(self, name: str, reason: str | None) -> None:
        calls = self.setdefault(name, Calls())
        if reason is None:
            calls.fast += 1
        else:
            calls.fell_back[reason] += 1

    def __str__(self) -> str:
        if not self:
            return "pjadmm: no block that it accelerates was called"
        width = max(map(len, [*self, "block"]))
        lines = [f"{'block':{width}}  {'fast':>8}  {'fell back':>9}  why"]
        for name, calls in self.items():
            why = "; ".join(f"{reason} ({count})" for reason, count in calls.fell_back.items())
            lines.append(f"{name:{width}}  {calls.fast:8}  {calls.fell_back.total():9}  {why}")
        return "\n".join(line.rstrip() for line in lines)
