"""Holds the results of a run, and their files."""

import csv
import io
import json
import os
from dataclasses import asdict, dataclass, fields
from pathlib import Path

from ..errors import ScenarioError
from ..rows import Row
from ..running.store import write_whole

FORMAT = 1


def as_csv(rows: list[Row]) -> str:
    """A text cell that a spreadsheet would run as a formula gets a leading apostrophe."""
    out = io.StringIO()
    writer = csv.DictWriter(out, list({key: 0 for row in rows for key in row}), lineterminator="\n")
    writer.writeheader()
    for row in rows:
        risky = {
            k: f"'{v}" for k, v in row.items() if isinstance(v, str) and v.startswith(tuple("=+-@"))
        }
        writer.writerow(row | risky)
    return out.getvalue()


@dataclass
class Results:
    """Holds what results.json holds; docs/reference/results.md explains each field."""

    complete: bool
    framework: str
    scenario: Row
    versions: Row
    hardware: Row
    points: list[Row]
    summary: list[Row]
    latency: list[Row]
    format: int = FORMAT

    def curve(self, receiver: str) -> list[Row]:
        """Return one receiver's rows, by rising Eb/N0."""
        return [row for row in self.points if row["receiver"] == receiver]

    @property
    def labels(self) -> list[str]:
        return list(dict.fromkeys(row["receiver"] for row in self.points))

    def save(self, folder: Path) -> None:
        write_whole(folder / "results.json", json.dumps(asdict(self), indent=1, allow_nan=False))
        timed = {
            row["receiver"]: {
                k: v
                for k, v in row.items()
                if k.endswith(("_ms", "_per_s", "disturbed", "backend"))
            }
            for row in self.latency
        }
        rows = [
            row | {"framework": self.framework} | timed.get(row["receiver"], {})
            for row in self.points
        ]
        write_whole(folder / "results.csv", as_csv(rows))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Results":
        """Read a results.json, or the one in a folder."""
        file = Path(path) / "results.json" if Path(path).is_dir() else Path(path)
        try:
            data = json.loads(file.read_bytes())
            if data["format"] > FORMAT:
                raise ScenarioError(
                    f"{file} has format {data['format']}; upgrade pjadmm to read it"
                )
            return cls(**{field.name: data[field.name] for field in fields(cls)})
        except OSError as error:
            raise ScenarioError(f"cannot read {file}: {error.strerror}") from None
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError, RecursionError):
            raise ScenarioError(f"{file} is not a results.json of `pjadmm run`") from None
