"""Runs units on Dask distributed: a local cluster on loopback, or the user's scheduler."""

import asyncio
import logging
import os
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, contextmanager, nullcontext

from ...links.framework import framework
from ...links.plugins import unnamed
from ..errors import ScenarioError
from ..files.schema import Scenario
from .interrupts import uninterrupted
from .units import Task, Unit, identity, run_unit

try:
    import dask
    import distributed
except ImportError:
    raise ScenarioError(
        "--workers and --scheduler need Dask; install pjadmm[dask] (`pip install '.[dask]'`)"
    ) from None


def worker_environments(workers: int, gpus: int, first: int = 0) -> list[dict[str, str]]:
    """Give each worker its variables. With GPUs, it sees one of its own, from the `first` on."""
    if not gpus:
        return [{} for _ in range(workers)]
    if workers > gpus - first:
        which = f" from cuda:{first} on" if first else ""
        raise ScenarioError(
            f"--workers must be at most the {gpus - first} GPUs{which}, got {workers}"
        )
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    names = visible.split(",") if visible else [str(i) for i in range(gpus)]
    return [{"CUDA_VISIBLE_DEVICES": name} for name in names[first : first + workers]]


class _Nanny(distributed.Nanny):
    """Starts its worker with its GPU already chosen.

    Dask sets `env` only after the new process has imported the user's script, which may have
    started CUDA. So such workers start one by one, and inherit it from this process.
    """

    def __init__(
        self, *args: object, turn: asyncio.Lock, env: dict[str, str], **kwargs: object
    ) -> None:
        super().__init__(*args, env=env, **kwargs)
        self._turn = turn
        self._inherited = env

    async def instantiate(self) -> distributed.Status:
        async with self._turn if self._inherited else nullcontext():
            before = {name: os.environ.get(name) for name in self._inherited}
            os.environ.update(self._inherited)
            try:
                return await super().instantiate()
            finally:
                for name, value in before.items():
                    if value is None:
                        del os.environ[name]
                    else:
                        os.environ[name] = value


def _local_cluster(environments: list[dict[str, str]]) -> distributed.SpecCluster:
    shared = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    each = {"host": "127.0.0.1", "nthreads": 1, "memory_limit": 0, "dashboard": False}
    each |= {
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": logging.CRITICAL,
        "turn": asyncio.Lock(),
    }
    return distributed.SpecCluster(
        scheduler={"cls": distributed.Scheduler, "options": shared},
        workers={
            i: {"cls": _Nanny, "options": {**each, "env": env}}
            for i, env in enumerate(environments)
        },
        silence_logs=logging.CRITICAL,
    )


@contextmanager
def connected(
    workers: int | None, scheduler: str | None, device: str
) -> Iterator[distributed.Client]:
    with ExitStack() as stack:
        target: distributed.SpecCluster | str | None = scheduler
        if workers:
            gpus = 0 if device == "cpu" else framework().num_gpus()
            environments = worker_environments(workers, gpus, int(device[5:] or 0))
            # Only the dashboard would show the profile, and sampling it slows the workers.
            stack.enter_context(dask.config.set({"distributed.worker.profile.enabled": False}))
            target = stack.enter_context(_local_cluster(environments))
        try:
            client = distributed.Client(target, timeout=10)
        except (OSError, ValueError) as error:
            raise ScenarioError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
        stack.callback(client.close)
        try:
            yield client
        finally:
            with uninterrupted():
                stack.close()


def run_units(
    client: distributed.Client,
    scenario: Scenario,
    device: str,
    next_task: Callable[[], Task | None],
    deadline: float,
) -> Generator[Unit | None, None, None]:
    """Keep each worker busy, and yield units as they finish, or None after a second without.

    Dask reruns the unit of a worker that dies.
    """
    shared = scenario.model_dump_json(), device, identity(), unnamed(scenario.plugins)
    running: set[distributed.Future] = set()
    try:
        while True:
            capacity = max(len(client.nthreads()), 1)
            while len(running) < capacity and (task := next_task()) is not None:
                running.add(client.submit(run_unit, *shared, task, pure=False))
            if not running or time.monotonic() > deadline + 60:
                return
            try:
                done, running = distributed.wait(running, 1, "FIRST_COMPLETED")
            except TimeoutError:
                yield None
                continue
            for future in done:
                yield future.result()
    except distributed.KilledWorker:
        raise ScenarioError(
            "one unit killed several workers, most likely for lack of memory; finished units are "
            "kept, so run the same command with fewer or larger workers"
        ) from None
    except (distributed.comm.CommClosedError, distributed.client.FutureCancelledError) as error:
        raise ScenarioError(f"lost the cluster ({error}); the same command carries on") from None
    finally:
        for future in running:
            future.release()
