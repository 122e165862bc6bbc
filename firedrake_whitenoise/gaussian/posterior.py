"""The law of a field given its observations."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from mpi4py import MPI

from ..collective import together
from ..linear.krylov import Map
from ..noise.white import WhiteNoise
from .combination import AnyPrior, Combination, priors_in
from .data.closeness import Distortion, distortion_by_close_points, overshoot_at_close_points
from .data.conditioning import Conditioning, DenseConditioning, IterativeConditioning, variance_given
from .data.observations import Observations, listed
from .data.probe import check_same_on_all_ranks
from .data.signal import signal_of
from .data.trend import RANDOM_TERM, Regression, Trend
from .parameters import ValueLike
from .prior import Prior
from .response import Source
from .scaling import Factor

#: More noisy observations than this are solved for iteratively. It must not depend on the mesh, since the
#: two ways take the same noise to different samples.
MOST_DENSE = 4096
#: Iterations lose an error below this many standard deviations to rounding. A dense matrix then takes their
#: place, and gives the sample that they would without rounding.
LEAST_ITERATED = 1e-7

#: A field that misses exact data by more than this many standard deviations does not meet them.
MISSED = 1e-6

#: Without a datum, the others do not tell the trend if they leave it this fraction of its precision.
UNTOLD = 1e-10

#: A mean is taken to be random if a model changes it in this many samples in a row.
CHANGES = 8

RANDOM_MEAN = (
    "The mean of this field is random, but its observations do not inform that mean: a RandomConstant or "
    "another field in it keeps its own distribution. So this is not ordinary kriging, and away from the data "
    "the samples have the wrong centre and spread. For a mean that is unknown, give trend=[1] instead, or "
    "another list of terms. If the mean is meant to stay fixed, give its present value: float(constant), or "
    "field.copy(deepcopy=True)."
)


class Auxiliary(NamedTuple):
    """The normals that a sample takes beside the prior's sample."""

    errors: np.ndarray | None = None  #: For each copy, those of the data's errors, if it draws them.
    trend: np.ndarray | None = None  #: Those of the trend's coefficients.


@dataclass
class _Known:
    """What has been computed for one copy, with this revision of the prior."""

    revision: object
    conditioning: Conditioning
    regression: Regression | None = None
    distortion: Distortion | None = None
    #: The prior's means, and the posterior's mean that follows from them.
    kriging: tuple[list[Factor], np.ndarray] | None = None


class Posterior:
    """A prior, conditioned on data y = H u + errors. Call ``prior.refresh()`` before any method.

    With a ``trend``, the prior must have a single copy. Every call is collective.
    """

    def __init__(self, prior: AnyPrior, observations: Observations, trend: Sequence[ValueLike]) -> None:
        with together(prior.comm):
            observations = observations.checked_copy()
        if observations.subgrid and not all(each.subgrid for each in priors_in(prior)):
            raise NotImplementedError(
                "subgrid=True needs a MaternField, whose variation within the cells is known. Leave it out, "
                "and give close observations larger errors."
            )
        self.prior, self._observations, self._counts_subgrid = prior, observations, observations.subgrid
        self._known: dict[int, _Known] = {}
        self._last_means, self._changes = list[Factor](), 0
        check_same_on_all_ranks(observations, prior.comm)
        self._signal = signal_of(prior, observations)
        self._H = self._signal.H
        self.trend = Trend(trend, priors_in(prior)[0], self._H) if trend else None
        #: What the data and the trend are written in.
        self.own_terminals = observations.constants + (self.trend.terminals if self.trend else [])
        #: The Functions and Constants that the law depends on.
        self.terminals = list(dict.fromkeys(prior.terminals + self.own_terminals))
        self._use(observations)
        prior.prepare_for_data()
        if self.trend and self.trend.is_random:
            prior.faults.report({"terms": RANDOM_TERM}, on_any_mesh=True)
        if any(each.mean.random for each in priors_in(prior)):
            prior.faults.report({"mean": RANDOM_MEAN}, on_any_mesh=True)

    def _use(self, observations: Observations) -> None:
        count, self._seen = self._H.count, observations.error
        self._values, self._errors = (
            x.reshape(count, -1).T for x in (observations.values, observations.error)
        )
        self._draws_errors = count > MOST_DENSE and bool(self._errors.all())
        self._known.clear()

    def _follow(self) -> None:
        """Take up any change of the Constants in the data."""
        if self._observations.constants:
            with together(self.prior.comm):
                changed = self._observations.error is not self._seen
            if self.prior.comm.allreduce(changed, op=MPI.LOR):
                check_same_on_all_ranks(self._observations, self.prior.comm)
                self._use(self._observations)

    @property
    def draws_errors(self) -> bool:
        """Whether a sample draws the data's errors too."""
        self._follow()
        return self._draws_errors

    def conditioning(self, copy: int) -> Conditioning:
        """Return the conditioning of a copy, for the present response, std and errors."""
        self._follow()
        known, revision = self._known.get(copy), self.prior.revision
        if known is None or known.revision is not revision:
            self._known.pop(copy, None)
            self._known[copy] = known = _Known(revision, self._condition(copy))
        return known.conditioning

    def _condition(self, copy: int) -> Conditioning:
        prior, signal, errors = self.prior, self._signal, self._errors[copy]
        if self._draws_errors:
            if self._counts_subgrid:  # Without a dense matrix, the remainders count as independent.
                errors = np.hypot(errors, np.sqrt(signal.subgrid(copy).variances))
            if prior.comm.bcast((errors >= LEAST_ITERATED * signal.stds(copy)).all()):
                return IterativeConditioning(prior, copy, self._H, errors)
        columns = signal.columns(copy)
        subgrid = signal.subgrid(copy).matrix if self._counts_subgrid and not self._draws_errors else None
        return DenseConditioning(prior, self._H, errors, columns, subgrid, self._draws_errors)

    def regression(self) -> Regression | None:
        """Return the fit of the present trend, if there is one."""
        if self.trend is None:
            return None
        basis, given = self.trend.basis(), self.conditioning(0)
        known = self._known[0]
        if known.regression is None or known.regression.basis is not basis:
            known.regression, known.kriging = Regression(basis, given, self.prior.comm), None
            self.prior.faults.report({"extrapolation": self.trend.extrapolation}, on_any_mesh=True)
        return known.regression

    def _check_closeness(self, copy: int, residual: np.ndarray, *, of_likelihood: bool) -> None:
        """Check each new conditioning once, until points are found that the mesh does not resolve."""
        prior = self.prior
        if "close" in prior.faults or "unmet" in prior.faults:
            return
        if self._counts_subgrid or not len(self._H.crowded):
            return
        given = self.conditioning(copy)
        if (distortion := self._known[copy].distortion) is None:
            if self.trend:  # Least squares, unlike kriging, are not misled by the close points.
                readings = self.trend.basis().readings
                residual = residual - (readings @ residual) @ readings
            width = prior.space.block_size if prior.space.block_size == prior.space.value_size else 1
            if self._signal.knows_subgrid:
                subgrid, stds = self._signal.subgrid(copy), self._signal.stds(copy)
                distortion = distortion_by_close_points(given, subgrid, stds, residual, width, prior.comm)
            else:
                distortion = overshoot_at_close_points(given, residual, width, prior.comm)
            self._known[copy].distortion = distortion
        if distortion.moves_mean or of_likelihood:
            # Finer levels remove the bias of a severe distortion, but not its variance.
            prior.faults.report({"close": distortion.text}, on_any_mesh=distortion.is_severe)

    def count_update(self) -> None:
        """Count the updates in a row that have had a new mean."""
        means = self.prior.means
        self._changes, self._last_means = 0 if means is self._last_means else self._changes + 1, means

    def fault_over_samples(self, count: int) -> str:
        """Notice a plain Function or Constant in the mean that a model has filled at random."""
        return RANDOM_MEAN if min(self._changes, count) > CHANGES else ""

    def auxiliary_normals(self, noise: WhiteNoise) -> Auxiliary:
        """Return the further normals that go with this realisation."""
        errors = None
        if self.draws_errors:
            if noise.index is None and not noise.is_steered:
                raise NotImplementedError(
                    f"With more than {MOST_DENSE:,} observations a sample draws their errors too, so it "
                    "cannot follow set_normals. Use sample(), or expectation() for the mean."
                )
            errors = np.array([noise.auxiliary_normals(self._H.count, k) for k in range(len(self._values))])
        return Auxiliary(errors, noise.reserved_normals(self.trend.count) if self.trend else None)

    def fill(
        self,
        out: np.ndarray,
        source: Source | Sequence[Source] | None,
        auxiliary: Auxiliary | None = None,
        dt: float | None = None,
        *,
        centred: bool = False,
    ) -> None:
        """As `Prior.fill`, with the noise's `auxiliary_normals`."""
        means = [0 if centred else self.expectation(copy) for copy in range(len(self._values))]
        self.prior.fill(out, source, centred=True)
        for copy, (column, mean) in enumerate(zip(out.T, means)):
            if source is not None:
                self.condition(copy, column, auxiliary)
            column += mean

    def condition(self, copy: int, field: np.ndarray, auxiliary: Auxiliary | None = None) -> None:
        """Turn a prior sample of mean zero into one of the posterior, in place."""
        given = self.conditioning(copy)
        field -= given.times(given.gain(self._readings(copy, field, auxiliary)))
        if auxiliary and auxiliary.trend is not None and (regression := self.regression()):
            field += auxiliary.trend @ regression.spread
        given.enforce_exact(field, 0)

    def _readings(self, copy: int, field: np.ndarray, auxiliary: Auxiliary | None) -> np.ndarray:
        if auxiliary is None or auxiliary.errors is None:
            return self._H.read(field)
        return self._H.read(field) + self.conditioning(copy).errors * auxiliary.errors[copy]

    def _residual(self, copy: int) -> np.ndarray:
        return self._values[copy] - self._H.read(np.broadcast_to(self.prior.means[copy], self.prior.size))

    def _detrended(self, copy: int) -> np.ndarray:
        """Return the data less the prior's mean, and less the likeliest trend."""
        regression, residual = self.regression(), self._residual(copy)
        return regression.fit(residual)[1] if regression else residual

    def expectation(self, copy: int) -> np.ndarray:
        """Return a copy's mean, which must not be changed."""
        given, regression, means = self.conditioning(copy), self.regression(), self.prior.means
        known = self._known[copy]
        if known.kriging is None or known.kriging[0] is not means:
            mean, residual = means[copy], self._residual(copy)
            if regression and self.trend:
                multiples, residual = regression.fit(residual)
                mean = mean + multiples @ regression.basis.dofs
                if not self.prior.faults.has_warned("trend"):
                    fault = self.trend.fault(multiples @ regression.basis.coefficients, self.prior)
                    self.prior.faults.report({"trend": fault})
            change = given.times(given.solve(residual))
            if isinstance(given, DenseConditioning):
                self._check_met(given, given.enforce_exact(change, residual), copy)
            self._check_closeness(copy, residual, of_likelihood=False)
            known.kriging = means, mean + change
        return known.kriging[1]

    def trend_coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the covariance of the coefficients."""
        regression = self.regression()
        assert regression is not None
        self._checked_residual(0, of_likelihood=False)
        return self.prior.comm.bcast(regression.coefficients(self._residual(0)))

    def _checked_residual(self, copy: int, *, of_likelihood: bool) -> np.ndarray:
        """Return `_detrended`, after the checks that `expectation` would make."""
        given, residual = self.conditioning(copy), self._detrended(copy)
        if isinstance(given, DenseConditioning):
            self._check_met(given, given.dense.unmet(residual), copy)
        self._check_closeness(copy, residual, of_likelihood=of_likelihood)
        return residual

    def _check_met(self, given: DenseConditioning, misses: np.ndarray, copy: int) -> None:
        allowed = MISSED * given.dense.scales + 1e-13 * abs(self._values[copy])
        rows = self.prior.comm.bcast(np.flatnonzero(abs(misses) > allowed))
        if not len(rows):
            return
        rows = np.unique(self._H.points[rows[abs(misses[rows]) > 1e-3 * abs(misses[rows]).max()]])
        text = (
            f"The exact observations in row{'s' * (len(rows) > 1)} {listed(rows)} cannot all be met on this "
            f"mesh: the field misses them by up to {abs(misses).max():.2g}. They are too close for its "
            "cells, or lie where it has no variance. Give them an error above 0, or use a finer mesh."
        )
        if not self._counts_subgrid and self._signal.knows_subgrid:
            text += " If they are close, give Observations(..., subgrid=True)."
        self.prior.faults.report_unmet_data(
            text, "This level fits them by least squares, which finer ones correct."
        )

    def log_likelihood(self) -> float:
        """Return the logarithm of the data's density or, with a trend, that of their contrasts."""
        if self._counts_subgrid and self.draws_errors:
            raise NotImplementedError(
                f"With subgrid=True, log_likelihood() needs at most {MOST_DENSE:,} observations, and these "
                f"are {self._H.count:,}. Fit the parameters to some of them."
            )
        if self.trend and self.trend.count == self._H.count:
            raise ValueError(
                f"The trend's {self.trend.count} coefficients can match any {self._H.count} values, so these "
                "say nothing of the other parameters. log_likelihood() needs more observations than that."
            )
        total = -regression.log_determinant / 2 if (regression := self.regression()) else 0.0
        for copy in range(len(self._values)):
            given, residual = self.conditioning(copy), self._checked_residual(copy, of_likelihood=True)
            total -= (given.log_determinant() + given.misfit(residual)) / 2
        return float(self.prior.comm.bcast(total))

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each value less its prediction from all the others, and the std of that difference."""
        residuals, stds = np.empty((2, *self._values.shape))
        for copy in range(len(self._values)):
            given, regression = self.conditioning(copy), self.regression()
            if not isinstance(given, DenseConditioning):
                raise NotImplementedError(
                    f"leave_one_out() needs at most {MOST_DENSE:,} observations, and these are "
                    f"{self._H.count:,}. Make a field with some of them."
                )
            if not given.dense.is_regular:
                raise NotImplementedError(
                    "leave_one_out() cannot be computed if exact or nearly exact observations follow from "
                    "the others. Leave out repeated points, or give them errors above 1e-5 of the std."
                )
            whole = (given.dense.root**2).sum(axis=1)  # The diagonal of S⁻¹.
            precisions = whole - (regression.weights**2).sum(axis=0) if regression else whole
            is_told = precisions > UNTOLD * whole
            weights = given.solve(self._checked_residual(copy, of_likelihood=True))
            residuals[copy], stds[copy] = np.nan, np.inf
            residuals[copy, is_told] = weights[is_told] / precisions[is_told]
            stds[copy, is_told] = precisions[is_told] ** -0.5
        shape = self._observations.values.shape
        return self.prior.comm.bcast((residuals.T.reshape(shape), stds.T.reshape(shape)))

    def variance(self, copy: int) -> np.ndarray:
        """Return the variance of a copy at the nodes."""
        regression, variance = self.regression(), variance_given(self.conditioning(copy), self.prior, copy)
        return variance + (regression.spread**2).sum(axis=0) if regression else variance

    def covary(self, copy: int, dual: np.ndarray) -> np.ndarray:
        """Return a copy's covariance times an array."""
        given, result = self.conditioning(copy), self.prior.covary(copy, dual)
        result = result - given.times(given.solve(self._H.read(result)))
        if regression := self.regression():
            result += self.prior.comm.allreduce(regression.spread @ dual) @ regression.spread
        return result

    def shift(self, copy: int, change: np.ndarray) -> np.ndarray:
        """Return how the posterior follows a change of the prior's mean: 1 − C Hᵀ S⁻¹ H without a trend."""
        given, readings = self.conditioning(copy), self._H.read(change)
        result = change - given.times(given.solve(readings))
        if regression := self.regression():
            result -= (regression.weights @ readings) @ regression.spread
        return result

    def change(self, copy: int, sample: np.ndarray, auxiliary: Auxiliary | None, covary: Map) -> np.ndarray:
        """Return how the posterior's sample follows a change of C, if the prior's ``sample`` stays.

        ``covary`` applies that change to an array.
        """
        if self._counts_subgrid:
            raise NotImplementedError(
                "The adjoint cannot differentiate a field with respect to length or std if its observations "
                "have subgrid=True. Use finite differences, or leave that out and give larger errors."
            )
        given, H = self.conditioning(copy), self._H
        kriging = given.solve(self._residual(copy))
        readings = self._readings(copy, sample, auxiliary)
        direct = covary(H.spread(kriging - given.gain(readings)))
        if not (self._has_roots(given, readings) and isinstance(given, DenseConditioning)):
            return self.shift(copy, direct)
        of_data = np.array([H.read(covary(H.spread(unit))) for unit in np.eye(H.count)])
        weights = given.solve(of_data @ kriging) + given.dense.gain_change(of_data, readings)
        return direct - given.times(weights)

    def _has_roots(self, given: Conditioning, readings: np.ndarray) -> bool:
        """Whether the gain G differs from S⁻¹, and acts on something."""
        return bool(given.errors.any() and readings.any() and not self._draws_errors)

    def change_terms(
        self, copy: int, dual: np.ndarray, sample: np.ndarray, auxiliary: Auxiliary | None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield pairs (x, y) such that ``dual`` times `change` is the sum of xᵀ δC y, for any change δC."""
        given, H = self.conditioning(copy), self._H
        kriging, readings = given.solve(self._residual(copy)), self._readings(copy, sample, auxiliary)
        direct = H.spread(kriging - given.gain(readings))
        if not (self._has_roots(given, readings) and isinstance(given, DenseConditioning)):
            yield self.pulled_back(copy, dual, of_mean=True), direct
            return
        yield dual, direct
        of_dual = H.read(self.prior.covary(copy, dual))
        weights = np.outer(given.solve(of_dual), kriging) + given.dense.gain_gradient(of_dual, readings)
        for unit, row in zip(np.eye(H.count), weights):
            yield H.spread(unit), -H.spread(row)

    def pulled_back(self, copy: int, dual: np.ndarray, *, of_mean: bool) -> np.ndarray:
        """Return the transpose of `shift`, or else of `condition`, times an array."""
        given = self.conditioning(copy)
        readings = self._H.read(self.prior.covary(copy, dual))
        weights = given.solve(readings) if of_mean else given.gain(readings, True)
        if of_mean and (regression := self.regression()):
            weights = weights + self.prior.comm.allreduce(regression.spread @ dual) @ regression.weights
        return dual - self._H.spread(weights)

    def information(self, copy: int, values: np.ndarray) -> np.ndarray:
        """Return Hᵀ R⁻¹ H times an array, which the data add to the inverse of the covariance."""
        self._follow()
        if not self._errors[copy].all():
            raise ValueError(
                "With exact observations the covariance has no inverse. Give them an error above 0, or use "
                "the covariance of a field without observations."
            )
        readings = self._H.read(values)
        if self._counts_subgrid:
            return self._H.spread(self.conditioning(copy).weigh(readings))
        return self._H.spread(readings / self._errors[copy] ** 2)


#: All have `terminals`, `auxiliary_normals`, `fill`, `variance` and `covary`.
Law: TypeAlias = Prior | Combination | Posterior
