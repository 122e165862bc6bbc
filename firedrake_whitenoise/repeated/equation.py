"""The user's equation: its checks, its Jacobian, and the assembly of its vectors and its matrix."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_arguments, extract_base_form_operators

from .._backend.assembly import CompilerParameters, Vector, is_real, owned_values
from .._backend.subclasses import as_weight
from ..linear.vectors import work_vector
from .system import System

#: A linear form, a Cofunction, a weighted sum of those, or 0.
Side = ufl.BaseForm | float


class WeightedSum:
    """A sum of linear forms and Cofunctions, each of which is assembled in its own way.

    Unlike Firedrake's, its weights may be any expressions of Constants.
    """

    def __init__(
        self, form: Side, space: WithGeometry, parameters: CompilerParameters, *, in_lanes: bool
    ) -> None:
        # The estimator looks here for the random constants that a level uses.
        self._weights = [weight for weight, _ in _terms(form)]
        self._terms = [
            (as_weight(weight), Vector(term, space, parameters, in_lanes=in_lanes))
            for weight, term in _terms(form)
        ]
        self._size = len(owned_values(fd.Function(space)))

    def assemble(self) -> np.ndarray:
        """Return this rank's entries, in a new array."""
        total = None
        for weight, term in self._terms:
            part = (weight if isinstance(weight, float) else weight.dat.data_ro) * term.assemble()
            total = part if total is None else total + part
        return np.zeros(self._size) if total is None else total

    def invalidate(self) -> None:
        """Assemble every term at the next call, whatever has changed."""
        for _, term in self._terms:
            term.invalidate()


class Linearisation:
    """The matrix of a bilinear form, as arrays see it. Every call is collective."""

    def __init__(
        self, a: ufl.Form, system: System, fixed: np.ndarray, parameters: CompilerParameters
    ) -> None:
        self._a, self._system, self._fixed, self._parameters = a, system, fixed, parameters
        matrix = system.matrix.handle
        (self._b, self._b_values), (self._x, self._x_values) = work_vector(matrix), work_vector(matrix)
        self._lifting: Vector | None = None

    def assemble(self) -> None:
        """Bring the matrix up to date."""
        self._system.assemble()

    def solve(self, b: np.ndarray, guess: np.ndarray | float = 0.0) -> np.ndarray:
        """Solve for a ``b`` that is zero in the fixed rows. The user's KSP may start from ``guess``."""
        self._b_values[:], self._x_values[:] = b, guess
        self._b.stateIncrease()
        self._x.stateIncrease()
        self._system.solve(self._b, self._x)
        x = self._x_values.copy()
        x[self._fixed] = 0
        return x

    def multiply(self, x: np.ndarray) -> np.ndarray:
        """Return the product with the matrix, without its fixed rows and columns."""
        self._b_values[:] = x
        self._b_values[self._fixed] = 0
        self._b.stateIncrease()
        self._system.matrix.handle.mult(self._b, self._x)
        return self._x_values.copy()

    def lift(self, boundary: fd.Function) -> np.ndarray:
        """Return the form's action on boundary values, which must come in the same Function each time."""
        if self._lifting is None:
            action = fd.action(self._a, boundary)
            self._lifting = Vector(action, boundary.function_space(), self._parameters)
        return self._lifting.assemble()

    def invalidate(self) -> None:
        """Assemble at the next call, whatever has changed."""
        self._system.matrix.invalidate()
        if self._lifting is not None:
            self._lifting.invalidate()


def checked_sides(
    equation: ufl.equation.Equation, u: fd.Function, bcs: Sequence[fd.DirichletBC]
) -> tuple[ufl.Form, Side]:
    """Return the two sides of a linear or nonlinear problem that can be solved. ``F`` may be a sum."""
    if not isinstance(u, fd.Function):
        raise TypeError(f"u={u!r:.200} is not valid. Give the Function that receives the solution.")
    sides: Any = (equation.lhs, equation.rhs) if isinstance(equation, ufl.equation.Equation) else (0, 0)
    left, right = sides
    rank = len(left.arguments()) if isinstance(left, ufl.BaseForm) else 0
    if not (rank == 1 or rank == 2 and isinstance(left, ufl.Form)):
        raise TypeError(
            f"equation={equation!s:.200} is not valid. Give a == L with a bilinear form a, or F == 0 with a "
            "residual F that has u in it and no TrialFunction."
        )
    space = u.function_space()
    is_form = isinstance(right, ufl.BaseForm)
    if not (is_form and (right.empty() or len(right.arguments()) == 1) or _is_zero(right)):
        raise TypeError(
            f"The right-hand side {right!s:.200} is not valid. Give a linear form, a Cofunction or 0."
        )
    terms = [term for side in sides for _, term in _terms(side)]
    if any(argument.function_space() != space for term in terms for argument in term.arguments()):
        raise ValueError("The test and trial functions of the equation must all be in the space of u.")
    if any(is_real(block) or block.boundary_set for block in space):
        raise NotImplementedError(
            "Real and restricted spaces are not supported. Use Firedrake's own solvers."
        )
    for bc in bcs:
        if not isinstance(bc, fd.DirichletBC):
            raise TypeError(f"bcs holds {bc!r:.200}. Give DirichletBCs, or use Firedrake's own solvers.")
        if bc.parent_function_space != space:
            raise ValueError(
                "One of bcs is on another space than u. Make it on u's space, or on a part of it."
            )
    return left, right


def jacobian(F: ufl.BaseForm, u: fd.Function, J: ufl.Form | None) -> ufl.Form:
    """Return the user's ``J`` after checking it, or else the derivative of ``F``."""
    if J is not None:
        spaces = [each.function_space() for each in J.arguments()] if isinstance(J, ufl.Form) else []
        if spaces != [u.function_space()] * 2:
            raise TypeError(f"J={J!s:.200} is not valid. Give a bilinear form on the space of u.")
        return J
    terms = [(weight, term) for weight, term in _terms(F) if u in extract_coefficients(term)]
    # The matrix of such a term is a product of others, whose pattern may change with their values.
    is_nested = any(u in extract_coefficients(each) for each in extract_base_form_operators(F))
    if is_nested or not all(isinstance(term, ufl.Form) for _, term in terms):
        raise NotImplementedError(
            "F depends on u through an interpolation, or another term that is not an integral. Give its "
            "Jacobian, or an approximation of it, as a bilinear form J."
        )
    # UFL gathers all the integrals of a sum into one term, with the weight 1.
    derivative = fd.derivative(terms[0][1], u) if terms else None
    if derivative is None or expand_derivatives(derivative).empty():
        raise ValueError(
            "F does not depend on u. Write F in terms of the Function u itself, or of split(u) for a mixed "
            "space, and not of u.subfunctions."
        )
    return derivative


def is_gradient(F: Side, u: fd.Function) -> bool:
    """Whether each integral in which u occurs is ``derivative(energy, u)``, whose Jacobian is symmetric."""
    forms = [term for _, term in _terms(F) if isinstance(term, ufl.Form)]
    integrands = (integral.integrand() for form in forms for integral in form.integrals())
    return all(
        type(each) is ufl.classes.CoefficientDerivative
        and not extract_arguments(each.ufl_operands[0])
        and [part.ufl_operands for part in each.ufl_operands[1:]] == [(u,), forms[0].arguments(), ()]
        for each in integrands
        if u in extract_coefficients(each)
    )


def _is_zero(value: object) -> bool:
    return isinstance(value, Real) and value == 0


def _terms(form: Side) -> list[tuple[ufl.core.expr.Expr | float, ufl.BaseForm]]:
    """Split a side of an equation into weights and terms."""
    if not isinstance(form, ufl.BaseForm) or form.empty():
        return []
    if isinstance(form, ufl.FormSum):
        return list(zip(form.weights(), form.components(), strict=True))
    return [(1.0, form)]
