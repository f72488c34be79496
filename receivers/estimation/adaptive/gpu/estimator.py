"""Estimates a whole grid, with one read by the host: of how many modes the streams keep."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ....reads import Answer, Reads
from .. import tables
from ..choice import FLOORS, OPTIONS, Statistics, tried
from ..estimator import Whitened, in_parts, new_estimate
from ..pilots import Window
from ..regression import Symbols
from ..window import WindowEstimator
from . import ends
from .basis import Counted, Sizes, Support, basis_of, counted_of
from .choice import statistics_of
from .directions import sharpen
from .regression import regress
from .tables import Modes, Sampled

Ahead = dict[int, Sizes]  # by window, what later estimates of the same slots with data will need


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
        return cls(Support(in_time, in_band, gain, len(gain)), places, most)


class _Chosen(NamedTuple):
    statistics: Statistics
    stage: _Stage
    counted: Counted


class _Window:
    """As `WindowEstimator`, from whose tables it makes its own."""

    def __init__(self, plain: WindowEstimator) -> None:
        self._plain = plain
        sampler = plain.sampler
        self._in_time = Sampled.of(sampler.in_time, *tried(FLOORS, sampler.in_time))
        self._in_band = Sampled.of(sampler.in_band, *tried(OPTIONS, sampler.in_band))
        self._from_pilots = _Stage.of(plain.on_pilots, plain.pilot_power, plain.most_modes(False))
        self._with_data: _Stage | None = None

    def statistics(self, y: Tensor) -> Statistics:
        plain = self._plain
        return statistics_of(plain.samples(y), plain.noise, self._in_time, self._in_band)

    def choose(self, statistics: Statistics, with_data: bool) -> _Chosen:
        stage = self._from_pilots
        if with_data:
            plain = self._plain
            statistics = plain.with_unseen_motion(statistics)
            if self._with_data is None:
                gain = torch.ones_like(plain.pilot_power)
                self._with_data = _Stage.of(plain.everywhere(), gain, plain.most_modes(True))
            stage = self._with_data
        return _Chosen(statistics, stage, counted_of(statistics, stage.support, stage.most))

    def fit(
        self, y: Tensor, gains: Tensor, data: Symbols | None, chosen: _Chosen, sizes: Sizes
    ) -> ends.Fit:
        plain = self._plain
        symbols = Symbols(plain.pilots[None], plain.unknown[None])
        if data is not None:
            symbols = data._replace(mean=data.mean + plain.pilots)
        statistics, stage, counted = chosen
        basis = basis_of(statistics, stage.support, counted, sizes.each)
        posterior = regress(y, symbols, basis, stage.places, sizes)
        found = sharpen(posterior, tables.columns(y, plain.data_res), gains)
        return ends.Fit(found, basis.modes, basis.omitted)


def _largest(answers: Sequence[Answer]) -> Sizes:
    each = [Sizes.of(answer()) for answer in answers]
    return Sizes(*map(max, zip(*each, strict=True)))


class TritonEstimator:
    """For the windows of one grid, on one device."""

    def __init__(self, windows: Sequence[tuple[Window, WindowEstimator]]) -> None:
        self._windows = [(window, _Window(plain)) for window, plain in windows]
        self._streams = len(windows[0][1].pilots)

    def __call__(
        self, y: Tensor, no: Tensor, data: Symbols | None, ahead: Ahead | None
    ) -> tuple[Tensor, Tensor]:
        """h [B, K, M, T, F] and err_var [B, K, M or 1, T, F], for y on the effective subcarriers.

        An estimate from the pilots fills `ahead`, if it is given. One with data then reads nothing.
        """
        given = ends.whitened(y, no)
        h, err_var = new_estimate(given, self._streams)

        # All choices are made first, so that one read brings the sizes of all parts.
        reads = Reads()
        is_known = bool(ahead) and data is not None
        parts = []
        later: dict[int, list[Answer]] = {}
        for number, (window, estimator) in enumerate(self._windows):
            for slots in in_parts(h, window):
                own = given.y[slots, ..., window.read].flatten(2).contiguous()
                statistics = estimator.statistics(own)
                chosen = estimator.choose(statistics, data is not None)
                parts.append((number, slots, own, chosen, reads.ask(chosen.counted.sizes)))
                if ahead is not None and data is None:
                    sizes = estimator.choose(statistics, True).counted.sizes
                    later.setdefault(number, []).append(reads.ask(sizes))

        for number, slots, own, chosen, answer in parts:
            window, estimator = self._windows[number]
            beliefs = data and Symbols(*(x[slots, ..., window.read].flatten(2) for x in data))
            needed = ahead[number] if ahead and is_known else Sizes.of(answer())
            fit = estimator.fit(own, given.gains[slots], beliefs, chosen, needed)
            part = Whitened(own, given.deviation[slots], given.gains[slots])
            ends.write(fit, part, window, h[slots], err_var[slots])
        if ahead is not None:
            ahead.update({number: _largest(answers) for number, answers in later.items()})
        return h, err_var
