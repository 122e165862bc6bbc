"""The user's data: their checks, their density at a prediction, and residuals that make them look normal."""

import copy
import math
import sys
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtr, ndtri

from ..errors import ContractError
from ..models.source import listed
from ..records.inference import FALSE_ALARM, WEIGHT, Measured
from ..records.tally import Array, Name

#: A distribution that is not normal is tabulated at these normal scores, and continued linearly beyond.
SCORES = np.linspace(-4.5, 4.5, 181)

#: A joint distribution without a known centre and covariance is measured by this many draws.
DRAWS = 20_000

EXAMPLE = "scipy.stats.norm(measured, error)"


class Likelihood:
    """All data, for predictions that are joined into one flat array in the order of the names."""

    _offset: Array | float = 0.0
    _softening = 1.0

    def __init__(self, given: object) -> None:
        if not (isinstance(given, Mapping) and given and all(isinstance(name, str) for name in given)):
            raise TypeError(
                f"given={given!r:.200} is not valid. Give a dict from the names of the model's predictions "
                f'to distributions, as in {{"heads": {EXAMPLE}}}.'
            )
        self._terms = {name: _Term(f"given[{name!r}]", given[name]) for name in sorted(given)}
        ends = np.cumsum([0, *(term.centre.size for term in self._terms.values())]).tolist()
        self._placed_terms = list(zip(self._terms.values(), map(slice, ends, ends[1:])))
        self.size = ends[-1]
        self.names: list[Name] = list(self._terms)
        self.is_normal = all(term.distribution is None for term in self._terms.values())
        self.data = {name: term.measured(FALSE_ALARM / 2 / self.size) for name, term in self._terms.items()}
        #: The normal score beyond which a datum is not explained.
        self.limit = -float(ndtri(FALSE_ALARM / 2 / self.size))

    def altered(self, offset: Array, softening: float) -> Self:
        """Return the likelihood that adds ``offset``, unless that is empty, to the predictions.

        Its errors are ``softening`` times as large and, unless that is 1, normal in the residuals.
        """
        new = copy.copy(self)
        new._offset, new._softening = offset if len(offset) else 0.0, softening
        return new

    def with_light_tails(self) -> Self:
        """Return the likelihood of normal errors with the same centres and widths."""
        new = copy.copy(self)
        new._placed_terms = [(term.with_light_tails(), place) for term, place in self._placed_terms]
        return new

    def joined(self, level: int, returned: Mapping[Name, object]) -> Array:
        """Return the predictions among what a level returned, or raise if they do not fit the data."""
        if WEIGHT in returned:
            raise ContractError(f"Level {level} returned the name {WEIGHT!r}, which given= needs. Rename it.")
        parts = []
        for name, term in self._terms.items():
            if name not in returned:
                raise ContractError(
                    f"given has the name {name!r}, but level {level} returned {listed(returned)}. Let the "
                    "level return a dict that has its prediction of the data under that name."
                )
            if not isinstance(part := returned[name], np.ndarray):
                raise ContractError(
                    f"given has the name {name!r}, for which level {level} returned a Function. Return the "
                    "numbers that were measured, such as its values at points from a RepeatedEvaluator."
                )
            if part.shape != term.shape and part.squeeze().shape != np.empty(term.shape).squeeze().shape:
                raise ContractError(
                    f"given[{name!r}] has the shape {term.shape}, but level {level} predicts an array of "
                    f"shape {part.shape}. Give one measured value for each entry of the prediction."
                )
            parts.append(part.ravel())
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def by_name(self, flat: Array) -> dict[str, Array]:
        """Return the part of a flat array that belongs to each name."""
        return {name: flat[place] for name, (_, place) in zip(self._terms, self._placed_terms)}

    def residuals(self, predicted: Array) -> Array:
        """Return numbers that are standard normal if the predictions follow the data's distributions."""
        predicted = predicted + self._offset
        parts = [term.residuals(predicted[place]) for term, place in self._placed_terms]
        return (parts[0] if len(parts) == 1 else np.concatenate(parts)) / self._softening

    def slopes(self, predicted: Array, changes: Array) -> Array:
        """Return the derivatives of the `residuals`, given those of the predictions as columns."""
        predicted = predicted + self._offset
        parts = [term.slopes(predicted[place], changes[place]) for term, place in self._placed_terms]
        return np.concatenate(parts) / self._softening

    def log_density(self, predicted: Array) -> float:
        """Return the logarithm of the likelihood, which may be minus infinity."""
        if self._softening == 1:
            predicted = predicted + self._offset
            return sum(term.log_density(predicted[place]) for term, place in self._placed_terms)
        residuals = self.residuals(predicted)
        return self.log_peak - float(residuals @ residuals) / 2

    @property
    def log_peak(self) -> float:
        """The log density at zero residuals, if the data were normal."""
        return sum(term.log_peak for term in self._terms.values()) - self.size * math.log(self._softening)

    def fingerprints(self) -> dict[str, Array]:
        """Return, for each name, numbers that differ by more than rounding if the data do."""
        return {name: term.fingerprint() for name, term in self._terms.items()}


class _Term:
    """The data of one name.

    Attributes
    ----------
    centre, errors : numpy.ndarray
        As in `Measured`, but flat.
    distribution
        The user's, unless that is normal.
    """

    def __init__(self, origin: str, distribution: Any) -> None:
        kind, stats = type(distribution).__name__, sys.modules.get("scipy.stats")
        family = getattr(getattr(distribution, "dist", None), "name", "")
        is_unfrozen = any(distribution is each for each in vars(stats).values()) if stats else False
        if not callable(getattr(distribution, "logpdf", None)) or is_unfrozen:
            raise TypeError(
                f"{origin} is {distribution!r:.200}, which is not a distribution with a logpdf and its "
                f"parameters. Give one such as {EXAMPLE}."
            )
        # A frozen distribution holds the user's arrays. A copy of SciPy's Normal would lose its parameters.
        is_frozen = kind.endswith("_frozen")
        self._origin, self.distribution = origin, copy.deepcopy(distribution) if is_frozen else distribution
        self._quantile: Any = getattr(self.distribution, "ppf", None) or getattr(
            self.distribution, "icdf", None
        )
        self._whitening: Array | None = None  # For correlated errors.
        self._table: Array | None = None  # The quantiles at SCORES, as [row, score].
        with np.errstate(all="ignore"):
            if self._quantile:
                self._read_marginals(family)
            else:
                self._read_joint(kind)
        if family == "norm" or kind in ("Normal", "multivariate_normal_frozen"):
            self.distribution = self._table = None
        scales = 1 / self.errors if self._whitening is None else self._whitening.diagonal()
        self.log_peak = float(np.log(scales / math.sqrt(2 * math.pi)).sum())

    def with_light_tails(self) -> Self:
        new = copy.copy(self)
        new.distribution = new._table = None
        return new

    def _read_marginals(self, family: str) -> None:
        distribution, scale = self.distribution, None
        if family:  # SciPy answers NaN whatever is wrong, so the parameters themselves are checked first.
            given = dict(zip(("loc", "scale"), distribution.args[distribution.dist.numargs :]))
            given |= distribution.kwds
            try:
                loc, scale = np.broadcast_arrays(
                    *(
                        np.ma.filled(np.ma.asarray(given.get(key, default), float), np.nan)
                        for key, default in (("loc", 0), ("scale", 1))
                    )
                )
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"{self._origin} needs real measured values, and one error or one for each ({error})."
                ) from None
            self._check(loc, scale)
        median = np.asarray(self._quantile(0.5), np.float64)
        self.shape, self.centre = median.shape, median.ravel()
        self._table = np.column_stack([self._quantiles(p) for p in ndtr(SCORES)])
        errors = (self._quantiles(ndtr(1)) - self._quantiles(ndtr(-1))) / 2
        self.errors = scale.ravel().copy() if family == "norm" and scale is not None else errors
        self._check(
            median, np.where(np.isfinite(self._table).all(axis=1), self.errors, np.nan).reshape(self.shape)
        )
        # At the end of a bounded support the quantiles may coincide.
        steps = np.maximum(np.diff(self._table), 1e-6 * self.errors[:, None])
        self._rates, self._numbers = (SCORES[1] - SCORES[0]) / steps, np.arange(len(steps))

    def _read_joint(self, kind: str) -> None:
        distribution = self.distribution
        if kind == "multivariate_normal_frozen":
            centre, covariance = distribution.mean, distribution.cov
        elif kind == "multivariate_t_frozen":
            centre, covariance = distribution.loc, distribution.shape
        elif hasattr(distribution, "rvs"):
            draws = np.asarray(distribution.rvs(size=DRAWS, random_state=0), float)
            centre, covariance = draws.mean(axis=0), np.cov(draws.reshape(DRAWS, -1).T)
        else:
            raise TypeError(
                f"{self._origin} has a logpdf, but neither ppf nor rvs. Give one such as {EXAMPLE}."
            )
        covariance, self.shape = np.atleast_2d(covariance), np.shape(centre)
        self.centre, self.errors = np.array(centre, np.float64).ravel(), np.sqrt(covariance.diagonal())
        self._check(self.centre.reshape(self.shape), self.errors.reshape(self.shape))
        correlation = covariance / self.errors / self.errors[:, None]
        if not np.linalg.eigvalsh(correlation)[0] > 1e-13:
            raise ValueError(
                f"The covariance of {self._origin} is singular, so a combination of the data has an error "
                "of zero. Add a small error to its diagonal."
            )
        factor = np.linalg.cholesky(covariance)
        self._whitening = solve_triangular(factor, np.eye(len(factor)), lower=True)

    def _quantiles(self, p: float) -> Array:
        return np.asarray(self._quantile(p), np.float64).ravel()

    def _check(self, values: Array, errors: Array) -> None:
        if not values.size:
            raise ValueError(f"{self._origin} has no measured values. Leave it out.")
        exact = "Give each a positive error: exact values of a field are its observations=."
        for wrong, array, what, advice in (
            (~np.isfinite(values), values, "measured value", "Leave that row out of data and prediction."),
            (~(np.isfinite(errors) & (errors > 0)), errors, "error", exact),
        ):
            if wrong.any():
                index = tuple(np.argwhere(wrong)[0].tolist())
                row = f" in row {index[0] if len(index) == 1 else index}" if index else ""
                found = "NaN" if np.isnan(array[index]) else "zero" if array[index] == 0 else array[index]
                raise ValueError(f"The {what} of {self._origin}{row} is {found}. {advice}")

    def measured(self, tail: float) -> Measured:
        if self._table is not None:
            limits = np.array([self._quantiles(tail), self._quantiles(1 - tail)])
        else:
            freedom = getattr(self.distribution, "df", math.inf)
            reach = ndtri(tail) if math.isinf(freedom) else sys.modules["scipy.stats"].t.ppf(tail, freedom)
            limits = self.centre + np.outer([reach, -reach], self.errors)
        return Measured(
            self.centre.reshape(self.shape), self.errors.reshape(self.shape), limits.reshape(2, *self.shape)
        )

    def _intervals(self, table: Array, predicted: Array) -> tuple[np.ndarray, np.ndarray]:
        return self._numbers, (table[:, 1:-1] < predicted[:, None]).sum(axis=1)

    def residuals(self, predicted: Array) -> Array:
        if self._table is not None:
            where = self._intervals(self._table, predicted)
            return SCORES[where[1]] + (predicted - self._table[where]) * self._rates[where]
        gaps = predicted - self.centre
        return gaps / self.errors if self._whitening is None else self._whitening @ gaps

    def slopes(self, predicted: Array, changes: Array) -> Array:
        if self._table is not None:
            return changes * self._rates[self._intervals(self._table, predicted)][:, None]
        return changes / self.errors[:, None] if self._whitening is None else self._whitening @ changes

    def log_density(self, predicted: Array) -> float:
        if self.distribution is None:
            residuals = self.residuals(predicted)
            return self.log_peak - float(residuals @ residuals) / 2
        with np.errstate(all="ignore"):
            value = float(np.sum(self.distribution.logpdf(predicted.reshape(self.shape))))
        if not value < math.inf:
            raise FloatingPointError(f"the logpdf of {self._origin} is {value} at {predicted}")
        return value

    def fingerprint(self) -> Array:
        shifts = np.sin(np.outer([1, 2, 3], np.arange(1, self.centre.size + 1)))
        densities = [self.log_density(self.centre + self.errors * shift) for shift in shifts]
        return np.r_[self.centre / self.errors, np.log(self.errors), np.nan_to_num(densities, neginf=0)]
