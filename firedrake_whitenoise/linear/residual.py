"""How well a vector solves a system, in a measure that no scaling of the rows or the columns changes."""

import ctypes
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array

from .._backend.compilation import c_arguments, load_library
from .._backend.numbering import csr_rows, csr_view
from .scales import largest
from .vectors import work_vector

#: A solution is accepted if it is exact for entries that differ from the system's by this fraction each.
#: A stable factorisation leaves from 1e-16 to some hundred times that.
BACKWARD_ERROR = 1e-13


class _Rows(ctypes.Structure):
    _fields_ = [
        *[(name, ctypes.c_int64) for name in ("size", "is_whole")],
        *[(name, ctypes.c_void_p) for name in ("starts", "columns", "mirrors", "values", "turns")],
        *[(name, ctypes.c_void_p) for name in ("diagonal", "sizes", "roots", "residual", "terms", "bounds")],
    ]


class Residual:
    """Follows an assembled matrix, and measures the backward error of Oettli and Prager. Collective.

    Attributes
    ----------
    starts, columns, values
        This rank's rows. On one rank, zeros are added to make the pattern symmetric.
    mirrors
        The place in ``values`` of each entry of the transpose.
    is_whole
        Whether this rank has all rows, and they have entries.
    is_symmetric
        Whether the matrix is whole, and symmetric up to rounding.
    sizes, roots
        The expected size of each pivot, and its square root. Dividing the rows and the columns by the roots
        takes the units out of a system.
    vector, array, terms
        The last b − A x, as a Vec and as its values, and the last ``|b| + |A| |x|``.
    solution, load
        The largest entries of the last x and b, with the units taken out.
    """

    def __init__(self, matrix: PETSc.Mat, components: Sequence[slice]) -> None:
        self._matrix, self._comm = matrix, matrix.comm.tompi4py()
        self.vector, self.array = work_vector(matrix)
        size = len(self.array)
        self._components = components or [slice(0, size, 1)]
        self.is_whole = self._comm.size == 1 and size > 0
        self._places: np.ndarray | None = None
        if self._comm.size == 1:
            self._symmetrise()
        else:
            self._number_ghosts()
        self.sizes, self.roots, self.terms, bounds = np.zeros((4, size))
        turns = self._with_ghosts(self._turns()).astype(np.int8)
        self._diagonal, self._found, self._state = np.zeros(len(turns)), np.zeros(3), None
        self._work, self._work_values = work_vector(matrix)
        rows = (
            self.starts.astype(np.int64),
            self.columns.astype(np.int32, copy=False),
            self.mirrors,
            self.values,
        )
        results = self.sizes, self.roots, self.array, self.terms, bounds
        self._pointers = c_arguments(*rows, turns, self._diagonal, *results)
        self._rows = ctypes.byref(_Rows(size, self.is_whole, *self._pointers))
        self._library = load_library(Path(__file__).with_suffix(".c"), self._comm)
        arguments = c_arguments(np.array([BACKWARD_ERROR]), self._found)
        self._measure = partial(self._library.measure, self._rows, *arguments)

    def _symmetrise(self) -> None:
        """A system in which one unknown drives another has no block for the opposite direction."""
        self.starts, self.columns, self.values = csr_view(self._matrix)
        size, count = len(self.starts) - 1, len(self.columns)
        numbered = csr_array(
            (np.arange(1, count + 1, dtype=np.int32), self.columns, self.starts), (size, size)
        )
        mirror = numbered.tocsc()
        if not (np.array_equal(mirror.indptr, self.starts) and np.array_equal(mirror.indices, self.columns)):
            mirror.data[:] = -1
            numbered = 2 * numbered.sign() + mirror.T
            self._places, self._given = np.flatnonzero(numbered.data > 0), self.values
            self.starts, self.columns, self.values = numbered.indptr, numbered.indices, np.zeros(numbered.nnz)
            numbered.data = np.arange(1, numbered.nnz + 1, dtype=np.int32)
            mirror = numbered.tocsc()
        self.mirrors = mirror.data - 1

    def _number_ghosts(self) -> None:
        """Also leave room for the transpose's entries in these rows, after the matrix's own."""
        self.starts, columns, _ = self._matrix.getValuesCSR()
        self.values, self.mirrors = np.zeros(2 * len(columns)), np.arange(len(columns), dtype=np.int32)
        self.mirrors += len(columns)
        first, stop = self._matrix.getOwnershipRange()
        is_foreign = (columns < first) | (columns >= stop)
        ghosts, numbers = np.unique(columns[is_foreign], return_inverse=True)
        self.columns = columns - first
        self.columns[is_foreign] = stop - first + numbers
        self._ghosted = PETSc.Vec().createGhost(ghosts, self.vector.getSizes(), comm=self._matrix.comm)

    def _with_ghosts(self, values: np.ndarray) -> np.ndarray:
        """Return a value for each of this rank's columns."""
        if self._comm.size == 1:
            return values
        self._ghosted.array_w[:] = values
        self._ghosted.ghostUpdate()
        with self._ghosted.localForm() as local:
            return local.array_r.copy()

    def _turns(self) -> np.ndarray:
        """Rank the spaces of a mixed system by size. In a stable pair the multipliers are the fewer."""
        turns = np.zeros(len(self.array))
        counts = self._comm.allreduce(np.array([len(turns[rows]) * rows.step for rows in self._components]))
        for rows, count in zip(self._components, counts):
            turns[rows] = (np.unique(counts) > count).sum()
        return turns

    def update(self, *, keep_sizes: bool = False) -> None:
        """Take up the present values. The sizes may be kept if only a few diagonal entries are new."""
        if (state := self._matrix.stateGet()) == self._state:
            return
        if self._comm.size > 1:
            self._fetch_values(mirrored=not keep_sizes)
        elif self._places is not None:
            self.values[self._places] = self._given
        if not keep_sizes:
            self._matrix.getDiagonal(self._work)
            np.abs(self._with_ghosts(self._work_values), out=self._diagonal)
            self._library.find_sizes(self._rows)
            self.is_symmetric = self.is_whole and bool(self._library.is_symmetric(self._rows))
        self._state = state

    def _fetch_values(self, *, mirrored: bool) -> None:
        rows = csr_rows(self._matrix)
        self.values[: rows.nnz] = rows.data
        if mirrored and len(self._components) > 1:
            transpose = self._matrix.transpose(PETSc.Mat())
            numbers = np.arange(rows.shape[0]).repeat(np.diff(rows.indptr))
            self.values[rows.nnz :] = csr_rows(transpose)[numbers, rows.indices] if rows.nnz else 0
            transpose.destroy()
        elif mirrored:  # They are only read for the sizes of multipliers, and one unknown has none.
            self.values[rows.nnz :] = rows.data

    def measure(self, b: np.ndarray, x: np.ndarray, *, is_refined: bool = False) -> float:
        """Return the largest residual of a row as a fraction of its terms: infinity if any is not finite."""
        x = self._with_ghosts(x)
        self._measure(ctypes.c_void_p(b.ctypes.data), ctypes.c_void_p(x.ctypes.data), is_refined)
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, self._found, op=MPI.MAX)
        error, self.solution, self.load = self._found.tolist()
        return float(error)

    def measure_by_components(self, b: np.ndarray, x: np.ndarray) -> float:
        """The same, as if each unknown were as large as the largest of its component.

        A row whose terms should all be zero has only rounding in them, and may never pass the strict test.
        So may a whole component, such as the velocity of a fluid at rest.
        """
        if self.measure(b, x) == np.inf:
            return np.inf
        bounds = BACKWARD_ERROR * self.solution / self.roots
        for rows, size in zip(self._components, largest(self._comm, [x[rows] for rows in self._components])):
            bounds[rows] += size
        self.measure(b, bounds)
        terms = self.terms + np.finfo(float).tiny
        self.measure(b, x)
        return float(largest(self._comm, [self.array / terms])[0])
