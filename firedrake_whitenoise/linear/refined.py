"""Solves that are checked, refined, and done again with pivoting if that is not enough."""

import math
from collections.abc import Callable

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc

from ..collective import warn
from .cholesky import shared_structure
from .lu import LU
from .residual import BACKWARD_ERROR, Residual
from .scales import largest
from .solver import Solver
from .vectors import work_vector

#: Refinement ends after this many steps, or when a step after the first does not halve the backward error.
MAX_STEPS = 8
#: PETSc's factors are the last resort. Their solution is accepted up to this error by whole components.
LAST_RESORT = 1e-11

#: With the units taken out, a matrix is examined if a solution is this many times its right-hand side, or if
#: a pivot is this many times smaller than expected.
SUSPECT = 1e7
#: It counts as singular if the rounding of its entries can change the solution by this fraction.
UNDETERMINED = 0.1
#: A singular system has no solution if the computed one is this many times its right-hand side. The ratio is
#: about 1e16 times the part of the right-hand side that lies outside the range.
BLOWN_UP = 1e10

Solve = Callable[[PETSc.Vec, PETSc.Vec], None]


class SingularMatrix(ConvergenceError):
    """The matrix has no inverse, or none that rounding leaves usable."""


class RefinedSolver:
    """Solves with the matrix of ``solver``, and checks each solution of a factor that may be unstable.

    On one rank, the supernodal LU factor is tried first if ``solver`` is for a general matrix and the user has
    not chosen a method. Nothing that is learnt of one matrix is kept for the next. Every call is collective.

    Parameters
    ----------
    residual
        Returns the `Residual` of the matrix. A Cholesky factor that succeeds never needs it.
    strict
        Whether to refuse a singular system that has solutions, and one step of an inexact preconditioner.
    """

    def __init__(self, solver: Solver, residual: Callable[[], Residual], *, strict: bool) -> None:
        self.solver, self._get_residual, self._strict = solver, residual, strict
        self._comm = solver.matrix.comm.tompi4py()
        self._step, self._step_values = work_vector(solver.matrix)
        self._tries_lu = solver.has_default_method and not solver.spd and self._comm.size == 1
        self._lu: LU | None = None
        self._event = PETSc.Log.Event("MatLUFactorNum")
        self._state, self._is_new, self._has_warned = None, not solver.spd, False
        #: Whether the supernodal LU factor serves the present values.
        self.uses_lu = False

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, *, examine: bool = True) -> None:
        """Overwrite ``x``, or raise ConvergenceError. Only if ``examine`` is a singular matrix looked for."""
        solver = self.solver
        if solver.spd and solver.method == "supernodal":  # It is stable, and notices a singular matrix.
            return solver.solve(b, x)
        self._residual = residual = self._get_residual()
        if (state := solver.matrix.stateGet()) != self._state:
            residual.update()
            self.uses_lu = self._tries_lu and self._factorise()
            has_small_pivot = self.uses_lu and self._lu is not None and self._lu.smallest_pivot < 1 / SUSPECT
            self._state, self._trusted = state, 0.0 if has_small_pivot else SUSPECT

        solve: Solve = self._solve_by_lu
        if not (self.uses_lu and self._refine(solve, b, x)):
            self.uses_lu, solve = False, solver.solve
            if solver.iterates and not (self._strict and solver.takes_one_step):
                return self._iterate(b, x, examine)
            if self._is_new:  # PETSc does not show its pivots.
                self._is_new, self._trusted = False, 0.0
            if not self._refine(solve, b, x, is_last_resort=True):
                self._give_up(b, x)
        if examine and residual.solution > self._trusted * residual.load:
            self._examine(solve, x, abs(residual.array))

    def _factorise(self) -> bool:
        residual = self._residual
        if residual.mirrors is None or not len(residual.mirrors):
            return False
        if self._lu is None:
            structure = shared_structure(residual.starts, residual.columns)
            self._lu = LU(structure, residual.mirrors, residual.values, residual.sizes)
        self._event.begin()
        has_pivots = self._lu.factorise(symmetric=residual.is_symmetric)
        self._event.end()
        return has_pivots

    def _solve_by_lu(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        assert self._lu is not None
        self._lu.solve(b.array_r, x.array_w)

    def _refine(self, solve: Solve, b: PETSc.Vec, x: PETSc.Vec, *, is_last_resort: bool = False) -> bool:
        """Solve, correct the solution by its residual if need be, and return whether it is accurate."""
        residual = self._residual
        solve(b, x)
        load, values = b.array_r, x.array
        if (error := residual.measure(load, values)) <= BACKWARD_ERROR:
            return True
        first = values.copy()
        for step in range(MAX_STEPS):
            if error == math.inf:
                return False
            solve(residual.vector, self._step)
            with np.errstate(over="ignore", invalid="ignore"):
                values += self._step_values
            before, error = error, residual.measure(load, values, is_refined=True)
            if error <= BACKWARD_ERROR or (step or is_last_resort) and not error < before / 2:
                break
        if is_last_resort and BACKWARD_ERROR < error < math.inf:
            return residual.measure_by_components(load, values, first) <= LAST_RESORT
        return error <= BACKWARD_ERROR

    def _iterate(self, b: PETSc.Vec, x: PETSc.Vec, examine: bool) -> None:
        """A Krylov method has its own tolerance, but in its preconditioner's norm, which a null vector can fill."""
        solver, residual = self.solver, self._residual
        solver.solve(b, x)
        if examine and not solver.takes_one_step:
            residual.measure(b.array_r, x.array_r)
            if residual.solution > max(self._trusted, BLOWN_UP) * residual.load > 0:
                self._examine(solver.solve, x, 0.0)

    def _give_up(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        error = self._residual.measure(b.array_r, x.array_r)
        if error == math.inf:
            raise ConvergenceError("The linear solve overflowed. Check the coefficients and their units.")
        if self.solver.has_default_method:
            raise SingularMatrix(_NO_SOLUTION)
        raise ConvergenceError(
            f"The solver left a residual of {error:.1g} times the terms of its equation. Check that the problem "
            "has a solution. With ksp_type preonly, give a pc_type that solves exactly: cholesky needs a "
            "symmetric matrix, and PETSc's own factors do not pivot."
        )

    def _examine(self, solve: Solve, x: PETSc.Vec, gaps: np.ndarray | float) -> None:
        """Estimate the bound |A⁻¹| (|r| + ε |b| + ε |A| |x|) on the error, and raise or warn if it is large."""
        residual = self._residual
        growth = residual.solution / residual.load if residual.load else math.inf
        uncertainty, direction = gaps + np.finfo(float).eps * residual.terms, x.array_r
        for _ in range(2):  # If there is a null vector, the first solve finds its signs.
            residual.array[:] = np.copysign(uncertainty, direction)
            solve(residual.vector, self._step)
            direction = self._step_values
            (change,) = largest(self._comm, [direction * residual.roots]) / residual.solution
            if not 1 / SUSPECT < change < UNDETERMINED:
                break
        if change >= UNDETERMINED:
            if self._strict or self.solver.spd or growth > BLOWN_UP:
                raise SingularMatrix(_NO_SOLUTION)
            if not self._has_warned:
                warn(
                    "The matrix is singular, or so nearly that rounding decides part of the solution, such as a "
                    "constant in the pressure. Give nullspace, or a boundary condition that fixes that part."
                )
            self._has_warned, self._trusted = True, BLOWN_UP
        else:
            self._trusted = max(SUSPECT, 10 * growth)


_NO_SOLUTION = (
    "The matrix is singular, or so nearly that rounding spoils the solution. Check the boundary conditions "
    "and the coefficients, or give nullspace with all of the matrix's null vectors."
)
