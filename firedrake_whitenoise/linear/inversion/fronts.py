"""One rank's share of a selected inversion: a supernodal Cholesky factor, and Takahashi's recurrence.

MUMPS computes entries of the inverse column by column, at a cost that grows with the square of the size.
"""

import ctypes
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ..._backend.compilation import c_arguments, load_library
from ..blas import blas
from ..borders import Borders
from ..cholesky import Cholesky


class Fronts:
    """The elimination of all but the last rows of symmetric positive definite matrices with one pattern.

    Making one is collective, since it compiles, but nothing here communicates.
    """

    def __init__(self, borders: Borders, comm: MPI.Comm) -> None:
        self._library = load_library(Path(__file__).with_suffix(".c"), comm, blas().defines)
        self._entries, self._count, self._structure = borders.entries, borders.lower.sum(), borders.structure
        self._factor = Cholesky(self._structure, comm)
        #: The memory that :meth:`allocate` takes.
        self.nbytes = self._structure.nbytes + 8 * (self._structure.side**2 + len(self._entries))

    def allocate(self) -> None:
        """Make room for the factor."""
        structure = self._structure
        panels, _, stack, panel = self._factor.allocate()
        self._work = panels, stack, panel, np.empty(structure.side**2)
        kept = structure.size - structure.pivots
        side = -(-kept // 8) * 8
        update = stack[structure.last_update :][: side**2].reshape(side, side)
        self._kept = update[:kept, :kept]  # By rows, so its upper triangle counts.

    def eliminate(self, values: np.ndarray) -> np.ndarray:
        """Return the Schur complement on the kept rows. It is NaN if a pivot is not positive."""
        self._definite = self._factor.factorise(values[self._entries])
        if not self._definite:
            return np.full_like(self._kept, np.nan)
        return np.triu(self._kept) + np.triu(self._kept, 1).T

    def invert(self, kept: np.ndarray) -> np.ndarray:
        """After :meth:`eliminate`, return the inverse at the entries, given that on the kept rows."""
        if not self._definite:
            return np.full(self._count, np.nan)
        self._kept[...], values = kept, np.zeros(len(self._entries))  # One of two mirror entries is written.
        arguments = c_arguments(blas().addresses, *self._work, values)
        self._library.invert(ctypes.byref(self._structure), *arguments)
        return np.bincount(self._entries, values, self._count)
