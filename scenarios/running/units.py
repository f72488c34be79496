"""Computes a unit of work: one seeded draw of slots, for every receiver at the points asked for."""

from __future__ import annotations

import math
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, lru_cache, partial
from typing import TYPE_CHECKING, NamedTuple, TypedDict

import numpy as np

from ...links import plugins
from ...links.framework import framework
from ...receivers import PJADMMWarning
from ...receivers.interfaces import Observation
from ...receivers.options import BackendError
from ...receivers.stats import BackendWarning, Stats
from ...receivers.support.installed import sionna_version
from ..errors import ScenarioError
from ..files.schema import Scenario
from . import provenance

if TYPE_CHECKING:
    from ...links.uplink import Draw

SUMS = (
    "iterations",
    "unconverged",
    "fallback",
    "backed_off",
    "erased",
    "variance_ratio",
    "rounds",
    "wrongly_cancelled",
    "on_kernel",
)
# By the index of a point, each receiver's first slot in a unit and the one past its last
Spans = dict[str, list[list[int]]]


class Task(NamedTuple):
    unit: int  # its index
    size: int  # its slots
    spans: Spans


class Cell(TypedDict):
    """Holds the counts of one receiver at one point.

    It has only the slots that the task asked for.
    """

    blocks: list[int]  # block errors of each slot
    bits: list[int]  # bit errors of each slot
    means: dict[str, float]  # those of `SUMS` that the receiver has


class Unit(TypedDict):
    index: int
    bits_per_block: float  # the mean, if users differ
    snr_offset_db: float
    points: dict[str, list[Cell]]  # by the point's index; a cell for each receiver


@contextmanager
def quietly(hidden: type[Warning] = PJADMMWarning) -> Iterator[None]:
    """Hide the warnings whose causes the results count, but not that a backend has failed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hidden)
        warnings.simplefilter("default", BackendWarning)
        yield


def backend_of(block: object) -> str | None:
    """Name the backend that last ran in a block, if that is ours."""
    return getattr(getattr(block, "stats", None), "backend", None)


class Worker:
    """Holds a scenario's link and receivers on one device."""

    def __init__(self, scenario: Scenario, device: str) -> None:
        from ...links import Uplink

        self.scenario = scenario
        try:
            for name in scenario.plugins:
                plugins.find(name, scenario.plugin_path)
            self.uplink = Uplink(scenario.link, scenario.receivers[0], device)
            self.receivers = [self.uplink.receiver(r) for r in scenario.receivers]
        except (ValueError, AssertionError) as error:
            raise ScenarioError(str(error)) from error
        self._data = framework().numpy(self.uplink.resource_grid.pilot_pattern.mask) == 0
        self._ebno_db = scenario.as_ebno_db(self.uplink.snr_db(0.0))

    def draw(self, index: int, size: int) -> Draw:
        seed = np.random.SeedSequence([self.scenario.seed, index]).generate_state(1)[0]
        return self.uplink.draw(size, int(seed))

    def _cell(self, receiver: int, given: Observation, bits: np.ndarray, sent: np.ndarray) -> Cell:
        """Receive, given the bits and the data symbols that were sent.

        A receiver that measures its noise estimates by itself, and `given` has the true channel.
        """
        from ...links.uplink import IteratedReception

        to_numpy = framework().numpy
        measures = self.scenario.receivers[receiver].measures_on(self.scenario.link)
        estimate = None if measures else (given.h_hat, given.err_var)
        try:
            got = self.receivers[receiver](given.y, given.h_hat, given.no, estimate=estimate)
        except BackendError as error:
            raise ScenarioError(f"{self.scenario.labels[receiver]}: {error}") from None
        wrong = (to_numpy(got.bits) != bits).sum(-1, np.int32)
        means = {}
        if got.x_hat is not None and not self.scenario.receivers[receiver].literal:
            with np.errstate(all="ignore"):
                ratio = np.abs(to_numpy(got.x_hat) - sent) ** 2 / to_numpy(got.no_eff)
            means["variance_ratio"] = ratio.mean(dtype=float)
        if got.status is not None:
            stats = Stats(to_numpy(got.status))
            means["on_kernel"] = backend_of(self.receivers[receiver].block) != "tensor"
            means["iterations"] = stats.iterations.mean()
            means["unconverged"] = (~stats.converged).mean()
            means["backed_off"] = stats.backed_off.mean()
            means["fallback"] = stats.fallback.mean()
            means["erased"] = stats.erased.mean()
        if isinstance(got, IteratedReception):
            means["rounds"] = got.rounds.mean()
            if got.valid is not None:
                means["wrongly_cancelled"] = (got.valid & (wrong > 0)).sum(1).mean()
        return Cell(
            blocks=(wrong > 0).sum(1).tolist(),
            bits=wrong.sum(1).tolist(),
            means={key: float(value) for key, value in means.items() if math.isfinite(value)},
        )

    def _cells(self, draw: Draw, spans: Spans) -> Iterator[list[Cell]]:
        """Return each point's cells. Its receivers share one estimate of each kind."""
        fw = framework()
        link = self.scenario.link
        size = len(draw.bits)
        bits = fw.numpy(draw.bits)
        h = draw.h
        sent = fw.numpy(draw.x)[:, self._data].reshape(size, *self._data.shape[:2], -1)
        if fw.name == "torch" and link.stands_still:  # so that a kernel reads one symbol's channel
            h = fw.broadcast_to(h[..., :1, :], h.shape)
        for point, wanted in spans.items():
            y, no = self.uplink.observe(draw, self._ebno_db[int(point)])
            estimate = cache(partial(self.uplink.estimate, y, h, no))
            cells = []
            for receiver, (first, end) in enumerate(wanted):
                if end <= first:
                    cells.append(Cell(blocks=[], bits=[], means={}))
                    continue
                part = slice(first, end)
                chosen = self.scenario.receivers[receiver]
                csi = "perfect" if chosen.measures_on(link) else chosen.csi_on(link)
                inputs = [y, *estimate(csi), no]
                own = [
                    x[part] if end - first < size and x.ndim and len(x) > 1 else x for x in inputs
                ]
                cells.append(self._cell(receiver, Observation(*own), bits[part], sent[part]))
            yield cells

    def run(self, index: int, size: int, spans: Spans) -> Unit:
        """All is computed on one thread, so that counts do not depend on the cores."""
        fw = framework()
        place = fw.on(self.uplink.device, self.scenario.link.precision)
        with fw.one_thread(), place, quietly():
            cells = self._cells(self.draw(index, size), spans) if spans else ()
            return Unit(
                index=index,
                bits_per_block=self.uplink.waveform.bits_per_block,
                snr_offset_db=self.uplink.snr_db(0.0),
                points=dict(zip(spans, cells, strict=True)),
            )


_one_at_a_time = threading.Lock()  # Sionna's random generators belong to the process


@lru_cache(maxsize=1)
def _worker(scenario: str, device: str) -> Worker:
    return Worker(Scenario.model_validate_json(scenario), device)


def identity() -> str:
    """Return what must agree between a run and its workers."""
    return f"pjadmm {provenance.fingerprint()} with Sionna {sionna_version()} on {framework().name}"


def run_unit(
    scenario: str, device: str, expected: str, makers: dict[str, plugins.Maker], task: Task
) -> Unit:
    """Run a unit on a cluster's worker, given the scenario as JSON and the caller's `identity`.

    `makers` are the plug-ins that the worker cannot import.
    """
    with _one_at_a_time:
        if identity() != expected:
            raise ScenarioError(f"a worker has {identity()}, but this run has {expected}")
        plugins.adopt(makers)
        return _worker(scenario, device).run(*task)
