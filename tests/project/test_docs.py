import doctest
import inspect
import re
import runpy
import shlex
import tomllib

import matplotlib
import numpy as np
import pytest
import typer
from manual import PAGES, ROOT, WITH_PYTHON, examples, run_examples, run_notebook, text_of
from tiny import SCENARIO

from pjadmm import links, receivers, scenarios
from pjadmm.links import LinkConfig, ReceiverConfig
from pjadmm.receivers.options import Options
from pjadmm.scenarios import Scenario, cli, load, run
from pjadmm.scenarios.files.schema import Latency, Stop

CELL = "docs/guides/cell.md"


@pytest.mark.parametrize("page", [page for page in WITH_PYTHON if page != CELL])
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_examples(page) > 0


def test_the_scheduled_cell_has_the_published_throughput(capsys):
    """Another CPU's rounding can tip a block, and the link adaptation then takes another path."""
    assert examples(CELL, "python")[0].count("\n") < 40 and run_examples(CELL) == 2
    (published,) = examples("docs/measurements/cell.md", "text")
    found, wanted = (
        np.array(re.findall(r"\d+\.\d", text), float).reshape(3, 2)
        for text in (capsys.readouterr().out, published)
    )
    np.testing.assert_allclose(found, wanted, rtol=0.15)
    assert (found[:, 0] > found[:, 1]).all()


def test_the_script_that_times_changing_grants_runs():
    script = runpy.run_path(str(ROOT / "examples" / "cell_speed.py"))
    assert min(script["time_run"](4, range(1, 3), slots=1, warm_up=0)) > 0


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


def test_every_key_and_column_is_documented(tmp_path):
    text = text_of("docs/reference/scenario-files.md")
    keys = {
        key.replace("plugin_options", "options")
        for model in (Scenario, LinkConfig, ReceiverConfig, Stop, Latency)
        for key in model.model_fields
    }
    assert not {key for key in keys if f"`{key}`" not in text and f"`[{key}]`" not in text}
    text = text_of("docs/reference/results.md")
    receivers = ["lmmse-fast", {"name": "pjadmm", "rounds": 2, "max_blocks": 8}]
    results = run(SCENARIO, tmp_path, {"receivers": receivers, "latency.repeats": 1}, plots=False)
    rows = vars(results), *results.points, *results.summary, *results.latency
    # The page gives the times of the stages by one pattern.
    keys = {re.sub(r"^\w+_p\d+_ms$", "_ms", key) for row in rows for key in row}
    assert not {key for key in keys if f"{key}`" not in text}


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


def test_the_script_on_fixed_point_finds_a_known_shift_and_counts_failures():
    script = runpy.run_path(str(ROOT / "examples" / "fixed_point.py"))
    needed = np.random.default_rng(0).geometric(0.3, 5000) - 1
    assert script["crossing"](needed + 2, 0.1) - script["crossing"](needed, 0.1) == pytest.approx(2)
    hard, easy = (script["floor"](script["Code"](100, 300, snr_db, 50)) for snr_db in (-6, 6))
    assert hard["plain"] == 50 and not any(easy.values())


def test_the_first_notebook_keeps_sionnas_errors_and_then_makes_fewer():
    matplotlib.use("agg")
    made = run_notebook("speed-up", users=4, subcarriers=12, batches=2, points=[-6.0, -4.0])
    assert abs(made["accelerated"] - made["by_sionna"]) <= 1
    assert not any(calls.fell_back for calls in made["fast"].report.values())
    lmmse, box, adaptive = map(sum, made["curves"].values())
    assert lmmse >= box > adaptive


def test_the_second_notebook_ranks_its_receivers_and_saves_its_figure(tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    made = run_notebook("pusch-study", antennas=8, users=4, subcarriers=12, slots=8, points=[-2, 2])
    results = made["results"]
    ls, adaptive, rounds, _, perfect = (
        sum(row["block_errors"] for row in results.curve(label)) for label in results.labels
    )
    assert ls > adaptive > rounds >= perfect
    assert (tmp_path / "results" / "pusch-study" / "figure.pdf").exists()


def test_the_api_reference_has_every_public_name():
    page = text_of("docs/reference/api.md")
    for package in (receivers, links, scenarios):
        assert all(f":: {package.__name__}.{name}\n" in page for name in package.__all__)


@pytest.mark.parametrize(
    "name",
    [
        "PJADMM",
        "PJADMMEqualizer",
        "PJADMMDetector",
        "PJADMMDetectorWithPrior",
        "PJADMMReceiver",
        "AdaptiveChannelEstimator",
        "CellReceiver",
        "Grant",
        "Uplink",
        "accelerate",
    ],
)
def test_help_explains_every_argument_and_its_example_runs(name):
    package = links if name in links.__all__ else receivers
    block = getattr(package, name)
    arguments = inspect.signature(block).parameters
    for argument in arguments.keys() - {"others"}:
        assert re.search(rf"^ +(\w+, )*{argument}(, \w+)*:", block.__doc__, re.M), argument
    assert not name.startswith("PJADMM") or all(
        arguments[key].default == (None if key == "prior" else value)
        for key, value in Options().tuning().items()
        if not (name.endswith("Prior") and key in ("start", "fallback"))
    )
    (example,) = doctest.DocTestFinder(recurse=False).find(block, globs={name: block})
    assert example.examples and not doctest.DocTestRunner().run(example).failed
    assert set(package.__all__) <= set(dir(package))


def test_a_block_without_a_constellation_says_what_it_forfeits():
    assert "no gain" in repr(receivers.PJADMM())
    assert "no gain" not in repr(receivers.PJADMM(num_bits_per_symbol=2))
