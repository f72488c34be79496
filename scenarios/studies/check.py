"""Holds each backend of this machine to NumPy, SciPy and Sionna's blocks, for `pjadmm check`."""

import platform
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import import_module, metadata
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from ...links.framework import Block, Tensor, framework
from ...receivers.options import BackendError, parse_options
from ...receivers.reference import algorithm1, real_model
from ...receivers.support.arrays import host
from ...receivers.support.installed import sionna_major, sionna_version
from ..errors import ScenarioError
from ..reports import tables
from ..rows import Row
from ..running.runner import pick_device
from ..running.units import quietly
from .stopwatch import medians

if TYPE_CHECKING:
    from ...receivers.torch.backends import Call

ANTENNAS = 64
STREAMS = 16
NO = 0.5
LIMIT = 0.5**0.5  # of QPSK
_CHECKED = 8  # systems
_TIMED = 2000  # systems
_AGREES = "agrees"


def _systems(count: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    h, noise = (rng.normal(size=(count, ANTENNAS, *last, 2)) @ [1, 1j] for last in ([STREAMS], []))
    h = h / 16
    x = rng.choice([-LIMIT, LIMIT], (count, STREAMS, 2)) @ [1, 1j]
    return ((h @ x[..., None])[..., 0] + noise * (NO / 2) ** 0.5).astype("F"), h.astype("F")


def _literal(y: np.ndarray, h: np.ndarray) -> np.ndarray:
    return algorithm1(y, h, 0.005, 0.02, limit=LIMIT, max_iter=12, ridge=1.0).x


def _bounded(y: np.ndarray, h: np.ndarray) -> np.ndarray:
    stacked = np.r_[h, np.eye(2 * STREAMS)], np.r_[y, np.zeros(2 * STREAMS)]
    return np.asarray(lsq_linear(*stacked, (-LIMIT, LIMIT), "bvls").x)


def _lmmse(y: np.ndarray, h: np.ndarray) -> np.ndarray:
    filters = np.linalg.solve(h.T @ h + 2 * np.eye(2 * STREAMS), h.T)
    gain = np.diag(filters @ h)
    return np.asarray(np.r_[filters @ y / gain, (1 / gain - 1)[:STREAMS]])


class Oracle(NamedTuple):
    solve: Callable[..., np.ndarray]  # from the whitened real model to x, and no_eff unless `raw`
    options: Row
    raw: bool  # whether it gives the iterate itself
    tolerance: float


ORACLES = {
    "the paper's iterates": Oracle(
        _literal, {"rho": 0.005, "tau": 0.02, "max_iter": 12, "tol": 0}, True, 1e-4
    ),
    "SciPy's box optimum": Oracle(_bounded, {"tol": 1e-7}, True, 5e-3),
    # The series knows each variance to a few per cent.
    "LMMSE and its variance": Oracle(_lmmse, {"prior": "gaussian"}, False, 5e-2),
}


def _blocks() -> ModuleType:
    return import_module(
        "...receivers" if sionna_major() == 2 else "...receivers.keras", __package__
    )


def _placed(x: np.ndarray, device: str) -> Tensor:
    return (
        framework().tensor(x, device) if sionna_major() else import_module("tensorflow").constant(x)
    )


def _error(backend: str, oracle: str, device: str) -> float:
    """Return the largest error of a real number."""
    solve, options, raw, _ = ORACLES[oracle]
    y, h = _systems(_CHECKED)
    block = _blocks().PJADMM.from_options(
        replace(parse_options(2, {**options, "backend": backend}), raw=raw)
    )
    x_hat, no_eff = map(host, block(_placed(y, device), _placed(h, device), no=NO))
    got = np.c_[x_hat.real, x_hat.imag, no_eff[:, : STREAMS * (not raw)]]
    white = (2 / NO) ** 0.5
    wanted = [solve(*real_model(white * a, white * b)) for a, b in zip(y, h, strict=True)]
    return float(np.abs(got - wanted).max())


def _can_run(block: Block, call: "Call", backend: str) -> bool:
    try:
        block._backends.choose(call, backend)
    except BackendError:
        return False
    return True


def _choice(block: Block, y: Tensor, h: Tensor) -> tuple[list[str], str | None]:
    """Return the backends to check, and why "auto" takes no kernel, if it takes none."""
    if sionna_major() == 2:
        call = block._checked(y, h, None, NO, None)
        usable = [name for name in ("numba", "triton", "tensor") if _can_run(block, call, name)]
        return usable, block._backends.choose(call).slow_reason
    reason = import_module("...receivers.keras.hybrid", __package__).why_no_kernel(y)
    return ["numba"] * (not reason) + ["tensor"], reason


def _versions() -> str:
    found = {"Python": platform.python_version(), "Sionna": sionna_version()}
    for name in ("pjadmm", "numba", "numpy"):
        found[name] = metadata.version(name)
    for name in ("torch", "triton", "tensorflow"):
        if name in sys.modules:
            found[name] = sys.modules[name].__version__
    return ", ".join(f"{name} {version}" for name, version in found.items())


def _row(backend: str, oracle: str, measure: Callable[[], float], allowed: float) -> list[str]:
    try:
        error = measure()
        verdict = _AGREES if error < allowed else "DISAGREES"
    except Exception as fault:  # of a compiler or a driver
        error = np.nan
        verdict = f"FAILED: {type(fault).__name__}: {fault}"
    return [backend, oracle, f"{error:.1e}", f"{allowed:.0e}", verdict]


def _check(device: str) -> bool:
    console = tables.console()
    block = _blocks().PJADMM(num_bits_per_symbol=2)
    y, h = (_placed(x, device) for x in _systems(_TIMED))
    console.print("Running the backends; a first run also compiles their kernels.")
    usable, slow_reason = _choice(block, y, h)
    reasons = [f"It takes no kernel, since {slow_reason}."] if slow_reason else []
    rows = [
        _row(backend, name, partial(_error, backend, name, device), oracle.tolerance)
        for backend in usable
        for name, oracle in ORACLES.items()
    ]
    chain = None
    if sionna_major() == 2:
        chain = import_module(".check_chain", __package__).ChainChecks(device)
        rows += [_row(chain.backend, *check) for check in chain.checks()]
    console.print(f"{_versions()}; on {device}")
    console.print(
        tables.table("Largest errors", ["backend", "oracle", "error", "allowed", ""], rows)
    )
    if any(verdict != _AGREES for *_, verdict in rows):
        console.print(" ".join(reasons))
        return False
    mimo = import_module("sionna.phy.mimo" if sionna_major() else "sionna.mimo")
    s = _placed(np.tile(NO * np.eye(ANTENNAS, dtype="F"), (_TIMED, 1, 1)), device)
    calls = {"ours": partial(block, y, h, no=NO), "theirs": partial(mimo.lmmse_equalizer, y, h, s)}
    ours, theirs = medians(calls, device if sionna_major() else None, 2, 0.2).values()
    console.print(" ".join([f'backend="auto" takes {block.stats.backend}.', *reasons]))
    console.print(
        f"On {_TIMED} systems of {ANTENNAS}x{STREAMS}, Sionna's lmmse_equalizer takes "
        f"{tables.figure(theirs / ours)} times as long as PJADMM."
    )
    if chain:
        console.print(chain.ratio())
    return True


def main(device: str | None) -> bool:
    """Return whether every backend agrees."""
    if not sionna_major() and device not in (None, "cpu"):
        raise ScenarioError("with Sionna 0.19, `pjadmm check` takes only --device cpu")
    place = pick_device(device) if sionna_major() else "cpu"
    scope = (
        framework().on(place, "single")
        if sionna_major()
        else import_module("tensorflow").device("/CPU:0")
    )
    with quietly(), scope:
        return _check(place)
