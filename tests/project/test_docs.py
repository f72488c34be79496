import re
import runpy
import shlex
import tomllib

import numpy as np
import pytest
import typer
from manual import PAGES, ROOT, examples, run_examples

from pjadmm.links import LinkConfig, ReceiverConfig
from pjadmm.scenarios import Results, Scenario, cli, load
from pjadmm.scenarios.schema import Latency, Stop

WITH_PYTHON = [page for page in PAGES if examples(page, "python") and "keras" not in page]


@pytest.mark.parametrize("page", WITH_PYTHON)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_examples(page) > 0


@pytest.mark.parametrize("page", PAGES)
def test_scenarios_commands_and_links_are_valid(page):
    for text in examples(page, "toml"):
        assert load(tomllib.loads(text)).receivers
    commands = typer.main.get_command(cli.app).commands
    for line in re.findall(r"^pjadmm (.*)", "".join(examples(page, "sh")), re.M):
        name, *words = shlex.split(line, comments=True)
        known = {option for parameter in commands[name].params for option in parameter.opts}
        assert {word for word in words if word.startswith("--")} <= known
    for target in re.findall(r"\]\((?!http)([^)#]+)", (ROOT / page).read_text("utf-8")):
        assert ((ROOT / page).parent / target).exists(), target


def test_every_key_and_column_is_documented():
    text = (ROOT / "docs" / "scenarios.md").read_text("utf-8")
    keys = {
        key
        for model in (Scenario, LinkConfig, ReceiverConfig, Stop, Latency)
        for key in model.model_fields
    }
    assert not {key for key in keys if f"`{key}`" not in text and f"`[{key}]`" not in text}
    text = (ROOT / "docs" / "results.md").read_text("utf-8")
    stored = Results.load(ROOT / "tests" / "data" / "format-1" / "run")
    assert not {
        key
        for key in (*vars(stored), *stored.points[0], *stored.summary[0])
        if f"`{key}`" not in text
    }


def test_the_training_example_learns(capsys):
    learned = runpy.run_path(str(ROOT / "examples" / "train.py"))["train"](19, 1)
    first, last = map(float, re.findall(r"(-?[\d.]+) dB", capsys.readouterr().out))
    assert last < first
    # A scenario's receiver takes the factors as the trained block applies them.
    options = ReceiverConfig(name="pjadmm", max_iter=8, **learned).options(4)
    np.testing.assert_allclose(
        options.schedule()[:, 1::2], np.transpose(list(learned.values())) * [0.15, 1]
    )


def test_the_script_of_the_fitted_constants_varies_one():
    script = runpy.run_path(str(ROOT / "examples" / "fit_constants.py"))
    assert all(hasattr(script["constants"], name) for name in script["FITTED"])
    script["sweep"].__globals__["CHANNELS"] = (("rayleigh", 4, 4, (0.03,)),)
    rows = script["sweep"]("OVERSHOOT")
    assert [row[0] for row in rows] == [1, 2, 4] and rows[0][2] < rows[1][2] < rows[2][2]
    assert all(loss < 1 for _, loss, *_ in rows)
