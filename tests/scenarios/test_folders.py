"""A folder knows which code filled it, and grows with its scenario."""

import json
import os
import shutil
import warnings
from pathlib import Path

import pytest
from manual import ROOT
from tiny import SCENARIO, TOML, counts, pjadmm

from pjadmm import links, receivers, scenarios
from pjadmm.scenarios import Results, ScenarioError, run
from pjadmm.scenarios.reports import tables
from pjadmm.scenarios.running import provenance, store
from pjadmm.scenarios.running.units import Worker
from pjadmm.scenarios.studies import gains

DATA = Path(__file__).parents[1] / "data" / "format-1"


def go(folder, overrides=None, **options):
    return run(SCENARIO, folder, overrides, plots=False, **options)


def files(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*") if path.is_file()}


def test_an_edit_to_the_source_is_named_before_the_run_and_under_its_table(tmp_path):
    shutil.copytree(ROOT / "package", tmp_path / "copy" / "pjadmm")
    for package in (links, receivers, scenarios):
        source = Path(package.__path__[0])
        shutil.copytree(source, tmp_path / "copy" / "pjadmm" / source.name)
    with open(tmp_path / "copy" / "pjadmm" / "links" / "timing.py", "a") as file:
        file.write("# edited\n")
    (tmp_path / "tiny.toml").write_text(TOML.replace("repeats = 3", "repeats = 0"), "utf-8")
    run(tmp_path / "tiny.toml", tmp_path / "out", plots=False)
    edited = {**os.environ, "PYTHONPATH": str(tmp_path / "copy")}
    done = pjadmm("run", tmp_path / "tiny.toml", "--out", tmp_path / "out", env=edited)
    said = "made by other code: another links/timing.py. --fresh"
    assert done.returncode == 0 and said in done.stderr
    assert (
        done.stdout.index("Eb/N0: -6, -3, 0 dB")
        < done.stdout.index("BLER")
        < done.stdout.index(said)
    )


def test_mixed_counts_stay_marked_until_fresh_sets_them_aside(tmp_path, monkeypatch):
    other = provenance.current(scenarios.load(SCENARIO))
    other["versions"]["numpy"] = "1.0"
    with monkeypatch.context() as patch:
        patch.setattr(provenance, "current", lambda _: other)
        go(tmp_path, {"stop.max_seconds": 1e-3})
    for _ in range(2):
        with pytest.warns(UserWarning, match="other code: numpy 1.0, where this is"):
            mixed = go(tmp_path)
    assert mixed.complete and mixed.versions["changes"] and mixed.versions["tr38901"] == "19.2"
    before = files(tmp_path)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*other code")
        fresh = go(tmp_path, fresh=True)
        go(tmp_path, {"seed": 2}, fresh=True)
    assert files(tmp_path / "earlier-1") == before and not fresh.versions["changes"]
    assert counts(Results.load(tmp_path / "earlier-2")) == counts(fresh) == counts(mixed)


def test_gains_names_stale_counts_and_counts_afresh(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)  # most of a run
    gains.main(tmp_path, [14], 0.002)
    monkeypatch.setattr(provenance, "source", lambda: {"receivers/new.py": "0"})
    with pytest.warns(UserWarning, match="other code"):
        gains.main(tmp_path, [14], 0.002)
    assert "made by other code" in capsys.readouterr().out
    gains.main(tmp_path, [14], 0.002, fresh=True)
    assert "other code" not in capsys.readouterr().out
    assert (tmp_path / "earlier-1" / "gains.md").exists()
    assert (tmp_path / "14-deep" / "earlier-1").exists()


def test_a_folder_of_format_1_carries_on(tmp_path):
    shutil.copytree(DATA / "run", tmp_path, dirs_exist_ok=True)
    old = Results.load(tmp_path)
    more = {"stop.max_blocks": 2 * old.points[-1]["blocks"], "stop.block_errors": 1000}
    with pytest.warns(UserWarning, match="recorded no fingerprint"):
        new = run(DATA / "scenario.toml", tmp_path, more | {"latency.repeats": 0}, plots=False)
    for before, after in zip(old.points, new.points, strict=True):
        assert after["blocks"] > before["blocks"] and after["bit_errors"] >= before["bit_errors"]


def test_a_stored_run_with_adaptive_estimates_opens_whole_and_carries_on(tmp_path):
    folder = DATA.with_name("adaptive-c6d064f")
    shutil.copytree(folder / "run", tmp_path, dirs_exist_ok=True)
    old = Results.load(tmp_path)
    assert vars(old) == json.loads((folder / "run" / "results.json").read_text())
    more = {"stop.max_blocks": 2 * old.points[-1]["blocks"], "latency.repeats": 0}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*made by other code")
        new = run(folder / "scenario.toml", tmp_path, more, plots=False)
    for before, after in zip(old.points, new.points, strict=True):
        assert after["blocks"] == 2 * before["blocks"]
        assert after["bit_errors"] >= before["bit_errors"]


@pytest.fixture
def received(monkeypatch):
    """The slots that each receiver is given."""
    slots, cell = {}, Worker._cell

    def counting(self, receiver, inputs, bits, sent):
        label = self.scenario.labels[receiver]
        slots[label] = slots.get(label, 0) + len(bits)
        return cell(self, receiver, inputs, bits, sent)

    monkeypatch.setattr(Worker, "_cell", counting)
    return slots


@pytest.mark.parametrize("folded", [False, True])
def test_a_growing_scenario_ends_as_if_run_at_once_and_counts_nothing_twice(
    tmp_path, received, monkeypatch, folded
):
    if folded:
        monkeypatch.setattr(store, "_LONG_JOURNAL", 100)
    capped = {"name": "lmmse", "max_blocks": 12}
    steps = (
        {
            "ebno_db": [0],
            "receivers": ["pjadmm", capped],
            "stop.max_blocks": 24,
            "stop.block_errors": 2,
        },
        {"ebno_db": [-6, 0], "receivers": ["pjadmm", capped], "stop.max_blocks": 24},
        {"receivers": ["zf", "pjadmm", "lmmse"], "stop.max_seconds": 1e-3},
        {"receivers": ["zf", "pjadmm", "lmmse"], "target_bler": 0.2},
    )
    for step in steps:
        grown = go(tmp_path / "a", step)
        tables.show(grown, tables.console())
    assert received == {
        label: sum(r["slots"] for r in grown.curve(label)) for label in grown.labels
    }
    whole = go(tmp_path / "b", steps[-1])
    assert grown.complete and counts(grown) == counts(whole) and grown.summary == whole.summary


def test_more_blocks_keep_a_short_last_unit_and_take_larger_batches(tmp_path, received):
    steps = [
        {"batch_size": None, "ebno_db": 0, "stop.block_errors": 999, "stop.max_blocks": n}
        for n in (66, 400)
    ]
    first, second = (go(tmp_path, step) for step in steps)
    assert (first.scenario["batch_size"], second.scenario["batch_size"]) == (3, 13)
    assert received == {"pjadmm": 200, "lmmse": 200} and second.points[0]["slots"] == 200
    third = go(tmp_path, steps[1] | {"receivers": ["pjadmm", "lmmse", "lmmse-fast"]})
    assert third.points[2]["block_errors"] == pytest.approx(second.points[1]["block_errors"], abs=1)
    assert third.points[2]["excess_high"] < 0.02  # so it saw the same slots


@pytest.mark.parametrize(
    "change, message",
    [
        ({"ebno_db": [0, 30]}, "points can only be added"),
        ({"snr_db": [-6, 0, 30]}, "points can only be added"),
        ({"receivers": ["pjadmm"]}, "has the receiver 'lmmse'"),
        ({"receivers.0.tol": 0.1, "receivers.0.label": "pjadmm"}, "options of 'pjadmm' differ"),
        ({"stop.max_blocks": 8}, "can only be raised"),
    ],
)
def test_a_smaller_scenario_is_refused_and_nothing_is_lost(tmp_path, change, message):
    go(tmp_path, {"stop.max_seconds": 1e-3})
    before = files(tmp_path)
    with pytest.raises(ScenarioError, match=f"{message}.*--fresh"):
        go(tmp_path, change)
    assert files(tmp_path) == before


def test_an_addition_that_fails_at_once_leaves_the_folder_as_it_was(tmp_path, monkeypatch):
    wanted, before = counts(go(tmp_path)), files(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(Worker, "_cell", lambda *_: Path(tmp_path / "absent.npy").read_bytes())
        with pytest.raises(FileNotFoundError, match=r"absent\.npy"):  # and no "cannot write"
            go(tmp_path, {"receivers": ["pjadmm", "lmmse", "zf"]})
    assert files(tmp_path) == before and counts(go(tmp_path)) == wanted


def test_points_may_be_snrs(tmp_path, capsys):
    by_ebno = go(tmp_path / "a")
    snrs = [row["snr_db"] for row in by_ebno.curve("pjadmm")]
    by_snr = run(SCENARIO, tmp_path / "b", {"snr_db": snrs})
    for row, other in zip(by_snr.points, by_ebno.points, strict=True):
        assert row["ebno_db"] == pytest.approx(other["ebno_db"], abs=1e-9)
        assert row["bit_errors"] == other["bit_errors"]
    tables.show(by_snr, tables.console())
    assert "SNR at 10 % BLER" in capsys.readouterr().out
    assert json.loads((tmp_path / "b" / "scenario.json").read_text())["scenario"]["ebno_db"] == []
    with pytest.raises(ScenarioError, match="not both"):
        scenarios.load(SCENARIO | {"snr_db": 3})


def test_the_version_flag():
    assert pjadmm("--version").stdout.startswith("pjadmm 0.1.0, with Sionna 2")
