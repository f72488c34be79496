"""Reads the base graph of one of Sionna's 5G codes, cut down to the checks that were sent.

Each of its edges stands for Z edges of the code: check i of its row sees bit (i + shift) mod Z of
its column.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .framings import Framing

if TYPE_CHECKING:
    from sionna.phy.fec.ldpc import LDPC5GEncoder

_CORE_ROWS = 4  # they define the first parity bits together, so none can be left out


class Graph(NamedTuple):
    z: int  # the lifting size
    k: int  # information bits
    k_ldpc: int  # with the fillers
    rows: int
    columns: int
    # [edges], ordered by row and then by column
    row: np.ndarray
    column: np.ndarray
    shift: np.ndarray
    sent: np.ndarray  # [LLRs of a row of the framing], each one's bit among the columns * Z

    @classmethod
    def of(cls, encoder: LDPC5GEncoder, framing: Framing) -> Graph:
        z = int(encoder.z)
        k = int(encoder.k)
        k_ldpc = int(encoder.k_ldpc)

        # The first two columns are never sent, nor are the fillers.
        sent = framing.places + 2 * z
        sent = np.where(sent < k, sent, sent + k_ldpc - k)

        # A check whose own parity bit was not sent says nothing, so those rows are left out.
        rows = max(int(sent.max() - k_ldpc) // z + 1, _CORE_ROWS)

        # The first check of each row shows its columns and their shifts.
        first_checks = encoder.pcm[: rows * z : z].tocoo()
        order = np.lexsort((first_checks.col, first_checks.row))
        column, shift = np.divmod(first_checks.col[order], z)
        return cls(
            z, k, k_ldpc, rows, k_ldpc // z + rows, first_checks.row[order], column, shift, sent
        )

    @property
    def edges(self) -> int:
        return len(self.row)

    @property
    def row_starts(self) -> np.ndarray:
        """Return each row's first edge, as [rows + 1]."""
        return np.searchsorted(self.row, np.arange(self.rows + 1))

    @property
    def by_column(self) -> np.ndarray:
        """Return the edges ordered by column and then by row, as [edges]."""
        return np.argsort(self.column, kind="stable")

    @property
    def column_degrees(self) -> np.ndarray:
        return np.bincount(self.column, minlength=self.columns)

    @property
    def previous(self) -> np.ndarray:
        """Return the edge before each in its column, as [edges].

        That of a column's first is arbitrary.
        """
        before = np.empty_like(self.row)
        before[self.by_column] = np.roll(self.by_column, 1)
        return before

    @property
    def turns(self) -> np.ndarray:
        """Return how many earlier rows have each edge's column, as [edges]."""
        starts = np.cumsum([0, *self.column_degrees])
        return np.argsort(self.by_column) - starts[self.column]
