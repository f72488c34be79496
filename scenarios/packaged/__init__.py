"""Holds the scenarios that come with the package."""

import difflib
from pathlib import Path

from ...receivers.support.installed import sionna_major
from ..errors import ScenarioError


def packaged() -> dict[str, Path]:
    known = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}
    if sionna_major() != 2:  # the demo's channel estimator needs Torch
        known["demo"] = known["umi-deep"]
    return known


def find(source: str) -> Path:
    known = packaged()
    name = source.lower().removesuffix(".toml")
    if name not in known:
        raise ScenarioError(
            f"{source} is neither a file nor a packaged scenario; the nearest packaged one is "
            f"{difflib.get_close_matches(name, known, 1, 0)[0]} (see `pjadmm list`)"
        )
    return known[name]
