"""The sizes of a load and of its solution, which an iterative solve must allow for.

A Krylov method sees one norm. That may underflow or overflow, and it hides a component in smaller units.
"""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

#: A system is rescaled if its matrix, load or solution is beyond 2^± this. Further out, the Krylov methods
#: inside a preconditioner meet PETSc's absolute tolerance of 2^-166, and sums of squares end at 2^±1022.
SAFE_EXPONENT = 120

#: Components are solved for together if that costs the smaller one at most this factor in accuracy.
MAX_SIZE_RATIO = 1e3


class Scales:
    """Estimates the solution of ``A x = b`` as b over the diagonal of A. All methods are collective."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._matrix, self._comm = matrix, matrix.comm.tompi4py()
        self._state, self._diagonal = None, np.empty(0)

    def diagonal(self) -> np.ndarray:
        """Return the absolute values of the present diagonal."""
        if (state := self._matrix.stateGet()) != self._state:
            diagonal = self._matrix.getDiagonal()
            self._state, self._diagonal = state, abs(diagonal.array_r)
            diagonal.destroy()
        return self._diagonal

    def exponents(self, b: PETSc.Vec) -> tuple[int, int]:
        """Return powers of two for A and b that bring both, and x, near 1. Each is 0 if there is no need."""
        diagonal = self.diagonal()
        reciprocal = 1 / diagonal.min(initial=np.inf, where=diagonal >= np.finfo(float).tiny, keepdims=True)
        sizes = largest(self._comm, [diagonal, reciprocal, b.array_r, self._solution(b)])
        top, inverse_bottom, load, solution = np.frexp(sizes)[1].tolist()
        matrix = (top - inverse_bottom) // 2  # Midway, since a penalty may be far from the other rows.
        of_matrix = -matrix if abs(matrix) > SAFE_EXPONENT else 0
        solution -= of_matrix
        return of_matrix, -(load + solution) // 2 if max(abs(load), abs(solution)) > SAFE_EXPONENT else 0

    def groups(self, b: PETSc.Vec, components: Sequence[slice]) -> list[list[slice]]:
        """Return the components in groups whose solutions are of like size."""
        solution = self._solution(b)
        sizes = largest(self._comm, [solution[rows] for rows in components])
        groups: list[list[slice]] = []
        top = np.inf
        for k in np.argsort(-sizes):
            if not groups or 0 < sizes[k] < top / MAX_SIZE_RATIO:
                groups.append([])
                top = sizes[k]
            groups[-1].append(components[k])
        return groups

    def growth(self, b: PETSc.Vec, x: PETSc.Vec) -> float:
        """Return how many times larger x is than b, with the diagonal scaled to 1. It is 0 if b is."""
        roots = np.sqrt(self.diagonal())
        with np.errstate(over="ignore"):
            load, solution = largest(self._comm, [self._solution(b) * roots, x.array_r * roots]).tolist()
        return float(solution / load) if load else 0.0

    def _solution(self, b: PETSc.Vec) -> np.ndarray:
        diagonal = self.diagonal()
        with np.errstate(over="ignore", invalid="ignore"):
            return np.divide(b.array_r, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)


def largest(comm: MPI.Comm, arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Return the largest absolute value of each array over the ranks. A rank with NaN is ignored."""
    sizes = np.fmax([abs(each).max(initial=0) for each in arrays], 0.0)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, sizes, op=MPI.MAX)
    return sizes


def rescale(vector: PETSc.Vec, shift: int) -> None:
    """Multiply by 2^shift, which is exact."""
    with vector as values, np.errstate(over="ignore"):
        np.ldexp(values, shift, out=values)


def match_diagonal(matrix: PETSc.Mat, constrained: np.ndarray) -> None:
    """Replace the ones in the rows of boundary conditions by the largest other diagonal entry. Collective.

    Beside entries in large units, the ones would be all that multigrid's estimate of the spectrum sees.
    """
    diagonal = matrix.getDiagonal()
    with diagonal as values:
        values[constrained] = 0
        values[constrained] = largest(matrix.comm.tompi4py(), [values])[0] or 1
    matrix.setDiagonal(diagonal)
    diagonal.destroy()
