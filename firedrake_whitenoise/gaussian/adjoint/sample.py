"""A sample as a function of the mean, the std, the length and the noise."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from firedrake import Cofunction, Function
from ufl.domain import extract_unique_domain

from ..._backend.tape import record
from ...collective import free_garbage
from ...noise.white import WhiteNoise
from ...spde.matern.derivative import LengthChange, length_gradient
from ..parameters import is_number
from ..posterior import Posterior
from .state import WithParameters


def record_sample(
    result: Any, field: Any, posterior: Posterior, noise: WhiteNoise | None, extra: list[np.ndarray] | None
) -> None:
    """Put a field's sample on the tape or, without a noise, its expectation."""
    operation = Sample(field, posterior, noise is not None, extra)
    sources = [] if noise is None else [posterior.prior.spde.source()]
    idle = noise.existing_field() if noise is not None and sources[0] is noise else []
    record(result, [*operation.functions, *sources], operation, operation.fixed, idle)


class Sample(WithParameters):
    """A sample if ``random``, and then the last input is the noise or its field; else the expectation."""

    def __init__(
        self, field: Any, posterior: Posterior, random: bool, extra: list[np.ndarray] | None
    ) -> None:
        super().__init__(field, posterior)
        self.what = "MaternField.update" if random else "MaternField.expectation"
        self._random, self._extra, self._dt = random, extra, field.noise.dt

    def value(self, inputs: Sequence[Any]) -> Any:
        result = Function(self.space)
        with self.holding(inputs):
            load = self.prior.spde.load(inputs[-1]) if self._random else None
            self.posterior.fill(self.columns(result), load, self._extra, self._dt)
        return result

    def tangent(self, inputs: Sequence[Any], directions: Sequence[Any]) -> Any:
        prior, posterior, result = self.prior, self.posterior, Function(self.space)
        moved = {f: each for f, each in zip(self.functions, directions) if each is not None}
        out = self.columns(result)
        with self.holding(inputs):
            self._check(moved, forward=True)
            length, std, mean = (each.change(moved) for each in prior.parameters)
            slope = None if length is None else LengthChange(prior.spde, moved, length)
            stds = prior.scaling.as_factors(np.zeros(()) if std is None else std)
            means = prior.scaling.at_dofs(np.zeros(()) if mean is None else mean)
            for c, column in enumerate(out.T):
                factor = prior.scaling.factors[c]
                reshapes = posterior.observations is not None and (slope is not None or std is not None)
                unit: Any = self._unit_sample(inputs, c) if reshapes or std is not None else 0
                if self._random:
                    column += stds[c] * unit + factor * self._along(inputs, directions, slope, c)
                if posterior.observations is not None:
                    posterior.contract(c, column)
                if reshapes:
                    covary = partial(self._covariance_change, factor, stds[c], slope)
                    normals = self._extra[c] if self._extra else 0
                    column += posterior.change(c, prior.scaling.stds[c] * unit, normals, covary)
                if mean is not None:
                    column += posterior.shift(c, np.broadcast_to(means[c], len(out))) * (self._dt or 1)
        free_garbage(prior.comm)
        return result

    def _along(
        self, inputs: Sequence[Any], directions: Sequence[Any], slope: LengthChange | None, component: int
    ) -> Any:
        """Return the change of R F b that the noise and the length make."""
        prior, spde, total = self.prior, self.prior.spde, np.zeros(self.prior.nodes)
        if directions[-1] is not None:
            total += prior.read(*spde.solve(spde.load(directions[-1])[:, component]))
        if slope:
            change = slope.of_solution(*self._load(inputs, component))
            total += prior.read(change, change.array_r)
        return total

    def _covariance_change(
        self, factor: Any, std: Any, slope: LengthChange | None, dual: np.ndarray
    ) -> np.ndarray:
        prior, growth = self.prior, std * self.prior.scaling.correction
        total = growth * prior.covary(factor * dual, 1.0) + factor * prior.covary(growth * dual, 1.0)
        if slope:
            change = slope.of_covariance(prior.spread(factor * dual).copy())
            total += factor * prior.read(change, change.array_r)
        return total

    def cotangent(self, inputs: Sequence[Any], dual: Any, which: int) -> Any:
        duals = self.columns(dual)
        if which == len(self.functions):
            with self.holding(inputs):
                return self._of_source(inputs[-1], duals)
        function, prior = self.functions[which], self.prior
        total = Cofunction(function.function_space().dual())
        if is_number(function):  # One tangent for each of its few entries.
            directions: list[Any] = [None] * len(inputs)
            directions[which] = unit = Function(function.function_space())
            for entry in range(unit.dat.data_ro.size):
                unit.dat.data.flat = np.arange(unit.dat.data_ro.size) == entry
                change = self.columns(self.tangent(inputs, directions))
                total.dat.data.flat[entry] = prior.comm.allreduce(float((change * duals).sum()))
            return total
        with self.holding(inputs):
            self._check([function], forward=False)
            components = range(duals.shape[1])
            if function in prior.mean.functions:
                weights = np.transpose(
                    [self.posterior.pulled_back(c, duals[:, c], of_mean=True) for c in components]
                )
                total += prior.scaling.pull_back(prior.mean.value, function, weights * (self._dt or 1))
            if function in prior.std.functions and self._random:
                weights = np.transpose([duals[:, c] * self._unit_sample(inputs, c) for c in components])
                total += prior.scaling.pull_back(prior.std.value, function, weights)
            for c in components if function in prior.length.functions and self._random else ():
                outer = prior.spread(prior.scaling.factors[c] * duals[:, c]).copy()
                total += length_gradient(prior.spde, *self._load(inputs, c), outer, function)
        free_garbage(prior.comm)
        return total

    def curvature(self, inputs: Sequence[Any], directions: Sequence[Any], dual: Any, which: int) -> None:
        length, std, mean = self.prior.parameters
        for k, function in enumerate(self.functions):
            is_linear = function is mean.value and function not in [*length.functions, *std.functions]
            if (k == which or directions[k] is not None) and not is_linear:
                self.refuse(
                    "twice, except in the noise and in a Function that is the mean. Use a quasi-Newton method"
                )

    def _check(self, moved: Any, *, forward: bool) -> None:
        """Raise if a change of these Functions has an effect that is not differentiated here."""
        prior = self.prior
        length, std = (any(f in moved for f in each.functions) for each in (prior.length, prior.std))
        observed = self.posterior.observations is not None
        if any(f in moved for f in self.posterior.constants):
            self.refuse("with respect to the values or the error of its observations")
        if observed and ((length and not prior.spde.uniform) or (std and not forward)):
            self.refuse("with respect to a length or std that varies in space, if it has observations")
        if length and prior.exact and (self._random or observed):
            self.refuse("with respect to length if exact_variance=True")
        if length and not prior.length.is_uniform:
            if extract_unique_domain(prior.length.value) is not prior.meshes[-1]:
                self.refuse(
                    "through the continuation of length beyond V's mesh. Write it on the noise's mesh"
                )

    def _unit_sample(self, inputs: Sequence[Any], component: int) -> np.ndarray:
        """Return the prior's sample for a std of 1 and a mean of 0."""
        prior = self.prior
        if not self._random:
            return np.zeros(prior.nodes)
        return prior.scaling.correction * prior.read(*prior.spde.solve(self._load(inputs, component)[0]))

    def _load(self, inputs: Sequence[Any], component: int) -> tuple[np.ndarray, Any]:
        """Return one component of the load and, if the length varies in space, of the noise's field."""
        spde, source, field = self.prior.spde, inputs[-1], None
        if not spde.uniform:
            index = list(np.ndindex(source.ufl_shape))[component]
            field = source[index] if index else source
        return spde.load(source)[:, component], field

    def _of_source(self, source: Any, duals: np.ndarray) -> Any:
        prior, spde = self.prior, self.prior.spde
        columns = []
        for c, factor in enumerate(prior.scaling.factors):
            of_prior = self.posterior.pulled_back(c, duals[:, c], of_mean=False)
            _, values = spde.solve(prior.spread(factor * of_prior))
            columns.append(values.copy())
        loads = np.transpose(columns)
        result = Function(source.function_space().dual())
        if spde.weighting is None:
            result.dat.data_wo.flat = loads
            return result
        load = spde.weighting.createVecLeft()
        load.array_w[:] = loads.ravel()
        with result.dat.vec_wo as vec:
            spde.weighting.multTranspose(load, vec)
        return result
