"""Runs a scenario: counts errors unit by unit, times the receivers, and writes the results."""

import itertools
import math
import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

from rich.console import Console

from ...links.framework import DeviceError, framework
from ...receivers.stats import warn
from ..errors import ScenarioError
from ..files.loading import Source, load
from ..files.schema import Scenario
from ..reports import tables
from ..reports.analysis import point_rows, summary_rows
from ..reports.plots import plot
from ..reports.results import Results
from . import environment, helpers, latency, provenance
from .extension import counts_alike
from .interrupts import interrupted_once
from .ledger import Ledger
from .progress import Progress
from .sizing import sized_for
from .store import OWNER, Store, WriteError, locked, start_afresh
from .units import Task, Worker


def pick_device(device: str | None, prefer_gpu: bool = False) -> str:
    try:
        fw = framework()
        return fw.resolve(device or ("cuda:0" if prefer_gpu and fw.num_gpus() else "cpu"))
    except (DeviceError, ImportError) as error:
        raise ScenarioError(str(error)) from None


@contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """Hold the folder, and explain a fault of its disk."""
    try:
        with locked(folder):
            yield
    except WriteError as error:
        raise ScenarioError(
            f"cannot write to {error.filename}: {error.strerror}. Finished units are kept; once "
            "that is put right, the same command carries on."
        ) from error


def _count(
    ledger: Ledger,
    store: Store,
    worker: Callable[[], Worker],
    cluster: tuple[int | None, str | None, str] | None,
    console: Console | None,
) -> None:
    """Run the missing units, here or on a cluster, until every point is finished or time is up."""
    scenario = ledger.scenario
    deadline = time.monotonic() + (scenario.stop.max_seconds or math.inf)
    waiting = set(ledger.waiting)
    missing = (i for i in itertools.count(ledger.counted) if i not in waiting)
    started = itertools.count()

    def next_task() -> Task | None:
        if not ledger.open_points or (next(started) and time.monotonic() > deadline):
            return None
        index = next(missing)
        return ledger.task(index) if ledger.first_slot(index) < scenario.max_slots else None

    with ExitStack() as stack:
        client = None
        if cluster:
            from .cluster import connected, run_units

            client = stack.enter_context(connected(*cluster))
            # A local worker sees only its own GPU.
            device = "cuda:0" if cluster[0] and cluster[2] != "cpu" else cluster[2]
            units = run_units(client, scenario, device, next_task, deadline)
        else:
            count = helpers.count_helpers(scenario, worker().uplink.device)
            units = helpers.run_units(worker(), count, next_task)
        stack.callback(units.close)
        progress = stack.enter_context(Progress(ledger, console, deadline))
        for unit in units:
            if unit is not None:
                store.record(unit, ledger)
            if not ledger.open_points:
                break
            progress.update(client is None or unit is not None or bool(client.nthreads()))


def _results(ledger: Ledger, device: str, changes: list[str]) -> Results:
    scenario = ledger.scenario
    return Results(
        complete=not ledger.open_points,
        framework=framework().name,
        scenario=scenario.model_dump(mode="json") | {"batch_size": scenario.slots_per_unit},
        versions={**environment.versions(), "source": provenance.fingerprint(), "changes": changes},
        hardware=environment.hardware(device),
        points=point_rows(ledger),
        summary=summary_rows(ledger),
        latency=[],
    )


def _operating_point(points: list[float], results: Results) -> float:
    """Return the point nearest to where the first receiver reaches the target."""
    row = results.summary[0]
    if row["ebno_db"] is None:
        return points[-1 if row["off_grid"] == "above" else 0]
    return min(points, key=lambda point: abs(point - row["ebno_db"]))


def _timed_before(folder: Path, scenario: Scenario) -> Results | None:
    with suppress(ScenarioError, ValueError):
        old = Results.load(folder)
        timed = old.scenario["latency"] == scenario.latency.model_dump()
        timed = timed and not any(row.get("disturbed") for row in old.latency)
        timed = timed and counts_alike(Scenario.model_validate(old.scenario), scenario, False)
        if old.complete and timed and (old.latency or not scenario.latency.repeats):
            return old
    return None


def _announce(ledger: Ledger, store: Store, console: Console | None) -> None:
    scenario = ledger.scenario
    if console:
        points = ", ".join(f"{point:g}" for point in scenario.points)
        console.print(f"{tables.AXES[scenario.axis]}: {points} dB")
        if slots := max(point.slots for point in ledger.points):
            console.print(f"Carrying on from up to {slots} slots a point in {store.folder}.")
    if store.changes:
        warn(f"{store.folder}: {tables.staleness(store.changes)}", UserWarning)


def run(
    scenario: Source,
    out: str | os.PathLike[str],
    overrides: Mapping[str, object] | None = None,
    *,
    device: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    verbose: bool = False,
    plots: bool = True,
    fresh: bool = False,
) -> Results:
    """Run a scenario into the folder `out`, or carry on with what it holds.

    Args:
        scenario, overrides: as for `load`.
        device: "cpu" or "cuda:N". By default the CPU, but local workers take the GPUs.
        workers: size of a local Dask cluster.
        scheduler: address of a Dask scheduler, in place of `workers`.
        verbose: print progress.
        plots: draw the plots.
        fresh: move the folder's results into a folder inside it, and count from the start.
    """
    chosen = load(scenario, overrides)
    folder = Path(out).expanduser()
    if workers is not None and (workers < 1 or scheduler):
        raise ScenarioError(
            f"give --workers of at least 1, or --scheduler, not both; got {workers}"
        )
    console = tables.console() if verbose else None
    with interrupted_once(), writing_to(folder):
        # A scheduler's workers may have a GPU that this machine lacks; then nothing is timed.
        remote_gpu = (
            scheduler and str(device).startswith("cuda") and pick_device(None, True) == "cpu"
        )
        place = str(device) if remote_gpu else pick_device(device, bool(workers))
        here = "cpu" if remote_gpu else place
        if fresh and (aside := start_afresh(folder)) and console:
            console.print(f"The earlier results are now in {aside}.")
        chosen = sized_for(chosen, here, folder / OWNER)
        store = Store(folder, chosen, framework().name, place)
        ledger = store.replay()
        worker = cache(lambda: Worker(chosen, here))
        _announce(ledger, store, console)

        earlier = None if ledger.open_points else _timed_before(folder, chosen)
        cluster = (workers, scheduler, place) if workers or scheduler else None
        try:
            if ledger.open_points:
                _count(ledger, store, worker, cluster, console)
        except BaseException:
            # Ctrl-C can land between writing a unit and counting it. The journal is right.
            if store.claimed and (part := _results(store.replay(), here, store.changes)).points:
                with suppress(WriteError):  # the first fault is the one to report
                    part.save(folder)
            raise
        results = _results(ledger, here, store.changes)
        if not results.points:
            raise ScenarioError("no unit finished within stop.max_seconds; is a worker running?")
        if earlier:
            results.latency = earlier.latency
            results.hardware = earlier.hardware
        elif chosen.latency.repeats and results.summary and not remote_gpu:
            results.save(folder)
            if console:
                console.print("Timing the receivers.")
            results.latency = latency.measure(worker(), _operating_point(ledger.ebno_db, results))
        results.save(folder)
        if plots:
            plot(results, folder)
    return results
