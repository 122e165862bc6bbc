"""Measurements of a field at points."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from firedrake import Constant, Function
from numpy.typing import ArrayLike
from ufl.classes import Expr
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.domain import extract_domains

from ...arguments import flag, positive_number
from ..parameters import evaluate, is_number


class Observations:
    """Values of a field at points, with independent Gaussian errors, for any field's ``observations=``.

    Give the same data on every rank. Numbers are copied, but a field follows the changes of any Constant in
    ``values`` or ``error``. Assigning to an attribute affects only the fields that are made afterwards.
    Error messages count the rows from 0.

    Parameters
    ----------
    points : array_like
        One row of coordinates for each observation, in the mesh's units. In 1D a flat list will do.
        A point may be repeated, and may lie on the boundary.
    values : array_like
        One for each point; for a vector field, one row, unless ``component`` is given.
    error : float, Constant or array_like
        The standard deviation of the errors: one for all, for each point, or for each value. 0 is exact.
    component : int or array_like of int, optional
        For a vector field, the component that each row measured, counted from 0. The entries of a tensor
        are counted row by row. With the field's ``correlation``, each value informs the others: cokriging.
    tolerance : float
        How far outside the mesh a point may lie, as a fraction of the nearest cell and at most ½. Raise it
        for points on a curved boundary, where the field is then extrapolated.
    subgrid : bool
        Whether to count the Matérn field's variation within the cells, which the mesh cannot hold, as part of
        the error. Use it if points are closer together than the cells' size. The result then agrees with
        kriging by Matérn's formula, but a sample meets exact data only to within that variation.
        It needs a `MaternField`, or a sum of them.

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

    subgrid = False  # For objects that were pickled without these.
    component: np.ndarray | None = None
    _expressions: Mapping[str, _Expressions] = {}

    def __init__(
        self,
        points: ArrayLike,
        values: ArrayLike,
        *,
        error: ArrayLike = 0.0,
        component: ArrayLike | None = None,
        tolerance: float = 1e-6,
        subgrid: bool = False,
    ) -> None:
        self.points = self._take("points", points)
        self._values, self._error = self._take("values", values), self._take("error", error)
        self._seen, self.component = self._state(), _components(component, self._values)
        self.points, self._values, self._error = self._arrays()
        self.tolerance, self.subgrid = positive_number("tolerance", tolerance), flag("subgrid", subgrid)
        if self.tolerance > 0.5:
            raise ValueError(f"tolerance is a fraction of a cell, and must be at most 0.5, not {tolerance}.")

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({f"_{key}" if key in ("values", "error") else key: x for key, x in state.items()})

    @property
    def values(self) -> np.ndarray:
        """The present values, read-only."""
        self._follow()
        return self._values

    @values.setter
    def values(self, given: ArrayLike) -> None:
        self._values = self._take("values", given)

    @property
    def error(self) -> np.ndarray:
        """The present standard deviation of each value's error, read-only."""
        self._follow()
        return self._error

    @error.setter
    def error(self, given: ArrayLike) -> None:
        self._error = self._take("error", given)

    @property
    def constants(self) -> list[Constant | Function]:
        """The Constants, and the Functions in the Real space, that the data are written in."""
        return list(dict.fromkeys(c for each in self._expressions.values() for c in each.constants))

    def checked_copy(self) -> Observations:
        """Return a copy that later assignments leave alone, or raise if earlier ones do not fit together."""
        result = copy.copy(self)
        result.component = _components(self.component, self._values)
        result.points, result._values, result._error = result._arrays()
        return result

    def _take(self, name: str, given: ArrayLike) -> np.ndarray:
        """Return an argument's present numbers, and remember its expressions if it has any."""
        own = {name: _Expressions(name, given)} if _holds_ufl(given) else {}
        numbers = _numbers(name, own[name].now() if own else given)
        self._expressions = {key: each for key, each in self._expressions.items() if key != name} | own
        numbers.flags.writeable = False
        return numbers

    def _state(self) -> list[bytes]:
        return [c.dat.data_ro.tobytes() for c in self.constants]

    def _follow(self) -> None:
        if self._expressions and (state := self._state()) != self._seen:
            points, values, error = self._arrays()
            if not np.array_equal(points, self.points):
                raise ValueError("A Constant in points has changed. Make new Observations and a new field.")
            self._values, self._error, self._seen = values, error, state

    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the points, the values and their errors as they are now, or raise if any is amiss."""
        given: dict[str, ArrayLike] = {"points": self.points, "values": self._values, "error": self._error}
        given |= {name: each.now() for name, each in self._expressions.items()}
        now = {name: _numbers(name, each) for name, each in given.items()}
        (where, values), errors = np.atleast_1d(now["points"], now["values"]), now["error"]
        count = len(values)
        if where.ndim == 1:
            where = where[None] if count == 1 and 0 < len(where) <= 3 else where[:, None]
        if where.ndim != 2:
            raise ValueError(f"points must have one row of coordinates each, but its shape is {where.shape}.")
        _check_length("points", where, count)
        if not count:
            raise ValueError("There are no observations. For a field without any, give observations=None.")
        if errors.ndim:
            _check_length("error", errors, count)
        if errors.ndim > 1 and errors.shape != values.shape:
            raise ValueError(
                f"error has the shape {errors.shape}, but values has {values.shape}. "
                "Give one error for all, for each point, or for each value."
            )
        _refuse_rows("error", errors, errors < 0, "a standard deviation cannot be negative")
        errors = np.broadcast_to(errors.T, values.shape[::-1]).T.copy()
        _check_exact_repeats(where, _components(self.component, values), values, errors)
        for array in where, values, errors:
            array.flags.writeable = False
        return where, values, errors

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        return f"<Observations of {len(self)} points in {self.points.shape[1]}D>"


class _Expressions:
    """An argument that is, or has among its entries, an expression in Constants."""

    def __init__(self, name: str, given: ArrayLike | Expr) -> None:
        self._name, self._given = name, _nested(given)
        distinct = {id(each): each for each in _entries(self._given) if isinstance(each, Expr)}
        terminals = [part for each in distinct.values() for part in traverse_unique_terminals(each)]
        if varying := [part for part in terminals if extract_domains(part) and not is_number(part)]:
            raise TypeError(
                f"{name} must hold numbers or Constants, but {varying[0]} varies in space. Evaluate it at "
                "the points first, for example with PointEvaluator."
            )
        self.constants = list(dict.fromkeys(c for c in terminals if isinstance(c, Constant | Function)))

    def now(self) -> ArrayLike:
        """Return the argument with numbers in place of the expressions."""
        known: dict[int, ArrayLike] = {}

        def value(entry: Any) -> Any:
            if isinstance(entry, Expr) and id(entry) not in known:
                known[id(entry)] = evaluate(self._name, entry).tolist()
            return list(map(value, entry)) if isinstance(entry, list) else known.get(id(entry), entry)

        return value(self._given)


def _nested(given: Any) -> Any:
    """Return a copy in which sequences, and arrays or columns of objects, are lists."""
    if not isinstance(given, Expr | list | tuple) and np.ndim(given) and np.asarray(given).dtype == object:
        given = np.asarray(given).tolist()
    return list(map(_nested, given)) if isinstance(given, list | tuple) else given


def _entries(nested: Any) -> list[Any]:
    return [entry for part in nested for entry in _entries(part)] if isinstance(nested, list) else [nested]


def _holds_ufl(given: Any) -> bool:
    return any(isinstance(entry, Expr) for entry in _entries(_nested(given)))


def _components(given: ArrayLike | None, values: np.ndarray) -> np.ndarray | None:
    """Return the component of each row as a read-only array, or None if a row has all of them."""
    if given is None:
        return None
    numbers, values = _numbers("component", given), np.atleast_1d(values)
    if numbers.ndim > 1 or values.size != len(values):
        raise ValueError(
            f"With component=, each row has one value and one component, but values has the shape "
            f"{values.shape} and component has {numbers.shape}. Repeat a point for each value measured there."
        )
    if numbers.ndim:
        _check_length("component", numbers, len(values))
    is_bad = (numbers < 0) | (numbers > 2**31) | (numbers != numbers.round())
    _refuse_rows("component", numbers, is_bad, "it must be the number of a component, counted from 0")
    return np.broadcast_to(numbers.astype(int), len(values))


def _check_exact_repeats(
    points: np.ndarray, component: np.ndarray | None, all_values: np.ndarray, all_errors: np.ndarray
) -> None:
    keys = points if component is None else np.c_[points, component]
    for values, errors in zip(*(each.reshape(len(points), -1).T for each in (all_values, all_errors))):
        rows = np.flatnonzero(errors == 0)
        _, first, place = np.unique(keys[rows] + 0.0, return_index=True, return_inverse=True, axis=0)
        earlier = rows[first][place.ravel()]
        for k in np.flatnonzero(~np.isclose(values[rows], values[earlier], rtol=1e-14, atol=0))[:1]:
            raise ValueError(
                f"Rows {earlier[k]} and {rows[k]} give two exact values, {values[earlier[k]]} and "
                f"{values[rows[k]]}, at one place, {points[rows[k]].tolist()}. Give them "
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
