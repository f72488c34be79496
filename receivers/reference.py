"""Runs Algorithm 1 of the paper, literally, in NumPy float64: the oracle for every other path.

The paper is "A Proximal Jacobian ADMM Approach for Fast Massive MIMO Signal Detection in
Low-Latency Communications". Names follow it, and the model is its real one: y = H x + v.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]


class Trace(NamedTuple):
    """Holds the final state of Algorithm 1, and its course."""

    x: Array  # [2 Nt]
    y_parts: Array  # [2 Nt, 2 Nr]; row i is y_i
    lam: Array  # [2 Nr]
    iterates: Array  # [t, 2 Nt]; x after each iteration
    objective: Array  # [t]; V after each iteration


def real_model(y: ArrayLike, h: ArrayLike) -> tuple[Array, Array]:
    """Turn complex y [Nr] and h [Nr, Nt] into real y [2 Nr] and H [2 Nr, 2 Nt]."""
    yc = np.asarray(y, np.complex128)
    hc = np.asarray(h, np.complex128)
    return np.concatenate([yc.real, yc.imag]), np.block([[hc.real, -hc.imag], [hc.imag, hc.real]])


def algorithm1(
    y: ArrayLike,
    h: ArrayLike,
    rho: float,
    tau: float,
    *,
    limit: float,
    max_iter: int,
    delta: float = 0.0,
    ridge: float = 0.0,
    printed_sign: bool = False,
    omit_clip: bool = False,
) -> Trace:
    """Run Algorithm 1 on real y [2 Nr] and H [2 Nr, 2 Nt].

    Args:
        rho, tau: penalty and proximal weight.
        limit: the outermost PAM level, the paper's l.
        max_iter, delta: stop after T iterations, or once V changes by less than delta.
        ridge: adds `ridge * x_i^2 / (2 Nt)` to each term of the objective; 0 in the paper.
        printed_sign: use `-tau` in the x-update as printed, where its derivation gives `+tau/2`.
        omit_clip: leave the box out, as the printed algorithm does.
    """
    if np.iscomplexobj(y) or np.iscomplexobj(h):
        raise TypeError("y and h must be real, got complex; convert them with real_model(y, h)")
    received = np.asarray(y, np.float64)
    columns = np.asarray(h, np.float64).T
    if columns.ndim != 2 or received.shape != columns.shape[1:]:
        raise ValueError(
            f"y must be [2 Nr] and h [2 Nr, 2 Nt], got {received.shape} and {columns.T.shape}"
        )
    n = len(columns)
    energy = (columns**2).sum(axis=1)
    c = 2 + rho + tau
    proximal = -tau if printed_sign else tau / 2

    x = np.zeros(n)
    y_parts = np.zeros_like(columns)
    lam = np.zeros_like(received)
    iterates: list[Array] = []
    objective: list[float] = []
    for _ in range(max_iter):
        # Row i reads only the previous iteration, so all i update in parallel.
        others = y_parts.sum(axis=0) - y_parts
        pull = lam + rho * (received - others) + tau * y_parts
        x = ((columns * pull).sum(axis=1) / c + proximal * x) / (
            (1 - 2 / c) * energy + proximal + ridge / n
        )
        if not omit_clip:
            x = np.clip(x, -limit, limit)
        y_parts = (2 * columns * x[:, None] + pull) / c
        lam = lam + rho * (received - y_parts.sum(axis=0))

        iterates.append(x)
        objective.append(((y_parts - columns * x[:, None]) ** 2).sum())
        if len(objective) > 1 and abs(objective[-1] - objective[-2]) < delta:
            break
    return Trace(x, y_parts, lam, np.array(iterates), np.array(objective))
