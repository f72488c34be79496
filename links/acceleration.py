"""Makes an unchanged Sionna script use our fast code."""

from typing import Self

from ..receivers.options import one_of, parse_bits
from ..receivers.stats import warn
from ..receivers.support.installed import sionna_major, sionna_version
from .fast.report import Report

EQUALIZERS = ("lmmse", "pjadmm")
_in_force: list["Acceleration"] = []  # the last one serves


class Acceleration:
    """Records what `accelerate` has done. As a context manager, it undoes that at the end.

    Attributes:
        report: for each block, how many calls were fast, how many fell back, and why.
    """

    def __init__(self, equalizer: str, num_bits_per_symbol: int | None) -> None:
        from .fast import channels, coding, receiving
        from .fast.patching import Patch

        self.report = Report()
        change = receiving.Change(num_bits_per_symbol) if equalizer == "pjadmm" else None
        self._patches = [
            Patch(swap, self.report)
            for swap in (*channels.SWAPS, *coding.SWAPS, *receiving.swaps(change))
            if _exists(swap.scope.owner, swap.scope.name)
        ]

    def _start(self) -> None:
        for patch in self._patches:
            patch.apply()

    def _stop(self) -> None:
        for patch in reversed(self._patches):
            patch.undo()

    def undo(self) -> None:
        """Give Sionna its own code back, or that of an earlier `accelerate` that is in force."""
        if self not in _in_force:
            return
        _in_force[-1]._stop()
        _in_force.remove(self)
        if _in_force:
            _in_force[-1]._start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.undo()


def _exists(owner: object, name: str) -> bool:
    if not hasattr(owner, name):
        warn(f"This Sionna has no {name} in {owner}, so that stays as slow as it is.", UserWarning)
    return hasattr(owner, name)


def check_options(equalizer: str, num_bits_per_symbol: int | None) -> None:
    one_of("equalizer", equalizer, EQUALIZERS)
    if num_bits_per_symbol is not None:
        parse_bits(num_bits_per_symbol)
        if equalizer != "pjadmm":
            raise ValueError('num_bits_per_symbol has an effect only with equalizer="pjadmm"')
    if sionna_major() != 2:
        raise ValueError(f"accelerate needs Sionna 2, on Torch; this is Sionna {sionna_version()}")


def accelerate(*, equalizer: str = "lmmse", num_bits_per_symbol: int | None = None) -> Acceleration:
    """Speed up Sionna's own blocks, from the channel to the decoder.

    By default a script keeps its draws, and its results to rounding. Sionna's own code serves each
    call for which that is not certain, and the report says why.

    Args:
        equalizer: "pjadmm" runs PJADMM in the place of LMMSE on resource grids, which changes the
            results.
        num_bits_per_symbol: of the square QAM, for PJADMM in the place of an `LMMSEEqualizer`. A
            `LinearDetector` knows its own.

    Example:
        >>> from sionna.phy.mapping import Demapper, QAMSource
        >>> with accelerate() as fast:
        ...     llr = Demapper("app", "qam", 4)(QAMSource(4)([100]), 0.1)
        >>> fast.report["Demapper"].fast
        1
    """
    check_options(equalizer, num_bits_per_symbol)
    acceleration = Acceleration(equalizer, num_bits_per_symbol)
    if _in_force:
        _in_force[-1]._stop()
    _in_force.append(acceleration)
    acceleration._start()
    return acceleration
