import csv
import io
import json
import shutil
from pathlib import Path

import pytest
import torch
from direct import DirectLink
from rich.console import Console
from sionna.phy import config
from sionna.phy.utils import sim_ber
from tiny import SCENARIO, counts
from typer.testing import CliRunner

from pjadmm.scenarios import Results, ScenarioError, load, run
from pjadmm.scenarios.cli import app
from pjadmm.scenarios.packaged import packaged
from pjadmm.scenarios.reports import tables
from pjadmm.scenarios.running.ledger import Ledger
from pjadmm.scenarios.running.progress import Progress

DATA = Path(__file__).parents[1] / "data" / "format-1"
LABELS = ["=1+1", "_a $x^{$ [/b]", 'größer, "als"']


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    folder = tmp_path_factory.mktemp("full")
    receivers = [
        {"name": n, "label": label}
        for n, label in zip(("pjadmm", "lmmse", "lmmse-fast"), LABELS, strict=True)
    ]
    return folder, run(SCENARIO, folder, {"receivers": receivers, "latency.repeats": 4})


def test_points_stop_on_errors_or_blocks_and_receivers_share_their_draws(full):
    _, lmmse, fast = (full[1].curve(label) for label in LABELS)
    assert [row["blocks"] for row in lmmse] == [row["blocks"] for row in full[1].curve(LABELS[0])]
    assert lmmse[0]["block_errors"] >= 10 and lmmse[0]["blocks"] < 48 == lmmse[2]["blocks"]
    assert [row["bit_errors"] for row in lmmse] == [row["bit_errors"] for row in fast]
    assert full[1].summary[2]["gain_db"] == 0 and full[1].complete


def test_files_hold_the_results_and_labels_stay_text(full):
    folder, results = full
    rows = list(csv.DictReader((folder / "results.csv").open(encoding="utf-8")))
    assert [row["receiver"] for row in rows[::3]] == ["'=1+1", *LABELS[1:]]
    assert float(rows[0]["bler"]) == int(rows[0]["block_errors"]) / int(rows[0]["blocks"])
    assert rows[2]["bound_only"] == "True" and float(rows[2]["bler_high"]) > 0
    assert Results.load(folder) == results and results.versions["torch"] == torch.__version__
    assert load(results.scenario).labels == LABELS
    for name in ("ber", "bler", "latency", "gain"):
        assert (folder / f"{name}.png").read_bytes()[1:4] == b"PNG"
        assert (folder / f"{name}.pdf").read_bytes()[:4] == b"%PDF"


def test_latency_has_every_stage(full):
    row = full[1].latency[0]
    assert row["samples"] == 4 and row["throughput_bit_per_s"] > 0
    for stage in ("estimation", "equalizer", "demapper", "decoder"):
        assert 0 < row[f"{stage}_p50_ms"] <= row[f"{stage}_p99_ms"] < row["total_p99_ms"]
    assert full[1].points[0]["iterations"] >= 4


def test_tables_show_bounds_and_a_terminal_gets_a_live_one(full):
    plain = Console(file=io.StringIO(), width=200)
    tables.show(full[1], plain)
    text = plain.file.getvalue()
    assert LABELS[1] in text and "< 1.4e-01" in text and "0.00e+00" not in text
    ledger = Ledger(load(full[1].scenario))
    ledger.add(json.loads((full[0] / "units.jsonl").read_text().splitlines()[0]))
    for terminal in (False, True):
        console = Console(file=io.StringIO(), force_terminal=terminal, width=200, _environ={})
        with Progress(ledger, console, float("inf")) as progress:
            progress.update()
        text = console.file.getvalue()
        assert "time left" in text and ("\x1b[" in text) == ("BLER" in text) == terminal


def test_plot_overlays_runs(full, tmp_path):
    done = CliRunner().invoke(
        app, ["plot", str(full[0]), str(DATA / "run"), "--out", str(tmp_path)]
    )
    assert done.exit_code == 0
    assert (tmp_path / "bler.png").read_bytes() != (full[0] / "bler.png").read_bytes()


def test_files_of_format_1_open_whole(tmp_path):
    stored = json.loads((DATA / "run" / "results.json").read_text())
    assert vars(Results.load(DATA / "run")) == stored
    shutil.copytree(DATA / "run", tmp_path / "run")
    (tmp_path / "run" / "results.json").unlink()
    again = run(DATA / "scenario.toml", tmp_path / "run", {"latency.repeats": 0}, plots=False)
    assert counts(again) == counts(Results.load(DATA / "run"))


@pytest.mark.parametrize("csi, ebno_db", [("perfect", [-4.0, 0.0]), ("ls", [0.0, 4.0])])
def test_lmmse_agrees_with_a_link_written_against_sionna(tmp_path, csi, ebno_db):
    link = {
        "num_bs_antennas": 8,
        "num_users": 4,
        "num_subcarriers": 12,
        "num_ofdm_symbols": 4,
        "csi": csi,
    }
    stop = {"block_errors": 10**6, "max_blocks": 1200}
    scenario = {
        "ebno_db": ebno_db,
        "receivers": "lmmse",
        "link": link,
        "stop": stop,
        "batch_size": 300,
    }
    ours = run(scenario, tmp_path, {"latency.repeats": 0}, plots=False).points
    config.seed = 7
    bers, blers = sim_ber(DirectLink(csi), torch.tensor(ebno_db), 300, 1, verbose=False)
    for row, ber, bler in zip(ours, bers, blers, strict=True):
        assert 0.02 < row["bler"] < 0.9
        # Both have the same scatter, so their intervals overlap within twice the half-width.
        assert abs(row["bler"] - bler) < row["bler_high"] - row["bler_low"]
        assert abs(row["ber"] - ber) < row["ber_high"] - row["ber_low"]


@pytest.mark.parametrize("name", packaged())
def test_packaged_scenarios_run(tmp_path, name):
    points = load(name).ebno_db
    cut = {"ebno_db": [points[0] - 15, points[-1]], "stop.max_blocks": 1, "latency.repeats": 0}
    results = run(name, tmp_path, cut, plots=False)
    low, high = results.curve(results.labels[0])
    assert low["bler"] == 1 > high["bler"] and len(results.labels) == len(load(name).receivers)


def test_pjadmm_gains_a_decibel_over_lmmse_on_umi_64x16(tmp_path):
    """Near 10 % BLER, it makes no more errors than LMMSE does with 1 dB more, on the same draws."""
    cut = {"link.num_ofdm_symbols": 3, "link.pilot_symbols": [], "stop.max_blocks": 400}
    cut |= {"ebno_db": [-8.5, -7.5], "stop.block_errors": 999, "latency.repeats": 0}
    ours, _, _, theirs = run("umi-64x16", tmp_path, cut, plots=False).points
    assert 20 < ours["block_errors"] <= theirs["block_errors"]
    assert 0.8 < ours["variance_ratio"] < 1.25


@pytest.mark.parametrize(
    "device, message", [("cuda:7", "cuda:7 is absent.*cpu"), ("gpu", "cpu, cuda or cuda:N")]
)
def test_a_missing_device_is_refused(tmp_path, device, message):
    with pytest.raises(ScenarioError, match=message):
        run(SCENARIO, tmp_path, device=device)


def test_a_backend_that_cannot_run_is_explained_and_leaves_the_folder_free(tmp_path):
    with pytest.raises(ScenarioError, match="at most 64 streams"):
        run(SCENARIO, tmp_path, {"receivers.0.backend": "triton", "link.num_users": 65})
    assert not list(tmp_path.glob("[!.]*"))


@pytest.mark.cuda
def test_a_scenario_runs_on_cuda(tmp_path):
    results = run(SCENARIO, tmp_path, {"latency.repeats": 3}, device="cuda:0")
    assert results.hardware["gpu"] and results.points[0]["bler"] > results.points[2]["bler"] == 0
