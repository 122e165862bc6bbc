"""The derivatives of a Matérn field's solves with respect to the length. Every call is collective."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import ufl
from firedrake import Cofunction, Constant, Function, Matrix, TensorFunctionSpace, TestFunction, assemble
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from ...gaussian.parameters import Parameter
from ...gaussian.response import Load, Source
from ...linear.powers.power import MatrixPower
from ...meshes.restriction import discontinuous
from .equation import Equation


@dataclass
class LengthDerivatives:
    """The derivatives of the response at the present length."""

    equation: Equation
    matrices: MatrixPower
    load: Load
    length: Parameter

    def along(self, directions: Mapping[Function, Function]) -> _LengthChange:
        return _LengthChange(self, directions)

    def gradient(self, source: Source, copy: int, dual: np.ndarray, function: Function) -> Cofunction:
        F, space, power = self.matrices, self.equation.space, self.matrices.power
        operator, mass, volume = self.equation.forms(self.equation.symbol)
        x, y, weights = Function(space), Function(space), (Constant(0), Constant(0))
        total, test = Cofunction(function.function_space().dual()), TestFunction(function.function_space())
        forms = ufl.action(weights[0] * operator + weights[1] * mass, x), self.rhs_form(source, copy, volume)
        of_matrices, of_source = (ufl.derivative(ufl.action(form, y), function, test) for form in forms)

        def add(form: ufl.Form, multiplier: PETSc.Vec) -> None:
            y.dat.data_wo[:] = multiplier.array_r
            if (part := self.assembled(form)) is not None:
                total.dat.data[...] += part.dat.data_ro

        def add_pair(multiplier: PETSc.Vec, solution: PETSc.Vec, on_operator: float, on_mass: float) -> None:
            x.dat.data_wo[:] = solution.array_r
            weights[0].assign(on_operator)
            weights[1].assign(on_mass)
            add(of_matrices, multiplier)

        wholes, terms = F.stages(self.rhs(self.load.columns(source)[:, copy]))
        given, of_rhs = F.vec(dual), F.vec(0)
        for j, term in enumerate(terms):
            multiplier = F.solve(given, j) * power.residues[j]
            add_pair(multiplier, term, -1, -power.shifts[j])
            of_rhs += multiplier
        direct = given * power.constant
        for whole in reversed(wholes):
            add_pair(of_rhs, whole, 0, 1)
            of_rhs, direct = F.solve(direct + F.mass * of_rhs), F.vec(0)
            add_pair(of_rhs, whole, -1, 0)
        add(of_source, of_rhs)
        return total

    def rhs(self, load: np.ndarray) -> PETSc.Vec:
        """Return the right-hand side of the first solve."""
        return self.matrices.vec(self.equation.scale * load)

    def rhs_form(self, field: Function, copy: int, volume: Expr) -> ufl.Form:
        """Return that right-hand side as a form in the noise's field, for a length that varies."""
        index = list(np.ndindex(field.ufl_shape))[copy]
        weight = Constant(self.equation.eta) / ufl.sqrt(volume)
        return weight * (field[index] if index else field) * TestFunction(self.equation.space) * ufl.dx

    def assembled(self, form: ufl.Form) -> Cofunction | Matrix | None:
        """Assemble a derivative; None if it vanishes."""
        form = expand_derivatives(form)
        return None if form.empty() else assemble(form, form_compiler_parameters=self.equation.quadrature)


class _LengthChange:
    def __init__(self, at: LengthDerivatives, directions: Mapping[Function, Function]) -> None:
        equation, change = at.equation, at.length.change(directions)
        self._at, self._directions, length = at, directions, equation.length
        if isinstance(length, np.ndarray):  # UFL differentiates with respect to Functions alone.
            change = np.asarray(change)
            if equation.is_uniform:  # The load is divided by √det Λ, so it needs the change of log det Λ.
                self._growth = (
                    np.trace(np.linalg.solve(length, change))
                    if length.ndim
                    else equation.dim * change / length
                )
            mesh, shape = equation.space.mesh(), length.shape or (1, 1)
            stand_in = Function(TensorFunctionSpace(mesh, discontinuous(mesh), 0, shape=shape))
            stand_in.dat.data_wo[...] = length
            self._directions = {stand_in: Constant(change.reshape(shape))}
            length = stand_in if length.shape else stand_in[0, 0]
        operator, mass, self._volume = equation.forms(length)
        self._operator, self._mass = self._derivative(operator), self._derivative(mass)

    def _derivative(self, form: ufl.Form) -> Cofunction | Matrix | None:
        parts = [ufl.derivative(form, *pair) for pair in self._directions.items()]
        return self._at.assembled(sum(parts[1:], parts[0]))

    def _times(self, matrix: Matrix | None, x: PETSc.Vec) -> PETSc.Vec:
        return self._at.matrices.vec(0) if matrix is None else matrix.petscmat * x

    def of_solution(self, source: Source, copy: int) -> np.ndarray:
        at, load = self._at, self._at.load.columns(source)[:, copy]
        if at.equation.is_uniform:
            return self._of_uniform(load)
        change = self._derivative(at.rhs_form(source, copy, self._volume))
        return self._through_solves(
            at.rhs(load), at.matrices.vec(0 if change is None else change.dat.data_ro)
        )

    def _of_uniform(self, load: np.ndarray) -> np.ndarray:
        rhs = self._at.rhs(load)
        return self._through_solves(rhs, rhs * (-self._growth / 2))

    def _through_solves(self, rhs: PETSc.Vec, change: PETSc.Vec) -> np.ndarray:
        """Return the change of the solution, given the first right-hand side and its change."""
        F, power = self._at.matrices, self._at.matrices.power
        result, (wholes, terms) = F.vec(0), F.stages(rhs)
        for x in wholes:
            result = F.solve(change - self._times(self._operator, x))
            change = F.mass * result + self._times(self._mass, x)
        result.scale(power.constant)
        for j, x in enumerate(terms):
            own = change - self._times(self._operator, x) - self._times(self._mass, x) * power.shifts[j]
            result.axpy(power.residues[j], F.solve(own, j))
        return result.array_r.copy()

    def of_covariance(self, dual: np.ndarray) -> np.ndarray:
        # The length is uniform, so the load's covariance does not depend on it.
        F, scale, covary = self._at.matrices, self._at.equation.scale, self._at.load.covary
        return self._of_uniform(covary(F.apply(dual, scale))) + F.apply(covary(self._of_uniform(dual)), scale)
