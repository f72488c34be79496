"""The data of scenario files and results, whose keys docs/scenarios.md and results.md give."""

from typing import Any

Row = dict[str, Any]  # a table of TOML or an object of JSON
