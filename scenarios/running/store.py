"""Manages an output folder: its lock, whose it is, and the journal of finished units."""

import hashlib
import itertools
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from ..errors import ScenarioError
from ..files.schema import FORMAT, Scenario
from ..rows import Row
from . import provenance
from .extension import conflict, counts_alike
from .ledger import Ledger
from .units import Unit

OWNER = "scenario.json"
_JOURNAL = "units.jsonl"
_OURS = ("results.*", _JOURNAL, "ber.p*", "bler.p*", "latency.p*", "gain.p*")
_LONG_JOURNAL = 2**20  # bytes


def _line(record: object) -> bytes:
    return json.dumps(record, separators=(",", ":")).encode() + b"\n"


class WriteError(OSError):
    """Reports a file of the results that could not be written."""


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise WriteError(error.errno, error.strerror or str(error), str(path)) from error


def write_whole(path: Path, content: str | bytes) -> None:
    """Replace a file in one step, so that a fault leaves the old one."""
    draft = path.with_name(f".{path.name}.draft")
    with _writing(path):
        try:
            with draft.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def set_aside(folder: Path, patterns: Sequence[str]) -> Path | None:
    """Move the files that match into a new folder inside, and return that, if there are any."""
    if not (files := [path for pattern in patterns for path in sorted(folder.glob(pattern))]):
        return None
    aside = next(p for n in itertools.count(1) if not (p := folder / f"earlier-{n}").exists())
    with _writing(aside):
        aside.mkdir()
        for path in files:
            path.rename(aside / path.name)
    return aside


def start_afresh(folder: Path) -> Path | None:
    """Set aside a run. Its owner's file goes last, so a folder is never left with stray counts."""
    return set_aside(folder, (*_OURS, OWNER)) if (folder / OWNER).exists() else None


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder. The system frees the lock of a process that is killed."""
    if folder.exists() and not folder.is_dir():
        raise ScenarioError(f"--out must be a folder, but {folder} is a file")
    lock = FileLock(folder / ".lock")
    with _writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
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


class Store:
    """Use it inside `locked`.

    Attributes:
        changes: how the code behind the counts so far differs from this code.
        claimed: whether this run has written to the folder.
    """

    def __init__(self, folder: Path, scenario: Scenario, framework: str, device: str) -> None:
        self.folder = folder
        self._journal = folder / _JOURNAL
        self._scenario = scenario
        self._longest = _LONG_JOURNAL
        digest = None
        if scenario.link.channel_file:
            with open(scenario.link.channel_file, "rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
        self._owner: Row = {
            "format": FORMAT,
            "framework": framework,
            "device": device.partition(":")[0],
            "channel_sha256": digest,
            "scenario": scenario.model_dump(mode="json"),
        }
        self.claimed = self._extended = False
        self._stored = scenario
        earlier = list[provenance.Code | None]()
        if (folder / OWNER).exists():
            self._stored, earlier = self._read_owner()
        elif found := [path.name for pattern in _OURS for path in folder.glob(pattern)]:
            raise ScenarioError(
                f"{folder} holds {found[0]} of something else; choose another --out"
            )
        now = provenance.current(scenario)
        self.changes = provenance.changes(earlier, now)
        self._owner["code"] = earlier if now in earlier else [*earlier, now]

    def _refuse(self, difference: str) -> None:
        raise ScenarioError(
            f"{self.folder} holds another scenario ({difference}); choose another --out, or pass "
            "--fresh to set its results aside"
        )

    def _read_owner(self) -> tuple[Scenario, list[provenance.Code | None]]:
        try:
            theirs = json.loads((self.folder / OWNER).read_bytes())
            for key in ("framework", "device", "channel_sha256"):
                if theirs[key] != self._owner[key]:
                    self._refuse(f"{key} differs: {theirs[key]} there, {self._owner[key]} here")
            return Scenario.model_validate(theirs["scenario"]), theirs.get("code", [None])
        except ScenarioError:
            raise
        except (ValueError, KeyError, TypeError, RecursionError):
            raise ScenarioError(
                f"{self.folder / OWNER} is damaged, or from a newer pjadmm; choose another --out"
            ) from None

    def _read_journal(self) -> Ledger:
        """Return its whole lines. A torn one is passed over, and its unit is run again."""
        ledger = Ledger(self._stored)
        for line in self._journal.read_bytes().splitlines() if self._journal.exists() else ():
            try:
                record = json.loads(line)
            except (ValueError, RecursionError):
                continue
            if isinstance(record, dict) and "ledger" in record:
                ledger = Ledger(Scenario.model_validate(record.get("scenario", self._stored)))
                ledger.restore(record["ledger"])
            elif isinstance(record, dict) and record.keys() >= Unit.__required_keys__:
                ledger.add(record)  # type: ignore[arg-type]
        return ledger

    def replay(self) -> Ledger:
        """Return the counts so far, which may be those of a smaller scenario."""
        old = self._read_journal()
        ledger = Ledger(self._scenario)
        if difference := conflict(old.scenario, self._scenario):
            self._refuse(difference)
        self._extended = not counts_alike(old.scenario, self._scenario)
        if self._extended:
            ledger.extend(old)
        else:
            ledger.restore(old.state())
            ledger.waiting = old.waiting
        return ledger

    def _fold(self, ledger: Ledger) -> None:
        """Replace the journal by the ledger's sums, and the scenario that they belong to."""
        first = {"ledger": ledger.state(), "scenario": self._owner["scenario"]}
        lines = b"".join(map(_line, [first, *ledger.waiting.values()]))
        write_whole(self._journal, lines)
        self._longest = _LONG_JOURNAL + 2 * len(lines)

    def record(self, unit: Unit, ledger: Ledger) -> None:
        """Write a unit down and count it. A long journal is then folded.

        The first unit claims the folder, so a run that fails at once leaves it as it was.
        """
        if not self.claimed:
            if self._extended:
                self._fold(ledger)
            write_whole(self.folder / OWNER, json.dumps(self._owner, indent=1))
            self.claimed = True
        with _writing(self._journal), self._journal.open("a+b") as file:
            file.seek(max(file.tell() - 1, 0))
            start = b"" if file.read(1) in (b"", b"\n") else b"\n"
            file.write(start + _line(unit))
            file.flush()
            os.fsync(file.fileno())
            size = file.tell()
        ledger.add(unit)
        if size > self._longest:
            self._fold(ledger)
