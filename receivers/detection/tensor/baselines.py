"""Implements the detectors that PJADMM is compared with, from their published equations.

All work on the whitened system, where the LMMSE ridge is 2. Each returns its iterate [..., 2, K]
and takes PJADMM's soft output, but for LAMA, which has its own. The sources are:

- `altmin`: Elgabli et al., "A Low-Complexity Detection Algorithm for Uplink Massive MIMO Systems
  Based on Alternating Minimization".
- `neumann`: Wu et al., "Large-Scale MIMO Detection for 3GPP LTE: Algorithms and FPGA
  Implementations".
- `ocd`: Wu et al., "High-Throughput Data Detection for Massive MU-MIMO-OFDM Using Coordinate
  Descent".
- `admin`: Shahabuddin et al., "ADMM-Based Infinity Norm Detection for Large MU-MIMO".
- `lama`: Jeon et al., "Optimality of Large MIMO Detection via Approximate Message Passing".
"""

from collections.abc import Callable, Sequence

from .levels import posterior
from .lmmse import regularised_inverse
from .ops import Tensor
from .planes import BOTH, mean, times
from .soft import Problem, project


def _repeat(
    problem: Problem, step: Callable[..., Sequence[Tensor]], count: int, *state: Tensor
) -> tuple[Tensor, ...]:
    return problem.ops.loop(lambda _, last: tuple(step(*last)), state, count)


def _jacobi(problem: Problem, count: int, length: Tensor) -> Tensor:
    ops, plan, system, _, _ = problem
    scale = length / (system.d + plan.ridge)

    def step(x: Tensor) -> tuple[Tensor]:
        descent = system.z - times(ops, x, system.gram) - plan.ridge * x
        return (project(problem, x + scale * descent),)

    (x,) = _repeat(problem, step, count, ops.zeros_like(system.z))
    return x


def altmin(problem: Problem, count: int) -> Tensor:
    """Run alternating minimisation: projected Jacobi with a step of 1/2, or less if needed."""
    length = 0.5 if problem.plan.raw else problem.ops.minimum(2 / problem.spectrum.bound, 0.5)
    return _jacobi(problem, count, length)


def neumann(problem: Problem, count: int) -> Tensor:
    """Sum `count` terms of the Neumann series about the diagonal, scaled if it would diverge."""
    return _jacobi(problem, count, problem.ops.minimum(1.8 / problem.spectrum.bound, 1.0))


def conjugate_gradient(problem: Problem, count: int) -> Tensor:
    """Run conjugate gradient on the LMMSE equations, with a diagonal preconditioner."""
    ops, plan, system, _, _ = problem
    diagonal = system.d + plan.ridge

    def step(x: Tensor, r: Tensor, direction: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        # The minimum along the direction
        image = times(ops, direction, system.gram) + plan.ridge * direction
        energy = ops.sum(r * r / diagonal, BOTH)
        length = energy / (ops.sum(direction * image, BOTH) + 1e-30)
        r = r - length * image

        # The next direction is conjugate to it.
        turn = ops.sum(r * r / diagonal, BOTH) / (energy + 1e-30)
        return x + length * direction, r, r / diagonal + turn * direction

    x, _, _ = _repeat(problem, step, count, ops.zeros_like(system.z), system.z, system.z / diagonal)
    return x


def coordinate_descent(problem: Problem, count: int) -> Tensor:
    """Sweep over the streams in turn: Gauss-Seidel, or OCD when the plan has a box."""
    ops, plan, system, _, _ = problem
    k = system.streams
    eye = ops.eye(k, system.z)

    def sweep(x: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        for i in range(k):
            # Stream i [..., 2, 1] goes to its own minimum.
            own = (..., slice(i, i + 1))
            step = (residual[own] - plan.ridge * x[own]) / (system.d[own] + plan.ridge)
            change = project(problem, x[own] + step) - x[own]
            x = x + change * eye[i]
            residual = residual - times(ops, change, system.gram[..., i::k, :])
        return x, residual

    x, _ = _repeat(problem, sweep, count, ops.zeros_like(system.z), system.z)
    return x


def admin(problem: Problem, count: int) -> Tensor:
    """Run ADMM on the box. It factors one regularised Gram matrix, so it is not inversion-free."""
    ops, plan, system, spectrum, _ = problem

    # The geometric mean of the curvature's extremes, as is best for a quadratic
    penalty = ops.sqrt((spectrum.precision + plan.ridge) * (system.d + plan.ridge)) / 2
    inverse = regularised_inverse(ops, system, penalty + plan.ridge)

    def step(x: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        solved = times(ops, system.z + penalty * (x - dual), inverse)
        x = project(problem, solved + dual)
        return x, dual + solved - x

    x, _ = _repeat(problem, step, count, ops.zeros_like(system.z), ops.zeros_like(system.z))
    return x


def lama(problem: Problem, count: int) -> tuple[Tensor, Tensor]:
    """Run approximate message passing, and return an estimate and its variance.

    Written in the Gram domain, with a variance per stream and damping by 1/2. Its variance
    model is exact only for large i.i.d. channels.
    """
    ops, _, system, spectrum, levels = problem
    z = system.z
    d = system.d

    def noise(variance: Tensor) -> Tensor:
        """Return the noise [..., 1, K] after the matched filter, for these variances."""
        both = ops.sum(variance * d, [-2]) / 2
        return (1 + ops.matmul(ops.concat([both, both], -1), spectrum.coupling)) / d

    def step(x: Tensor, variance: Tensor, residual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        # Denoise, then form the residual with Onsager's correction.
        before = noise(variance)
        average, symbol_variance = posterior(ops, levels, x + residual / d, 1 / before)
        onsager = mean(ops, (noise(symbol_variance) - 1 / d) / before + ops.zeros_like(z))
        fresh = z - times(ops, average, system.gram) + onsager * residual
        return (x + average) / 2, (variance + symbol_variance) / 2, (residual + fresh) / 2

    zero = ops.zeros_like(z)
    x, variance, residual = _repeat(problem, step, count - 1, zero, zero + 0.5, z)
    return x + residual / d, noise(variance)


ITERATES: dict[str, Callable[[Problem, int], Tensor]] = {
    "altmin": altmin,
    "neumann": neumann,
    "cg": conjugate_gradient,
    "gauss-seidel": coordinate_descent,
    "ocd": coordinate_descent,
    "admin": admin,
}
