"""Estimates a whole grid, with one read by the host: of how many modes the streams keep."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ....reads import Answer, Reads
from .. import tables
from ..choice import FLOORS, OPTIONS, Statistics, tried
from ..estimator import Whitened, new_estimate
from ..pilots import Window
from ..regression import Symbols
from ..window import WindowEstimator
from . import ends
from .basis import Counted, Sizes, Support, basis_of, counted_of
from .choice import statistics_of
from .directions import sharpen
from .regression import regress
from .stacks import Stack, stacks_of
from .tables import Modes, Sampled

Ahead = dict[int, Sizes]  # by stack, what later estimates of the same slots with data will need


class _Stage(NamedTuple):
    """What an estimate from the pilots reads, or one with data."""

    support: Support
    places: Tensor
    most: int  # modes

    @classmethod
    def of(cls, support: tables.Support, gain: Tensor, most: int) -> "_Stage":
        in_time = Modes.of(support.in_time)
        in_band = Modes.of(support.in_band)
        places = support.places
        if places is None:
            places = torch.arange(in_time.length * in_band.length, device=gain.device)
        return cls(Support(in_time, in_band, gain, *gain.shape), places, most)


class _Chosen(NamedTuple):
    statistics: Statistics
    stage: _Stage
    counted: Counted


class _StackEstimator:
    """As `WindowEstimator`, from whose tables it makes its own. Its y is cut into the windows."""

    def __init__(self, stack: Stack) -> None:
        self.stack = stack
        plain = stack.first
        sampler = plain.sampler
        self._in_time = Sampled.of(sampler.in_time, *tried(FLOORS, sampler.in_time))
        self._in_band = Sampled.of(sampler.in_band, *tried(OPTIONS, sampler.in_band))
        self._from_pilots = _Stage.of(plain.on_pilots, stack.pilot_power, plain.most_modes(False))
        self._with_data: _Stage | None = None

    def statistics(self, y: Tensor) -> Statistics:
        stack = self.stack
        return statistics_of(stack.samples(y), stack.noise, self._in_time, self._in_band)

    def choose(self, statistics: Statistics, with_data: bool) -> _Chosen:
        stage = self._from_pilots
        if with_data:
            plain = self.stack.first
            statistics = plain.with_unseen_motion(statistics)
            if self._with_data is None:
                gain = torch.ones_like(self.stack.pilot_power)
                self._with_data = _Stage.of(plain.everywhere(), gain, plain.most_modes(True))
            stage = self._with_data
        return _Chosen(statistics, stage, counted_of(statistics, stage.support, stage.most))

    def fit(self, given: Whitened, data: Symbols | None, chosen: _Chosen, sizes: Sizes) -> ends.Fit:
        stack = self.stack
        symbols = stack.pilots if data is None else stack.with_pilots(data)
        statistics, stage, counted = chosen
        basis = basis_of(statistics, stage.support, counted, sizes.each)
        posterior = regress(given.y, symbols, basis, stage.places, sizes)
        on_data = tables.columns(given.y, stack.first.data_res)
        found = sharpen(posterior, on_data, stack.for_each_window(given.gains))
        return ends.Fit(found, basis.modes, basis.omitted)


class _Part(NamedTuple):
    """So many slots of one stack, whose models are chosen."""

    number: int  # of the stack
    slots: slice
    given: Whitened  # with y cut into the windows
    chosen: _Chosen
    sizes: Answer


def _largest(answers: Sequence[Answer]) -> Sizes:
    each = [Sizes.of(answer()) for answer in answers]
    return Sizes(*map(max, zip(*each, strict=True)))


class TritonEstimator:
    """For the windows of one grid, on one device."""

    def __init__(self, windows: Sequence[tuple[Window, WindowEstimator]]) -> None:
        self._estimators = [_StackEstimator(stack) for stack in stacks_of(windows)]
        self._streams = len(windows[0][1].pilots)

    def __call__(
        self, y: Tensor, no: Tensor, data: Symbols | None, ahead: Ahead | None
    ) -> tuple[Tensor, Tensor]:
        """h [B, K, M, T, F] and err_var [B, K, M or 1, T, F], for y on the effective subcarriers.

        An estimate from the pilots fills `ahead`, if it is given. One with data then reads nothing.
        """
        whole = ends.whitened(y, no)
        h, err_var = new_estimate(whole, self._streams)

        # All choices are made first, so that one read brings the sizes of all parts.
        reads = Reads()
        is_known = bool(ahead) and data is not None
        parts = []
        later: dict[int, list[Answer]] = {}
        for number, estimator in enumerate(self._estimators):
            for slots in estimator.stack.in_parts(len(h)):
                cut = estimator.stack.cut(whole.y[slots])
                given = Whitened(cut, whole.deviation[slots], whole.gains[slots])
                statistics = estimator.statistics(cut)
                chosen = estimator.choose(statistics, data is not None)
                parts.append(_Part(number, slots, given, chosen, reads.ask(chosen.counted.sizes)))
                if ahead is not None and data is None:
                    sizes = estimator.choose(statistics, True).counted.sizes
                    later.setdefault(number, []).append(reads.ask(sizes))

        for part in parts:
            estimator = self._estimators[part.number]
            beliefs = data and Symbols(*(x[part.slots] for x in data))
            needed = ahead[part.number] if ahead and is_known else Sizes.of(part.sizes())
            fit = estimator.fit(part.given, beliefs, part.chosen, needed)
            ends.write(fit, part.given, estimator.stack, h[part.slots], err_var[part.slots])
        if ahead is not None:
            ahead.update({number: _largest(answers) for number, answers in later.items()})
        return h, err_var
