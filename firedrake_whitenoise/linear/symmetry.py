"""Whether a matrix is symmetric, whatever the scales of its rows and columns.

Cholesky reads one triangle only, so on an unsymmetric matrix it is silently wrong. A norm of A − Aᵀ cannot
tell, since a penalty, a contrast or a choice of units lets a few rows decide it. So each row is tested.
"""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import partial
from pathlib import Path

import numpy as np
from firedrake import ConvergenceError, PETSc
from mpi4py import MPI

from .._backend.compilation import c_arguments, load_library

#: A difference of a_ij and a_ji beyond this fraction of √(a_ii a_jj) does not come from rounding.
ROUNDING = 1e-10

#: A difference is harmless if it changes a solution by less than this fraction.
ACCURACY = 1e-7


class Symmetry(Enum):
    HOLDS = auto()
    #: The difference may be rounding. It may also be an unsymmetric term beside a far larger symmetric one.
    UNCERTAIN = auto()
    #: The difference is small enough to be rounding, yet may change the solution.
    NEEDS_LU = auto()
    FAILS = auto()


class SymmetryCheck:
    """Compares ``A r`` with ``Aᵀ r`` for a random r, outside the ``constrained`` rows. Collective."""

    def __init__(self, matrix: PETSc.Mat, constrained: np.ndarray, components: Sequence[slice]) -> None:
        self._matrix, self._comm = matrix, matrix.comm.tompi4py()
        self._r, self._left, self._right, self._work = (matrix.createVecLeft() for _ in range(4))
        self._r.array[:] = np.random.default_rng(matrix.comm.rank).uniform(0.5, 1.5, self._r.local_size)
        self._r.array[constrained] = 0
        self._found = np.zeros(3)
        r, left, right, work = (each.array_r for each in (self._r, self._left, self._right, self._work))
        library = load_library(Path(__file__).with_suffix(".c"), self._comm)
        self._compare = partial(library.compare, *c_arguments(len(r), r, left, right, work, self._found))

        # The part of r in each component but the last, whose blocks mirror those of the others.
        self._parts = [matrix.createVecLeft() for _ in components[:-1]]
        for part, rows in zip(self._parts, components):
            part.array[rows] = r[rows]
        slices = np.array([rows.indices(len(r)) for rows in components], np.int64)
        self._blocks = np.zeros((len(components), 2))
        arguments = c_arguments(len(slices), slices, left, right, self._blocks)
        self._compare_slices = partial(library.compare_slices, *arguments)

    def verdict(self) -> Symmetry:
        """Judge the present values. NaN and infinity are for the solver to report."""
        uncertain = self._is_uncertain()
        if uncertain and self._clearly_fails():
            return Symmetry.FAILS
        if any(map(self._couples_one_way, self._parts)):
            return Symmetry.NEEDS_LU
        return Symmetry.UNCERTAIN if uncertain else Symmetry.HOLDS

    def _is_uncertain(self) -> bool:
        """Whether a row differs by more than its own rounding, or by much beside the smallest row."""
        self._matrix.getDiagonal(self._work)
        self._multiply(self._r)
        self._compare()
        beyond_rounding, gap, minus_smallest = self._over_ranks(self._found)
        return bool(beyond_rounding or gap > -ACCURACY * minus_smallest)

    @np.errstate(invalid="ignore", over="ignore")
    def _clearly_fails(self) -> bool:
        """Test the matrix as if it were scaled to a unit diagonal."""
        roots = np.sqrt(abs(self._work.array_r))
        self._work.array[:] = np.divide(self._r.array_r, roots, out=np.zeros_like(roots), where=roots > 0)
        self._multiply(self._work)
        left, right = self._left.array_r, self._right.array_r
        sizes = roots + abs(left)  # The second counts if the matrix is indefinite.
        fails = (abs(left - right) > ROUNDING * sizes)[roots > 0].any()
        return bool(self._comm.allreduce(bool(fails), op=MPI.LOR))

    def _couples_one_way(self, part: PETSc.Vec) -> bool:
        """Whether a block in the columns of one component is unlike its mirror image.

        However small the block is beside the diagonal, the unknown that it multiplies may be as large.
        """
        self._multiply(part)
        self._compare_slices()
        return any(gap > ACCURACY * size for gap, size in self._over_ranks(self._blocks))

    def _multiply(self, vector: PETSc.Vec) -> None:
        self._matrix.mult(vector, self._left)
        self._matrix.multTranspose(vector, self._right)

    def _over_ranks(self, maxima: np.ndarray) -> list:
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, maxima, op=MPI.MAX)
        return maxima.tolist()

    def is_solved_by(self, solve: Callable[[PETSc.Vec, PETSc.Vec], None]) -> bool:
        """Whether ``solve`` finds r from ``A r``, which shows that an uncertain difference is harmless."""
        self._matrix.mult(self._r, self._left)
        try:
            solve(self._left, self._right)
        except ConvergenceError:
            return False
        self._right.axpy(-1, self._r)
        return bool(self._right.norm(PETSc.NormType.INFINITY) < ACCURACY)
