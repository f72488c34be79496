"""The options of every PJADMM block, checked once, and the numbers that follow from them."""

import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple, TypedDict

import numpy as np

from .constants import BETA, MAX_HORIZON, THETA, TOL

PRIORS = ("box", "gaussian", "constellation")
BACKENDS = ("auto", "tensor", "numba", "triton")
Schedule = float | Sequence[float] | None


class BackendError(ValueError):
    """A backend that was asked for by name and cannot serve this call."""


class Tuning(TypedDict, total=False):
    """Keyword options besides `num_bits_per_symbol`; see docs/api.md."""

    prior: str | None
    max_iter: int
    tol: float
    rho: Schedule
    tau: Schedule
    fallback: bool
    backend: str
    learn: bool


class Plan(NamedTuple):
    """What a solver needs, as plain floats that a fused kernel or a custom op can take."""

    side: float  # PAM levels per real dimension; 0 without a constellation
    spacing: float  # between neighbouring levels
    limit: float  # of the box; huge without one
    ridge: float
    discrete: float  # 1 for prior="constellation"
    tol: float
    horizon: float
    fallback: float
    direct: float  # 1 to skip the iteration and solve every RE by Cholesky
    raw: float  # 1 to return the iterate x itself in place of the unbiased estimate

    @property
    def boxed(self) -> bool:
        return self.limit < NO_LIMIT


NO_LIMIT = 1e30


def horizon(iterations: float) -> float:
    """Plain Jacobi steps that achieve as much as this many iterations, on slow modes."""
    return (iterations - BETA * (1 - BETA**iterations) / (1 - BETA)) / (1 - BETA)


@dataclass(frozen=True)
class Options:
    """Checked options. Those from `method` on are set by the scenario receivers only."""

    num_bits_per_symbol: int | None = None
    prior: str = "gaussian"
    max_iter: int = 100
    tol: float = TOL
    rho: float | tuple[float, ...] | None = None
    tau: float | tuple[float, ...] | None = None
    fallback: bool = False
    backend: str = "auto"
    learn: bool = False
    method: str = "pjadmm"
    ridge: float | None = None
    raw: bool = False
    rho_scale: tuple[float, ...] | None = None
    tau_scale: tuple[float, ...] | None = None

    @property
    def should_converge(self) -> bool:
        """Whether unconverged REs deserve a warning."""
        return self.tol > 0 and self.method == "pjadmm"

    def plan(self) -> Plan:
        side = 0 if self.prior == "gaussian" else 2 ** ((self.num_bits_per_symbol or 0) // 2)
        spacing = math.sqrt(6 / (side**2 - 1)) if side else 0.0
        boxed = self.prior == "box"
        return Plan(
            side=float(side),
            spacing=spacing,
            limit=spacing * (side - 1) / 2 if boxed else NO_LIMIT,
            ridge=(1.0 if boxed else 2.0) if self.ridge is None else self.ridge,
            discrete=float(self.prior == "constellation"),
            tol=self.tol,
            horizon=min(max(horizon(self.max_iter), 2.0), MAX_HORIZON),
            fallback=float(self.fallback),
            direct=float(self.method == "lmmse-fast"),
            raw=float(self.raw),
        )

    def schedule(self) -> np.ndarray:
        """[max_iter, 4] rows (r0, r1, t0, t1): rho = r0 + r1 / N, tau = t0 + t1 rho (L - 1)."""
        table = np.zeros((self.max_iter, 4))
        table[:, 1 if self.rho is None else 0] = THETA if self.rho is None else self.rho
        table[:, 3 if self.tau is None else 2] = 1.0 if self.tau is None else self.tau
        table[:, :2] *= np.reshape(self.rho_scale or 1.0, (-1, 1))
        table[:, 2:] *= np.reshape(self.tau_scale or 1.0, (-1, 1))
        return table

    def tuning(self) -> dict[str, Any]:
        """The keyword options that rebuild these."""
        return {name: getattr(self, name) for name in Tuning.__annotations__}


def one_of(name: str, value: Any, allowed: Sequence[Any]) -> Any:
    if not any(isinstance(value, type(a)) and value == a for a in allowed):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}")
    return value


def _integer(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if value < 1:
        raise ValueError(f"{name} must be at least 1, got {value}")
    return int(value)


def _number(name: str, value: Any, positive: bool) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        hint = "; for trainable values pass learn=True" if hasattr(value, "shape") else ""
        raise TypeError(f"{name} must be a number, got {value!r}{hint}")
    if not math.isfinite(value) or value < 0 or (positive and value == 0):
        raise ValueError(f"{name} must be finite and {'>' if positive else '>='} 0, got {value}")
    return float(value)


def _per_iteration(name: str, value: Any, max_iter: int) -> float | tuple[float, ...] | None:
    if value is None:
        return None
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        return _number(name, value, name == "rho")
    if len(value) != max_iter:
        raise ValueError(f"{name} must have max_iter = {max_iter} values, got {len(value)}")
    return tuple(_number(name, v, name == "rho") for v in value)


def parse_options(num_bits_per_symbol: Any, tuning: Mapping[str, Any]) -> Options:
    """Check what the user passed, and fill in the defaults."""
    known = list(Tuning.__annotations__)
    for name in tuning:
        if name not in known:
            near = difflib.get_close_matches(name, known, 1)
            hint = f"did you mean {near[0]!r}?" if near else f"options are {', '.join(known)}"
            raise TypeError(f"unknown option {name!r}; {hint}")
    given = {**Options().tuning(), "prior": None, **tuning}

    bits = num_bits_per_symbol
    if bits is not None:
        bits = _integer("num_bits_per_symbol", bits)
    default = "gaussian" if bits is None else "box"
    prior = one_of("prior", default if given["prior"] is None else given["prior"], PRIORS)
    if prior != "gaussian" and bits not in (2, 4, 6, 8, 10):
        raise ValueError(
            f"prior={prior!r} needs square QAM, so num_bits_per_symbol must be 2, 4, 6, 8 or 10; "
            f"got {bits}. prior='gaussian' takes any constellation."
        )
    max_iter = _integer("max_iter", given["max_iter"])
    return Options(
        num_bits_per_symbol=bits,
        prior=prior,
        max_iter=max_iter,
        tol=_number("tol", given["tol"], False),
        rho=_per_iteration("rho", given["rho"], max_iter),
        tau=_per_iteration("tau", given["tau"], max_iter),
        fallback=one_of("fallback", given["fallback"], (False, True)),
        backend=one_of("backend", given["backend"], BACKENDS),
        learn=one_of("learn", given["learn"], (False, True)),
    )


def detector_options(
    output: Any,
    demapping_method: Any,
    constellation_type: Any,
    num_bits_per_symbol: Any,
    constellation: Any,
    tuning: Mapping[str, Any],
) -> Options:
    """Check the arguments that `PJADMMDetector` shares with Sionna's `LinearDetector`."""
    one_of("output", output, ("bit", "symbol"))
    one_of("demapping_method", demapping_method, ("app", "maxlog"))
    if constellation is None:
        kind = one_of("constellation_type", constellation_type, ("qam", "pam"))
        bits = _integer("num_bits_per_symbol", num_bits_per_symbol)
    elif hasattr(constellation, "_constellation_type"):  # public only from Sionna 1 on
        kind, bits = constellation._constellation_type, constellation.num_bits_per_symbol
        if num_bits_per_symbol not in (None, bits):
            raise ValueError(
                f"num_bits_per_symbol must be the constellation's, {bits}; "
                f"got {num_bits_per_symbol}"
            )
        if kind == "qam" and not hasattr(constellation, "constellation_type"):
            # Sionna 0.19 also calls a trainable or unnormalised constellation "qam".
            kind = "custom" if constellation.trainable or not constellation.normalize else kind
    else:
        raise TypeError(
            f"constellation must be a Sionna Constellation, got {type(constellation).__name__}"
        )
    if kind != "qam" and tuning.get("prior") != "gaussian":
        raise ValueError(
            f"prior={tuning.get('prior') or 'box'!r} needs a square QAM constellation, got "
            f"{kind!r}; pass prior='gaussian'"
        )
    return parse_options(bits, tuning)
