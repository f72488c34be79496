"""Checks the options of every PJADMM block, and derives the numbers that follow from them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, TypedDict, TypeVar

import numpy as np

from . import plan as plans
from .alphabet import PerStream, code_of, flat, per_stream, plain
from .constants import BETA, EP_ITERATIONS, MAX_HORIZON, MAX_ITER, THETA, TOL
from .support.keywords import refuse_unknown

if TYPE_CHECKING:
    from sionna.phy.mapping import Constellation

Value = TypeVar("Value")
Keywords = dict[str, Any]  # of a block, by name

PRIORS = ("box", "gaussian", "constellation")
STARTS = ("auto", "series", "zero")
DIRECT = ("lmmse-fast", "ep-fast")  # methods that factor the Gram matrix of every RE
FUSED = ("pjadmm", *DIRECT)  # those that the CPU kernel has
BACKENDS = ("auto", "tensor", "numba", "triton")
_FALLBACKS: tuple[bool | str, ...] = (False, True, "always")
_PER_STREAM = ("num_bits_per_symbol", "constellation_type")
Schedule = float | Sequence[float] | None


class BackendError(ValueError):
    """Reports a backend that was asked for by name and cannot serve this call."""


class Tuning(TypedDict, total=False):
    """Lists the keyword options besides `num_bits_per_symbol`; see docs/reference/blocks.md."""

    prior: str | None
    max_iter: int
    tol: float
    rho: Schedule
    tau: Schedule
    fallback: bool | str
    backend: str
    learn: bool
    start: str


def horizon(iterations: float) -> float:
    """Count the plain Jacobi steps that do as much on slow modes as this many iterations."""
    return (iterations - BETA * (1 - BETA**iterations) / (1 - BETA)) / (1 - BETA)


@dataclass(frozen=True)
class Options:
    """Holds the checked options. Those from `method` on are no keywords of the blocks."""

    num_bits_per_symbol: PerStream = None
    constellation_type: PerStream = "qam"
    prior: str = "gaussian"
    max_iter: int = MAX_ITER
    tol: float = TOL
    rho: float | tuple[float, ...] | None = None
    tau: float | tuple[float, ...] | None = None
    fallback: bool | str = False
    backend: str = "auto"
    learn: bool = False
    start: str = "auto"
    method: str = "pjadmm"  # or another receiver of `links.receiver_config`
    ridge: float | None = None  # these two are as in `Plan`
    raw: bool = False
    rho_scale: tuple[float, ...] | None = None
    tau_scale: tuple[float, ...] | None = None
    informed: bool = False  # as in `Plan`

    @property
    def should_converge(self) -> bool:
        """Return whether unconverged REs deserve a warning."""
        return self.tol > 0 and self.method == "pjadmm"

    @property
    def series(self) -> bool:
        """Return whether to start from the series.

        Values tuned for the paper's start keep that start.
        """
        tuned = self.rho, self.tau, self.rho_scale, self.tau_scale, self.ridge
        untouched = all(x is None for x in tuned) and not self.learn and self.max_iter >= MAX_ITER
        chosen = untouched if self.start == "auto" else self.start == "series"
        return chosen and self.method == "pjadmm"

    def codes(self, shape: Sequence[int] | None) -> tuple[int, ...]:
        """Return `Plan.codes` for streams of this shape; by default as many as the options list."""
        named = [(name, getattr(self, name)) for name in _PER_STREAM]
        shape = shape or [max(len(flat(value)) for _, value in named)]
        pairs = zip(*(per_stream(name, value, shape) for name, value in named), strict=True)
        if self.prior == "gaussian" or self.method == "lmmse-fast":
            return ()
        codes = []
        for bits, kind in pairs:
            if bits is None or (code := code_of(bits, kind)) is None:
                raise ValueError(
                    f"prior={self.prior!r} needs square QAM, so num_bits_per_symbol must be 2, 4, "
                    f"6, 8, 10 or 12, or PAM with 1 to 6 bits; got {bits} for {kind!r}. "
                    "prior='gaussian' takes any constellation."
                )
            codes.append(code)
        return tuple(codes[:1] if len(set(codes)) == 1 else codes)

    def plan(self, shape: Sequence[int] | None = None) -> plans.Plan:
        """Make the plan for streams of the shape [K] or [num_tx, num_streams_per_tx]."""
        codes = self.codes(shape)
        direct = self.method in DIRECT or self.fallback == "always"
        boxed = self.prior == "box" and not direct
        return plans.Plan(
            boxed=boxed,
            discrete=self.prior == "constellation" and not direct,
            series=self.series and not direct,
            fallback=bool(self.fallback) and not direct,
            direct=direct,
            raw=self.raw,
            informed=self.informed,
            ridge=(1.0 if boxed else 2.0) if self.ridge is None else self.ridge,
            tol=self.tol,
            horizon=min(max(horizon(self.max_iter), 2.0), MAX_HORIZON),
            ep_iterations=EP_ITERATIONS if codes and (self.fallback or direct) else 1,
            codes=codes,
        )

    def check_streams(self, streams: int) -> None:
        """Check the lists' lengths, for a block whose input gives the number of streams."""
        for name in _PER_STREAM:
            if isinstance(value := getattr(self, name), tuple):
                per_stream(name, value, [streams])

    def schedule(self) -> np.ndarray:
        """Return max_iter rows (r0, r1, t0, t1): rho = r0 + r1 / N, tau = t0 + t1 rho (L - 1)."""
        table = np.zeros((self.max_iter, 4))
        table[:, 1 if self.rho is None else 0] = THETA if self.rho is None else self.rho
        table[:, 3 if self.tau is None else 2] = 1.0 if self.tau is None else self.tau
        table[:, :2] *= np.reshape(self.rho_scale or 1.0, (-1, 1))
        table[:, 2:] *= np.reshape(self.tau_scale or 1.0, (-1, 1))
        return table

    def tuning(self) -> Keywords:
        return {name: getattr(self, name) for name in Tuning.__annotations__}

    def describe(self) -> str:
        """Describe them for a block's `repr`."""
        shown = ", ".join(f"{name}={value!r}" for name, value in self.keywords().items())
        forfeits = "; without num_bits_per_symbol this is LMMSE, with no gain"
        return shown + forfeits * (self.num_bits_per_symbol is None)

    def keywords(self) -> Keywords:
        """Return the arguments that rebuild these."""
        return {name: getattr(self, name) for name in _PER_STREAM} | self.tuning()


def one_of(name: str, value: object, allowed: Sequence[Value]) -> Value:
    for choice in allowed:
        if isinstance(value, type(choice)) and value == choice:
            return choice
    raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}")


def positive_integer(name: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < 1:
        raise ValueError(f"{name} must be at least 1, got {value}")
    return int(value)


def _number(name: str, value: object, positive: bool) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        hint = "; for trainable values pass learn=True" if hasattr(value, "shape") else ""
        raise TypeError(f"{name} must be a number, got {value!r}{hint}")
    if not math.isfinite(value) or value < 0 or (positive and value == 0):
        raise ValueError(f"{name} must be finite and {'>' if positive else '>='} 0, got {value}")
    return float(value)


def _per_iteration(name: str, value: object, max_iter: int) -> float | tuple[float, ...] | None:
    if value is None:
        return None
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        return _number(name, value, name == "rho")
    if len(value) != max_iter:
        raise ValueError(f"{name} must have max_iter = {max_iter} values, got {len(value)}")
    return tuple(_number(name, v, name == "rho") for v in value)


def parse_bits(num_bits_per_symbol: object) -> int:
    """Read a single num_bits_per_symbol, given as a number, a tensor or a list of one."""
    name = "num_bits_per_symbol"
    return positive_integer(name, plain(name, num_bits_per_symbol, Integral))


def _with_defaults(tuning: Mapping[str, object]) -> Keywords:
    refuse_unknown("PJADMM", tuning, Tuning.__annotations__)
    return {**Options().tuning(), "prior": None, **tuning}


def _check_alphabets(options: Options) -> None:
    """Check that the prior suits them. Two lists can only be paired once the streams are known."""
    bits = options.num_bits_per_symbol
    kinds = options.constellation_type
    if isinstance(bits, tuple) and isinstance(kinds, tuple):
        return
    for each_bits in flat(bits):
        for each_kind in flat(kinds):
            replace(options, num_bits_per_symbol=each_bits, constellation_type=each_kind).plan()


def parse_options(
    num_bits_per_symbol: object, tuning: Mapping[str, object], constellation_type: object = "qam"
) -> Options:
    """Check what the user passed, and fill in the defaults."""
    given = _with_defaults(tuning)
    kind = plain("constellation_type", constellation_type, str)
    bits = None
    if num_bits_per_symbol is not None:
        bits = plain("num_bits_per_symbol", num_bits_per_symbol, Integral)
        positive_integer("num_bits_per_symbol", min(flat(bits)))
    kinds = [one_of("constellation_type", each, ("qam", "pam", "custom")) for each in flat(kind)]
    default = "gaussian" if bits is None or "custom" in kinds else "box"
    prior = one_of("prior", default if given["prior"] is None else given["prior"], PRIORS)
    max_iter = positive_integer("max_iter", given["max_iter"])
    options = Options(
        num_bits_per_symbol=bits,
        constellation_type=kind,
        prior=prior,
        max_iter=max_iter,
        tol=_number("tol", given["tol"], positive=False),
        rho=_per_iteration("rho", given["rho"], max_iter),
        tau=_per_iteration("tau", given["tau"], max_iter),
        fallback=one_of("fallback", given["fallback"], _FALLBACKS),
        backend=one_of("backend", given["backend"], BACKENDS),
        learn=one_of("learn", given["learn"], (False, True)),
        start=one_of("start", given["start"], STARTS),
    )
    _check_alphabets(options)
    return options


def tuning_in(arguments: Mapping[str, object]) -> Keywords:
    """Return the `Tuning` among the `locals()` of a block's constructor."""
    return {name: arguments[name] for name in Tuning.__annotations__ if name in arguments}


def _kind_of(constellation: Constellation) -> str:
    if not hasattr(constellation, "num_bits_per_symbol"):
        raise TypeError(
            f"constellation must be a Sionna Constellation, got {type(constellation).__name__}"
        )
    for kind in type(constellation).__mro__:
        if kind.__module__.startswith("sionna"):
            break
        if vars(kind).keys() & {"call", "forward", "__call__", "points"}:  # it has its own points
            return "custom"
    if name := getattr(constellation, "constellation_type", None):
        return str(name)
    # Sionna 0.19 also calls a trainable or unnormalised one "qam" or "pam".
    fixed = constellation.normalize and not constellation.trainable
    return getattr(constellation, "_constellation_type", "custom") if fixed else "custom"


def detector_options(
    output: str,
    demapping_method: str,
    constellation_type: str | None,
    num_bits_per_symbol: int | None,
    constellation: Constellation | None,
    tuning: Mapping[str, object],
) -> Options:
    """Check the arguments that `PJADMMDetector` shares with Sionna's `LinearDetector`."""
    one_of("output", output, ("bit", "symbol"))
    one_of("demapping_method", demapping_method, ("app", "maxlog"))
    if constellation is None:
        kind = one_of("constellation_type", constellation_type, ("qam", "pam"))
        bits = parse_bits(num_bits_per_symbol)
    else:  # as in Sionna, it overrules the others
        kind = _kind_of(constellation)
        bits = constellation.num_bits_per_symbol
    if kind == "qam" and bits % 2:
        raise ValueError(f"square QAM needs an even num_bits_per_symbol, got {bits}; BPSK is 'pam'")
    unboxed = code_of(int(bits), kind) is None
    return parse_options(bits, tuning, "custom" if unboxed else kind)


def prior_options(
    output: str,
    demapping_method: str,
    constellation_type: str | None,
    num_bits_per_symbol: int | None,
    constellation: Constellation | None,
    tuning: Mapping[str, object],
    num_iter: int,
) -> Options:
    """Do what `detector_options` does, for `PJADMMDetectorWithPrior`."""
    positive_integer("num_iter", num_iter)
    tuning = {**tuning, "start": "series"}
    options = detector_options(
        output, demapping_method, constellation_type, num_bits_per_symbol, constellation, tuning
    )
    one_of("prior", options.prior, ("box", "gaussian"))
    return replace(options, informed=True)
