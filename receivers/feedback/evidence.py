"""What the host needs to know of a group's blocks after a round. It is worked out beside them."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, library
from ..constants import PLAUSIBLE
from ..reads import Answer


class Evidence(NamedTuple):
    """The answers come with the round's one read."""

    decoded: np.ndarray  # [blocks of this round], among those of the whole batch
    faint: Answer  # [blocks of this round]
    accepted: Answer  # [batch, blocks], by the decoder
    doubt: Answer  # [batch, blocks], the mean variance of their symbols
    rivals: Array  # [batch, blocks, blocks], or None if no block can be taken for another
    has_rival: Answer | None  # [batch, blocks]


def is_faint(llr: Array, k: int) -> Array:
    """[blocks], whether LLRs [blocks, n] are too weak to hold much over half of k bits.

    A NaN is an erasure.
    """
    if not isinstance(llr, np.ndarray):
        return library(llr).linalg.vector_norm(llr.nan_to_num(), dim=1) <= (PLAUSIBLE * k) ** 0.5
    energy = np.einsum("ij,ij->i", llr, llr)
    if np.isnan(energy).any():
        return is_faint(np.where(llr == llr, llr, 0), k)
    return energy <= PLAUSIBLE * k
