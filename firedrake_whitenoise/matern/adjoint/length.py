"""The derivative of the SPDE's solution with respect to the length, through each of its solves."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake import Cofunction, Constant, Function, TensorFunctionSpace, TestFunction, assemble
from ufl.algorithms import expand_derivatives

from ...padding.restriction import discontinuous
from ..spde import SPDE


class _Sweep(NamedTuple):
    """The solutions of the whole powers, and of the fractions."""

    wholes: list[Any]
    terms: list[Any]


class LengthSlopes:
    """For one component's load, at the SPDE's present length. Every call is collective.

    ``field`` is that component of the noise's field, which a length that varies weights.
    """

    def __init__(self, spde: SPDE, load: np.ndarray, field: Any) -> None:
        self._spde, self._power, self._load = spde, spde.power, spde.scale * load
        self._symbol = length = spde.length
        if isinstance(length, np.ndarray):  # UFL differentiates with respect to Functions alone.
            mesh = spde.space.mesh()
            stand_in = Function(
                TensorFunctionSpace(mesh, discontinuous(mesh), 0, shape=length.shape or (1, 1))
            )
            stand_in.dat.data_wo[...] = length
            self._symbol, length = stand_in, stand_in if length.shape else stand_in[0, 0]
        operator, mass, volume = spde.forms(length)
        self._x, self._weights = Function(spde.space), (Constant(0), Constant(0))
        self._form = ufl.action(self._weights[0] * operator + self._weights[1] * mass, self._x)
        self._source = None
        if not spde.uniform:
            self._source = Constant(spde.eta) * field * TestFunction(spde.space) / ufl.sqrt(volume) * ufl.dx

        rhs, wholes = self._vec(self._load), []
        for _ in range(self._power.whole):
            wholes.append(self._solve(None, rhs))
            rhs = spde.mass * wholes[-1]
        self._sweep = _Sweep(wholes, [self._solve(j, rhs) for j in range(len(self._power.shifts))])

    def tangent(self, directions: dict[Any, Any], change: Any) -> Any:
        """Return the solution's change as a Vec, given that of the Functions and that of the length."""
        spde, power = self._spde, self._power
        if isinstance(change, np.ndarray):
            directions = {self._symbol: Constant(change.reshape(self._symbol.ufl_shape))}

        def slope(form: Any) -> Any:
            parts = [ufl.derivative(form, *pair) for pair in directions.items()]
            total = self._assemble(sum(parts[1:], parts[0]))
            return self._vec(0 if total is None else total.dat.data_ro)

        def applied(x: Any, on_operator: float, on_mass: float) -> Any:
            self._hold(x, on_operator, on_mass)
            return slope(self._form)

        if self._source is None:
            length = spde.length
            growth = np.trace(np.linalg.solve(length, change)) if length.ndim else spde.dim * change / length
            rhs = self._vec(-growth / 2 * self._load)
        else:
            rhs = slope(self._source)
        result = self._vec(0)
        for x in self._sweep.wholes:
            result = self._solve(None, rhs - applied(x, 1, 0))
            if power.solves > 1:
                rhs = spde.mass * result + applied(x, 0, 1)
        result.scale(power.constant)
        for j, term in enumerate(self._sweep.terms):
            result.axpy(power.residues[j], self._solve(j, rhs - applied(term, 1, power.shifts[j])))
        return result

    def cotangent(self, dual: np.ndarray, function: Any) -> Any:
        """Return the derivative of ``dual`` times the solution, with respect to a Function in the length."""
        spde, power, total = self._spde, self._power, Cofunction(function.function_space().dual())
        y, test = Function(spde.space), TestFunction(function.function_space())
        of_matrices, of_source = (
            ufl.derivative(ufl.action(each, y), function, test) for each in (self._form, self._source)
        )

        def add(form: Any, multiplier: Any) -> None:
            y.dat.data_wo[:] = multiplier.array_r
            if (part := self._assemble(form)) is not None:
                total.dat.data[...] += part.dat.data_ro

        given, of_rhs = self._vec(dual), self._vec(0)
        for j, term in enumerate(self._sweep.terms):
            multiplier = self._solve(j, given) * power.residues[j]
            self._hold(term, -1, -power.shifts[j])
            add(of_matrices, multiplier)
            of_rhs += multiplier
        direct = given * power.constant
        for x in reversed(self._sweep.wholes):
            self._hold(x, 0, 1)
            add(of_matrices, of_rhs)
            of_rhs, direct = self._solve(None, direct + spde.mass * of_rhs), self._vec(0)
            self._hold(x, -1, 0)
            add(of_matrices, of_rhs)
        add(of_source, of_rhs)
        return total

    def _hold(self, x: Any, *weights: float) -> None:
        self._x.dat.data_wo[:] = x.array_r
        for constant, weight in zip(self._weights, weights, strict=True):
            constant.assign(weight)

    def _assemble(self, form: Any) -> Any:
        form = expand_derivatives(form)
        return None if form.empty() else assemble(form, form_compiler_parameters=self._spde.quadrature)

    def _vec(self, values: Any) -> Any:
        vec = self._spde.operator.createVecRight()
        vec.array_w[:] = values
        return vec

    def _solve(self, which: int | None, rhs: Any) -> Any:
        rhs, solution = rhs.copy(), rhs.duplicate()
        rhs.array_w[self._spde.fixed] = 0
        self._spde.solvers[which].solve(rhs, solution)
        return solution
