"""Sphinx builds the site from the README and the pages under docs/; see `make docs`."""

import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

import pjadmm

project = "pjadmm"
release = pjadmm.__version__
root_doc = "README"
include_patterns = ["README.md", "docs/**.md", "docs/**.ipynb"]
exclude_patterns = [".*", "build", "results"]

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks keep their outputs, and the tests run them

default_role = "code"
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_custom_sections = [(name, "params_style") for name in ("Inputs", "Outputs", "Attributes")]
napoleon_use_param = False

html_theme = "furo"
html_title = f"pjadmm {release}"
html_show_copyright = False
html_copy_source = False


def _tree(caption: str, links: str) -> str:
    entries = [f"{title} <{page}>" for title, page in re.findall(r"\[(.+)\]\((.+)\)", links)]
    return "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", *entries, "```", ""])


def _add_contents(_: Sphinx, name: str, source: list[str]) -> None:
    """The sidebar is the README's list of pages, which so stands only once."""
    if name == root_doc:
        parts = re.findall(r"^\*\*(.+)\*\*\n\n((?:- \[.+\n)+)", source[0], re.M)
        source[0] += "".join(_tree(caption, links) for caption, links in parts)


def _add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_contents)
    app.connect("build-finished", _add_index)
