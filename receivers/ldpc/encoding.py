"""Encodes a 5G LDPC code by solving its checks in turn, for eight codewords in each word."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

if TYPE_CHECKING:
    from sionna.phy.fec.ldpc import LDPC5GEncoder

_CORE_ROWS = 4  # of the base graph
_AT_ONCE = 64  # codewords, so that their bits stay in the cache


class _Step(NamedTuple):
    """Each of some checks has one bit that is not yet known, which is the XOR of its others."""

    targets: np.ndarray  # [checks]
    sources: np.ndarray  # [others of a check, checks]

    @classmethod
    def of(cls, checks: sparse.csr_array) -> _Step:
        """Build it for checks of one degree, whose last bit is the unknown one."""
        checks.sort_indices()
        bits = checks.indices.reshape(checks.shape[0], -1).astype(np.intp)
        return cls(bits[:, -1].copy(), bits[:, :-1].T.copy())


def _steps(encoder: LDPC5GEncoder, last: int) -> list[_Step]:
    """List the steps that give all bits up to the `last`."""
    z = int(encoder.z)
    pcm = sparse.csr_array(encoder.pcm).astype(np.int8)
    count = max((last - int(encoder.k_ldpc)) // z + 1, _CORE_ROWS)
    rows = [pcm[row * z : (row + 1) * z] for row in range(count)]

    # In the sum of the core's rows, all parity bits cancel but the first Z. The last is then spare.
    total = sum(rows[1:_CORE_ROWS], rows[0])
    total.data %= 2
    total.eliminate_zeros()
    return [_Step.of(checks) for checks in (total, *rows[: _CORE_ROWS - 1], *rows[_CORE_ROWS:])]


class Encoding:
    """Encodes bits that are sent from these `starts` of the circular buffer, as in HARQ."""

    def __init__(self, encoder: LDPC5GEncoder, starts: list[int], order: np.ndarray) -> None:
        z = int(encoder.z)
        self._k = k = int(encoder.k)

        # The buffer leaves out the first two columns and the fillers.
        buffer = np.r_[:k, int(encoder.k_ldpc) : int(encoder.n_ldpc)][2 * z :]
        self._sent = buffer[(np.array(starts)[:, None] + order) % len(buffer)].ravel()
        self._steps = _steps(encoder, int(self._sent.max()))
        self._length = int(self._steps[-1].targets.max()) + 1

    def __call__(self, bits: np.ndarray) -> np.ndarray:
        """Encode [codewords, k] to [codewords, starts * n], both of type uint8."""
        sent = np.empty((len(bits), len(self._sent)), np.uint8)
        for first in range(0, len(bits), _AT_ONCE):
            some = bits[first : first + _AT_ONCE]
            table = np.zeros((self._length, -(-len(some) // 8) * 8), np.uint8)
            table[: self._k, : len(some)] = some.T
            words = table.view(np.uint64)
            for step in self._steps:
                words[step.targets] = np.bitwise_xor.reduce(words.take(step.sources, 0))
            sent[first : first + _AT_ONCE] = table.take(self._sent, 0)[:, : len(some)].T
        return sent
