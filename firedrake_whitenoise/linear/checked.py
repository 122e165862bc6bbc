"""Solves with a matrix of which nothing is known in advance, and with its transpose."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc

from .options import ONE_STEP, SolverParameters
from .scales import largest, match_diagonal
from .solver import Solver
from .symmetry import Symmetry, SymmetryCheck
from .vectors import work_vector

#: With the matrix scaled to rows of size 1, one whose inverse is larger than this is singular up to rounding.
SINGULAR = 1e14
#: That is only looked for if a solution is this many times its right-hand side.
SUSPECT = 1e7
#: A stable factorisation leaves a residual of a few roundings of the solution. This allows for thousands.
BACKWARD_ERROR = 1e-11


class SingularMatrix(ConvergenceError):
    """The matrix has no inverse, or none that rounding leaves usable."""


class CheckedSolver:
    """Takes the solver for positive definite matrices if the matrix is symmetric, and LU if that fails.

    Cholesky does not pivot, and no factorisation notices every singular matrix. So the first solution with
    each new set of values is checked. Every call is collective.

    Parameters
    ----------
    fixed
        This rank's rows that a Dirichlet condition holds at zero.
    components, dimension, kept, solver_parameters, options_prefix
        As for `Solver`.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        fixed: np.ndarray,
        *,
        components: Sequence[slice],
        dimension: int,
        kept: int,
        solver_parameters: SolverParameters | None,
        options_prefix: str | None,
    ) -> None:
        self.matrix, self.fixed, self._comm = matrix, fixed, matrix.comm.tompi4py()
        self._new_solver = partial(
            Solver,
            components=components,
            dimension=dimension,
            kept=kept,
            solver_parameters=dict(solver_parameters or {}),
            options_prefix=options_prefix,
        )
        self._takes_one_step = (solver_parameters or {}).get("ksp_type") in ONE_STEP
        self._symmetry = SymmetryCheck(matrix, fixed, components)
        self._solvers: dict[str, Solver] = {}
        (self._b, self._b_values), (self._x, self._x_values) = work_vector(matrix), work_vector(matrix)
        self._work = self._x.duplicate()
        self._signs = np.random.default_rng(self._comm.rank).uniform(-1, 1, len(self._x_values))
        self._signs[fixed] = 0

    def take_new_values(self) -> None:
        """Call this whenever the matrix has been assembled."""
        verdict = self._symmetry.verdict()
        #: Whether the matrix is symmetric, and has not been seen to be indefinite.
        self.is_definite = verdict in (Symmetry.HOLDS, Symmetry.UNCERTAIN)
        self._is_checked = self._has_transpose = False
        if verdict is Symmetry.UNCERTAIN:
            self.is_definite = self._symmetry.is_solved_by(self.solver().solve)
        if self.solver().iterates:
            match_diagonal(self.matrix, self.fixed)

    def solver(self, *, transposed: bool = False) -> Solver:
        """Return the solver in use for the matrix, or for its transpose."""
        kind = "definite" if self.is_definite else "transposed" if transposed else "general"
        if kind == "transposed" and not self._has_transpose:
            matrix, self._has_transpose = self.matrix.transpose(PETSc.Mat()), True
            if kind in self._solvers:
                matrix.copy(self._solvers[kind].matrix, structure=PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
                matrix.destroy()
            else:
                self._solvers[kind] = self._new_solver(matrix, spd=False)
        if kind not in self._solvers:
            self._solvers[kind] = self._new_solver(self.matrix, spd=self.is_definite)
        return self._solvers[kind]

    def solve(self, rhs: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """Return the solution for this rank's values, which the next call overwrites."""
        self._b_values[:] = rhs
        if len(self.fixed):
            self._b_values[self.fixed] = 0
        try:
            self._solve(self.solver(transposed=transposed))
        except ConvergenceError:
            if not self.is_definite:
                raise
            self.is_definite = False
            self._solve(self.solver(transposed=transposed))
        return self._x_values

    def _solve(self, solver: Solver) -> None:
        iterates = self._is_checked or (solver.iterates and not self._takes_one_step)
        solver.solve(self._b, self._x)
        if self._is_checked:
            return
        matrix, work, b, x = solver.matrix, self._work, self._b_values, self._x_values
        work.array_w[:] = self._signs
        product = matrix * work  # This gives the size of a row whose diagonal entry is zero.
        matrix.getDiagonal(work)
        roots = np.sqrt(np.maximum(np.maximum(abs(work.array_r), abs(product.array_r)), np.finfo(float).tiny))
        matrix.mult(self._x, product)
        load, solution, residual = largest(self._comm, [b / roots, x * roots, (product.array_r - b) / roots])
        is_solved = iterates or residual <= BACKWARD_ERROR * max(solution, load)
        is_singular = is_solved and solution > SUSPECT * load
        if is_singular:  # One step of inverse iteration finds the norm of the inverse.
            work.array_w[:] = x * roots / solution * roots
            solver.solve(work, product)
            is_singular = largest(self._comm, [product.array_r * roots])[0] > SINGULAR
        product.destroy()
        if is_singular:
            raise SingularMatrix("The matrix is singular, or so nearly that rounding spoils the solution.")
        if not is_solved:
            raise ConvergenceError(
                f"The solver left a residual of {residual / load:.1g} times the right-hand side. With "
                "ksp_type preonly, give a pc_type that solves exactly: cholesky needs a symmetric matrix."
            )
        self._is_checked = bool(load > 0)
