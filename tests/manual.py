"""Reads the manual's examples, notebooks and measurements."""

import json
import re
from pathlib import Path

from pjadmm.links import acceleration

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = ["README.md", *sorted(path.relative_to(ROOT).as_posix() for path in DOCS.rglob("*.md"))]


def text_of(page):
    return (ROOT / page).read_text("utf-8")


def stored(name):
    return json.loads(text_of(f"docs/measurements/{name}.json"))


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", text_of(page), re.S)


WITH_PYTHON = [page for page in PAGES if examples(page, "python") and "keras" not in page]


def run_all(codes, name, namespace):
    """Whatever they have accelerated is undone afterwards."""
    try:
        for code in codes:
            exec(compile(code, name, "exec"), namespace)
    finally:
        for each in list(acceleration._in_force):
            each.undo()
    return namespace


def run_examples(page, marker="", change=lambda code: code):
    """Run a page's Python examples that contain `marker`, in one namespace; count them."""
    chosen = [change(code) for code in examples(page, "python") if marker in code]
    run_all(chosen, page, {})
    return len(chosen)


def shrunk(code):
    """The README's link with fewer antennas and users."""
    return code.replace('": 64, "num_users": 16', '": 4, "num_users": 2')


def run_notebook(name, **parameters):
    """With these in the place of the values in its cell of parameters. It gives its variables."""
    codes = []
    for cell in json.loads(text_of(f"docs/start/{name}.ipynb"))["cells"]:
        if cell["cell_type"] == "code":
            codes.append("".join(cell["source"]))
        if "parameters" in cell["metadata"].get("tags", []):
            codes.append(f"globals().update({parameters!r})")
    return run_all(codes, name, {})
