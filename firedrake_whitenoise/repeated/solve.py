"""A linear solve that is repeated many times."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from .._backend import assembly
from .._backend.matrices.matrix import Matrix
from .._backend.tape import refuse_taping
from ..solvers import Solver


class RepeatedSolver:
    """``solve(a == L, u, bcs=bcs)``, with microseconds of overhead a call.

    Each solve sees the present Functions, Constants, mesh coordinates and boundary values. The matrix is
    assembled and factorised again only if something in ``a`` has changed. For a null space, a
    preconditioner that needs the forms, or an ``EquationBC``, use Firedrake's ``LinearVariationalSolver``.

    Parameters
    ----------
    equation : ufl.equation.Equation
        ``a == L``, with ``a`` bilinear. ``L`` is a linear form, a Cofunction such as a
        :class:`WhiteNoise`, a sum of those, or 0.
    u : Function
        Receives the solution.
    bcs : DirichletBC or sequence of them, optional
        Their values may change between solves.
    spd : bool
        Say that ``a`` is symmetric and positive definite, for a much quicker default solver: Cholesky or
        preconditioned CG, whichever is quicker, in place of LU. Symmetry is checked.
    solver_parameters, options_prefix
        Options for the PETSc KSP. They override the defaults.
    form_compiler_parameters : dict, optional
        As for ``assemble``.

    Examples
    --------
    >>> from firedrake import *
    >>> from firedrake_whitenoise import RepeatedSolver
    >>> V = FunctionSpace(UnitSquareMesh(8, 8), "CG", 1)
    >>> k, u, v = Constant(1), Function(V), TestFunction(V)
    >>> solver = RepeatedSolver(k * TrialFunction(V) * v * dx == v * dx, u, spd=True)
    >>> _ = k.assign(4)
    >>> solver.solve()
    >>> print(round(assemble(u * dx), 12))
    0.25
    """

    def __init__(
        self,
        equation: Any,
        u: Any,
        *,
        bcs: Any = None,
        spd: bool = False,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        form_compiler_parameters: Mapping[str, Any] | None = None,
    ) -> None:
        bcs = [] if bcs is None else list(bcs) if isinstance(bcs, list | tuple) else [bcs]
        a, L = _checked(equation, u, bcs)
        if (mat_type := (solver_parameters or {}).get("mat_type", "aij")) != "aij":
            raise ValueError(
                f"mat_type={mat_type!r} is not supported. Leave it out, or use LinearVariationalSolver."
            )
        self._u, self._a, self._parameters = u, a, form_compiler_parameters
        space = u.function_space()
        self._boundary = assembly.BoundaryValues(space, bcs)
        self._matrix = Matrix(a, bcs, form_compiler_parameters)
        self._loads = [(weight, self._vector(term)) for weight, term in _terms(L)]
        self._lifting: assembly.Vector | None = None
        self._solver = Solver(
            self._matrix.handle,
            spd=spd,
            solver_parameters=solver_parameters,
            options_prefix=options_prefix,
            dimension=next(iter(space)).mesh().topological_dimension,
            kept=0 if a.coefficients() else 1,
        )
        self._b = self._matrix.handle.createVecLeft()
        self._symmetry = _SymmetryCheck(self._matrix.handle, self._boundary.rows) if spd else None
        self._symmetric = True

    def _vector(self, form: Any) -> assembly.Vector:
        return assembly.Vector(form, self._u.function_space(), self._parameters)

    def solve(self) -> None:
        """Solve for ``u``, or raise Firedrake's ``ConvergenceError``."""
        refuse_taping()
        try:
            self._assemble()
        except BaseException:  # After an interrupt, say, a part may be half assembled yet look up to date.
            for part in self._boundary, self._matrix, self._lifting, *(load for _, load in self._loads):
                if part is not None:
                    part.forget()
            raise
        with self._u.dat.vec_wo as x:
            self._solver.solve(self._b, x)
            with x as values:
                values[self._boundary.rows] = self._boundary.values

    def _assemble(self) -> None:
        """Bring the matrix and the right-hand side up to date."""
        boundary = self._boundary
        boundary.update()
        with self._u.dat.vec as x:  # Like Firedrake, set u's boundary values first: u may be in the forms.
            x.array[boundary.rows] = boundary.values
        if self._matrix.assemble() and self._symmetry is not None:
            self._symmetric = self._symmetry.holds()
        if not self._symmetric:
            raise ValueError("spd=True was given, but the matrix is not symmetric. Leave spd out.")
        with self._b as b:
            b[:] = 0
            for weight, load in self._loads:
                b += (weight if isinstance(weight, float) else weight.dat.data_ro) * load.assemble()
            if not boundary.homogeneous:
                self._lifting = self._lifting or self._vector(fd.action(self._a, boundary.function))
                b -= self._lifting.assemble()
            b[boundary.rows] = 0


class _SymmetryCheck:
    """Compares ``A r`` with ``Aᵀ r``. Cholesky reads one triangle only, so would be wrong in silence."""

    def __init__(self, matrix: Any, constrained: Any) -> None:
        self._matrix = matrix
        self._r, self._left, self._right = (matrix.createVecLeft() for _ in range(3))
        self._r.array[:] = np.random.default_rng(matrix.comm.rank).standard_normal(self._r.local_size)
        self._r.array[constrained] = 0  # The ones in these rows would swamp a matrix in small units.

    def holds(self) -> bool:
        self._matrix.mult(self._r, self._left)
        self._matrix.multTranspose(self._r, self._right)
        self._right.axpy(-1, self._left)
        return not self._right.norm() > 1e-10 * self._left.norm()  # NaN is for the solver to report.


def _checked(equation: Any, u: Any, bcs: list[Any]) -> tuple[Any, Any]:
    """Return the two sides of a linear problem that this module can solve."""
    if not isinstance(u, fd.Function):
        raise TypeError(f"u={u!r:.200} is not valid. Give the Function that receives the solution.")
    sides: Any = (equation.lhs, equation.rhs) if isinstance(equation, ufl.equation.Equation) else (0, 0)
    a, L = sides
    if not isinstance(a, ufl.Form) or len(a.arguments()) != 2:
        raise TypeError(
            f"equation={equation!s:.200} is not linear. Give a == L with a bilinear form a, "
            "or use Firedrake's NonlinearVariationalSolver."
        )
    space = u.function_space()
    is_form = isinstance(L, ufl.BaseForm)
    if not (is_form and (L.empty() or len(L.arguments()) == 1) or isinstance(L, Real) and L == 0):
        raise TypeError(
            f"The right-hand side {L!s:.200} is not valid. Give a linear form, a Cofunction or 0."
        )
    arguments = a.arguments() + (L.arguments() if is_form else ())
    if any(argument.function_space() != space for argument in arguments):
        raise ValueError("The test and trial functions of the equation must all be in the space of u.")
    if any(assembly.is_real(block) or block.boundary_set for block in space):
        raise NotImplementedError(
            "Real and restricted spaces are not supported. Use LinearVariationalSolver."
        )
    for bc in bcs:
        if not isinstance(bc, fd.DirichletBC):
            raise TypeError(f"bcs holds {bc!r:.200}. Give DirichletBCs, or use LinearVariationalSolver.")
        if bc.parent_function_space != space:
            raise ValueError(
                "One of bcs is on another space than u. Make it on u's space, or on a part of it."
            )
    return a, L


def _terms(L: Any) -> list[tuple[Any, Any]]:
    """Split a right-hand side into weights and terms, each of which is assembled in its own way."""
    if not isinstance(L, ufl.BaseForm) or L.empty():
        return []
    if isinstance(L, ufl.FormSum):
        weights = [float(w) if isinstance(w, Real | ufl.classes.RealValue) else w for w in L.weights()]
        if all(isinstance(weight, float | fd.Constant) for weight in weights):
            return list(zip(weights, L.components(), strict=True))
    return [(1.0, L)]
