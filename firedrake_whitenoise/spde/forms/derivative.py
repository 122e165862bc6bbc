"""The derivatives of a sequence of solves with respect to the Functions in their forms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from firedrake import Cofunction, Function, TestFunction, assemble
from ufl.algorithms import expand_derivatives

from ..._backend.elements import with_explicit_quadrature
from ..._backend.matrices.matrix import assembled
from ...gaussian.response import Load, Source
from ...linear.vectors import Product
from .padding import Continuation
from .step import Step


@dataclass
class FormDerivatives:
    """The derivatives of F = Aₙ⁻¹ M ⋯ M A₁⁻¹ at the present values. Every call is collective."""

    steps: Sequence[Step]
    masses: Sequence[Product]
    load: Load

    def solutions(self, load: np.ndarray) -> list[np.ndarray]:
        """Return the solution of each step."""
        found = [self.steps[0].solve(load).copy()]
        for mass, step in zip(self.masses, self.steps[1:]):
            found.append(step.solve(mass(found[-1])).copy())
        return found

    def adjoints(self, dual: np.ndarray) -> list[np.ndarray]:
        """Return the solution of each step's adjoint equation. They are solved in reverse order."""
        found = [self.steps[-1].solve(dual, transposed=True).copy()]
        for mass, step in zip(self.masses[::-1], self.steps[-2::-1]):
            found.append(step.solve(mass.transposed(found[-1]), transposed=True).copy())
        return found[::-1]

    def along(self, directions: Mapping[Function, Function]) -> _FormChange:
        return _FormChange(self, directions)

    def gradient(self, source: Source, copy: int, dual: np.ndarray, function: Function) -> Cofunction:
        space = function.function_space()
        total, solutions = Cofunction(space.dual()), self.solutions(self.load.columns(source)[:, copy])
        for step, solution, adjoint in zip(self.steps, solutions, self.adjoints(dual)):
            x, y = Function(step.space), Function(step.space)
            x.dat.data_wo.flat, y.dat.data_wo.flat = solution, adjoint
            number = ufl.action(ufl.action(with_explicit_quadrature(step.form), x), y)
            if not (
                form := expand_derivatives(ufl.derivative(number, function, TestFunction(space)))
            ).empty():
                total.dat.data[...] -= assemble(form).dat.data_ro
        return total


class _FormChange:
    def __init__(self, at: FormDerivatives, directions: Mapping[Function, Function]) -> None:
        self._at, self._changes = at, {step: _matrix_change(step, directions) for step in at.steps}

    def _forward(self, load: np.ndarray) -> np.ndarray:
        at, result = self._at, np.zeros_like(load)
        for k, (step, x) in enumerate(zip(at.steps, at.solutions(load))):
            rhs, change = at.masses[k - 1](result) if k else result, self._changes[step]
            result = step.solve(rhs if change is None else rhs - change(x))
        return result.copy()

    def _backward(self, dual: np.ndarray) -> np.ndarray:
        at, result = self._at, np.zeros_like(dual)
        for k, (step, y) in reversed(list(enumerate(zip(at.steps, at.adjoints(dual))))):
            rhs, change = (
                at.masses[k].transposed(result) if k < len(at.masses) else result,
                self._changes[step],
            )
            result = step.solve(rhs if change is None else rhs - change.transposed(y), transposed=True)
        return result.copy()

    def of_solution(self, source: Source, copy: int) -> np.ndarray:
        return self._forward(self._at.load.columns(source)[:, copy])

    def of_covariance(self, dual: np.ndarray) -> np.ndarray:
        at, covary = self._at, self._at.load.covary
        return self._forward(covary(at.adjoints(dual)[0])) + at.solutions(covary(self._backward(dual)))[-1]


def _matrix_change(step: Step, directions: Mapping[Function, Function]) -> Product | None:
    """Return the derivative of a step's matrix; None if it is zero."""
    form = with_explicit_quadrature(step.form)
    parts = [ufl.derivative(form, *pair) for pair in directions.items() if pair[0] in form.coefficients()]
    if not parts or (change := expand_derivatives(sum(parts[1:], parts[0]))).empty():
        return None
    continuation = Continuation(form.arguments()[0].function_space(), step.outer)
    return Product(assembled(continuation.form(change), [], None))
