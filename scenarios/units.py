"""A unit of work: one seeded draw of slots, received by every receiver at the points asked for."""

import os
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any, TypedDict

import numpy as np

from ..links.framework import framework
from ..receivers import PJADMMWarning
from ..receivers.options import BackendError
from ..receivers.stats import Stats
from .errors import ScenarioError
from .schema import Scenario

SUMS = ("iterations", "unconverged", "fallback", "erased", "variance_ratio")


class Cell(TypedDict):
    """One receiver at one point."""

    blocks: list[int]  # block errors of each slot
    bits: list[int]  # bit errors of each slot
    means: dict[str, float]  # those of `SUMS` that the receiver has


class Unit(TypedDict):
    index: int
    bits_per_block: int
    snr_offset_db: float
    points: dict[str, list[Cell]]  # by the point's index; a cell for each receiver


class Worker:
    """A scenario's link and receivers on one device."""

    def __init__(self, scenario: Scenario, device: str) -> None:
        from ..links import Uplink

        self.scenario = scenario
        try:
            self.uplink = Uplink(scenario.link, scenario.receivers[0], device)
            self.receivers = [self.uplink.receiver(r) for r in scenario.receivers]
        except (ValueError, AssertionError) as error:
            raise ScenarioError(str(error)) from error
        # A receiver keeps its last call's statistics, so it serves one thread at a time.
        self._locks = [threading.Lock() for _ in self.receivers]
        self._warm = False

    def draw(self, index: int) -> Any:
        scenario = self.scenario
        size = min(scenario.slots_per_unit, scenario.max_slots - index * scenario.slots_per_unit)
        seed = np.random.SeedSequence([scenario.seed, index]).generate_state(1)[0]
        return self.uplink.draw(size, int(seed))

    def _sent(self, draw: Any) -> np.ndarray:
        """The data symbols, in the order of an equalizer's output."""
        to_numpy = framework().numpy
        data = to_numpy(self.uplink.resource_grid.pilot_pattern.mask) == 0
        return to_numpy(draw.x)[:, data].reshape(len(draw.x), *data.shape[:2], -1)

    def _cell(self, draw: Any, sent: np.ndarray, point: int, receiver: int) -> Cell:
        fw, link = framework(), self.scenario.link
        with self._locks[receiver], fw.on(self.uplink.device, link.precision):
            y, no = self.uplink.observe(draw, self.scenario.ebno_db[point])
            try:
                got = self.receivers[receiver](y, draw.h, no)
            except BackendError as error:
                raise ScenarioError(f"{self.scenario.labels[receiver]}: {error}") from None
        wrong = (fw.numpy(got.bits) != fw.numpy(draw.bits)).sum(-1)
        means = {}
        if got.x_hat is not None and not self.scenario.receivers[receiver].literal:
            with np.errstate(all="ignore"):
                ratio = np.abs(fw.numpy(got.x_hat) - sent) ** 2 / fw.numpy(got.no_eff)
            means["variance_ratio"] = ratio.mean(dtype=float)
        if got.status is not None:
            stats = Stats(fw.numpy(got.status))
            means["iterations"] = stats.iterations.mean()
            means["unconverged"] = (~stats.converged).mean()
            means["fallback"], means["erased"] = stats.fallback.mean(), stats.erased.mean()
        return Cell(
            blocks=(wrong > 0).sum(1).tolist(),
            bits=wrong.sum(1).tolist(),
            means={key: float(value) for key, value in means.items() if np.isfinite(value)},
        )

    def _lanes(self, threads: int) -> int:
        """Receivers that may run at once."""
        if framework().name != "torch" or self.uplink.device != "cpu" or not self._warm:
            return 1
        fitting = int(self.scenario.memory_gib * 2**30 // self.scenario.unit_bytes)
        return max(min(threads, fitting, len(self.receivers), os.cpu_count() or 1), 1)

    def run(self, index: int, points: list[int], alone: bool = True) -> Unit:
        """Each receiver computes on one thread, so that counts do not depend on the cores."""
        fw, count = framework(), len(self.receivers)
        threads = fw.threads() if alone else 1
        place = fw.on(self.uplink.device, self.scenario.link.precision)
        with fw.one_thread(), place, warnings.catch_warnings():
            warnings.simplefilter("ignore", PJADMMWarning)  # the results carry these shares
            draw = self.draw(index)
            sent, cells = self._sent(draw), dict[tuple[int, int], Cell]()
            for group in [points[:1], points[1:]] if not self._warm else [points]:
                jobs = [(point, receiver) for point in group for receiver in range(count)]
                cells |= zip(jobs, self._map(jobs, draw, sent, self._lanes(threads)), strict=True)
                self._warm = True  # Sionna's blocks are built by their first call
        return Unit(
            index=index,
            bits_per_block=int(draw.bits.shape[-1]),
            snr_offset_db=self.uplink.snr_db(0.0),
            points={str(p): [cells[p, r] for r in range(count)] for p in points},
        )

    def _map(
        self, jobs: list[tuple[int, int]], draw: Any, sent: np.ndarray, lanes: int
    ) -> list[Cell]:
        if lanes == 1:
            return [self._cell(draw, sent, *job) for job in jobs]
        pool = ThreadPoolExecutor(lanes, initializer=framework().lib.set_num_threads, initargs=(1,))
        try:
            return list(pool.map(lambda job: self._cell(draw, sent, *job), jobs))
        finally:
            pool.shutdown(cancel_futures=True)


_one_at_a_time = threading.Lock()  # Sionna's random generators belong to the process


@lru_cache(maxsize=1)
def _worker(scenario: str, device: str) -> Worker:
    return Worker(Scenario.model_validate_json(scenario), device)


def run_unit(scenario: str, device: str, expected: str, index: int, points: list[int]) -> Unit:
    """Run a unit on a cluster's worker, given the scenario as JSON and the framework's name."""
    with _one_at_a_time:
        if framework().name != expected:
            raise ScenarioError(f"a worker has Sionna on {framework().name}, not on {expected}")
        return _worker(scenario, device).run(index, points, alone=False)
