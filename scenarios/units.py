"""A unit of work: one seeded draw of slots, received by every receiver at the points asked for."""

import math
import threading
import warnings
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, TypedDict

import numpy as np

from ..links.framework import framework
from ..receivers import PJADMMWarning
from ..receivers.options import BackendError
from ..receivers.stats import Stats
from .errors import ScenarioError
from .schema import Scenario

SUMS = ("iterations", "unconverged", "fallback", "backed_off", "erased", "variance_ratio")
Task = tuple[int, list[int]]  # a unit's index and its points


class Cell(TypedDict):
    """One receiver at one point. It has no slots past the receiver's own `max_blocks`."""

    blocks: list[int]  # block errors of each slot
    bits: list[int]  # bit errors of each slot
    means: dict[str, float]  # those of `SUMS` that the receiver has


class Unit(TypedDict):
    index: int
    bits_per_block: float  # the mean, if users differ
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
        self._data = framework().numpy(self.uplink.resource_grid.pilot_pattern.mask) == 0
        self._size, self._limits = scenario.slots_per_unit, scenario.slot_limits

    def draw(self, index: int) -> Any:
        scenario = self.scenario
        size = min(self._size, scenario.max_slots - index * self._size)
        seed = np.random.SeedSequence([scenario.seed, index]).generate_state(1)[0]
        return self.uplink.draw(size, int(seed))

    def _cell(self, receiver: int, inputs: list[Any], bits: np.ndarray, sent: np.ndarray) -> Cell:
        """Receive y, h_hat, err_var and no, given the bits and the data symbols that were sent."""
        to_numpy, (y, h_hat, err_var, no) = framework().numpy, inputs
        try:
            got = self.receivers[receiver](y, h_hat, no, estimate=(h_hat, err_var))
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
            means["iterations"] = stats.iterations.mean()
            means["unconverged"] = (~stats.converged).mean()
            means["backed_off"] = stats.backed_off.mean()
            means["fallback"], means["erased"] = stats.fallback.mean(), stats.erased.mean()
        return Cell(
            blocks=(wrong > 0).sum(1).tolist(),
            bits=wrong.sum(1).tolist(),
            means={key: float(value) for key, value in means.items() if math.isfinite(value)},
        )

    def _cells(self, draw: Any, slots: list[int], points: list[int]) -> Iterator[list[Cell]]:
        """Each point's cells. A receiver takes its first `slots`; all share one estimate."""
        fw, link, size = framework(), self.scenario.link, len(draw.bits)
        bits, h = fw.numpy(draw.bits), draw.h
        sent = fw.numpy(draw.x)[:, self._data].reshape(size, *self._data.shape[:2], -1)
        if fw.name == "torch" and link.stands_still:  # so that a kernel reads one symbol's channel
            h = fw.broadcast_to(h[..., :1, :], h.shape)
        for point in points:
            y, no = self.uplink.observe(draw, self.scenario.ebno_db[point])
            inputs, cells = [y, *self.uplink.estimate(y, h, no), no], []
            for receiver, count in enumerate(slots):
                if count <= 0:
                    cells.append(Cell(blocks=[], bits=[], means={}))
                    continue
                own = [x[:count] if count < size and x.ndim else x for x in inputs]
                cells.append(self._cell(receiver, own, bits[:count], sent[:count]))
            yield cells

    def run(self, index: int, points: list[int]) -> Unit:
        """All is computed on one thread, so that counts do not depend on the cores."""
        fw = framework()
        place = fw.on(self.uplink.device, self.scenario.link.precision)
        with fw.one_thread(), place, warnings.catch_warnings():
            warnings.simplefilter("ignore", PJADMMWarning)  # the results carry these shares
            draw = self.draw(index)
            slots = [limit - index * self._size for limit in self._limits]
            return Unit(
                index=index,
                bits_per_block=self.uplink.waveform.bits_per_block,
                snr_offset_db=self.uplink.snr_db(0.0),
                points=dict(zip(map(str, points), self._cells(draw, slots, points), strict=True)),
            )


_one_at_a_time = threading.Lock()  # Sionna's random generators belong to the process


@lru_cache(maxsize=1)
def _worker(scenario: str, device: str) -> Worker:
    return Worker(Scenario.model_validate_json(scenario), device)


def run_unit(scenario: str, device: str, expected: str, index: int, points: list[int]) -> Unit:
    """Run a unit on a cluster's worker, given the scenario as JSON and the framework's name."""
    with _one_at_a_time:
        if framework().name != expected:
            raise ScenarioError(f"a worker has Sionna on {framework().name}, not on {expected}")
        return _worker(scenario, device).run(index, points)
