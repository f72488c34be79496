"""Counts stay the same through threads, interruptions, full disks and dying workers."""

import json
import os
import resource
import signal
import subprocess
import sys
import threading
import time

import dask
import distributed
import pytest
import torch
from tiny import COMMAND, SCENARIO, TOML, counts

from pjadmm.scenarios import Results, ScenarioError, run
from pjadmm.scenarios.running.cluster import worker_environments
from pjadmm.scenarios.running.store import locked

LONG = {"stop.max_blocks": 400, "link.channel": "tdl-a"}


def go(folder, overrides=None, **options):
    return run(SCENARIO, folder, {**LONG, **(overrides or {})}, plots=False, **options)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return tmp_path_factory.mktemp("whole")


@pytest.fixture(scope="module")
def wanted(whole):
    return counts(go(whole))


def journal(folder):
    path = folder / "units.jsonl"
    return path.read_bytes() if path.exists() else b""


def wait_for(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_threads_change_no_count_and_the_seed_does(tmp_path, wanted):
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        assert counts(go(tmp_path / "a")) == wanted
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(before)
    assert counts(go(tmp_path / "b", {"seed": 2, "ebno_db": -6}))[0] != wanted[0]


def test_a_time_limit_stops_and_a_torn_journal_resumes(tmp_path, wanted):
    for _ in range(3):
        part = go(tmp_path, {"stop.max_seconds": 1e-3})
    assert not part.complete and part.points[-1]["slots"] == 12
    first, second, third = journal(tmp_path).splitlines(keepends=True)
    (tmp_path / "units.jsonl").write_bytes(third + first + second[:40])
    assert counts(go(tmp_path)) == wanted
    finished = journal(tmp_path)
    assert finished.count(first) == finished.count(third) == 1
    assert counts(go(tmp_path)) == wanted and journal(tmp_path) == finished


def test_a_full_disk_loses_only_the_unit_in_flight(tmp_path, wanted, whole):
    """A file-size limit makes the journal's write fail part-way, as a full disk does."""
    room = (whole / "scenario.json").stat().st_size + 100  # which grows with the source's files
    assert room < len(journal(whole))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(
            ScenarioError,
            match=r"cannot write to .*(units.jsonl|scenario.json).*same command carries on",
        ):
            go(tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    kept = journal(tmp_path)
    assert (
        len(kept) == room and counts(go(tmp_path)) == wanted and journal(tmp_path).startswith(kept)
    )


def test_ctrl_c_while_the_first_unit_is_written_still_reports_it(tmp_path, wanted, monkeypatch):
    def interrupted(descriptor):
        if journal(tmp_path):
            monkeypatch.undo()
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupted)
    with pytest.raises(KeyboardInterrupt):
        go(tmp_path)
    part = Results.load(tmp_path)
    assert not part.complete and part.points[-1]["slots"] == 4
    assert counts(go(tmp_path)) == wanted


def test_the_command_survives_ctrl_c_and_kill(tmp_path):
    file, out = tmp_path / "tiny.toml", tmp_path / "out"
    file.write_text(TOML.replace("= 16\n", "= 200\n").replace('"umi"', '"rayleigh"'), "utf-8")
    for how in (signal.SIGINT, signal.SIGKILL):
        before = journal(out).count(b"\n")
        process = subprocess.Popen(
            [*COMMAND, "run", file, "--out", out],
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
        )
        try:
            wait_for(lambda before=before: journal(out).count(b"\n") > before)
            process.send_signal(signal.SIGSTOP)
            with pytest.raises(ScenarioError, match="in use by a live run"):
                run(file, out)
            process.send_signal(how)
            process.send_signal(signal.SIGCONT)
            errors = process.communicate(timeout=120)[1]
        finally:
            process.kill()
        if how == signal.SIGINT:
            assert (
                process.returncode == 130 and "carries on" in errors and "Traceback" not in errors
            )
            assert not Results.load(out).complete
    assert counts(run(file, out, plots=False)) == counts(run(file, tmp_path / "whole", plots=False))


def test_a_folder_of_something_else_is_never_overwritten(tmp_path):
    go(tmp_path / "a", {"stop.max_seconds": 1e-3})
    before = {path: path.read_bytes() for path in (tmp_path / "a").glob("[!.]*")}
    with pytest.raises(ScenarioError, match=r"link.num_users differs: 2 there, 3 here"):
        go(tmp_path / "a", {"link.num_users": 3})
    with locked(tmp_path / "a"), pytest.raises(ScenarioError, match="in use"):
        go(tmp_path / "a")
    assert before == {path: path.read_bytes() for path in before}
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(ScenarioError, match=r"holds results.csv of something else"):
        go(tmp_path)
    with pytest.raises(ScenarioError, match="is a file"):
        go(tmp_path / "results.csv")
    assert (tmp_path / "results.csv").read_text() == "mine"


def test_local_workers_give_the_same_counts(tmp_path, wanted):
    assert counts(go(tmp_path, workers=2, device="cpu")) == wanted


def test_a_cluster_survives_a_killed_worker(tmp_path, wanted):
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    options = {"n_workers": 2, "threads_per_worker": 1, "worker_dashboard_address": "127.0.0.1:0"}
    unprofiled = dask.config.set({"distributed.worker.profile.enabled": False})
    with unprofiled, distributed.LocalCluster(**options, **loopback) as cluster:
        victim, seen = cluster.workers[0].pid, []

        def kill():
            wait_for(lambda: journal(tmp_path).count(b"\n") >= 2)
            os.kill(victim, signal.SIGKILL)
            seen.append(journal(tmp_path).count(b"\n"))

        killer = threading.Thread(target=kill)
        killer.start()
        results = go(tmp_path, scheduler=cluster.scheduler_address)
        killer.join()
    indices = [json.loads(line)["index"] for line in journal(tmp_path).splitlines()]
    assert counts(results) == wanted and seen[0] < len(indices) == len(set(indices))


def test_each_local_worker_gets_its_own_gpu(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,6")
    assert [env["CUDA_VISIBLE_DEVICES"] for env in worker_environments(2, 2)] == ["4", "6"]
    with pytest.raises(ScenarioError, match="at most the 2 GPUs"):
        worker_environments(3, 2)
    assert worker_environments(1, 2, first=1) == [{"CUDA_VISIBLE_DEVICES": "6"}]
    with pytest.raises(ScenarioError, match="at most the 1 GPUs from cuda:1 on"):
        worker_environments(2, 2, first=1)


def test_a_worker_has_its_gpu_before_it_imports_the_users_script(tmp_path):
    (tmp_path / "script.py").write_text(
        """
import os, sys
sys.seen = os.environ.get("CUDA_VISIBLE_DEVICES")
if __name__ == "__main__":
    from pjadmm.scenarios.running import cluster
    with cluster._local_cluster(cluster.worker_environments(2, 2)) as local:
        with cluster.distributed.Client(local) as client:
            seen = client.run(lambda: sys.seen).values()
    print(*sorted(seen), os.environ["CUDA_VISIBLE_DEVICES"])
"""
    )
    env = {**os.environ, "CUDA_VISIBLE_DEVICES": "4,6"}
    found = subprocess.check_output([sys.executable, tmp_path / "script.py"], env=env, text=True)
    assert found.split() == ["4", "6", "4,6"]
