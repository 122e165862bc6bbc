"""Solves that are checked, refined, and done again with pivoting if that is not enough."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc

from ..collective import warn
from .cholesky import shared_structure
from .lu import LU
from .memory import memory_of_rank, unmapped_memory
from .options import FACTORISATIONS
from .residual import BACKWARD_ERROR, Residual
from .scales import Scales, largest
from .solver import Solver
from .vectors import work_vector

#: Refinement ends after this many steps, or when two in a row have not halved the backward error.
MAX_STEPS = 10

#: With the units taken out, a matrix is examined if a solution is this many times its right-hand side, or if
#: a pivot is this many times smaller than expected.
SUSPECT = 1e7
#: The same for an iterative solve, for which that is dear.
BLOWN_UP = 1e10
#: A matrix counts as singular if the rounding of its entries can change the solution by this fraction.
UNDETERMINED = 0.1
#: For a singular matrix that estimate is itself decided by rounding, so a warning is given from this one on.
DOUBTFUL = 0.01
#: A singular system has a solution if residual and rounding are at most this fraction of the right-hand side.
SOLVED = 1e-3

Solve = Callable[[PETSc.Vec, PETSc.Vec], None]


class SingularMatrix(ConvergenceError):
    """The matrix has no inverse, or none that rounding leaves usable."""


_SINGULAR = (
    "The matrix is singular, or so nearly that rounding spoils the solution. Check the boundary conditions "
    "and the coefficients, or give nullspace with all of the matrix's null vectors."
)


class Equilibrated:
    """PETSc's pivoting LU, for a copy of a matrix with the units taken out. Collective.

    MUMPS's own scaling can leave a saddle point's first block below the rounding of the others.
    """

    def __init__(self, matrix: PETSc.Mat, residual: Residual) -> None:
        self._matrix, self._residual, self._state = matrix, residual, None
        self._solver = Solver(matrix.copy(), spd=False)
        (self._scale, self._scales), (self._b, self._load) = work_vector(matrix), work_vector(matrix)

    @np.errstate(over="ignore", invalid="ignore")
    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Overwrite ``x``, or raise ConvergenceError."""
        if (state := self._matrix.stateGet()) != self._state:
            self._scales[:] = np.ldexp(1.0, -np.frexp(self._residual.roots)[1])
            self._matrix.copy(self._solver.matrix, structure=PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self._solver.matrix.diagonalScale(self._scale, self._scale)
            self._state = state
        np.multiply(b.array_r, self._scales, out=self._load)
        self._solver.solve(self._b, x)
        with x as values:
            values *= self._scales


class RefinedSolver:
    """Solves with the matrix of ``solver``, and checks each solution of a factor that may be unstable.

    If ``solver`` is for a general matrix and the user has not chosen a method, then the supernodal LU factor
    takes its place on one rank, and `Equilibrated` on several or if that fails. Each new matrix starts with
    the first again. Every call is collective.

    Parameters
    ----------
    residual
        Returns the `Residual` of the matrix. The supernodal Cholesky factor and CG seldom need it.
    strict
        Whether to refuse a singular system that has solutions, and one step of an inexact preconditioner.

    Attributes
    ----------
    uses_lu
        Whether the supernodal LU factor serves the present values.
    """

    def __init__(self, solver: Solver, residual: Callable[[], Residual], *, strict: bool) -> None:
        self.solver, self._get_residual, self._strict = solver, residual, strict
        self._comm, self._scales = solver.matrix.comm.tompi4py(), Scales(solver.matrix)
        self._step, self._step_values = work_vector(solver.matrix)
        self._chooses_method = solver.has_default_method and not solver.spd
        self._lu: LU | None = None
        self._equilibrated: Equilibrated | None = None
        self._event = PETSc.Log.Event("MatLUFactorNum")
        self._state, self._has_warned, self.uses_lu = None, False, False

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, *, examine: bool = True) -> None:
        """Overwrite ``x``, or raise ConvergenceError. Only if ``examine`` is a singular matrix looked for."""
        solver = self.solver
        if not self._chooses_method:
            if (method := solver.method) == "supernodal":  # It is stable, and notices a singular matrix.
                return solver.solve(b, x)
            if method not in FACTORISATIONS and not (self._strict and solver.takes_one_step):
                return self._iterate(b, x, examine)
        self._residual = residual = self._get_residual()
        if (state := solver.matrix.stateGet()) != self._state:
            self._take_new_values()
            self._state = state

        solve: Solve = self._solve_by_lu
        if self.uses_lu and not self._refine(solve, b, x):
            self.uses_lu, self._trusted = False, 0.0
        if not self.uses_lu:
            solve = self._solve_by_pivoting if self._chooses_method else solver.solve
            if not self._refine(solve, b, x):
                self._require_small_norm(b, x)
        if examine and residual.solution > self._trusted * residual.load:
            self._examine(solve, b, x, abs(residual.array))

    def _take_new_values(self) -> None:
        """Factorise, and decide how many times its right-hand side a solution may be without suspicion."""
        residual = self._residual
        residual.update()
        if self._state is None and self._chooses_method and residual.is_whole:
            structure = shared_structure(residual.starts, residual.columns)
            with suppress(MemoryError):  # MUMPS reserves less room.
                if 2 * structure.nbytes <= min(memory_of_rank(), unmapped_memory()):
                    self._lu = LU(structure, residual.mirrors, residual.values, residual.sizes)
        if self._lu is not None:
            self._event.begin()
            self.uses_lu = self._lu.factorise(symmetric=residual.is_symmetric)
            self._event.end()
            is_suspect = not self.uses_lu or self._lu.smallest_pivot < 1 / SUSPECT
        else:  # PETSc does not show its pivots, so the first matrix is examined in any case.
            is_suspect = self._state is None and not self.solver.spd
        self._trusted = 0.0 if is_suspect else SUSPECT

    def _solve_by_lu(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        assert self._lu is not None
        self._lu.solve(b.array_r, x.array_w)

    def _solve_by_pivoting(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._equilibrated = self._equilibrated or Equilibrated(self.solver.matrix, self._residual)
        self._equilibrated.solve(b, x)

    def _refine(self, solve: Solve, b: PETSc.Vec, x: PETSc.Vec) -> bool:
        """Solve, correct the solution by its residual if need be, and return whether it is accurate."""
        residual = self._residual
        solve(b, x)
        load, values = b.array_r, x.array
        errors = [residual.measure(load, values)]
        while BACKWARD_ERROR < errors[-1] < math.inf and len(errors) <= MAX_STEPS:
            if len(errors) > 2 and errors[-1] > errors[-3] / 2:
                break
            solve(residual.vector, self._step)
            with np.errstate(over="ignore", invalid="ignore"):
                values += self._step_values
            errors.append(residual.measure(load, values, is_refined=True))
        return errors[-1] <= BACKWARD_ERROR

    def _require_small_norm(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Judge a solution of the last resort, which has missed the strict test."""
        error = self._residual.measure_by_components(b.array_r, x.array_r)
        if error == math.inf:
            raise ConvergenceError("The linear solve overflowed. Check the coefficients and their units.")
        if error > BACKWARD_ERROR and self.solver.has_default_method:
            raise SingularMatrix(_SINGULAR)
        if error > BACKWARD_ERROR:
            raise ConvergenceError(
                f"The solver left a residual of {error:.1g} times the terms of its equation. Check that the "
                "problem has a solution. With ksp_type preonly, give a pc_type that solves exactly: cholesky "
                "needs a symmetric matrix, and PETSc's own factors do not pivot."
            )
        self._trusted = 0.0

    def _iterate(self, b: PETSc.Vec, x: PETSc.Vec, examine: bool) -> None:
        """A Krylov method's tolerance is in its preconditioner's norm, which a null vector can dominate."""
        self.solver.solve(b, x)
        if examine and not self.solver.takes_one_step and self._scales.growth(b, x) > BLOWN_UP:
            self._residual = self._get_residual()
            self._residual.update()
            self._residual.measure(b.array_r, x.array_r)
            self._examine(self.solver.solve, b, x, 0.0)

    def _examine(self, solve: Solve, b: PETSc.Vec, x: PETSc.Vec, gaps: np.ndarray | float) -> None:
        """Estimate the bound |A⁻¹| (|r| + ε |b| + ε |A| |x|) on the error. Raise or warn if it is large."""
        residual = self._residual
        uncertainty, direction = gaps + np.finfo(float).eps * residual.terms, x.array_r
        for _ in range(2):  # If there is a null vector, the first solve finds its signs.
            residual.array[:] = np.copysign(uncertainty, direction)
            solve(residual.vector, self._step)
            direction = self._step_values
            (change,) = largest(self._comm, [direction * residual.roots]) / residual.solution
            if not 1 / SUSPECT < change < UNDETERMINED:
                break
        if change >= UNDETERMINED:
            weights = abs(x.array_r) / residual.solution  # They make the units of the rows alike.
            lost, load = self._comm.allreduce(np.array([weights @ uncertainty, weights @ abs(b.array_r)]))
            if self._strict or self.solver.spd or not lost <= SOLVED * load:
                raise SingularMatrix(_SINGULAR)
        if change >= DOUBTFUL:
            if not self._has_warned:
                warn(
                    "The matrix is singular or nearly so, and rounding decides part of the solution. If that "
                    "part is a constant, as in a pressure, give nullspace or a condition that fixes it."
                )
            self._has_warned = True
        self._trusted = max(SUSPECT, 10 * residual.solution / (residual.load or math.inf))
