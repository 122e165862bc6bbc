"""A field given its observations, if it has any."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from pyadjoint import stop_annotating

from ..collective import together
from ..noise.white import WhiteNoise
from ..spde.matern.subgrid import Subgrid
from .data.closeness import Harm, harm_of_close_points
from .data.conditioning import Conditioned, DenselyPerturbed, Perturbed, variance_given
from .data.dense import Columns
from .data.observations import Observations, listed
from .data.probe import check_same_on_all_ranks, probe_of
from .prior import Prior

#: More noisy observations than this are solved for iteratively. It must not depend on the mesh, since the
#: two ways take the same noise to different samples.
MOST_DENSE = 4096
#: Iterations lose an error below this many standard deviations to rounding. A dense matrix then takes their
#: place, and gives the sample that they would without rounding.
LEAST_ITERATED = 1e-7

#: A field that misses exact data by more than this many standard deviations does not meet them.
MISSED = 1e-6

#: A mean is taken to be random if a model changes it in this many samples in a row.
CHANGES = 8

RANDOM_MEAN = (
    "The mean of this field is random, but its observations do not inform that mean: a RandomConstant or "
    "another field in it keeps its own distribution. So this is not ordinary kriging, and away from the data "
    "the samples have the wrong centre and spread. Make the mean a Constant m, and give it the value that "
    "maximises log_likelihood(). To keep its uncertainty too, use `u + c * g` in your forms. Here g is the "
    "change of expectation() when m rises by 1, and c is a normal RandomConstant with mean 0, whose variance "
    "is 1 / (2 L(m) - L(m + 1) - L(m - 1)) for the log-likelihood L. If the mean is meant to stay fixed, "
    "give its present value: float(constant), or field.copy(deepcopy=True)."
)


class _Kriging(NamedTuple):
    mean: Any
    values: np.ndarray


class Posterior:
    """The posterior, or the prior if there are no data. Call ``prior.refresh()`` before any method.

    Every call is collective.
    """

    def __init__(self, prior: Prior, observations: Observations | None) -> None:
        if observations is not None:
            with together(prior.comm):
                observations = observations.checked_copy()
        self.prior, self.observations = prior, observations
        self._is_perturbed = False
        self._given: dict[int, tuple[Any, Any, Conditioned | Perturbed]] = {}
        self._shared: tuple[Any, Columns] | None = None
        self._kriging: dict[int, _Kriging] = {}
        self._subgrid: Subgrid | None = None
        self._last_means: object = None
        self._changes = 0
        self._harms: dict[int, Harm] = {}
        #: What the data are written in.
        self.constants = [] if observations is None else observations.constants
        if observations is not None:
            self._use(observations)
            with stop_annotating():
                self._probe, self._places = probe_of(observations, prior.space, prior.shape)
            if prior.mean.random:
                prior.faults.report({"mean": RANDOM_MEAN}, on_any_mesh=True)

    def _use(self, observations: Observations) -> None:
        check_same_on_all_ranks(observations, self.prior.comm)
        count, self._seen = len(observations), observations.error
        self._values, self._errors = (
            x.reshape(count, -1).T for x in (observations.values, observations.error)
        )
        self._is_perturbed = count > MOST_DENSE and bool(self._errors.all())
        self._given.clear()

    def _follow(self) -> None:
        """Take up any change of the Constants in the data."""
        if self.observations is not None and self.constants:
            with together(self.prior.comm):
                changed = self.observations.error is not self._seen
            if self.prior.comm.allreduce(changed, op=MPI.LOR):
                self._use(self.observations)

    @property
    def is_perturbed(self) -> bool:
        """Whether a sample draws the data's errors too."""
        self._follow()
        return self._is_perturbed

    @property
    def _counts_subgrid(self) -> bool:
        return self.observations is not None and self.observations.subgrid

    def given(self, component: int) -> Conditioned | Perturbed:
        """Return the conditioning of a component, for the present length, std and errors."""
        self._follow()
        prior, known = self.prior, self._given.get(component)
        if known is None or known[0] is not prior.stamp or known[1] is not prior.scaling.stds:
            self._given.pop(component, None)
            self._kriging.pop(component, None)
            self._harms.pop(component, None)
            self._given[component] = known = prior.stamp, prior.scaling.stds, self._condition(component)
        return known[2]

    def _condition(self, component: int) -> Conditioned | Perturbed:
        prior, probe, errors = self.prior, self._probe, self._errors[component]
        std, factor = prior.scaling.stds[component], prior.scaling.factors[component]
        if self._is_perturbed:
            if self._counts_subgrid:  # Without a dense matrix, the remainders count as independent.
                errors = np.hypot(errors, self._stds(component) * np.sqrt(self._remainders().variances))
            if prior.comm.bcast((errors >= LEAST_ITERATED * self._stds(component)).all()):
                return Perturbed(prior, probe, errors, factor)
        if not isinstance(std, float):
            columns, scale = Columns(prior, probe, factor), 1.0
        else:
            if self._shared is None or self._shared[0] is not prior.stamp:  # A uniform std only scales these.
                self._shared = prior.stamp, Columns(prior, probe, prior.scaling.correction)
            columns, scale = self._shared[1], std**2
        if self._is_perturbed:
            return DenselyPerturbed(prior, probe, errors, columns, scale)
        if not self._counts_subgrid:
            return Conditioned(prior, probe, errors, columns, scale)
        stds = self._stds(component)
        return Conditioned(
            prior, probe, errors, columns, scale, np.outer(stds, stds) * self._remainders().matrix
        )

    def _stds(self, component: int) -> np.ndarray:
        """Return the prior's std at the points."""
        std = self.prior.scaling.stds[component]
        return np.full(self._probe.count, std) if isinstance(std, float) else abs(self._probe.read(std))

    def _remainders(self) -> Subgrid:
        if self._subgrid is None or self._subgrid.stamp is not self.prior.stamp:
            with stop_annotating():
                self._subgrid = Subgrid(self.prior, self._probe, self._places)
        return self._subgrid

    def _check_closeness(self, component: int, residual: np.ndarray, *, of_likelihood: bool) -> None:
        """Check each new conditioning once, until points are found that the mesh does not resolve."""
        prior = self.prior
        if "close" in prior.faults or "unmet" in prior.faults:
            return
        if self._counts_subgrid or not len(self._probe.crowded):
            return
        given = self.given(component)
        if (harm := self._harms.get(component)) is None:
            harm = harm_of_close_points(
                given, self._remainders(), self._stds(component), residual, prior.comm
            )
            self._harms[component] = harm
        if harm.moves_mean or of_likelihood:
            # Finer levels remove the bias of a severe harm, but not its variance.
            prior.faults.report({"close": harm.text}, on_any_mesh=harm.is_severe)

    def watch_mean(self) -> None:
        """Count the updates in a row that have had a new mean."""
        means = self.prior.scaling.means
        self._changes, self._last_means = 0 if means is self._last_means else self._changes + 1, means

    def fault_over_samples(self, count: int) -> str:
        """Notice a plain Function or Constant in the mean that a model has filled at random."""
        return RANDOM_MEAN if min(self._changes, count) > CHANGES else ""

    def perturbations(self, noise: WhiteNoise) -> list[np.ndarray] | None:
        """Return the normals for the data's errors that go with this realisation, if any are needed."""
        if not self.is_perturbed:
            return None
        if noise.index is None:
            raise NotImplementedError(
                f"With more than {MOST_DENSE:,} observations a sample draws their errors too, so it cannot "
                "follow set_normals. Use sample(), or expectation() for the mean."
            )
        return [noise.auxiliary_normals(self._probe.count, k) for k in range(len(self._values))]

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
            self._check_closeness(component, residual, of_likelihood=False)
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
        if not self._counts_subgrid:
            text += " If they are close, give Observations(..., subgrid=True)."
        self.prior.faults.report_unmet_data(
            text, "This level fits them by least squares, which finer ones correct."
        )

    def log_likelihood(self) -> float:
        """Return the logarithm of the data's density."""
        if self._counts_subgrid and self.is_perturbed:
            raise NotImplementedError(
                f"With subgrid=True, log_likelihood() needs at most {MOST_DENSE:,} observations, and these "
                f"are {self._probe.count:,}. Fit the parameters to some of them."
            )
        total = 0.0
        for component in range(len(self._values)):
            given, residual = self.given(component), self._residual(component)
            if isinstance(given, Conditioned):
                self._check_met(given, given.dense.unmet(residual), component)
            self._check_closeness(component, residual, of_likelihood=True)
            total -= (given.log_determinant() + given.misfit(residual)) / 2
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
        if self._counts_subgrid:
            raise NotImplementedError(
                "The adjoint cannot differentiate a field with respect to length or std if its observations "
                "have subgrid=True. Use finite differences, or leave that out and give larger errors."
            )
        given, probe = self.given(component), self._probe
        kriging = given.solve(self._residual(component))
        readings = probe.read(sample) + given.errors * normals
        direct = covary(probe.spread(kriging - given.gain(readings)))
        if not (type(given) is Conditioned and given.errors.any() and readings.any()):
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
        self._follow()
        if not self._errors[component].all():
            raise ValueError(
                "With exact observations the covariance has no inverse. Give them an error above 0, or use "
                "the covariance of a field without observations."
            )
        readings = self._probe.read(values)
        if self._counts_subgrid:
            return self._probe.spread(self.given(component).weigh(readings))
        return self._probe.spread(readings / self._errors[component] ** 2)
