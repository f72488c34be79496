"""Defines what a solver is told, and when the data contradict its prior."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .alphabet import parts
from .constants import CROWDED, MISFIT, SHORTFALL, SIGMAS

NO_LIMIT = 1e30


class Demapping(NamedTuple):
    """Says how a solver that can do so turns its estimates into the LLRs of a square QAM."""

    bits: int  # per symbol
    maxlog: bool


class PoolLimits(NamedTuple):
    """Holds the means over a pool of REs, above which they contradict the prior."""

    misfit: float
    shortfall: float


class Plan(NamedTuple):
    boxed: bool  # prior="box"
    discrete: bool  # prior="constellation"
    series: bool  # start from the LMMSE estimate
    fallback: bool  # leave hard REs to EP
    direct: bool  # skip the iteration, and solve every RE by Cholesky
    raw: bool  # return the iterate x itself in place of the unbiased estimate
    informed: bool  # each symbol has a prior mean and variance; see `tensor.frontend.gram_system`
    ridge: float  # the prior's weight; 2 gives LMMSE
    tol: float
    horizon: float  # of the zero start
    ep_iterations: int  # of EP on the Cholesky factor; the first is LMMSE
    codes: tuple[int, ...]  # see `alphabet`; none, one for all streams, or one each

    def to_floats(self) -> list[float]:
        """Return it as numbers, which a custom operator can take."""
        *numbers, codes = self
        return [float(x) for x in (*numbers, *codes)]

    @classmethod
    def from_floats(cls, floats: Sequence[float]) -> "Plan":
        kinds = [kind for name, kind in cls.__annotations__.items() if name != "codes"]
        numbers = [kind(x) for kind, x in zip(kinds, floats, strict=False)]
        return cls._make([*numbers, tuple(map(int, floats[len(kinds) :]))])

    def of_streams(self, streams: Iterable[int]) -> "Plan":
        if len(self.codes) < 2:
            return self
        codes = tuple(self.codes[k] for k in streams)
        return self._replace(codes=codes[:1] if len(set(codes)) == 1 else codes)

    @property
    def linear(self) -> bool:
        """Return whether the series is already the answer."""
        return self.series and not self.codes

    @property
    def crowded(self) -> float:
        """Return the mean noise rise d / P above which an RE is left to EP."""
        return CROWDED if self.fallback and self.ep_iterations > 1 else NO_LIMIT

    @property
    def tested(self) -> bool:
        """Return whether there is a prior to test, and an LMMSE estimate to test it against."""
        return bool(self.codes) and not self.raw and (self.series or self.ep_iterations > 1)

    def freedom(self, streams: int) -> float:
        """Count the coordinates that the prior holds, which is an RE's misfit at high SNR."""
        if not self.boxed:
            return 2.0 * streams
        held = sum([1 / part.side for code in self.codes for part in parts(code)])
        return held * streams / len(self.codes)

    def pool_limits(self, streams: int, count: int) -> PoolLimits:
        """Return the limits for a pool of `count` REs."""
        discrete = not self.direct and (self.discrete or self.ep_iterations > 1)
        shortfall = SHORTFALL + SIGMAS * 0.8 / math.sqrt(streams * count) if discrete else NO_LIMIT
        return PoolLimits(misfit_limit(self.freedom(streams) * count), shortfall)

    def safer(self) -> "Plan":
        """Return the next plan to try: the alphabet gives way to the box, and the box to LMMSE."""
        if not self.direct and (self.discrete or self.ep_iterations > 1):
            return self._replace(boxed=True, discrete=False, ridge=1.0, ep_iterations=1)
        return self._replace(boxed=False, fallback=False, ridge=2.0, ep_iterations=1, codes=())


def misfit_limit(freedom: float) -> float:
    """Return the limit of a misfit in units of `freedom`. Its variance is about 2.5 / freedom."""
    return MISFIT + SIGMAS * math.sqrt(2.5 / freedom)
