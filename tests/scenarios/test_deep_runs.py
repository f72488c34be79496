"""Receivers with their own decoder or depth, helpers on other cores, and very long runs."""

import io
import json
import subprocess
import sys
import time
import tracemalloc

import numpy as np
import psutil
import pytest
from rich.console import Console
from tiny import SCENARIO, counts

from pjadmm.links import Uplink
from pjadmm.scenarios import ScenarioError, load, run
from pjadmm.scenarios.reports import tables
from pjadmm.scenarios.reports.analysis import point_rows, summary_rows
from pjadmm.scenarios.reports.intervals import Bootstrap, rate_interval, summarise, widened
from pjadmm.scenarios.running import contention, helpers, store
from pjadmm.scenarios.running.ledger import Ledger
from pjadmm.scenarios.running.units import Worker

MIXED = {
    "ebno_db": [-8, -4, 0, 4],
    "receivers": [
        "pjadmm",
        {"name": "lmmse", "decoder": "sionna", "max_blocks": 20, "label": "stock"},
        "lmmse-fast",
        {"name": "pjadmm", "decoder": "layered"},
    ],
    "target_bler": 0.4,
    "stop": {"block_errors": 60, "max_blocks": 120},
    "link.csi": "ls",
}


def shown(results):
    console = Console(file=io.StringIO(), width=200)
    tables.show(results, console)
    return console.file.getvalue()


def test_a_shallow_receiver_sees_the_first_slots_and_holds_no_point_back(tmp_path):
    results = run(SCENARIO, tmp_path / "a", MIXED, plots=False)
    assert [row["blocks"] for row in results.curve("stock")] == [20] * 4
    deep = [row["blocks"] for row in results.curve("pjadmm")]
    assert 60 <= deep[0] < 120 == deep[-1]
    # It is LMMSE too, so on the slots that both saw it has no gain, whatever the later slots hold.
    stock = results.summary[1]
    assert stock["reference"] == "lmmse-fast" and stock["gain_db"] == pytest.approx(0, abs=1e-9)
    errors = sum(row["block_errors"] for row in results.curve("stock"))
    assert f"80 blocks that both saw, stock failed {errors} and lmmse-fast {errors}." in shown(
        results
    )
    assert stock["ebno_db"] != results.summary[2]["ebno_db"]


def test_gains_are_shown_over_the_same_decoder_only(tmp_path):
    results = run(SCENARIO, tmp_path / "a", MIXED, plots=False)
    layered = results.summary[3]
    assert layered["receiver"] == "pjadmm decoder=layered" and layered["ebno_db"] is not None
    assert layered["reference"] is layered["gain_db"] is None
    rivals = [*MIXED["receivers"], {"name": "lmmse", "decoder": "layered", "label": "L"}]
    rivals.append({"name": "pjadmm", "decoder": "Fixed point"})
    results = run(SCENARIO, tmp_path / "b", {**MIXED, "receivers": rivals}, plots=False)
    assert [row["reference"] for row in results.summary] == [*["lmmse-fast"] * 3, "L", "L", None]
    assert results.summary[5]["ebno_db"] == pytest.approx(layered["ebno_db"], abs=0.5)  # few blocks
    assert "] over L" in shown(results) and "] over lmmse-fast" in shown(results)


@pytest.mark.parametrize(
    "overrides, message",
    [
        ({"link.decoder": "layerd"}, "did you mean 'layered'"),
        ({"link.decoder": "sionna", "link.coderate": 1}, "only with a coderate below 1"),
        ({"receivers.0.decoder": "layered", "link.coderate": 1}, "only with a coderate below 1"),
        ({"receivers.0.max_blocks": 0}, "max_blocks: must be greater than or equal to 1"),
    ],
)
def test_mistakes_in_these_keys_are_named(overrides, message):
    with pytest.raises(ScenarioError, match=message):
        load(SCENARIO, overrides)


@pytest.mark.parametrize(
    "link", [{"csi": "ls"}, {"channel": "umi"}, {"channel": "umi", "speed": 30}]
)
def test_a_unit_estimates_once_a_point_and_counts_as_a_receiver_alone_would(link):
    scenario = load(SCENARIO, {f"link.{key}": value for key, value in link.items()})
    worker, calls = Worker(scenario, "cpu"), []
    if estimator := worker.uplink._estimator(scenario.link.csi):
        estimator.register_forward_hook(lambda *_: calls.append(1))
    unit = worker.run(*Ledger(scenario).task(1))
    assert len(calls) == (3 if estimator else 0)
    alone, draw = Uplink(scenario.link), worker.draw(1, 4)
    y, no = alone.observe(draw, scenario.ebno_db[0])
    for name, cell in zip(scenario.labels, unit["points"]["0"], strict=True):
        wrong = alone.receiver(name)(y, draw.h, no).bits != draw.bits
        assert wrong.any() and wrong.sum((1, 2)).tolist() == cell["bits"]


def test_a_helper_gives_the_same_units_and_may_die(monkeypatch):
    monkeypatch.setattr(helpers, "_PATIENCE", 0)
    worker = Worker(load(SCENARIO, {"link.channel": "umi", "stop.max_blocks": 10**6}), "cpu")
    before, own, given, units = set(psutil.Process().children()), [], [], {}
    run_here, task = worker.run, Ledger(worker.scenario).task
    worker.run = lambda *task: (own.append(task[0]), time.sleep(0.2), run_here(*task))[-1]
    limit, deadline = [10**5], time.monotonic() + 240

    def next_task():
        assert time.monotonic() < deadline
        return (given.append(len(given)), task(given[-1]))[1] if len(given) < limit[0] else None

    for unit in filter(None, helpers.run_units(worker, 1, next_task)):
        units[unit["index"]] = unit
        if len(units) - len(own) == 2 and limit[0] == 10**5:
            (helper,) = set(psutil.Process().children()) - before
            helper.kill()
            limit[0] = len(given) + 2
    assert sorted(units) == given and set(psutil.Process().children()) == before
    for index in sorted(set(units) - set(own))[:3]:
        assert units[index] == run_here(*task(index))


def test_a_folded_journal_carries_on_to_the_same_results(tmp_path, monkeypatch):
    wanted = run(SCENARIO, tmp_path / "whole", MIXED, plots=False)
    monkeypatch.setattr(store, "_LONG_JOURNAL", 1000)
    for _ in range(4):
        run(SCENARIO, tmp_path / "cut", {**MIXED, "stop.max_seconds": 1e-3}, plots=False)
    first = (tmp_path / "cut" / "units.jsonl").read_text().splitlines()[0]
    assert json.loads(first)["ledger"]["counted"] > 0
    got = run(SCENARIO, tmp_path / "cut", MIXED, plots=False)
    assert counts(got) == counts(wanted) and (got.points, got.summary) == (
        wanted.points,
        wanted.summary,
    )


def test_ten_million_blocks_take_little_memory_and_disk_and_give_the_same_intervals(tmp_path):
    stop = {"block_errors": 10**9, "max_blocks": 10**7}
    changes = {"link.num_users": 16, "batch_size": 5000, "stop": stop, "ebno_db": [0, 1]}
    scenario = load(SCENARIO, changes | {"receivers": ["pjadmm"], "memory_gib": 100})
    errors = np.random.default_rng(0).binomial(16, [[[0.2]], [[0.01]]], (2, 125, 5000))
    ledger, journal = Ledger(scenario), store.Store(tmp_path, scenario, "torch", "cpu")
    for index in (*range(1, 4), 0, *range(4, 125)):
        if index == 115:
            tracemalloc.start()
        cells = [[{"blocks": e, "bits": e, "means": {}}] for e in errors[:, index].tolist()]
        unit = {"index": index, "bits_per_block": 1, "snr_offset_db": 0.0}
        journal.record(unit | {"points": dict(zip("01", cells, strict=True))}, ledger)
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 2**19 and (tmp_path / "units.jsonl").stat().st_size < 2**21

    again = journal.replay()
    row, slots = point_rows(again)[1], errors.reshape(2, -1)
    assert (row["blocks"], row["block_errors"]) == (10**7, slots[1].sum())
    assert (row["bler_low"], row["bler_high"]) == rate_interval(slots[1], 16)
    wanted = summarise(Bootstrap(625000).crossings([0, 1], slots, 16, 0.1), 625000)
    (summary,) = summary_rows(again)
    wanted = widened(wanted, [0, 1], [(len(e), int(e.sum()), int(e @ e), 16) for e in slots], 0.1)
    assert [summary[f"ebno_{end}"] for end in ("db", "low", "high")] == list(wanted)
    assert wanted.low < np.log(2) / np.log(20) < wanted.high < wanted.low + 0.002


def test_latency_on_a_loaded_machine_is_marked_and_taken_again(tmp_path):
    timed = {"latency.repeats": 3, "stop.max_blocks": 8}
    run(SCENARIO, tmp_path, {**timed, "latency.repeats": 0}, plots=False)
    spin = [sys.executable, "-c", "while True: pass"]
    others = [subprocess.Popen(spin) for _ in contention.usable_cores()]
    try:
        results = run(SCENARIO, tmp_path, timed, plots=False)
    finally:
        for process in others:
            process.kill()
            process.wait()
    assert all(row["disturbed"] for row in results.latency) and "(busy machine)" in shown(results)
    assert run(SCENARIO, tmp_path, timed, plots=False).latency != results.latency


def test_a_process_does_not_disturb_itself():
    """Other tests may load the other cores, but not the share that this process takes."""
    with contention.LoadMeter() as watch:
        start, used = time.monotonic(), time.process_time()
        while time.monotonic() < start + 0.5:
            pass
        own = (time.process_time() - used) / (time.monotonic() - start)
    assert watch.fields()["other_load"] < len(contention.usable_cores()) - own + 0.15
