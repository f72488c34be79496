"""An output folder: its lock, whose it is, and the journal of finished units."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from .errors import ScenarioError
from .ledger import Ledger
from .schema import FORMAT, Scenario
from .units import Unit

_OWNER, _JOURNAL = "scenario.json", "units.jsonl"
_OURS = ("results.*", _JOURNAL, "ber.p*", "bler.p*", "latency.p*", "gain.p*")
_LONG_JOURNAL = 2**20  # bytes


def _line(record: Any) -> bytes:
    return json.dumps(record, separators=(",", ":")).encode() + b"\n"


def write_whole(path: Path, content: str | bytes) -> None:
    """Replace a file in one step, so that a fault leaves the old one."""
    draft = path.with_name(f".{path.name}.draft")
    try:
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder. The system frees the lock of a process that is killed."""
    if folder.exists() and not folder.is_dir():
        raise ScenarioError(f"--out must be a folder, but {folder} is a file")
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise ScenarioError(
            f"{folder} is in use by a live run; wait, or choose another --out"
        ) from None
    try:
        yield
    finally:
        lock.release()


def _facts(owner: dict[str, Any]) -> dict[str, Any]:
    """What decides the counts, by dotted key. Time limits and the file's place do not."""
    scenario = Scenario.model_validate(owner["scenario"]).model_dump(mode="json")
    facts = {key: owner[key] for key in ("framework", "device", "channel_sha256")}
    for key, value in scenario.items():
        facts |= (
            {f"{key}.{k}": v for k, v in value.items()} if isinstance(value, dict) else {key: value}
        )
    free = ("format", "description", "stop.max_seconds", "link.channel_file", "latency.")
    return {key: value for key, value in facts.items() if not key.startswith(free)}


class Store:
    """Use it inside `locked`."""

    def __init__(self, folder: Path, scenario: Scenario, framework: str, device: str) -> None:
        self.folder, self._journal = folder, folder / _JOURNAL
        self._longest, digest = _LONG_JOURNAL, None
        if scenario.link.channel_file:
            with open(scenario.link.channel_file, "rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
        self._owner = {
            "format": FORMAT,
            "framework": framework,
            "device": device.partition(":")[0],
            "channel_sha256": digest,
            "scenario": scenario.model_dump(mode="json"),
        }
        if (folder / _OWNER).exists():
            self._compare()
        elif found := [path.name for pattern in _OURS for path in folder.glob(pattern)]:
            raise ScenarioError(
                f"{folder} holds {found[0]} of something else; choose another --out"
            )

    def _compare(self) -> None:
        try:
            theirs = _facts(json.loads((self.folder / _OWNER).read_bytes()))
        except (ValueError, KeyError, TypeError):
            raise ScenarioError(
                f"{self.folder / _OWNER} is damaged, or from a newer pjadmm; choose another --out"
            ) from None
        for key, value in _facts(self._owner).items():
            if theirs[key] != value:
                change = "" if key == "receivers" else f": {theirs[key]} there, {value} here"
                raise ScenarioError(
                    f"{self.folder} holds another scenario ({key} differs{change}); "
                    "choose another --out"
                )

    def replay(self, ledger: Ledger) -> None:
        """Count the journal's whole lines. A torn one is passed over, and its unit is run again."""
        if not self._journal.exists():
            return
        with self._journal.open("rb") as file:
            for line in file:
                try:
                    record = json.loads(line)
                except ValueError:
                    continue
                if isinstance(record, dict) and "ledger" in record:
                    ledger.restore(record["ledger"])
                elif isinstance(record, dict) and record.keys() >= Unit.__required_keys__:
                    ledger.add(record)  # type: ignore[arg-type]

    def record(self, unit: Unit, ledger: Ledger) -> None:
        """Write a unit down and count it. A long journal is then replaced by the ledger's sums.

        The first unit claims the folder, so a run that fails at once leaves it free.
        """
        if not (self.folder / _OWNER).exists():
            write_whole(self.folder / _OWNER, json.dumps(self._owner, indent=1))
        with self._journal.open("a+b") as file:
            file.seek(max(file.tell() - 1, 0))
            start = b"" if file.read(1) in (b"", b"\n") else b"\n"
            file.write(start + _line(unit))
            file.flush()
            os.fsync(file.fileno())
            size = file.tell()
        ledger.add(unit)
        if size > self._longest:
            lines = b"".join(map(_line, [{"ledger": ledger.state()}, *ledger.waiting.values()]))
            write_whole(self._journal, lines)
            self._longest = _LONG_JOURNAL + 2 * len(lines)
