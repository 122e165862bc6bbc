"""A sample as a function of the mean, the std, the response's dependencies and the noise."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NoReturn, TypeAlias

import numpy as np
from firedrake import Cofunction, Constant, Function
from firedrake.functionspaceimpl import WithGeometry

from ..._backend.tape import Operation, record
from ...collective import free_garbage
from ...noise.white import WhiteNoise
from ..combination import Combination, priors_in
from ..parameters import is_number
from ..posterior import Auxiliary, Law, Posterior
from ..prior import Prior
from ..response import Derivatives, ResponseChange, Source
from ..scaling import Factor

#: The values of an operation's inputs, and their changes. A change is None for an input that is fixed.
Inputs: TypeAlias = Sequence[Function | Cofunction]
Directions: TypeAlias = Sequence[Function | Cofunction | None]


class FieldOperation(Operation):
    """An operation whose first inputs are the Functions that the law of a field in ``space`` depends on."""

    def __init__(self, law: Law, space: WithGeometry, what: str) -> None:
        self.law, self.space, self.what = law, space, what
        self.prior = law.prior if isinstance(law, Posterior) else law
        self.posterior = law if isinstance(law, Posterior) else None
        self.functions = [each for each in law.terminals if isinstance(each, Function)]
        self._constants = [each for each in law.terminals if not isinstance(each, Function)]
        self.fixed = [*self._constants, *self.prior.meshes]
        self._values, self._refresh = _copies(self._constants), self.prior.pinned_refresh()

    @contextmanager
    def at_tape_values(self, inputs: Inputs) -> Iterator[None]:
        """Give the parameters the tape's values inside the block. Valid factorisations are reused."""
        live = [*self.functions, *self._constants]
        before = _copies(live)
        _write(live, _copies(inputs[: len(self.functions)]) + self._values)
        try:
            self._refresh()
            yield
        finally:
            _write(live, before)

    def refuse(self, what: str) -> NoReturn:
        raise NotImplementedError(f"The adjoint cannot differentiate {self.what} {what}.")


def _copies(functions: Sequence[Function | Constant]) -> list[np.ndarray]:
    return [part.dat.data_ro.copy() for each in functions for part in each.subfunctions]


def _write(functions: Sequence[Function | Constant], values: Sequence[np.ndarray]) -> None:
    for part, each in zip((part for f in functions for part in f.subfunctions), values, strict=True):
        part.dat.data[...] = each


def record_field(
    result: Function,
    law: Law,
    noises: Sequence[WhiteNoise],
    auxiliary: Auxiliary | None,
    dt: float | None,
    what: str,
) -> None:
    """Put a field's sample on the tape or, without noises, its mean."""
    prior = law.prior if isinstance(law, Posterior) else law
    kind = Sample if isinstance(prior, Prior) else JointSample
    operation = kind(law, result.function_space(), what, dt, auxiliary, is_random=bool(noises))
    sources = [each.source([noise]) for each, noise in zip(priors_in(prior), noises)]
    idle = [f for source, noise in zip(sources, noises) if source is noise for f in noise.existing_field()]
    record(result, [*operation.functions, *sources], operation, operation.fixed, idle)


class _Filling(FieldOperation):
    """A sample if ``is_random``, and then the last inputs are the loads' sources; else the expectation."""

    def __init__(
        self,
        law: Law,
        space: WithGeometry,
        what: str,
        dt: float | None,
        auxiliary: Auxiliary | None,
        *,
        is_random: bool,
    ) -> None:
        super().__init__(law, space, what)
        self._is_random, self._auxiliary, self._dt = is_random, auxiliary, dt

    def value(self, inputs: Inputs) -> Function:
        result, sources = Function(self.space), inputs[len(self.functions) :]
        source = None if not sources else sources[0] if isinstance(self.prior, Prior) else sources
        with self.at_tape_values(inputs):
            self.law.fill(self.prior.columns(result), source, self._auxiliary, self._dt)
        return result


class JointSample(_Filling):
    """The sample of a combination, which has derivatives in its noises alone."""

    prior: Combination

    def tangent(self, inputs: Inputs, directions: Directions) -> Function:
        if any(each is not None for each in directions[: len(self.functions)]):
            self._refuse_parameters()
        result = Function(self.space)
        with self.at_tape_values(inputs):
            self.prior.fill(
                out := self.prior.columns(result), directions[len(self.functions) :], centred=True
            )
            if self.posterior:
                self.posterior.condition(0, out[:, 0])
        return result

    def cotangent(self, inputs: Inputs, dual: Cofunction, which: int) -> Source:
        if which < len(self.functions):
            self._refuse_parameters()
        values = dual.dat.data_ro.ravel()
        with self.at_tape_values(inputs):
            if self.posterior:
                values = self.posterior.pulled_back(0, values, of_mean=False)
            return self.prior.parts[which - len(self.functions)].transposed(inputs[which], values)

    def _refuse_parameters(self) -> NoReturn:
        self.refuse(
            "with respect to its parameters, as its parts or components are correlated or conditioned "
            "together. Only its noise can be a control"
        )


class Sample(_Filling):
    """The sample of a prior whose copies are independent."""

    prior: Prior

    def tangent(self, inputs: Inputs, directions: Directions) -> Function:
        prior, posterior, result = self.prior, self.posterior, Function(self.space)
        moved = {f: each for f, each in zip(self.functions, directions) if each is not None}
        with self.at_tape_values(inputs):
            derivatives = self._derivatives(moved, forward=True)
            change = derivatives.along(moved) if derivatives else None
            std, mean = prior.std.change(moved), prior.mean.change(moved)
            stds = prior.scaling.as_factors(np.zeros(()) if std is None else std)
            means = prior.scaling.at_dofs(np.zeros(()) if mean is None else mean)
            reshapes = posterior is not None and (change is not None or std is not None)
            for c, column in enumerate(prior.columns(result).T):
                factor = prior.scaling.factors[c]
                unit = self._unit_sample(inputs, c) if reshapes or std is not None else np.zeros(1)
                if self._is_random:
                    column += stds[c] * unit
                    if directions[-1] is not None:
                        column += factor * prior.unit_sample(directions[-1], c)
                    if change:
                        column += factor * prior.restrict(change.of_solution(inputs[-1], c))
                if posterior is not None:
                    posterior.condition(c, column)
                if posterior is not None and reshapes:
                    covary = partial(self._covariance_change, factor, stds[c], change)
                    column += posterior.change(c, prior.scaling.stds[c] * unit, self._auxiliary, covary)
                if mean is not None:
                    shift = np.broadcast_to(means[c], prior.size)
                    column += (posterior.shift(c, shift) if posterior else shift) * (self._dt or 1)
        free_garbage(prior.comm)
        return result

    def _covariance_change(
        self, factor: Factor, std: Factor, change: ResponseChange | None, dual: np.ndarray
    ) -> np.ndarray:
        prior, growth = self.prior, std * self.prior.scaling.correction
        total = growth * prior.covary_scaled(factor * dual, 1.0)
        total += factor * prior.covary_scaled(growth * dual, 1.0)
        if change:
            total += factor * prior.restrict(change.of_covariance(prior.extend(factor * dual).copy()))
        return total

    def cotangent(self, inputs: Inputs, dual: Cofunction, which: int) -> Source:
        prior, duals = self.prior, self.prior.columns(dual)
        if which == len(self.functions):
            with self.at_tape_values(inputs):
                loads = [
                    prior.response.transpose(prior.extend(factor * self._to_prior(c, duals[:, c]))).copy()
                    for c, factor in enumerate(prior.scaling.factors)
                ]
                return prior.response.load.transposed(inputs[-1], np.transpose(loads))
        function = self.functions[which]
        total = Cofunction(function.function_space().dual())
        if is_number(function):  # One tangent for each of its few entries.
            unit = Function(function.function_space())
            directions = [unit if k == which else None for k in range(len(inputs))]
            for entry in range(unit.dat.data_ro.size):
                unit.dat.data.flat = np.arange(unit.dat.data_ro.size) == entry
                change = prior.columns(self.tangent(inputs, directions))
                total.dat.data.flat[entry] = prior.comm.allreduce(float((change * duals).sum()))
            return total
        with self.at_tape_values(inputs):
            derivatives, copies = self._derivatives([function], forward=False), range(duals.shape[1])
            if function in prior.mean.functions:
                weights = np.transpose([self._to_prior(c, duals[:, c], of_mean=True) for c in copies])
                total += prior.scaling.pull_back(prior.mean.value, function, weights * (self._dt or 1))
            if function in prior.std.functions and self._is_random:
                weights = np.transpose([duals[:, c] * self._unit_sample(inputs, c) for c in copies])
                total += prior.scaling.pull_back(prior.std.value, function, weights)
            if derivatives:
                for term in (each for c in copies for each in self._response_terms(inputs, c, duals[:, c])):
                    total += derivatives.gradient(*term, function)
        free_garbage(prior.comm)
        return total

    def _response_terms(
        self, inputs: Inputs, copy: int, dual: np.ndarray
    ) -> Iterator[tuple[Source, int, np.ndarray]]:
        """Yield loads b and duals y, such that a change δF changes ``dual`` times the result by Σ yᵀ δF b."""
        prior, response, factor = self.prior, self.prior.response, self.prior.scaling.factors[copy]
        if self._is_random:
            yield inputs[-1], copy, prior.extend(factor * self._to_prior(copy, dual)).copy()
        if self.posterior is None:
            return
        load, sample = (
            Cofunction(response.load.space.dual()),
            prior.scaling.stds[copy] * self._unit_sample(inputs, copy),
        )
        for pair in self.posterior.change_terms(copy, dual, sample, self._auxiliary):
            x, y = (prior.extend(factor * each).copy() for each in pair)
            for left, right in (x, y), (y, x):  # δC = δF B Fᵀ + F B δFᵀ.
                load.dat.data_wo.flat = response.load.covary(response.transpose(right))
                yield load, 0, left

    def curvature(self, inputs: Inputs, directions: Directions, dual: Cofunction, which: int) -> None:
        shaping = self.prior.shaping
        for k, function in enumerate(self.functions):
            is_linear = function is self.prior.mean.value and function not in shaping
            if (k == which or directions[k] is not None) and not is_linear:
                self.refuse(
                    "twice, except in the noise and in a Function that is the mean. Use a quasi-Newton method"
                )

    def _derivatives(self, moved: Collection[Function], *, forward: bool) -> Derivatives | None:
        """Return the response's derivatives if these Functions need them. Raise if any effect is left out."""
        prior, conditioned, own = self.prior, self.posterior is not None, self.prior.response.dependencies
        if self.posterior is not None and any(f in moved for f in self.posterior.own_terminals):
            self.refuse("with respect to the values or the error of its observations, or its trend")
        if self.posterior and self.posterior.trend:
            if any(f in moved for f in prior.shaping):
                self.refuse(f"with respect to {own.name} or std, if it has a trend")
        if conditioned and not forward and any(f in moved for f in prior.std.functions):
            self.refuse("with respect to a length or std that varies in space, if it has observations")
        if not any(f in moved for f in own.functions):
            return None
        if isinstance(derivatives := prior.response.derivatives(conditioned=conditioned), str):
            self.refuse(derivatives)
        if prior.is_rescaled and (self._is_random or conditioned):
            self.refuse(f"with respect to {own.name} if exact_variance=True")
        return derivatives

    def _unit_sample(self, inputs: Inputs, copy: int) -> np.ndarray:
        """Return the prior's sample for a std of 1 and a mean of 0."""
        if not self._is_random:
            return np.zeros(self.prior.size)
        return self.prior.scaling.correction * self.prior.unit_sample(inputs[-1], copy)

    def _to_prior(self, copy: int, dual: np.ndarray, *, of_mean: bool = False) -> np.ndarray:
        return self.posterior.pulled_back(copy, dual, of_mean=of_mean) if self.posterior else dual
