"""Runs units in this process and, once a run has lasted a while, in a helper on each other core.

Sionna's random generators belong to the process, so threads cannot share the drawing. A helper is
this module run as a program: it reads a scenario and then tasks, and writes units, as lines of
JSON. Unlike `multiprocessing`, it does not run the caller's script again, and it ends with its
input, however the caller died.
"""

import json
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Generator
from contextlib import suppress
from typing import IO

from ...links.framework import framework
from ...links.plugins import unnamed
from ..files.schema import Scenario
from . import environment
from .interrupts import uninterrupted
from .units import Task, Unit, Worker

_PATIENCE = 2.0  # seconds of counting before helpers start; they take several to import Sionna
_PROCESS_BYTES = 2**29  # of Python, Torch and Sionna


def count_helpers(scenario: Scenario, device: str) -> int:
    """Count one for each of Torch's threads but the first, as far as half the free memory goes."""
    if framework().name != "torch" or device != "cpu" or unnamed(scenario.plugins):
        return 0
    fitting = environment.free_memory() // 2 // (scenario.unit_bytes + _PROCESS_BYTES)
    most = min(framework().threads(), len(environment.usable_cores()), scenario.num_units)
    return min(most - 1, fitting)


def _send(pipe: IO[str], message: object) -> None:
    pipe.write(json.dumps(message) + "\n")
    pipe.flush()


class _Crew:
    """Runs the helpers, each fed by a thread. What one fails to finish is left to the caller."""

    def __init__(self, next_task: Callable[[], Task | None]) -> None:
        self.done = queue.SimpleQueue[Unit | Task]()  # a task comes back if its helper died
        self.pending = 0  # tasks given out, and not yet collected from `done`
        self._next_task = next_task
        self._lock = threading.Lock()
        self._members: list[tuple[subprocess.Popen[str], threading.Thread]] = []

    def take(self, for_helper: bool = False) -> Task | None:
        with self._lock:
            task = self._next_task()
            self.pending += for_helper and task is not None
            return task

    def collect(self, seconds: float) -> Unit | Task | None:
        try:
            result = self.done.get(timeout=seconds)
        except queue.Empty:
            return None
        with self._lock:
            self.pending -= 1
        return result

    def hire(self, scenario: Scenario, count: int) -> None:
        with suppress(OSError):  # no more processes are allowed
            for _ in range(count):
                self._start(scenario)

    def _start(self, scenario: Scenario) -> None:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,  # the caller meets the same error when it redoes the unit
            env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1"},
            text=True,
            start_new_session=True,  # Ctrl-C is for the caller to handle
        )
        thread = threading.Thread(target=self._feed, args=(process, scenario), daemon=True)
        self._members.append((process, thread))
        thread.start()

    def _feed(self, process: subprocess.Popen[str], scenario: Scenario) -> None:
        assert process.stdin and process.stdout
        task = None
        try:
            _send(process.stdin, scenario.model_dump(mode="json"))
            json.loads(process.stdout.readline())  # it is ready
            while (task := self.take(for_helper=True)) is not None:
                _send(process.stdin, task)
                self.done.put(json.loads(process.stdout.readline()))
        except (OSError, ValueError):
            if task is not None:
                self.done.put(task)

    def dismiss(self) -> None:
        for process, _ in self._members:
            process.kill()
        for process, thread in self._members:
            thread.join()
            with suppress(OSError), process:  # closes its pipes, and waits for it
                pass


def run_units(
    worker: Worker, helpers: int, next_task: Callable[[], Task | None]
) -> Generator[Unit | None, None, None]:
    """Yield units as they finish, or None after a second without."""
    crew = _Crew(next_task)
    hiring = threading.Timer(_PATIENCE, crew.hire, (worker.scenario, helpers))
    hiring.start()
    try:
        while True:
            result = crew.collect(0) or crew.take()
            if result is None and not crew.pending:
                return
            result = result or crew.collect(1)
            yield worker.run(*result) if isinstance(result, tuple) else result
    finally:
        with uninterrupted():
            hiring.cancel()
            hiring.join()
            crew.dismiss()


def _serve() -> None:
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # whatever a library prints must not pass for an answer
    worker = Worker(Scenario.model_validate_json(sys.stdin.readline()), "cpu")
    _send(answers, "ready")
    for line in sys.stdin:
        _send(answers, worker.run(*json.loads(line)))


if __name__ == "__main__":
    _serve()
