"""A sample as a function of the mean, the std, the length and the noise."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from firedrake import Cofunction, Function
from ufl.domain import extract_unique_domain

from ..._backend.tape import record
from ...collective import free_garbage
from ...noise.white import WhiteNoise
from ..data.posterior import Posterior
from ..parameters import is_number
from .length import LengthSlopes
from .state import WithParameters


def record_sample(
    result: Any, field: Any, posterior: Posterior, noise: WhiteNoise | None, extra: list[np.ndarray] | None
) -> None:
    """Put a field's sample on the tape or, without a noise, its expectation."""
    operation = Sample(field, posterior, noise is not None, extra)
    sources = [] if noise is None else [posterior.prior.spde.source()]
    idle = noise.parts_on_tape()[1:] if noise is not None and sources[0] is noise else []
    record(result, [*operation.functions, *sources], operation, operation.fixed, idle)


class Sample(WithParameters):
    """Its last input is the source of the load, if it is ``random``."""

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
        prior, spde, result = self.prior, self.prior.spde, Function(self.space)
        moved = {f: each for f, each in zip(self.functions, directions) if each is not None}
        out = self.columns(result)
        with self.holding(inputs):
            self._check(moved)
            length, std, mean = (each.change(moved) for each in prior.parameters)
            if self._random:
                if directions[-1] is not None:
                    for c, load in enumerate(spde.load(directions[-1]).T):
                        out[:, c] = prior.scaling.factors[c] * prior.read(*spde.solve(load))
                        if self.posterior.observations is not None:
                            self.posterior.contract(c, out[:, c])
                for c, change in enumerate(() if std is None else prior.scaling.at_dofs(std)):
                    out[:, c] += change * self._unit_sample(inputs, c)
                for c in () if length is None else range(out.shape[1]):
                    change = self._slopes(inputs, c).tangent(moved, length)
                    out[:, c] += prior.scaling.factors[c] * prior.read(change, change.array_r)
            for c, change in enumerate(() if mean is None else prior.scaling.at_dofs(mean)):
                out[:, c] += self.posterior.shift(c, np.broadcast_to(change, len(out))) * (self._dt or 1)
        free_garbage(prior.comm)
        return result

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
            self._check([function])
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
                total += self._slopes(inputs, c).cotangent(outer, function)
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

    def _check(self, moved: Any) -> None:
        """Raise if a change of these Functions has an effect that is not differentiated here."""
        prior = self.prior
        length, std = (any(f in moved for f in each.functions) for each in (prior.length, prior.std))
        if (length or std) and self.posterior.observations is not None:
            self.refuse("with respect to length or std if it has observations. Fit those by log_likelihood()")
        if length and self._random and prior.exact:
            self.refuse("with respect to length if exact_variance=True")
        if length and self._random and not prior.length.is_uniform:
            if extract_unique_domain(prior.length.value) is not prior.meshes[-1]:
                self.refuse(
                    "through the continuation of length beyond V's mesh. Write it on the noise's mesh"
                )

    def _unit_sample(self, inputs: Sequence[Any], component: int) -> np.ndarray:
        """Return the sample for a std of 1 and a mean of 0."""
        prior = self.prior
        return prior.scaling.correction * prior.read(
            *prior.spde.solve(prior.spde.load(inputs[-1])[:, component])
        )

    def _slopes(self, inputs: Sequence[Any], component: int) -> LengthSlopes:
        spde, source, field = self.prior.spde, inputs[-1], None
        if not spde.uniform:
            index = tuple(map(int, np.unravel_index(component, source.ufl_shape))) if source.ufl_shape else ()
            field = source[index] if index else source
        return LengthSlopes(spde, spde.load(source)[:, component], field)

    def _of_source(self, source: Any, duals: np.ndarray) -> Any:
        prior, spde = self.prior, self.prior.spde
        loads = np.transpose(
            [
                spde.solve(prior.spread(factor * self.posterior.pulled_back(c, duals[:, c], of_mean=False)))[
                    1
                ].copy()
                for c, factor in enumerate(prior.scaling.factors)
            ]
        )
        result = Function(source.function_space().dual())
        if spde.weighting is None:
            result.dat.data_wo.flat = loads
            return result
        load = spde.weighting.createVecLeft()
        load.array_w[:] = loads.ravel()
        with result.dat.vec_wo as vec:
            spde.weighting.multTranspose(load, vec)
        return result
