"""Goes from a file, a packaged name or a dict, with overrides, to a checked `Scenario`."""

import os
from collections.abc import Mapping
from pathlib import Path

from pydantic import ValidationError

from ...links.channel_file import load_channels
from ...links.fields import Value
from ..errors import ScenarioError
from ..packaged import find
from .schema import DEFAULT_RECEIVERS, Scenario
from .text import LARGEST_FILE, parse

Source = str | os.PathLike[str] | Mapping[str, object] | Scenario
_AXES = ("ebno_db", "snr_db")


def _copied(value: Value) -> Value:
    """Copy its tables and lists. A plug-in's callable stays the same object."""
    if isinstance(value, Mapping):
        return {key: _copied(item) for key, item in value.items()}
    return [_copied(item) for item in value] if isinstance(value, list) else value


def _assign(data: Value, key: str, value: Value) -> None:
    *tables, last = key.strip().split(".")
    for part in tables:
        slot = _slot(data, part, key)
        if isinstance(data, list) and isinstance(data[slot], str):
            data[slot] = {"name": data[slot]}
        if isinstance(data, dict):
            data.setdefault(slot, list(DEFAULT_RECEIVERS) if slot == "receivers" else {})
        data = data[slot]
    data[_slot(data, last, key)] = value


def _slot(data: Value, part: str, key: str) -> Value:
    if isinstance(data, dict):
        return next((known for known in data if known.lower() == part.lower()), part)
    if isinstance(data, list) and part.isdecimal() and int(part) < len(data):
        return int(part)
    wanted = f"an index below {len(data)}" if isinstance(data, list) else "no further part"
    raise ScenarioError(f"cannot set {key}: in place of {part!r} it takes {wanted}")


def _explain(error: ValidationError) -> str:
    lines = []
    for fault in error.errors():
        place = ".".join(str(part) for part in fault["loc"] if "[" not in str(part))
        text = fault["msg"].removeprefix("Value error, ")
        if fault["type"] == "model_type":
            text = "must be a table"
        if fault["type"] not in ("value_error", "missing"):
            text = text.replace("Input should", "must").replace("tuple", "list")
            text += f", got {fault['input']!r}"
        lines.append(f"{place}: {text}" if place else text)
    return "\n  ".join(dict.fromkeys(lines))


def load(source: Source, overrides: Mapping[str, object] | None = None) -> Scenario:
    """Read and check a scenario.

    Args:
        source: a TOML file, a packaged name, a dict of the same form, or a `Scenario`.
        overrides: values by dotted key, such as `{"link.num_users": 8}`.
    """
    name = "scenario"
    beside = None
    if isinstance(source, Scenario):
        data = source.model_dump(mode="json")
    elif isinstance(source, Mapping):
        data = _copied(source)
    else:
        name = str(source)
        path = Path(source).expanduser()
        if path.is_dir() or not path.exists():
            path = find(name)
        try:
            with path.open("rb") as opened:
                data = parse(opened.read(LARGEST_FILE + 1), name)
        except OSError as error:
            raise ScenarioError(f"cannot read {name}: {error.strerror}") from None
        link = data.get("link")
        beside = path.parent
        if isinstance(link, dict) and isinstance(link.get("channel_file"), str):
            link["channel_file"] = str(path.parent / Path(link["channel_file"]).expanduser())
    for key, value in (overrides or {}).items():
        if key in _AXES:  # one replaces the other
            data = {name: item for name, item in data.items() if name.lower() not in _AXES}
        _assign(data, key, _copied(value))  # a later key may set a part of it
    try:
        scenario = Scenario.model_validate(data)
        if scenario.plugins:
            folder = Path(beside or "") / Path(scenario.plugin_path or "").expanduser()
            scenario = scenario.model_copy(update={"plugin_path": os.path.abspath(folder)})
        if file := scenario.link.channel_file:
            link = scenario.link.model_copy(update={"channel_file": os.path.abspath(file)})
            load_channels(link)
            scenario = scenario.model_copy(update={"link": link})
    except ValidationError as error:
        raise ScenarioError(f"{name}: {_explain(error)}") from None
    except ValueError as error:
        raise ScenarioError(f"{name}: {error}") from None
    return scenario
