"""One rank's share of a selected inversion: a supernodal Cholesky factor, and Takahashi's recurrence.

Neither PETSc nor SciPy gives access to a supernodal factor, and MUMPS computes entries of the inverse
column by column, at a cost that grows with the square of the size.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from scipy.linalg import cython_blas, cython_lapack
from scipy.sparse import coo_array

from .._backend.compilation import c_arguments, load_library


class Fronts:
    """The elimination of all but the last rows of symmetric positive definite matrices with one pattern.

    Making one is collective, since it compiles, but nothing here communicates.

    Parameters
    ----------
    rows, columns
        The entries. Of two that mirror each other, either one is listed.
    pivots, size
        How many rows are eliminated, and how many there are.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray, pivots: int, size: int, comm: Any) -> None:
        self._tree, self._numeric = (
            load_library(Path(__file__).with_name(name), comm) for name in ("tree.c", "fronts.c")
        )
        self._pivots, self._size = pivots, size
        place = np.arange(size)
        place[_dissection(rows, columns, pivots)] = np.arange(pivots)
        place[:pivots] = self._postorder(self._lower(place[rows], place[columns]))[place[:pivots]]
        rows, columns = np.maximum(place[rows], place[columns]), np.minimum(place[rows], place[columns])
        self._place = place.astype(np.int64)
        self._plan(rows, columns)

    def _lower(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        entries = np.maximum(rows, columns), np.minimum(rows, columns)
        pattern = coo_array((np.ones(len(rows), bool), entries), shape=(self._size,) * 2).tocsr()
        return pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)

    def _integers(self) -> np.ndarray:
        return np.zeros(self._pivots + 1, np.int64)

    def _parents(self, pattern: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        parent = self._integers()
        self._tree.elimination_tree(*c_arguments(self._pivots, *pattern, parent, self._integers()))
        return parent

    def _postorder(self, pattern: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        place = self._integers()
        self._tree.postorder(*c_arguments(self._pivots, self._parents(pattern), place, self._integers()))
        return place

    def _below(self, pattern: Any, block: np.ndarray, parent: np.ndarray, *into: np.ndarray) -> np.ndarray:
        """Count each block's rows; or list them, given where each block's part starts and the list."""
        count, rows = (into[0].copy(), into[1]) if into else (np.zeros_like(parent), None)
        seen = np.full_like(parent, -1)
        self._tree.rows_below(*c_arguments(self._size, *pattern, block, parent, seen, count, rows))
        return count

    def _plan(self, rows: np.ndarray, columns: np.ndarray) -> None:
        """Group the columns into blocks, and find the place of everything that a block reads or writes."""
        pivots, size, pattern = self._pivots, self._size, self._lower(rows, columns)
        column_parent, opens = self._parents(pattern), self._integers()
        own = np.minimum(np.arange(size), pivots)
        counts = self._below(pattern, own, column_parent)
        self._tree.group_columns(*c_arguments(pivots, column_parent, counts, self._integers(), opens))
        opens[pivots] = 1
        first, block = np.flatnonzero(opens), np.cumsum(opens) - 1
        width = np.diff(first, append=pivots)
        parent, block = block[column_parent[first + width - 1]], block[own]
        height = self._below(pattern, block, parent)
        height[-1] = size - pivots
        row_starts = _starts(height)
        below = np.empty(row_starts[-1], np.int64)
        self._below(pattern, block, parent, row_starts, below)
        below[row_starts[-2] :] = np.arange(pivots, size)
        self._rows = below.astype(np.int32)
        owner = np.arange(len(first)).repeat(height)
        keys = owner * size + below

        def in_front(which: np.ndarray, row: np.ndarray) -> np.ndarray:
            lower = width[which] + np.searchsorted(keys, which * size + row) - row_starts[which]
            return np.where(row - first[which] < width[which], row - first[which], lower)

        self._order = np.argsort(block[columns], kind="stable")
        rows, columns = rows[self._order], columns[self._order]
        side, home = width + height, block[columns]
        places = (columns - first[home]) * side[home] + in_front(home, rows)

        def sums(which: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
            return np.bincount(which, weights, len(first)).astype(np.int64)

        stacked = np.cumsum(height**2 - sums(parent[:-1], height[:-1] ** 2))
        lists = row_starts, _starts(sums(home)), _starts(sums(parent[:-1])), _starts(width * side)
        # The members of `Block` in fronts.c. One more row ends the lists.
        blocks = np.column_stack([np.r_[width, 0], np.r_[height, 0], *lists, np.r_[stacked - height**2, 0]])
        children = np.argsort(parent[:-1], kind="stable")
        self._structure = _blas(), len(first), blocks, children, in_front(parent[owner], below), places
        self._lengths = int(lists[-1][-1]), int(stacked.max()), int(side.max()) ** 2, len(places)

    @property
    def nbytes(self) -> int:
        """The memory that :meth:`allocate` takes."""
        return 8 * sum(self._lengths)

    def allocate(self) -> None:
        """Make room for the factor."""
        self._arrays = [np.empty(length) for length in self._lengths]
        kept = self._size - self._pivots
        self._kept = self._arrays[1][: kept**2].reshape(kept, kept)  # By rows, so its upper triangle counts.

    def eliminate(self, values: np.ndarray) -> np.ndarray:
        """Return the Schur complement on the kept rows. It is NaN if a pivot is not positive."""
        np.take(values, self._order, out=self._arrays[-1])
        self._definite = self._numeric.eliminate(*c_arguments(*self._structure, *self._arrays))
        if not self._definite:
            return np.full_like(self._kept, np.nan)
        return np.triu(self._kept) + np.triu(self._kept, 1).T

    def solver(self) -> Callable[[np.ndarray, np.ndarray], None]:
        """After :meth:`eliminate` with no kept rows, return a function that writes A⁻¹b to x."""
        if not self._definite:
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        factor = *self._structure[1:3], self._rows, self._arrays[0], self._size, self._place
        arguments, solve = c_arguments(*factor, *np.empty((2, self._size))), self._numeric.solve
        return lambda b, x: solve(*arguments, *c_arguments(b, x))

    def invert(self, kept: np.ndarray) -> np.ndarray:
        """After :meth:`eliminate`, return the inverse at the entries, given that on the kept rows."""
        result = np.full(len(self._order), np.nan)
        if self._definite:
            self._kept[...] = kept
            self._numeric.invert(*c_arguments(*self._structure, *self._arrays))
            result[self._order] = self._arrays[-1]
        return result


def _starts(counts: np.ndarray) -> np.ndarray:
    return np.r_[0, np.cumsum(counts)]


def _dissection(rows: np.ndarray, columns: np.ndarray, pivots: int) -> np.ndarray:
    """Return the rows that are eliminated, in the order of PETSc's nested dissection."""
    if pivots == 0:
        return np.empty(0, int)
    inner = np.maximum(rows, columns) < pivots
    half = coo_array((np.ones(inner.sum()), (rows[inner], columns[inner])), shape=(pivots, pivots)).tocsr()
    graph = half + half.T
    csr = graph.indptr.astype(PETSc.IntType), graph.indices.astype(PETSc.IntType), graph.data
    matrix = PETSc.Mat().createAIJ((pivots, pivots), csr=csr, comm=PETSc.COMM_SELF)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix.getOrdering("nd")[0].getIndices().copy()


@cache
def _blas() -> np.ndarray:
    """Return the members of `Blas` in fronts.c. SciPy's BLAS is always tuned; PETSc's may not be."""
    api, capsule = ctypes.pythonapi, ctypes.py_object
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, capsule)(("PyCapsule_GetName", api))
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, capsule, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    exported = cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__
    routines = [exported[f"d{name}"] for name in ("potrf", "trtri", "lauum", "trmm", "syrk", "symm", "gemm")]
    return np.array([address(each, name_of(each)) for each in routines], np.uintp)
