"""Goes from a decoder's LLRs to the moments of symbols, and from estimates back to extrinsic LLRs.

Inside, the symbols lie on the last axis, so that every sum is over whole rows.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...constants import MIN_PRIOR_VARIANCE
from .ops import Ops, Tensor

_CERTAIN = 1e30  # an LLR that stands for infinity


class Labelling(NamedTuple):
    """Holds a constellation; of square QAM just one PAM, which takes every second bit."""

    square: bool
    bits: int
    values: Tensor  # [2^bits, 1 for that PAM, else 2], by label

    @classmethod
    def of(cls, ops: Ops, points: Tensor, square: bool) -> "Labelling":
        """Build it from Sionna's complex `points`."""
        bits = (points.shape[0].bit_length() - 1) // (1 + square)
        real = ops.real(points)[:, None]
        imag = ops.imag(points)[:, None]
        if not square:
            return cls(False, bits, ops.concat([real, imag], -1))
        # The real part's bits are every second one of a point's label.
        spread = [sum((i >> b & 1) << 2 * b + 1 for b in range(bits)) for i in range(2**bits)]
        return cls(True, bits, ops.concat([real[i : i + 1] for i in spread], 0))


def _labels(bits: int) -> list[list[int]]:
    """Return [2^bits, 2 bits]: where each label has its zeros, then where it has its ones."""
    ones = [[i >> b & 1 for b in reversed(range(bits))] for i in range(2**bits)]
    return [[1 - bit for bit in row] + row for row in ones]


def _penalties(ops: Ops, labelling: Labelling, llr: Tensor) -> Tensor:
    """Return [2 bits, n]: the log probabilities of 0 and of 1, less the larger."""
    rows = ops.reshape(ops.transpose(llr), [labelling.bits, -1])  # QAM's real parts come first
    one = ops.minimum(rows, 0.0)
    return ops.concat([one - rows, one], 0)


def _moments(ops: Ops, labelling: Labelling, penalties: Tensor) -> Tensor:
    """Return [3, symbols]: the real and the imaginary mean, and the variance."""
    # Each label's probability [2^bits, 1, n]
    labels = ops.constant(_labels(labelling.bits), penalties)
    weights = ops.exp(ops.matmul(labels, penalties))[:, None]
    weights = weights / ops.sum(weights, [0])

    values = labelling.values[..., None]
    mean = ops.sum(weights * values, [0])
    variance = ops.sum(weights * (values - mean) ** 2, [0])
    variance = ops.maximum(ops.sum(ops.reshape(variance, [2, -1]), [0]), MIN_PRIOR_VARIANCE)
    return ops.concat([ops.reshape(mean, [2, -1]), variance], 0)


def _terms_of_each_bit(bits: int) -> list[list[float]]:
    """Return the matrix that sums likelihoods and penalties.

    Its shape is [2 bits * 2^(bits - 1), 2^bits + 2 bits].

    For each bit and each of its values, a row picks a label that has it, and its other bits.
    """
    labels = _labels(bits)
    return [
        [float(i == j) for j in range(len(labels))]
        + [bit * (j % bits != own % bits) for j, bit in enumerate(label)]
        for own in range(2 * bits)
        for i, label in enumerate(labels)
        if label[own]
    ]


def _extrinsic(
    ops: Ops, labelling: Labelling, x_hat: Tensor, no_eff: Tensor, penalties: Tensor, maxlog: bool
) -> Tensor:
    """Return the extrinsic LLRs [symbols, bits per symbol].

    A bit's own prior is never added, so it may be infinite.
    """
    square, bits, values = labelling
    x_hat = ops.reshape(x_hat, [1, -1])
    no_eff = ops.reshape(no_eff, [1, -1])

    # Each label's log-likelihood [2^bits, n]
    x = ops.concat([ops.real(x_hat), ops.imag(x_hat)], 0)
    gaps = ops.reshape(x, [values.shape[1], -1]) - values[..., None]
    fit = ops.sum(gaps * gaps, [1])[:, 0] / -ops.concat([no_eff] * (1 + square), 1)

    # With the priors of its other bits, for each bit's 0 and 1: [2 bits, 2^(bits - 1), n]
    terms = ops.concat([ops.maximum(fit, -_CERTAIN), penalties], 0)
    logits = ops.matmul(ops.constant(_terms_of_each_bit(bits), terms), terms)
    logits = ops.reshape(logits, [2 * bits, 2 ** (bits - 1), -1])

    # Their largest, or their log-sum-exp
    best = ops.max(logits, [1])
    if not maxlog:
        best = ops.detach(best)
        best = best + ops.log(ops.sum(ops.exp(logits - best), [1]))
    return ops.transpose(ops.reshape(best[bits:] - best[:bits], [bits * (1 + square), -1]))


def detect(
    ops: Ops,
    labelling: Labelling,
    equalize: Callable[[Tensor], Sequence[Tensor]],
    llr: Tensor,
    passes: int,
    maxlog: bool,
) -> Tensor:
    """Return extrinsic LLRs [symbols, bits per symbol].

    `equalize` takes the symbols' moments to x_hat and no_eff.
    """
    llr = ops.reshape(llr, [-1, labelling.bits * (1 + labelling.square)])
    # NaN is no prior.
    llr = ops.where(llr == llr, ops.minimum(ops.maximum(llr, -_CERTAIN), _CERTAIN), 0.0)
    for _ in range(passes):
        penalties = _penalties(ops, labelling, llr)
        x_hat, no_eff = equalize(_moments(ops, labelling, penalties))
        found = _extrinsic(ops, labelling, x_hat, no_eff, penalties, maxlog)
        llr = llr + found
    return found
