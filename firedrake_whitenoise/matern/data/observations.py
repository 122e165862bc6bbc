"""Measurements of a field at points."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...arguments import positive_number


class Observations:
    """Values of a field at points, with independent Gaussian errors, for ``MaternField(observations=)``.

    Give the same data on every rank. They are copied. Error messages count their rows from 0.

    Parameters
    ----------
    points : array_like
        One row of coordinates for each observation, in the mesh's units. In 1D a flat list will do.
        A point may be repeated, and may lie on the boundary.
    values : array_like
        One for each point; for a vector field, one row.
    error : float or array_like
        The standard deviation of the errors: one for all, for each point, or for each value. 0 is exact.
    tolerance : float
        How far outside the mesh a point may lie, as a fraction of the nearest cell and at most ½. Raise it
        for points on a curved boundary, where the field is then extrapolated.

    Examples
    --------
    >>> from firedrake import *
    >>> from firedrake_whitenoise import MaternField, Observations
    >>> V = FunctionSpace(UnitSquareMesh(8, 8), "CG", 1)
    >>> data = Observations([[0.3, 0.4], [1, 0.9]], [2, -1], error=[0, 0.1])
    >>> u = MaternField(V, nu=1, length=0.5, observations=data, seed=1)
    >>> print(PointEvaluator(V.mesh(), data.points).evaluate(u.sample())[0].round(9))
    2.0
    """

    def __init__(
        self, points: ArrayLike, values: ArrayLike, *, error: ArrayLike = 0.0, tolerance: float = 1e-6
    ) -> None:
        where, self.values = np.atleast_1d(_numbers("points", points), _numbers("values", values))
        count = len(self.values)
        if where.ndim == 1:
            where = where[None] if count == 1 and 0 < len(where) <= 3 else where[:, None]
        if where.ndim != 2:
            raise ValueError(f"points must have one row of coordinates each, but its shape is {where.shape}.")
        _check_length("points", where, count)
        if not count:
            raise ValueError("There are no observations. For a field without any, give observations=None.")
        errors = _numbers("error", error)
        if errors.ndim:
            _check_length("error", errors, count)
        if errors.ndim > 1 and errors.shape != self.values.shape:
            raise ValueError(
                f"error has the shape {errors.shape}, but values has {self.values.shape}. "
                "Give one error for all, for each point, or for each value."
            )
        _refuse_rows("error", errors, errors < 0, "a standard deviation cannot be negative")
        self.points, self.error = where, np.broadcast_to(errors.T, self.values.shape[::-1]).T.copy()
        self.tolerance = positive_number("tolerance", tolerance)
        if self.tolerance > 0.5:
            raise ValueError(f"tolerance is a fraction of a cell, and must be at most 0.5, not {tolerance}.")
        for array in self.points, self.values, self.error:
            array.flags.writeable = False
        self._check_exact_repeats()

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"<Observations of {len(self)} points in {self.points.shape[1]}D>"

    def _check_exact_repeats(self) -> None:
        for values, errors in zip(*(each.reshape(len(self), -1).T for each in (self.values, self.error))):
            rows = np.flatnonzero(errors == 0)
            _, first, place = np.unique(
                self.points[rows] + 0.0, return_index=True, return_inverse=True, axis=0
            )
            earlier = rows[first][place.ravel()]
            for k in np.flatnonzero(~np.isclose(values[rows], values[earlier], rtol=1e-14, atol=0))[:1]:
                raise ValueError(
                    f"Rows {earlier[k]} and {rows[k]} give two exact values, {values[earlier[k]]} and "
                    f"{values[rows[k]]}, at one place, {self.points[rows[k]].tolist()}. Give them "
                    "an error above 0, or keep only one."
                )


def _numbers(name: str, given: Any) -> np.ndarray:
    """Return a copy as floats, or raise with the first row that is not finite numbers."""
    try:
        if np.asarray(given).dtype.kind not in "iufbO" and np.size(given):
            raise TypeError
        array = np.array(
            np.ma.filled(given.astype(float), np.nan) if np.ma.isMA(given) else given, dtype=float
        )
    except (TypeError, ValueError):
        raise _not_numbers(name, given) from None
    _refuse_rows(name, array, ~np.isfinite(array), "it must be finite. Leave out the rows that are missing")
    return array


def _not_numbers(name: str, given: Any) -> Exception:
    rows = given if isinstance(given, list | tuple) else np.atleast_1d(np.asarray(given, object))
    for number, row in enumerate(rows):
        if np.shape(np.asarray(row, object)) != np.shape(np.asarray(rows[0], object)):
            return ValueError(f"In {name}, row {number} is {row!r:.100}, whose length differs from row 0's.")
        try:
            np.array(row, dtype=complex if np.iscomplexobj(row) else float)
        except (TypeError, ValueError):
            return ValueError(f"In {name}, row {number} is {row!r:.100}, but it must hold numbers.")
    return TypeError(f"{name} must hold real numbers, but row 0 is {rows[0]!r:.100}.")


def _refuse_rows(name: str, array: np.ndarray, bad: np.ndarray, reason: str) -> None:
    if bad.any() and not array.ndim:
        raise ValueError(f"{name} is {array}, but {reason.partition('.')[0]}.")
    if bad.any():
        rows = np.flatnonzero(bad.reshape(len(bad), -1).any(axis=1))
        raise ValueError(
            f"In {name}, row {rows[0]} is {array[rows[0]].tolist()}{others(rows)}, but {reason}."
        )


def _check_length(name: str, array: np.ndarray, count: int) -> None:
    if len(array) != count:
        turned = " It may need transposing, as numpy.column_stack does." * (array.shape[1:] == (count,))
        raise ValueError(
            f"The length of {name} is {len(array)} and that of values is {count}, so row "
            f"{min(len(array), count)} has no match. Give one row of each for every observation.{turned}"
        )


def others(rows: np.ndarray) -> str:
    """Return the clause of an error message that lists the bad rows after the first."""
    return (
        f" (and so {'is row' if len(rows) == 2 else 'are rows'} {listed(rows[1:])})" if len(rows) > 1 else ""
    )


def listed(rows: np.ndarray) -> str:
    """Return up to 8 row numbers as text, and how many more there are."""
    return ", ".join(map(str, rows[:8])) + (f" and {len(rows) - 8} more" if len(rows) > 8 else "")
