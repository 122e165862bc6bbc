"""The derivative of the SPDE's solution with respect to the length, through each of its solves.

``load`` is the right-hand side of one component. If the length varies in space, ``field`` is the same
component of ``noise.field``, from which the load is assembled. Every call is collective.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from firedrake import Cofunction, Constant, Function, TensorFunctionSpace, TestFunction, assemble
from ufl.algorithms import expand_derivatives

from ...meshes.restriction import discontinuous
from .response import SPDE


class LengthChange:
    """The forward derivative, when Functions move along ``directions`` and so the length by ``change``."""

    def __init__(self, spde: SPDE, directions: dict[Any, Any], change: Any) -> None:
        self._spde, self._directions, length = spde, directions, spde.length
        if spde.uniform:  # The load is divided by √det Λ, so it needs the change of log det Λ.
            self._growth = (
                np.trace(np.linalg.solve(length, change)) if length.ndim else spde.dim * change / length
            )
        if isinstance(length, np.ndarray):  # UFL differentiates with respect to Functions alone.
            mesh, shape = spde.space.mesh(), length.shape or (1, 1)
            stand_in = Function(TensorFunctionSpace(mesh, discontinuous(mesh), 0, shape=shape))
            stand_in.dat.data_wo[...] = length
            self._directions = {stand_in: Constant(change.reshape(shape))}
            length = stand_in if length.shape else stand_in[0, 0]
        operator, mass, self._volume = spde.forms(length)
        self._operator, self._mass = self._slope(operator), self._slope(mass)

    def _slope(self, form: Any) -> Any:
        parts = [ufl.derivative(form, *pair) for pair in self._directions.items()]
        return _assembled(self._spde, sum(parts[1:], parts[0]))

    def _times(self, matrix: Any, x: Any) -> Any:
        return _vec(self._spde, 0) if matrix is None else matrix.petscmat * x

    def of_solution(self, load: np.ndarray, field: Any = None) -> Any:
        """Return the change of the solution, as a Vec."""
        spde, power = self._spde, self._spde.power
        if spde.uniform:
            rhs = _vec(spde, -self._growth / 2 * spde.scale * load)
        else:
            slope = self._slope(_source(spde, field, self._volume))
            rhs = _vec(spde, 0 if slope is None else slope.dat.data_ro)
        result, (wholes, terms) = _vec(spde, 0), _sweep(spde, load)
        for x in wholes:
            result = _solve(spde, None, rhs - self._times(self._operator, x))
            rhs = spde.mass * result + self._times(self._mass, x)
        result.scale(power.constant)
        for j, x in enumerate(terms):
            own = rhs - self._times(self._operator, x) - self._times(self._mass, x) * power.shifts[j]
            result.axpy(power.residues[j], _solve(spde, j, own))
        return result

    def of_covariance(self, dual: np.ndarray) -> Any:
        """Return the change of the covariance times an array, as a Vec. The length must be uniform."""
        spde = self._spde
        volume = (spde.eta / spde.scale) ** 2  # The mass times this is the load's covariance at any length.
        result = self.of_solution(volume * (spde.mass * spde.solve(dual)[0]).array_r)
        result.axpy(volume, spde.solve((spde.mass * self.of_solution(dual)).array_r)[0])
        return result


def length_gradient(spde: SPDE, load: np.ndarray, field: Any, dual: np.ndarray, function: Any) -> Any:
    """Return the derivative of ``dual`` times the solution, with respect to a Function in the length."""
    power, (operator, mass, volume) = spde.power, spde.forms(spde.length)
    x, y, weights = Function(spde.space), Function(spde.space), (Constant(0), Constant(0))
    total, test = Cofunction(function.function_space().dual()), TestFunction(function.function_space())
    forms = ufl.action(weights[0] * operator + weights[1] * mass, x), _source(spde, field, volume)
    of_matrices, of_source = (ufl.derivative(ufl.action(form, y), function, test) for form in forms)

    def add(form: Any, multiplier: Any) -> None:
        y.dat.data_wo[:] = multiplier.array_r
        if (part := _assembled(spde, form)) is not None:
            total.dat.data[...] += part.dat.data_ro

    def add_pair(multiplier: Any, solution: Any, on_operator: float, on_mass: float) -> None:
        x.dat.data_wo[:] = solution.array_r
        weights[0].assign(on_operator)
        weights[1].assign(on_mass)
        add(of_matrices, multiplier)

    (wholes, terms), given, of_rhs = _sweep(spde, load), _vec(spde, dual), _vec(spde, 0)
    for j, term in enumerate(terms):
        multiplier = _solve(spde, j, given) * power.residues[j]
        add_pair(multiplier, term, -1, -power.shifts[j])
        of_rhs += multiplier
    direct = given * power.constant
    for whole in reversed(wholes):
        add_pair(of_rhs, whole, 0, 1)
        of_rhs, direct = _solve(spde, None, direct + spde.mass * of_rhs), _vec(spde, 0)
        add_pair(of_rhs, whole, -1, 0)
    add(of_source, of_rhs)
    return total


def _sweep(spde: SPDE, load: np.ndarray) -> tuple[list[Any], list[Any]]:
    """Return the solutions of the whole powers, and those of the fractions."""
    rhs, wholes = _vec(spde, spde.scale * load), []
    for _ in range(spde.power.whole):
        wholes.append(_solve(spde, None, rhs))
        rhs = spde.mass * wholes[-1]
    return wholes, [_solve(spde, j, rhs) for j in range(len(spde.power.shifts))]


def _source(spde: SPDE, field: Any, volume: Any) -> Any:
    return Constant(spde.eta) * field * TestFunction(spde.space) / ufl.sqrt(volume) * ufl.dx


def _assembled(spde: SPDE, form: Any) -> Any:
    form = expand_derivatives(form)
    return None if form.empty() else assemble(form, form_compiler_parameters=spde.quadrature)


def _vec(spde: SPDE, values: Any) -> Any:
    vec = spde.operator.createVecRight()
    vec.array_w[:] = values
    return vec


def _solve(spde: SPDE, which: int | None, rhs: Any) -> Any:
    rhs, solution = rhs.copy(), rhs.duplicate()
    rhs.array_w[spde.fixed] = 0
    spde.solvers[which].solve(rhs, solution)
    return solution
