"""A statistic with its errors."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from types import EllipsisType
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from . import text

#: What NumPy takes as an index.
Index = int | slice | EllipsisType | Sequence[int] | np.ndarray | tuple | None


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A quantile, a probability or another statistic, as the methods of :class:`MLMCResult` give it.

    ``float(estimate)`` is its value. For an array of arguments each attribute is an array, and the estimate
    can be indexed.

    Attributes
    ----------
    value : float or numpy.ndarray
        The estimate.
    std_error : float or numpy.ndarray
        Its sampling error. Infinite if there are too few samples for the statistic.
    bias : float or numpy.ndarray
        The estimated size of the errors from stopping at the finest level, and from smoothing.
    label : str or numpy.ndarray
        The question, such as ``"quantile(0.95)"``.
    warnings : list of str
        The text of each :class:`MLMCWarning` that came with it.

    Examples
    --------
    >>> import numpy as np
    >>> from firedrake_whitenoise import MLMC
    >>> def sampler(level, indices):
    ...     return np.array([np.random.default_rng(index).normal() for index in indices]), None
    >>> q = MLMC.from_sampler(sampler, max_level=0).run([1000]).quantile(0.9)
    >>> abs(float(q) - 1.2816) < 3 * q.rmse, q.label
    (True, 'quantile(0.9)')
    """

    value: Any
    std_error: Any
    bias: Any
    label: Any
    warnings: list[str] = field(default_factory=list)
    _statistics: np.ndarray | None = None  # A `Statistic` for each entry, from which the estimator plans.

    @property
    def rmse(self) -> Any:
        """The estimated root-mean-square error, ``√(std_error² + bias²)``."""
        return _scalar_or_array(np.hypot(self.std_error, self.bias))

    def __float__(self) -> float:
        if np.ndim(self.value):
            raise TypeError(f"This estimate has the shape {np.shape(self.value)}. Index it, or take .value.")
        return self.value

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.value, dtype=dtype)

    def __getitem__(self, key: Index) -> Estimate:
        if not np.ndim(self.value):
            raise TypeError("This estimate is a single number, so it has no entries.")
        parts = self.value, self.std_error, self.bias, self.label
        value, error, bias, label = (_scalar_or_array(part[key]) for part in parts)
        statistics = np.asarray(np.asarray(self._statistics)[key])
        return Estimate(value, error, bias, label, self.warnings, statistics)

    def __format__(self, style: str) -> str:
        return format(float(self), style) if style else repr(self)

    def to_dict(self) -> dict[str, Any]:
        """Return the label, the value and the errors. For a flat array, that suits ``pandas.DataFrame``."""
        return {name: getattr(self, name) for name in ("label", "value", "std_error", "bias", "rmse")}

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return :meth:`to_dict` and the warnings as JSON, and write it to ``path`` if given."""
        return text.to_json(self.to_dict() | {"warnings": self.warnings}, path)

    def _page(self) -> text.Page:
        notes = [f"Warning: {warning}" for warning in self.warnings]
        if np.ndim(self.value):
            rows = [
                (label, text.value(value, errors[0]), *(text.number(x, ".2e") for x in errors))
                for label, value, *errors in zip(*map(np.ravel, self.to_dict().values()), strict=True)
            ]
            return [text.Table(("statistic", "value", *text.ERRORS), rows), notes]
        value = text.value(self.value, self.std_error)
        return [[f"{self.label} = {value}", text.errors(self.std_error, self.bias), *notes]]

    def __repr__(self) -> str:
        return text.as_text(self._page())

    def _repr_html_(self) -> str:
        return text.as_html(self._page())


def estimate_of(statistics: np.ndarray, labels: np.ndarray, warnings: Iterable[str]) -> Estimate:
    """Return the estimate of an array of `Statistic` objects, with each warning once."""
    numbers = np.reshape([(each.value, *each.reported_errors) for each in statistics.flat], (-1, 3))
    value, error, bias = (_scalar_or_array(column.reshape(statistics.shape)) for column in numbers.T)
    return Estimate(value, error, bias, _scalar_or_array(labels), list(dict.fromkeys(warnings)), statistics)


def joined_estimates(estimates: Sequence[Estimate]) -> Estimate:
    """Return one flat estimate with the numbers of all."""
    statistics = np.concatenate([np.asarray(each._statistics).ravel() for each in estimates])
    labels = np.concatenate([np.array(each.label, object).ravel() for each in estimates])
    return estimate_of(statistics, labels, (warning for each in estimates for warning in each.warnings))


def _scalar_or_array(value: np.ndarray) -> np.ndarray | float | str:
    return value if np.ndim(value) else np.asarray(value).item()
