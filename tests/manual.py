"""Reads the manual's examples."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", *sorted(f"docs/{path.name}" for path in (ROOT / "docs").glob("*.md"))]


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)


WITH_PYTHON = [page for page in PAGES if examples(page, "python") and "keras" not in page]


def run_examples(page, marker=""):
    """Run a page's Python examples that contain `marker`, in one namespace; count them."""
    chosen, namespace = [code for code in examples(page, "python") if marker in code], {}
    for code in chosen:
        exec(compile(code, page, "exec"), namespace)
    return len(chosen)
