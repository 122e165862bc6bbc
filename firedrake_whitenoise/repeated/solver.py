"""An equation that is solved many times."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import firedrake as fd
import ufl

from .._backend.assembly import BoundaryValues, CompilerParameters, Vector, is_real
from .._backend.tape import refuse_taping
from ..linear.options import SolverParameters
from .system import System


class RepeatedSolver:
    """``solve(a == L, u, bcs=bcs)``, with microseconds of overhead a call.

    Each solve sees the present Functions, Constants, mesh coordinates and boundary values. The matrix is
    assembled and factorised again only if something in ``a`` has changed. For a preconditioner that needs
    the forms, or an ``EquationBC``, use Firedrake's ``LinearVariationalSolver``.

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
        preconditioned CG, whichever is quicker, in place of LU. Symmetry is checked row by row whenever the
        matrix changes, and ``solve`` raises ``ValueError`` without it.
    nullspace : VectorSpaceBasis or MixedVectorSpaceBasis, optional
        The null space of the matrix, as for ``solve``.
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
        equation: ufl.equation.Equation,
        u: fd.Function,
        *,
        bcs: fd.DirichletBC | Sequence[fd.DirichletBC] | None = None,
        spd: bool = False,
        nullspace: fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis | None = None,
        solver_parameters: SolverParameters | None = None,
        options_prefix: str | None = None,
        form_compiler_parameters: CompilerParameters = None,
    ) -> None:
        bcs = [] if bcs is None else list(bcs) if isinstance(bcs, list | tuple) else [bcs]
        a, L = _checked(equation, u, bcs)
        if (mat_type := (solver_parameters or {}).get("mat_type", "aij")) != "aij":
            raise ValueError(
                f"mat_type={mat_type!r} is not supported. Leave it out, or use LinearVariationalSolver."
            )
        self._u, self._a, self._parameters = u, a, form_compiler_parameters
        space = u.function_space()
        self._boundary = BoundaryValues(space, bcs)
        self._system = System(
            a,
            bcs,
            self._boundary.rows,
            spd=spd,
            nullspace=nullspace,
            solver_parameters=solver_parameters,
            options_prefix=options_prefix,
            form_compiler_parameters=form_compiler_parameters,
        )
        self._loads = [(weight, self._vector(term)) for weight, term in _terms(L)]
        self._lifting: Vector | None = None
        self._b = self._system.matrix.handle.createVecLeft()

    def _vector(self, form: ufl.BaseForm) -> Vector:
        return Vector(form, self._u.function_space(), self._parameters)

    def solve(self) -> None:
        """Solve for ``u``, or raise Firedrake's ``ConvergenceError``."""
        refuse_taping()
        try:
            self._assemble()
        except BaseException:  # After an interrupt, say, a part may be half assembled yet look up to date.
            for part in self._boundary, self._system.matrix, self._lifting, *(load for _, load in self._loads):
                if part is not None:
                    part.invalidate()
            raise
        with self._u.dat.vec_wo as x:
            self._system.solve(self._b, x)
            with x as values:
                values[self._boundary.rows] = self._boundary.values

    def _assemble(self) -> None:
        """Bring the matrix and the right-hand side up to date."""
        boundary = self._boundary
        boundary.update()
        with self._u.dat.vec as x:  # Like Firedrake, set u's boundary values first: u may be in the forms.
            x.array[boundary.rows] = boundary.values
        self._system.assemble()
        with self._b as b:
            b[:] = 0
            for weight, load in self._loads:
                b += (weight if isinstance(weight, float) else weight.dat.data_ro) * load.assemble()
            if not boundary.homogeneous:
                self._lifting = self._lifting or self._vector(fd.action(self._a, boundary.function))
                b -= self._lifting.assemble()
            b[boundary.rows] = 0


def _checked(
    equation: ufl.equation.Equation, u: fd.Function, bcs: list[fd.DirichletBC]
) -> tuple[ufl.Form, ufl.BaseForm | float]:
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
    if any(is_real(block) or block.boundary_set for block in space):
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


def _terms(L: ufl.BaseForm | float) -> list[tuple[float | fd.Constant, ufl.BaseForm]]:
    """Split a right-hand side into weights and terms, each of which is assembled in its own way."""
    if not isinstance(L, ufl.BaseForm) or L.empty():
        return []
    if isinstance(L, ufl.FormSum):
        weights = [float(w) if isinstance(w, Real | ufl.classes.RealValue) else w for w in L.weights()]
        if all(isinstance(weight, float | fd.Constant) for weight in weights):
            return list(zip(weights, L.components(), strict=True))
    return [(1.0, L)]
