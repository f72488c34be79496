"""Names the data of scenario files and results, whose keys the pages in docs/reference give."""

from typing import Any

Row = dict[str, Any]  # a table of TOML or an object of JSON
