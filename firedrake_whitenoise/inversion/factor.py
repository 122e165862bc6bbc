"""Solves with a supernodal factor, on one rank."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._backend.numbering import csr_rows
from .fronts import Fronts


class Factor:
    """That of a symmetric positive definite Mat, as it is now, in at most ``room`` bytes.

    A solve reads no index for each entry, and skips the blocks that a sparse right-hand side does not reach.
    """

    def __init__(self, matrix: Any, room: float) -> None:
        entries, size = csr_rows(matrix).tocoo(), matrix.getSize()[0]
        lower = entries.col <= entries.row
        rows, columns = (each[lower].astype(np.int64) for each in (entries.row, entries.col))
        fronts = Fronts(rows, columns, size, size, matrix.comm.tompi4py())
        if fronts.nbytes > room:
            raise MemoryError(f"The factor needs {fronts.nbytes / 1e9:.3g} GB.")
        fronts.allocate()
        fronts.eliminate(entries.data[lower])
        self._solve = fronts.solver()

    def solve(self, b: Any, x: Any) -> None:
        """As for a `Solver`."""
        self._solve(b.array_r, x.array_w)
