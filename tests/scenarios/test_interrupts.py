"""Ctrl-C during the clean-up of a run."""

import signal
import time

import psutil
import pytest
from tiny import SCENARIO

from pjadmm import scenarios
from pjadmm.scenarios.reports.results import Results
from pjadmm.scenarios.running import helpers, interrupts
from pjadmm.scenarios.running.store import Store


@pytest.fixture(autouse=True)
def pythons_own_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def ctrl_c_before(monkeypatch, owner, name, skipped=0):
    calls, theirs = [], getattr(owner, name)

    def interrupted(*arguments):
        calls.append(name)
        if len(calls) > skipped:
            signal.raise_signal(signal.SIGINT)
        return theirs(*arguments)

    monkeypatch.setattr(owner, name, interrupted)


@pytest.mark.parametrize("while_counting", [True, False])
def test_no_helper_stays_and_every_unit_is_kept(tmp_path, monkeypatch, while_counting):
    before, hired = set(psutil.Process().children()), set()
    record = Store.record

    def record_once_hired(*arguments):
        while not hired:
            hired.update(set(psutil.Process().children()) - before)
            time.sleep(0.01)
        record(*arguments)

    monkeypatch.setattr(helpers, "_PATIENCE", 0)
    monkeypatch.setattr(helpers, "count_helpers", lambda *_: 1)
    monkeypatch.setattr(Store, "record", record_once_hired)
    if while_counting:
        ctrl_c_before(monkeypatch, Store, "record", skipped=2)
    ctrl_c_before(monkeypatch, helpers._Crew, "dismiss")
    ctrl_c_before(monkeypatch, Results, "save")
    stop = {"min_slots": 3, "max_blocks": 3 * scenarios.load(SCENARIO).link.blocks_per_slot}
    with pytest.raises(KeyboardInterrupt):
        scenarios.run(SCENARIO, tmp_path, {"batch_size": 1, "stop": stop}, plots=False)
    assert hired and not any(helper.is_running() for helper in hired)
    assert {row["slots"] for row in Results.load(tmp_path).points} == {2 if while_counting else 3}


def test_a_clean_up_that_hangs_can_be_interrupted(monkeypatch):
    monkeypatch.setattr(interrupts, "_GRACE", 0.0)
    finished = False
    with pytest.raises(KeyboardInterrupt), interrupts.uninterrupted():
        signal.raise_signal(signal.SIGINT)
        finished = True
    assert not finished
