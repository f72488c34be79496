"""Detectors that PJADMM is compared with, from their published equations.

All work on the whitened system, where the LMMSE ridge is 2. Each returns its iterate [..., 2, K]
and takes PJADMM's soft output, but for LAMA, which has its own.
"""

from collections.abc import Callable
from typing import Any

from .levels import posterior
from .lmmse import regularised_inverse
from .ops import Tensor
from .planes import BOTH, mean, times
from .soft import Problem, project


def _repeat(p: Problem, step: Callable[..., Any], count: int, *state: Tensor) -> Any:
    return p.ops.loop(lambda _, s: tuple(step(*s)), state, count)


def _gradient(p: Problem, x: Tensor) -> Tensor:
    return p.system.z - times(p.ops, x, p.system.gram) - p.plan.ridge * x


def _jacobi(p: Problem, count: int, step: Tensor) -> Tensor:
    scale = step / (p.system.d + p.plan.ridge)
    zero = p.ops.zeros_like(p.system.z)
    return _repeat(p, lambda x: [project(p, x + scale * _gradient(p, x))], count, zero)[0]


def altmin(p: Problem, count: int) -> Tensor:
    """Alternating minimisation: projected Jacobi with step 1/2, less where that would diverge."""
    return _jacobi(p, count, 0.5 if p.plan.raw else p.ops.minimum(2 / p.spectrum.bound, 0.5))


def neumann(p: Problem, count: int) -> Tensor:
    """`count` terms of the Neumann series about the diagonal, scaled down if it would diverge."""
    return _jacobi(p, count, p.ops.minimum(1.8 / p.spectrum.bound, 1.0))


def conjugate_gradient(p: Problem, count: int) -> Tensor:
    """Conjugate gradient on the LMMSE equations, with a diagonal preconditioner."""
    ops, z, q = p.ops, p.system.z, p.system.d + p.plan.ridge

    def step(x: Tensor, r: Tensor, direction: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        image = times(ops, direction, p.system.gram) + p.plan.ridge * direction
        energy = ops.sum(r * r / q, BOTH)
        length = energy / (ops.sum(direction * image, BOTH) + 1e-30)
        r = r - length * image
        turn = ops.sum(r * r / q, BOTH) / (energy + 1e-30)
        return x + length * direction, r, r / q + turn * direction

    return _repeat(p, step, count, ops.zeros_like(z), z, z / q)[0]


def coordinate_descent(p: Problem, count: int) -> Tensor:
    """Sweeps over the streams in turn: Gauss-Seidel, or OCD when the plan has a box."""
    ops, (gram, z, d, *_) = p.ops, p.system
    k = gram.shape[-1]
    eye = ops.eye(k, z)

    def sweep(x: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        for i in range(k):
            one = (..., slice(i, i + 1))
            step = (residual[one] - p.plan.ridge * x[one]) / (d[one] + p.plan.ridge)
            change = project(p, x[one] + step) - x[one]
            x, residual = x + change * eye[i], residual - times(ops, change, gram[..., i::k, :])
        return x, residual

    return _repeat(p, sweep, count, ops.zeros_like(z), z)[0]


def admin(p: Problem, count: int) -> Tensor:
    """ADMM on the box. It factors one regularised Gram matrix, so it is not inversion-free."""
    ops, z = p.ops, p.system.z
    # The geometric mean of the curvature's extremes, as is best for a quadratic.
    penalty = ops.sqrt((p.spectrum.precision + p.plan.ridge) * (p.system.d + p.plan.ridge)) / 2
    inverse = regularised_inverse(ops, p.system, penalty + p.plan.ridge)

    def step(x: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        solved = times(ops, z + penalty * (x - dual), inverse)
        x = project(p, solved + dual)
        return x, dual + solved - x

    return _repeat(p, step, count, ops.zeros_like(z), ops.zeros_like(z))[0]


def lama(p: Problem, count: int) -> tuple[Tensor, Tensor]:
    """Approximate message passing with the constellation's denoiser: estimate and variance.

    Written in the Gram domain, with a variance per stream and damping by 1/2. Its variance
    model is exact only for large i.i.d. channels.
    """
    ops, (gram, z, d, *_) = p.ops, p.system

    def noise(variance: Tensor) -> Tensor:
        both = ops.sum(variance * d, [-2]) / 2
        return (1 + ops.matmul(ops.concat([both, both], -1), p.spectrum.coupling)) / d

    def step(x: Tensor, variance: Tensor, residual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        before = noise(variance)
        average, doubt = posterior(ops, p.levels, x + residual / d, 1 / before)
        onsager = mean(ops, (noise(doubt) - 1 / d) / before + ops.zeros_like(z))
        fresh = z - times(ops, average, gram) + onsager * residual
        return (x + average) / 2, (variance + doubt) / 2, (residual + fresh) / 2

    zero = ops.zeros_like(z)
    x, variance, residual = _repeat(p, step, count - 1, zero, zero + 0.5, z)
    return x + residual / d, noise(variance)


ITERATES: dict[str, Callable[[Problem, int], Tensor]] = {
    "altmin": altmin,
    "neumann": neumann,
    "cg": conjugate_gradient,
    "gauss-seidel": coordinate_descent,
    "ocd": coordinate_descent,
    "admin": admin,
}
