"""A field given its observations, if it has any."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pyadjoint import stop_annotating

from ...noise.white import WhiteNoise
from ...random.activity import is_recorded
from ..law.prior import Prior
from .component import Conditioned, Perturbed, variance_given
from .dense import Columns
from .observations import Observations, listed
from .probe import probe_of

#: More noisy observations than this are solved for iteratively. It must not depend on the mesh, since the
#: two ways take the same noise to different samples.
MOST_DENSE = 4096

#: A field that misses exact data by more than this many standard deviations does not meet them.
MISSED = 1e-6


class _Kriging(NamedTuple):
    mean: Any
    values: np.ndarray


class Posterior:
    """The posterior, or the prior if there are no data. Call ``prior.refresh()`` before any method.

    Every call is collective.

    Attributes
    ----------
    doubt : str
        The warning that the mesh cannot meet the exact data. Outside an MLMC model, that raises instead.
    """

    def __init__(self, prior: Prior, observations: Observations | None) -> None:
        self.prior, self.observations, self.doubt = prior, observations, ""
        self.is_perturbed, self._in_model = False, is_recorded()
        if observations is not None:
            with stop_annotating():
                self._probe = probe_of(observations, prior.space, prior.shape)
            count = len(observations)
            self._values, self._errors = (
                x.reshape(count, -1).T for x in (observations.values, observations.error)
            )
            self.is_perturbed = count > MOST_DENSE and bool(self._errors.all())
        self._given: dict[int, tuple[Any, Any, Conditioned | Perturbed]] = {}
        self._shared: tuple[Any, Columns] | None = None
        self._kriging: dict[int, _Kriging] = {}

    def given(self, component: int) -> Conditioned | Perturbed:
        """Return the conditioning of a component, for the present length and std."""
        prior, known = self.prior, self._given.get(component)
        if known is None or known[0] is not prior.stamp or known[1] is not prior.scaling.stds:
            self._given.pop(component, None)
            self._kriging.pop(component, None)
            self._given[component] = known = prior.stamp, prior.scaling.stds, self._condition(component)
        return known[2]

    def _condition(self, component: int) -> Conditioned | Perturbed:
        prior, probe, errors = self.prior, self._probe, self._errors[component]
        std, factor = prior.scaling.stds[component], prior.scaling.factors[component]
        if self.is_perturbed:
            return Perturbed(prior, probe, errors, factor)
        if not isinstance(std, float):
            return Conditioned(prior, probe, errors, Columns(prior, probe, factor), 1.0)
        if self._shared is None or self._shared[0] is not prior.stamp:  # Any uniform std only scales these.
            self._shared = prior.stamp, Columns(prior, probe, prior.scaling.correction)
        return Conditioned(prior, probe, errors, self._shared[1], std**2)

    def perturbations(self, noise: WhiteNoise) -> list[np.ndarray] | None:
        """Return the normals for the data's errors that go with this realisation, if any are needed."""
        if not self.is_perturbed:
            return None
        if noise.index is None:
            raise NotImplementedError(
                f"With more than {MOST_DENSE:,} observations a sample draws their errors too, so it cannot "
                "follow set_normals. Use sample(), or expectation() for the mean."
            )
        return [noise.companions(self._probe.count, component) for component in range(len(self._values))]

    def fill(
        self,
        out: np.ndarray,
        load: np.ndarray | None,
        extra: list[np.ndarray] | None,
        dt: float | None = None,
        *,
        centred: bool = False,
    ) -> None:
        """Write the sample for a load and its `perturbations`, less the mean if ``centred``.

        Without a load, write the mean.
        """
        prior = self.prior
        for component, (factor, mean) in enumerate(zip(prior.scaling.factors, prior.scaling.means)):
            column = out[:, component]
            if centred:
                mean = 0
            elif self.observations is not None:
                mean = self._expectation(component)
            if load is None:
                column[:] = 0
            else:
                np.multiply(prior.read(*prior.spde.solve(load[:, component])), factor, out=column)
                if self.observations is not None:
                    self.contract(component, column, extra[component] if extra else 0)
            column += mean if dt is None else mean * dt

    def contract(self, component: int, field: np.ndarray, normals: Any = 0) -> None:
        """Turn a prior sample of mean zero into one of the posterior, in place."""
        given = self.given(component)
        field -= given.times(given.gain(self._probe.read(field) + given.errors * normals))
        given.polish(field, 0)

    def _residual(self, component: int) -> np.ndarray:
        mean = np.broadcast_to(self.prior.scaling.means[component], self.prior.nodes)
        return self._values[component] - self._probe.read(mean)

    def _expectation(self, component: int) -> np.ndarray:
        given, means = self.given(component), self.prior.scaling.means
        known = self._kriging.get(component)
        if known is None or known.mean is not means:
            residual = self._residual(component)
            change = given.times(given.solve(residual))
            if isinstance(given, Conditioned):
                self._check_met(given, given.polish(change, residual), component)
            self._kriging[component] = known = _Kriging(means, means[component] + change)
        return known.values

    def _check_met(self, given: Conditioned, misses: np.ndarray, component: int) -> None:
        allowed = MISSED * given.dense.scales + 1e-13 * abs(self._values[component])
        rows = self.prior.comm.bcast(np.flatnonzero(abs(misses) > allowed))
        if not len(rows):
            return
        rows = np.sort(rows[abs(misses[rows]) > 1e-3 * abs(misses[rows]).max()])
        text = (
            f"The exact observations in row{'s' * (len(rows) > 1)} {listed(rows)} cannot all be met on this "
            f"mesh: the field misses them by up to {abs(misses).max():.2g}. They are too close for its "
            "cells, or lie where it has no variance. Give them an error above 0, or use a finer mesh."
        )
        if not self._in_model:
            raise ValueError(text)
        self.doubt = f"{text} This level fits them by least squares, which finer ones correct."

    def log_likelihood(self) -> float:
        """Return the logarithm of the data's density."""
        total = 0.0
        for component in range(len(self._values)):
            given, residual = self.given(component), self._residual(component)
            if isinstance(given, Conditioned):
                self._check_met(given, given.dense.unmet(residual), component)
            total -= (given.log_determinant() + residual @ given.solve(residual)) / 2
        return float(self.prior.comm.bcast(total))

    def variance(self, component: int) -> np.ndarray:
        """Return the variance of a component at the nodes."""
        factor = self.prior.scaling.factors[component]
        if self.observations is None:
            return factor**2 * self.prior.unit_variance()
        return variance_given(self.given(component), self.prior, factor)

    def covary(self, component: int, dual: np.ndarray) -> np.ndarray:
        """Return a component's covariance times an array."""
        return self.shift(component, self.prior.covary(dual, self.prior.scaling.factors[component]))

    def shift(self, component: int, change: np.ndarray) -> np.ndarray:
        """Return (1 − C Hᵀ S⁻¹ H) times an array: how the posterior follows a change of the prior's mean."""
        if self.observations is None:
            return change
        given = self.given(component)
        return change - given.times(given.solve(self._probe.read(change)))

    def change(
        self, component: int, sample: np.ndarray, normals: Any, covary: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Return how the posterior's sample follows a change of C, if the prior's ``sample`` stays.

        ``covary`` applies that change to an array.
        """
        given, probe = self.given(component), self._probe
        kriging = given.solve(self._residual(component))
        readings = probe.read(sample) + given.errors * normals
        direct = covary(probe.spread(kriging - given.gain(readings)))
        if not (isinstance(given, Conditioned) and given.errors.any() and readings.any()):
            return self.shift(component, direct)  # G is S⁻¹, or acts on nothing.
        of_data = np.array([probe.read(covary(probe.spread(unit))) for unit in np.eye(probe.count)])
        return direct - given.times(
            given.solve(of_data @ kriging) + given.dense.gain_change(of_data, readings)
        )

    def pulled_back(self, component: int, dual: np.ndarray, *, of_mean: bool) -> np.ndarray:
        """Return the transpose of `shift`, or else of `contract`, times an array."""
        if self.observations is None:
            return dual
        given = self.given(component)
        readings = self._probe.read(self.prior.covary(dual, self.prior.scaling.factors[component]))
        return dual - self._probe.spread(given.solve(readings) if of_mean else given.gain(readings, True))

    def information(self, component: int, values: np.ndarray) -> Any:
        """Return Hᵀ R⁻¹ H times an array, which the data add to the inverse of the covariance."""
        if self.observations is None:
            return 0
        if not (errors := self._errors[component]).all():
            raise ValueError(
                "With exact observations the covariance has no inverse. Give them an error above 0, or use "
                "the covariance of a field without observations."
            )
        return self._probe.spread(self._probe.read(values) / errors**2)
