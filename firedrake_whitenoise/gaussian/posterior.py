"""The law of a field given its observations."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from pyadjoint import stop_annotating

from ..collective import together
from ..linear.krylov import Map
from ..noise.white import WhiteNoise
from .data.closeness import Distortion, Subgrid, distortion_by_close_points, overshoot_at_close_points
from .data.conditioning import Conditioning, DenseConditioning, IterativeConditioning, variance_given
from .data.dense import CrossCovariance
from .data.observations import Observations, listed
from .data.probe import ObservationOperator, Places, check_same_on_all_ranks, observation_operator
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


#: Makes the model of the variation within the cells, for a version of the prior.
SubgridFactory = Callable[[Prior, ObservationOperator, Places], Subgrid]


@dataclass
class _Known:
    """What has been computed for one copy, with this version of the prior and these stds."""

    version: object
    stds: list[Factor]
    conditioning: Conditioning
    distortion: Distortion | None = None
    #: The prior's means, and the posterior's mean that follows from them.
    kriging: tuple[list[Factor], np.ndarray] | None = None


class Posterior:
    """A prior, conditioned on data y = H u + errors. Call ``prior.refresh()`` before any method.

    Every call is collective.
    """

    def __init__(self, prior: Prior, observations: Observations, subgrid: SubgridFactory | None) -> None:
        with together(prior.comm):
            observations = observations.checked_copy()
        if observations.subgrid and subgrid is None:
            raise NotImplementedError(
                "subgrid=True needs a MaternField, whose variation within the cells is known. Leave it out, "
                "and give close observations larger errors."
            )
        self.prior, self._observations = prior, observations
        self._counts_subgrid, self._new_subgrid = observations.subgrid, subgrid
        self._known: dict[int, _Known] = {}
        # These two hold the version of the prior that they were computed for.
        self._shared: tuple[object, CrossCovariance] | None = None
        self._subgrid: tuple[object, Subgrid] | None = None
        self._last_means, self._changes = list[Factor](), 0
        #: What the data are written in.
        self.constants = observations.constants
        #: The Functions and Constants that the law depends on.
        self.terminals = list(dict.fromkeys(prior.terminals + self.constants))
        check_same_on_all_ranks(observations, prior.comm)
        with stop_annotating():
            self._H, self._places = observation_operator(observations, prior.space, prior.shape)
        self._use(observations)
        if prior.mean.random:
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
        if self.constants:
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
        known, version, stds = self._known.get(copy), self.prior.version, self.prior.scaling.stds
        if known is None or known.version is not version or known.stds is not stds:
            self._known.pop(copy, None)
            self._known[copy] = known = _Known(version, stds, self._condition(copy))
        return known.conditioning

    def _condition(self, copy: int) -> Conditioning:
        prior, H, errors = self.prior, self._H, self._errors[copy]
        std, factor = prior.scaling.stds[copy], prior.scaling.factors[copy]
        if self._draws_errors:
            if self._counts_subgrid:  # Without a dense matrix, the remainders count as independent.
                errors = np.hypot(errors, self._stds(copy) * np.sqrt(self._remainders().variances))
            if prior.comm.bcast((errors >= LEAST_ITERATED * self._stds(copy)).all()):
                return IterativeConditioning(prior, H, errors, factor)
        if not isinstance(std, float):
            columns, scale = CrossCovariance(prior, H, factor), 1.0
        else:  # A uniform std only scales the covariances.
            if self._shared is None or self._shared[0] is not prior.version:
                self._shared = prior.version, CrossCovariance(prior, H, prior.scaling.correction)
            columns, scale = self._shared[1], std**2
        subgrid = None
        if self._counts_subgrid and not self._draws_errors:
            subgrid = np.outer(stds := self._stds(copy), stds) * self._remainders().matrix
        return DenseConditioning(prior, H, errors, columns, scale, subgrid, self._draws_errors)

    def _stds(self, copy: int) -> np.ndarray:
        """Return the prior's std at the points."""
        std = self.prior.scaling.stds[copy]
        return np.full(self._H.count, std) if isinstance(std, float) else abs(self._H.read(std))

    def _remainders(self) -> Subgrid:
        assert self._new_subgrid is not None
        if self._subgrid is None or self._subgrid[0] is not self.prior.version:
            with stop_annotating():
                self._subgrid = self.prior.version, self._new_subgrid(self.prior, self._H, self._places)
        return self._subgrid[1]

    def _check_closeness(self, copy: int, residual: np.ndarray, *, of_likelihood: bool) -> None:
        """Check each new conditioning once, until points are found that the mesh does not resolve."""
        prior = self.prior
        if "close" in prior.faults or "unmet" in prior.faults:
            return
        if self._counts_subgrid or not len(self._H.crowded):
            return
        given = self.conditioning(copy)
        if (distortion := self._known[copy].distortion) is None:
            if self._new_subgrid is None:
                distortion = overshoot_at_close_points(given, residual, prior.space.value_size, prior.comm)
            else:
                subgrid, stds = self._remainders(), self._stds(copy)
                distortion = distortion_by_close_points(given, subgrid, stds, residual, prior.comm)
            self._known[copy].distortion = distortion
        if distortion.moves_mean or of_likelihood:
            # Finer levels remove the bias of a severe distortion, but not its variance.
            prior.faults.report({"close": distortion.text}, on_any_mesh=distortion.is_severe)

    def count_update(self) -> None:
        """Count the updates in a row that have had a new mean."""
        means = self.prior.scaling.means
        self._changes, self._last_means = 0 if means is self._last_means else self._changes + 1, means

    def fault_over_samples(self, count: int) -> str:
        """Notice a plain Function or Constant in the mean that a model has filled at random."""
        return RANDOM_MEAN if min(self._changes, count) > CHANGES else ""

    def error_normals(self, noise: WhiteNoise) -> np.ndarray | None:
        """Return the normals for the data's errors that go with this realisation, if any are needed."""
        if not self.draws_errors:
            return None
        if noise.index is None:
            raise NotImplementedError(
                f"With more than {MOST_DENSE:,} observations a sample draws their errors too, so it cannot "
                "follow set_normals. Use sample(), or expectation() for the mean."
            )
        return np.array([noise.auxiliary_normals(self._H.count, k) for k in range(len(self._values))])

    def fill(
        self,
        out: np.ndarray,
        source: Source | None,
        errors: np.ndarray | None = None,
        dt: float | None = None,
        *,
        centred: bool = False,
    ) -> None:
        """As `Prior.fill`. ``errors`` are the `error_normals` of the noise."""
        means = [0 if centred else self._expectation(copy) for copy in range(len(self._values))]
        self.prior.fill(out, source, centred=True)
        for copy, (column, mean) in enumerate(zip(out.T, means)):
            if source is not None:
                self.condition(copy, column, errors)
            column += mean

    def condition(self, copy: int, field: np.ndarray, errors: np.ndarray | None = None) -> None:
        """Turn a prior sample of mean zero into one of the posterior, in place."""
        given = self.conditioning(copy)
        field -= given.times(given.gain(self._readings(copy, field, errors)))
        given.enforce_exact(field, 0)

    def _readings(self, copy: int, field: np.ndarray, errors: np.ndarray | None) -> np.ndarray:
        return self._H.read(field) + (0 if errors is None else self.conditioning(copy).errors * errors[copy])

    def _residual(self, copy: int) -> np.ndarray:
        mean = np.broadcast_to(self.prior.scaling.means[copy], self.prior.size)
        return self._values[copy] - self._H.read(mean)

    def _expectation(self, copy: int) -> np.ndarray:
        given, means = self.conditioning(copy), self.prior.scaling.means
        known = self._known[copy]
        if known.kriging is None or known.kriging[0] is not means:
            residual = self._residual(copy)
            change = given.times(given.solve(residual))
            if isinstance(given, DenseConditioning):
                self._check_met(given, given.enforce_exact(change, residual), copy)
            self._check_closeness(copy, residual, of_likelihood=False)
            known.kriging = means, means[copy] + change
        return known.kriging[1]

    def _check_met(self, given: DenseConditioning, misses: np.ndarray, copy: int) -> None:
        allowed = MISSED * given.dense.scales + 1e-13 * abs(self._values[copy])
        rows = self.prior.comm.bcast(np.flatnonzero(abs(misses) > allowed))
        if not len(rows):
            return
        rows = np.unique(
            rows[abs(misses[rows]) > 1e-3 * abs(misses[rows]).max()] // self.prior.space.value_size
        )
        text = (
            f"The exact observations in row{'s' * (len(rows) > 1)} {listed(rows)} cannot all be met on this "
            f"mesh: the field misses them by up to {abs(misses).max():.2g}. They are too close for its "
            "cells, or lie where it has no variance. Give them an error above 0, or use a finer mesh."
        )
        if not self._counts_subgrid and self._new_subgrid is not None:
            text += " If they are close, give Observations(..., subgrid=True)."
        self.prior.faults.report_unmet_data(
            text, "This level fits them by least squares, which finer ones correct."
        )

    def log_likelihood(self) -> float:
        """Return the logarithm of the data's density."""
        if self._counts_subgrid and self.draws_errors:
            raise NotImplementedError(
                f"With subgrid=True, log_likelihood() needs at most {MOST_DENSE:,} observations, and these "
                f"are {self._H.count:,}. Fit the parameters to some of them."
            )
        total = 0.0
        for copy in range(len(self._values)):
            given, residual = self.conditioning(copy), self._residual(copy)
            if isinstance(given, DenseConditioning):
                self._check_met(given, given.dense.unmet(residual), copy)
            self._check_closeness(copy, residual, of_likelihood=True)
            total -= (given.log_determinant() + given.misfit(residual)) / 2
        return float(self.prior.comm.bcast(total))

    def variance(self, copy: int) -> np.ndarray:
        """Return the variance of a copy at the nodes."""
        return variance_given(self.conditioning(copy), self.prior, self.prior.scaling.factors[copy])

    def covary(self, copy: int, dual: np.ndarray) -> np.ndarray:
        """Return a copy's covariance times an array."""
        return self.shift(copy, self.prior.covary(copy, dual))

    def shift(self, copy: int, change: np.ndarray) -> np.ndarray:
        """Return (1 − C Hᵀ S⁻¹ H) times an array: how the posterior follows a change of the prior's mean."""
        given = self.conditioning(copy)
        return change - given.times(given.solve(self._H.read(change)))

    def change(self, copy: int, sample: np.ndarray, errors: np.ndarray | None, covary: Map) -> np.ndarray:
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
        readings = self._readings(copy, sample, errors)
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
        self, copy: int, dual: np.ndarray, sample: np.ndarray, errors: np.ndarray | None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield pairs (x, y) such that ``dual`` times `change` is the sum of xᵀ δC y, for any change δC."""
        given, H = self.conditioning(copy), self._H
        kriging, readings = given.solve(self._residual(copy)), self._readings(copy, sample, errors)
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
        return dual - self._H.spread(given.solve(readings) if of_mean else given.gain(readings, True))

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


#: Both have `terminals`, `error_normals`, `fill`, `variance` and `covary`.
Law = Prior | Posterior
