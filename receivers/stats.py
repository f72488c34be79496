"""Reports what the last call did on each resource element, and the warnings that follow from it."""

import sys
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .constants import BACKED_OFF, CONVERGED, FELL_BACK, HAS_ERASURE, ITERATION
from .support.arrays import Array, host

_LIBRARIES = ("pjadmm", "torch", "sionna", "keras", "tensorflow", "pydantic", "contextlib")
MANY = 0.1  # share of the REs that deserves a warning


class PJADMMWarning(RuntimeWarning):
    """Warns of erasures, a contradicted prior, many unconverged REs, or a failed kernel."""


class BackendWarning(PJADMMWarning):
    """Warns of a backend that was passed over.

    A run shows it, while it keeps the others for its results.
    """


def warn(message: str, category: type[Warning] = PJADMMWarning) -> None:
    """Point at the first caller outside this package and the frameworks."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


@dataclass(frozen=True)
class Stats:
    """Holds tensors with one entry per resource element (RE), on the device of the inputs."""

    status: Array
    backend: str | None = None  # the one that ran

    def _flag(self, bit: int) -> Array:
        return self.status // bit % 2 == 1

    @property
    def iterations(self) -> Array:
        """Return the iterations that were run, as int32."""
        return self.status // ITERATION

    @property
    def converged(self) -> Array:
        """This is true where the stopping test was met, or where the RE has no data."""
        return self._flag(CONVERGED)

    @property
    def erased(self) -> Array:
        """This is true where at least one stream is an erasure."""
        return self._flag(HAS_ERASURE)

    @property
    def fallback(self) -> Array:
        """This is true where the result is that of EP, or of LMMSE, on the Cholesky factor."""
        return self._flag(FELL_BACK)

    @property
    def backed_off(self) -> Array:
        """This is true where the data contradicted the prior, and a safer one gave the result."""
        return self._flag(BACKED_OFF)

    @property
    def fallback_share(self) -> float:
        """Return the share of the REs that fell back. It waits for the device."""
        flags = host(self.fallback)
        return float(flags.mean()) if flags.size else 0.0


class Troubles(NamedTuple):
    """Holds the numbers of REs in one call."""

    erased: int  # with an erasure
    backed_off: int
    unfinished: int  # unconverged, and neither of those
    size: int  # all

    @classmethod
    def among(cls, status: np.ndarray) -> "Troubles":
        handled = CONVERGED | FELL_BACK | HAS_ERASURE | BACKED_OFF
        return cls(
            erased=int(np.count_nonzero(status & HAS_ERASURE)),
            backed_off=int(np.count_nonzero(status & BACKED_OFF)),
            unfinished=int(np.count_nonzero(status & handled == 0)),
            size=status.size,
        )


class Reporter:
    """Gives each kind of warning once."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def warn(self, kind: str, message: str) -> None:
        if kind not in self._given:
            self._given.add(kind)
            warn(f"{message} This is said once.")

    def tell(self, troubles: Troubles, expect_convergence: bool) -> None:
        erased, backed_off, unfinished, size = troubles
        if erased:
            self.warn(
                "erased",
                f"PJADMM erased streams in {erased} of {size} resource elements: a silent "
                "user, a channel estimate of 0, or NaN, Inf or an invalid covariance in the input. "
                "`stats.erased` shows where.",
            )
        if backed_off > MANY * size:
            self.warn(
                "backed off",
                f"The data contradict PJADMM's prior in {backed_off} of {size} resource "
                "elements, so it backed off towards LMMSE there. Likely causes are a noisy or "
                "stale channel estimate, a short cyclic prefix, a wrong num_bits_per_symbol, "
                "symbols without unit energy, transform precoding, or a wrong `no`. "
                "`stats.backed_off` shows where.",
            )
        if expect_convergence and unfinished > MANY * size:
            self.warn(
                "unconverged",
                f"PJADMM left {unfinished} of {size} resource elements unconverged; "
                "no_eff allows for it. Pass fallback=True, or raise max_iter.",
            )
