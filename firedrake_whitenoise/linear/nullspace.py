"""Least-squares solutions of a singular system whose null space is known."""

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc

from ..collective import warn
from .checked import CheckedSolver
from .scales import largest
from .vectors import Product, work_vector

#: A null vector's image may be this fraction of the terms that cancel in it, with the units taken out.
NULL = 1e-8
#: A sum below this fraction of its terms is rounding.
ROUNDING = 1e-12
#: A pin is moved if the left null vectors are this much smaller there than at the best place.
WEAK_PIN = 1e-2
#: A warning says if more than this fraction of the right-hand side has to be removed.
INCONSISTENT = 1e-2


class NullSpaceSolver:
    """Finds the solution that is orthogonal to the null space, for the part of b in the range. Collective.

    One diagonal entry for each null vector is doubled, which pins that unknown. The matrix is then regular,
    and as sparse and as definite as before. For a right-hand side in the range, the pinned unknowns come out
    as zero, so the solution is also one of the singular system.

    Parameters
    ----------
    vectors
        This rank's part of each null vector, in rows.
    """

    def __init__(self, solver: CheckedSolver, vectors: np.ndarray) -> None:
        self._solver, self._matrix, self._comm = solver, solver.matrix, solver.matrix.comm.tompi4py()
        vectors[:, solver.fixed] = 0  # If that matters, then they are no longer null vectors.
        try:
            self._right = self._orthonormal(vectors)
        except np.linalg.LinAlgError:
            raise ValueError(
                "The vectors of nullspace are not finite and linearly independent, away from the Dirichlet "
                "conditions. Give a basis."
            ) from None
        self._left = self._right
        self._product, (self._b, self._b_values) = Product(self._matrix), work_vector(self._matrix)
        self._x, self._x_values = work_vector(self._matrix)
        self._largest_load, self._has_warned = 0.0, False

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return values if self._comm.size == 1 else self._comm.allreduce(values)

    def _orthonormal(self, vectors: np.ndarray) -> np.ndarray:
        """Gram and Schmidt's method, twice over."""
        basis = vectors.copy()
        for k, (vector, size) in enumerate(zip(basis, largest(self._comm, list(basis)))):
            vector /= size or 1
            for _ in range(2):
                vector -= self._sum(basis[:k] @ vector) @ basis[:k]
            if not 1e-13 < (length := np.sqrt(self._sum(vector @ vector))) < np.inf:
                raise np.linalg.LinAlgError
            vector /= length
        return basis

    def take_new_values(self) -> None:
        """Pin a matrix that has just been assembled, and pass it on to the solver."""
        residual, is_shared = self._solver.residual(), True
        residual.update()
        self._sizes, self._roots, self._fault = residual.sizes.copy(), residual.roots.copy(), ""
        self._b_values[:] = 0
        for k, vector in enumerate(self._right):
            if residual.measure(self._b_values, vector) == np.inf:
                continue  # The solve will report it.
            transposed = residual.array if residual.is_symmetric else self._product.transposed(vector)
            images = residual.array, transposed, residual.terms
            right, left, terms = largest(self._comm, [each / self._roots for each in images])
            is_shared &= left <= ROUNDING * terms + right
            if right > NULL * terms:
                self._fault = (
                    f"Vector {k} of nullspace is not in the null space of the matrix: its image is "
                    f"{right / terms:.1g} of the terms that should cancel. A boundary condition or a term "
                    "of order zero may have made the matrix regular. Leave that vector out."
                )
        if is_shared:
            self._left = self._right
        self._knows_range, self._shifts = is_shared, np.zeros_like(self._sizes)
        self._pin(self._choose_pins())

    def _choose_pins(self) -> list[tuple[int, int]]:
        """Return a rank and a row for each vector.

        They are where the left and the right null vectors are largest and least alike, as in a pivoted QR.
        A pin in a poor conductor would hold the rest only loosely.
        """
        weights = self._roots / largest(self._comm, [self._roots])
        bases = [
            basis * weights for basis in ([self._right] + [self._left] * (self._left is not self._right))
        ]
        pins = []
        for remaining in range(len(self._right), 0, -1):
            squares = [np.einsum("ki,ki->i", basis, basis) for basis in bases]
            scores = np.fmax(np.sqrt(squares[0]) * np.sqrt(squares[-1]), 0)
            row = int(scores.argmax()) if len(scores) else 0
            rank = int(np.argmax(self._comm.allgather(scores.max(initial=-1)))) if self._comm.size > 1 else 0
            pins.append((rank, row))
            for basis in bases if remaining > 1 else ():
                column = self._comm.bcast(
                    basis[:, row].copy() if rank == self._comm.rank else None, root=rank
                )
                column /= np.linalg.norm(column) or 1
                basis -= np.outer(column, column @ basis)
        return pins

    def _pin(self, pins: list[tuple[int, int]]) -> None:
        rows = [row for rank, row in pins if rank == self._comm.rank]
        self._matrix.getDiagonal(self._x)
        self._x_values -= self._shifts
        self._pins, self._shifts = pins, np.zeros_like(self._sizes)
        self._shifts[rows] = np.copysign(self._sizes[rows], self._x_values[rows])
        self._x_values += self._shifts
        self._matrix.setDiagonal(self._x)
        self._solver.residual().update(keep_sizes=True)
        self._solver.take_new_values()

    def _find_range(self) -> None:
        """The transpose of the pinned matrix turns a load at a pin into a left null vector."""
        vectors = np.zeros_like(self._right)
        for vector, (rank, row) in zip(vectors, self._pins):
            self._b_values[:] = 0
            if rank == self._comm.rank:
                self._b_values[row] = self._shifts[row]
            self._solver.solve(self._b, self._x, transposed=True, examine=False)
            vector[:] = self._x_values
        try:
            self._left = self._orthonormal(vectors)
        except np.linalg.LinAlgError:
            raise ConvergenceError("The null space of the matrix's transpose could not be found.") from None
        # Strong advection concentrates them upstream, and a pin elsewhere leaves the matrix singular.
        if largest(self._comm, [vectors])[0] > 1 / WEAK_PIN:
            self._pin(self._choose_pins())
        self._knows_range = True

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Overwrite ``x``, or raise ConvergenceError. A wrong null space raises ValueError."""
        if self._fault:
            raise ValueError(self._fault)
        if not self._knows_range:
            self._find_range()
        with np.errstate(invalid="ignore", over="ignore"):
            parts, terms = self._sum(np.array([self._left @ b.array_r, abs(self._left) @ abs(b.array_r)]))
            # The pins absorb rounding. Spread over all rows, that of the largest would swamp the smallest.
            removed = np.where(abs(parts) > ROUNDING * terms, parts, 0) @ self._left
            np.subtract(b.array_r, removed, out=self._b_values)
        self._solver.solve(self._b, x)
        with x as values:
            values -= self._sum(self._right @ values) @ self._right
        if not self._has_warned:
            self._warn_if_inconsistent(b.array_r, removed)

    def _warn_if_inconsistent(self, b: np.ndarray, removed: np.ndarray) -> None:
        """The largest load so far is the measure, since the last ones of Newton's method are rounding."""
        load, lost = self._sum(np.array([(abs(each) / self._roots).sum() for each in (b, removed)]))
        self._largest_load = max(self._largest_load, load)
        if lost > INCONSISTENT * self._largest_load:
            self._has_warned = True
            warn(
                f"The problem has no solution: {lost / load:.0%} of the right-hand side lies outside the "
                "range of the matrix, as when the sources do not balance the flux through the boundary. That "
                "part was removed, which gives the least-squares solution."
            )
