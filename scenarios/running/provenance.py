"""Records which code made a count, and how that differs from the code that runs now."""

import hashlib
import inspect
import json
from functools import cache
from pathlib import Path

from ... import links, receivers
from ...links import plugins
from ..errors import ScenarioError
from ..files.schema import Scenario
from ..rows import Row
from . import environment

Code = dict[str, Row]  # "source": a digest by file; "versions": by library
_SHOWN = 4


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]


@cache
def source() -> dict[str, str]:
    """Return the files that decide a count.

    Tables, plots and intervals are made anew from the counts.
    """
    files = {"scenarios/running/units.py": Path(__file__).with_name("units.py")}
    for package in (receivers, links):
        root = Path(package.__path__[0])
        files |= {f"{root.name}/{f.relative_to(root).as_posix()}": f for f in root.rglob("*.py")}
    return {
        name: _digest(files[name].read_bytes().replace(b"\r\n", b"\n")) for name in sorted(files)
    }


def fingerprint() -> str:
    return _digest(json.dumps(source()).encode())


def current(scenario: Scenario) -> Code:
    """Describe the code that runs now, with the file of each plug-in, which it imports."""
    theirs = {}
    for name in scenario.plugins:
        try:
            make = plugins.find(name, scenario.plugin_path)
        except ValueError as error:
            raise ScenarioError(str(error)) from None
        file = getattr(inspect.getmodule(getattr(make, "func", make)), "__file__", None)
        theirs[name] = _digest(Path(file).read_bytes()) if file and Path(file).is_file() else None
    return {"source": source(), "plugins": theirs, "versions": environment.versions()}


def changes(earlier: list[Code | None], now: Code) -> list[str]:
    """Say what differs between each of these and the current code. A None has recorded nothing."""
    found = []
    for code in earlier:
        if code is None:
            found.append("an earlier pjadmm, which recorded no fingerprint")
            continue
        then = code["source"]
        files = [n for n in sorted({*then, *now["source"]}) if then.get(n) != now["source"].get(n)]
        files += [
            n for n, old in code.get("plugins", {}).items() if old != now["plugins"].get(n, old)
        ]
        if files:
            more = f" and {len(files) - _SHOWN} more files" if len(files) > _SHOWN else ""
            found.append(f"another {', '.join(files[:_SHOWN])}{more}")
        for name, version in code["versions"].items():
            if version != now["versions"].get(name):
                found.append(f"{name} {version}, where this is {now['versions'].get(name)}")
    return list(dict.fromkeys(found))
