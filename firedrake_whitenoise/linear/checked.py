"""Solves with the matrix of a user's form, and with its transpose, by the quickest method that is safe."""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc

from .options import SolverParameters
from .refined import RefinedSolver
from .residual import Residual
from .scales import match_diagonal
from .solver import Solver
from .symmetry import Symmetry, SymmetryCheck


class CheckedSolver:
    """Takes Cholesky or CG if the matrix may be positive definite, and LU if it is not, or proves not to be.

    The choice is made anew for each set of values. Every call is collective.

    Parameters
    ----------
    fixed
        This rank's rows that a Dirichlet condition holds at zero.
    spd
        Whether the user says that the matrix is symmetric positive definite. With None, any symmetric one is
        tried as such.
    is_symmetric
        Whether the matrix is symmetric by its construction, so that ``spd=True`` needs no check.
    strict
        As for `RefinedSolver`.
    components, dimension, kept, solver_parameters, options_prefix
        As for `Solver`.

    Attributes
    ----------
    symmetry
        The verdict on the present values. With ``spd=False`` they are not tested, and it is that they fail.
    is_definite
        Whether they are symmetric, and have not been seen to be indefinite.
    residual
        Returns the matrix's `Residual`.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        fixed: np.ndarray,
        *,
        spd: bool | None,
        strict: bool,
        components: Sequence[slice],
        dimension: int,
        kept: int,
        solver_parameters: SolverParameters | None,
        options_prefix: str | None,
        is_symmetric: bool = False,
    ) -> None:
        self.matrix, self.fixed, self._spd, self._strict = matrix, fixed, spd, strict
        self._components, self.residual = components, cache(partial(Residual, matrix, components))
        self._new_solver = partial(
            Solver, components=components, dimension=dimension, kept=kept, falls_back=False
        )
        self._options = dict(solver_parameters or {}), options_prefix
        self._is_trusted = bool(spd) and is_symmetric
        is_tested = spd is not False and not self._is_trusted
        self._symmetry = SymmetryCheck(matrix, fixed, components) if is_tested else None
        self._solvers: dict[str, RefinedSolver] = {}
        self.symmetry, self.is_definite, self._has_transpose = Symmetry.FAILS, bool(spd), False
        if spd is not None:  # The options are read now, as Firedrake's solvers read them.
            self._refined()

    def take_new_values(self) -> None:
        """Call this whenever the matrix has been assembled."""
        self._has_transpose = False
        if self._spd and self._solvers["definite"].solver.iterates:
            match_diagonal(self.matrix, self.fixed)
        if self._is_trusted:
            self.symmetry, self.is_definite = Symmetry.HOLDS, True
        elif self._symmetry is not None:
            self.symmetry = self._symmetry.verdict()
            self.is_definite = self.symmetry in (Symmetry.HOLDS, Symmetry.UNCERTAIN)
            # CG reads the whole matrix, but Cholesky only one triangle.
            if self.symmetry is Symmetry.UNCERTAIN and not (self._spd and self.solver().iterates):
                self.is_definite = self._symmetry.is_solved_by(self.solver().solve)
        if not self._spd and self.solver().iterates:
            match_diagonal(self.matrix, self.fixed)

    def solver(self) -> Solver:
        """Return the `Solver` for the matrix. If that is not definite, it is only the last resort."""
        return self._refined().solver

    def _refined(self, *, transposed: bool = False) -> RefinedSolver:
        kind = "definite" if self.is_definite else "transposed" if transposed else "general"
        matrix, residual = self.matrix, self.residual
        if kind == "transposed" and not self._has_transpose:
            matrix, self._has_transpose = matrix.transpose(PETSc.Mat()), True
            residual = cache(partial(Residual, matrix, self._components))
            if kind in self._solvers:
                matrix.copy(
                    self._solvers[kind].solver.matrix, structure=PETSc.Mat.Structure.SAME_NONZERO_PATTERN
                )
                matrix.destroy()
        if kind not in self._solvers:
            # Options that came with spd=True would not suit LU.
            parameters, prefix = (None, None) if self._spd and not self.is_definite else self._options
            solver = self._new_solver(
                matrix, spd=self.is_definite, solver_parameters=parameters, options_prefix=prefix
            )
            self._solvers[kind] = RefinedSolver(solver, residual, strict=self._strict)
        return self._solvers[kind]

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, *, transposed: bool = False, examine: bool = True) -> None:
        """Solve for a right-hand side that is zero in the fixed rows, or raise ``ConvergenceError``."""
        refined = self._refined(transposed=transposed)
        try:
            return refined.solve(b, x, examine=examine)
        except ConvergenceError:
            if not self.is_definite or self._spd and not refined.solver.may_be_replaced:
                raise
        self.is_definite = False
        try:
            self._refined(transposed=transposed).solve(b, x, examine=examine)
        except ConvergenceError:
            self.is_definite = True  # The fault may have been in the right-hand side.
            raise
