"""Decides whether a scenario can carry on from the counts of another."""

from ..files.schema import Scenario
from ..rows import Row

_FREE = (
    "format",
    "description",
    "plugin_path",
    "target_bler",
    "latency.",
    "stop.max_seconds",
    "link.channel_file",
)
_GROWING = ("ebno_db", "snr_db", "receivers", "stop.", "memory_gib")


def _facts(scenario: Scenario, ignored: tuple[str, ...]) -> Row:
    facts: Row = {}
    for key, value in scenario.model_dump(mode="json").items():
        inner = isinstance(value, dict)
        facts |= {f"{key}.{k}": v for k, v in value.items()} if inner else {key: value}
    return {key: value for key, value in facts.items() if not key.startswith(ignored)}


def counts_alike(old: Scenario, new: Scenario, strictly: bool = True) -> bool:
    """Say whether both count the same units. If not `strictly`, they may stop differently."""
    ignored = _FREE if strictly else (*_FREE, "stop.")
    return _facts(old, ignored) == _facts(new, ignored)


def conflict(old: Scenario, new: Scenario) -> str | None:
    """Say why `new` cannot keep all counts of `old`, if it cannot."""
    theirs = _facts(old, _FREE + _GROWING)
    for key, value in _facts(new, _FREE + _GROWING).items():
        if theirs[key] != value:
            return f"{key} differs: {theirs[key]} there, {value} here"
    if old.axis != new.axis or not set(old.points) <= set(new.points):
        return f"it has the points {old.axis} = {list(old.points)}, and points can only be added"
    ours = dict(zip(new.labels, zip(new.receivers, new.slot_limits, strict=True), strict=True))
    for receiver, limit in zip(old.receivers, old.slot_limits, strict=True):
        if receiver.title not in ours:
            return f"it has the receiver {receiver.title!r}, and receivers can only be added"
        other, new_limit = ours[receiver.title]
        if (
            other.model_copy(update={"max_blocks": receiver.max_blocks}).model_dump()
            != receiver.model_dump()
        ):
            return f"the options of {receiver.title!r} differ"
        if new_limit < limit or new.max_slots < old.max_slots:
            return f"max_blocks is lower here for {receiver.title!r}, and can only be raised"
    return None
