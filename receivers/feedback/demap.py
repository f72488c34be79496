"""Demaps a square QAM again, with what the decoder believes of each symbol's other bits."""

from ..alphabet import pam_of_qam
from ..support.arrays import Array, library, placed_like

_SUREST = 1 - 1e-4  # a prior's |mean of 1 - 2 b|, which is an LLR of 9.9
_TINY = 1e-30
_UNLIKELY = -60.0  # a level's least log-probability, so that no sum is 0


def demap_with_prior(x_hat: Array, no_eff: Array, signs: Array) -> Array:
    """Return the extrinsic LLRs log(P(1) / P(0)) [blocks, n].

    Args:
        x_hat, no_eff: [blocks, symbols].
        signs: [blocks, n], each bit's prior mean of 1 - 2 b.
    """
    xp = library(signs)
    bits = signs.shape[1] // x_hat.shape[1]
    levels, labels = (placed_like(x, signs) for x in pam_of_qam(bits))

    # A symbol's bits take its two parts in turn. Each part becomes a column of [bits / 2, columns].
    prior = -2 * xp.arctanh(signs.reshape(-1, bits).T.clip(-_SUREST, _SUREST))
    prior = prior.reshape(bits // 2, -1)

    # Level a has the posterior [side, columns] exp(-(x - a)^2 / no_eff + its ones' prior LLRs),
    # up to a factor.
    gaps = xp.stack([x_hat.real, x_hat.imag]).reshape(2, -1) - levels[..., None]
    distances = gaps * gaps / no_eff.reshape(-1).clip(_TINY)
    logits = labels @ prior - distances.reshape(len(levels), -1)
    weights = xp.exp((logits - xp.amax(logits, 0)).clip(_UNLIKELY))

    # Each bit's posterior, less its own prior
    llr = xp.log(labels.T @ weights / ((1 - labels).T @ weights)) - prior
    return llr.reshape(bits, -1).T.reshape(signs.shape)
