"""An equation that is solved many times."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl

from .._backend.assembly import BoundaryValues, CompilerParameters, OwnedValues
from .._backend.tape import refuse_taping
from ..linear.options import SolverParameters
from ..random.inputs import RandomInput
from .equation import Linearisation, WeightedSum, checked_sides, is_gradient, jacobian
from .newton import iteration
from .newton.options import split_options
from .newton.ramp import solve_in_increments
from .newton.residual import NonlinearProblem
from .system import System


class RepeatedSolver:
    """``solve(a == L, u, bcs=bcs)`` or ``solve(F == 0, u, bcs=bcs)``, with microseconds of overhead a call.

    Each solve sees the present Functions, Constants, mesh coordinates and boundary values. The matrix is
    assembled and factorised again only if something in it has changed. For a preconditioner that needs
    the forms, or an ``EquationBC``, use Firedrake's own solvers.

    Parameters
    ----------
    equation : ufl.equation.Equation
        ``a == L`` with a bilinear form ``a``, or ``F == 0`` with a residual ``F`` that depends on ``u``.
        ``L`` and ``F`` may be sums of linear forms and Cofunctions, such as a :class:`WhiteNoise` or a
        :func:`point_source`, with numbers or expressions of Constants as weights. ``L`` may be 0.
    u : Function
        Receives the solution. Newton's method starts from its present values.
    bcs : DirichletBC or sequence of them, optional
        Their values may change between solves.
    J : ufl.Form, optional
        The Jacobian of ``F``, or an approximation of it. The default is ``derivative(F, u)``.
    spd : bool
        Say that ``a``, or the Jacobian, is symmetric and positive definite, for a quicker default solver:
        Cholesky or preconditioned CG, whichever is quicker, in place of LU. Symmetry is checked row by row
        whenever the matrix changes, and ``solve`` raises ``ValueError`` without it.
    nullspace : VectorSpaceBasis or MixedVectorSpaceBasis, optional
        The null space of the matrix, as for ``solve``.
    solver_parameters, options_prefix
        Options for the PETSc KSP, which override the defaults. Newton's method takes ``snes_rtol``,
        ``snes_atol``, ``snes_stol``, ``snes_max_it``, ``snes_divergence_tolerance``,
        ``snes_linesearch_type``, ``snes_lag_jacobian``, ``snes_monitor`` and ``snes_converged_reason``.
        Any other ``snes_`` option is an error, except that ``a == L`` ignores them all.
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
    >>> RepeatedSolver((u**2 - k) * v * dx == 0, u).solve()
    >>> print(round(assemble(u * dx), 7))
    2.0
    """

    def __init__(
        self,
        equation: ufl.equation.Equation,
        u: fd.Function,
        *,
        bcs: fd.DirichletBC | Sequence[fd.DirichletBC] | None = None,
        J: ufl.Form | None = None,
        spd: bool = False,
        nullspace: fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis | None = None,
        solver_parameters: SolverParameters | None = None,
        options_prefix: str | None = None,
        form_compiler_parameters: CompilerParameters = None,
    ) -> None:
        bcs = [] if bcs is None else list(bcs) if isinstance(bcs, list | tuple) else [bcs]
        a, L = checked_sides(equation, u, bcs)
        if (mat_type := (solver_parameters or {}).get("mat_type", "aij")) != "aij":
            raise ValueError(
                f"mat_type={mat_type!r} is not supported. Leave it out, or use Firedrake's own solvers."
            )
        if is_nonlinear := len(a.arguments()) == 1:
            L = a - L if isinstance(L, ufl.BaseForm) and not L.empty() else a
            a = jacobian(L, u, J)
            self._options, solver_parameters = split_options(solver_parameters, options_prefix)
        elif J is not None:
            raise ValueError("J is for a nonlinear equation, F == 0. Leave it out for a == L.")
        space = u.function_space()
        self._u, self._boundary = OwnedValues(u), BoundaryValues(space, bcs)
        fixed = self._boundary.rows
        self._system = System(
            a,
            bcs,
            fixed,
            spd=spd,
            is_symmetric=is_nonlinear and J is None and is_gradient(L, u),
            nullspace=nullspace,
            solver_parameters=solver_parameters,
            options_prefix=options_prefix,
            form_compiler_parameters=form_compiler_parameters,
        )
        self._matrix = Linearisation(a, self._system, fixed, form_compiler_parameters)
        self._vector = WeightedSum(L, space, form_compiler_parameters, in_lanes=is_nonlinear)
        self._problem = (
            NonlinearProblem(u, self._vector, self._matrix, fixed, is_singular=nullspace is not None)
            if is_nonlinear
            else None
        )

    def solve(self, *, ramp: fd.Constant | None = None) -> None:
        """Solve for ``u``, or raise Firedrake's ``ConvergenceError`` and leave ``u`` as it was.

        Parameters
        ----------
        ramp : Constant, optional
            A Constant that scales the loads or the boundary values, for load stepping. If Newton's method
            fails, the Constant is raised from 0 to its present value, in increments that adapt. ``u``
            should start near the solution for 0. The Constant always ends with the value that it had.
        """
        refuse_taping()
        if isinstance(ramp, RandomInput):
            raise TypeError(
                "ramp cannot be random. Multiply the random load by a Constant(1), and give that."
            )
        if ramp is not None and not isinstance(ramp, fd.Constant):
            raise TypeError(
                f"ramp={ramp!r:.200} is not valid. Multiply the load by a Constant(1), and give that."
            )
        start = self._u.get().copy()
        try:
            if ramp is None:
                self._solve()
            else:
                solve_in_increments(self._solve, ramp)
        except BaseException:  # After an interrupt, say, a part may be half assembled yet look up to date.
            self._u.set(start)
            for part in self._boundary, self._matrix, self._vector:
                part.invalidate()
            raise

    def _solve(self) -> None:
        boundary, start = self._boundary, self._u.get().copy()
        boundary.update()
        if self._problem is not None:
            try:
                with np.errstate(all="ignore"):  # A trial step may overflow.
                    iteration.solve(self._problem, start, boundary.values, self._options)
            except fd.ConvergenceError:
                self._u.set(start)
                raise
            return
        start[boundary.rows] = boundary.values
        self._u.set(start)  # Like Firedrake, set u's boundary values first: u may be in the forms.
        self._matrix.assemble()
        b = self._vector.assemble()
        if not boundary.homogeneous:
            b -= self._matrix.lift(boundary.function)
        b[boundary.rows] = 0
        x = self._matrix.solve(b, start)
        x[boundary.rows] = boundary.values
        self._u.set(x)
