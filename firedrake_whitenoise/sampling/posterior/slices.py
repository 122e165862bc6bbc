"""A level's predictions as a function of its normals, and of a few coordinates of those."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from firedrake import Function

from ..errors import ContractError
from ..models.levels import BuiltLevel
from ..models.normals import LevelNormals, Span
from ..models.values import ModelOutputs
from ..parallel.ranks import JobRanks
from ..records.tally import Array, Name
from .likelihood import Likelihood

#: The steps that are tried for finite differences, in standard deviations of the prior and in this order.
STEPS = 1e-4, 1e-3, 1e-5, 1e-2, 1e-6, 1e-1

#: A step will do if three times that step gives the same slope, to this fraction.
SMOOTH = 1e-3


class InfinitePrediction(FloatingPointError):
    """With ``on_failure``, a level has predicted an infinite value for a datum. Its likelihood is zero."""


class Predictor:
    """Calls one level. Its methods are collective on the member, and give the same on all its ranks.

    Attributes
    ----------
    ranks : JobRanks
        Those of the estimator's present call, which the caller keeps up to date.
    value, numbers
        What the level returned last, and the numbers and arrays in it by name.
    after_call : callable
        It is called with the number of calls so far.
    """

    def __init__(self, level: BuiltLevel, outputs: ModelOutputs, data: Likelihood, ranks: JobRanks) -> None:
        self.level, self.ranks, self._outputs, self._likelihood = level, ranks, outputs, data
        self.normals, self.calls = LevelNormals(level, ranks.user_comm), 0
        self.after_call: Callable[[int], None] = lambda calls: None
        self.value: object = None
        self.numbers: dict[Name, Array | Function] = {}
        self.failure: Exception = RuntimeError("No call has failed.")

    def __call__(self, z: Array) -> Array:
        """Return the predictions for these normals, or raise if the model does."""
        self.calls += 1
        self.after_call(self.calls)
        self.normals.write(z)
        self.value = self.level.call(None, self.ranks)
        predicted = self.ranks.call(self._predictions)
        predicted = predicted if self.ranks.comm.size == 1 else self.ranks.comm.bcast(predicted)
        if not np.isfinite(predicted).all():
            name = next(name for name in self._likelihood.names if not np.isfinite(self.numbers[name]).all())
            is_allowed = self.level.on_failure and not np.isnan(predicted).any()
            kind = InfinitePrediction if is_allowed else FloatingPointError
            raise kind(f"level {self.level.number} predicted NaN or infinity for {name!r}")
        return predicted

    def _predictions(self) -> Array:
        self.numbers = self._outputs.numbers(self.level.number, self.value)
        return self._likelihood.joined(self.level.number, self.numbers)

    def attempt(self, z: Array) -> Array | None:
        """Return the predictions, or None if the model fails. A search may step where it has no solution."""
        try:
            return self(z)
        except ContractError:
            raise
        except Exception as error:
            self.failure = error
            return None


class Point(NamedTuple):
    """Some coordinates, and what the model makes of them."""

    x: Array
    predicted: Array
    residuals: Array

    @property
    def misfit(self) -> float:
        """Twice the negative logarithm of the posterior's density, for normal data and up to a constant."""
        return float(self.x @ self.x + self.residuals @ self.residuals)


class Slice:
    """The model at the normals ``rest + x @ directions``, where the directions are orthonormal rows."""

    def __init__(self, predictor: Predictor, data: Likelihood, directions: Array | Span, step: float) -> None:
        self.predictor, self.data, self.directions, self.step = predictor, data, directions, step
        self.rest = np.zeros(predictor.normals.size)

    def __len__(self) -> int:
        return len(self.directions)

    def within(self, rows: Array) -> "Slice":
        """Return the slice along some orthonormal combinations of these directions, with no rest."""
        return Slice(self.predictor, self.data, rows @ self.directions, self.step)

    def coordinates(self, z: Array) -> Array:
        """Return the coordinates of some normals."""
        return self.predictor.normals.summed(self.directions @ z)

    def pass_through(self, z: Array) -> Array:
        """Move the slice so that it holds these normals, and return their coordinates."""
        x = self.coordinates(z)
        self.rest = z - x @ self.directions
        return x

    def normals(self, x: Array) -> Array:
        """Return the normals with these coordinates."""
        return self.rest + x @ self.directions

    def __call__(self, x: Array) -> Point:
        predicted = self.predictor(self.normals(x))
        return Point(x, predicted, self.data.residuals(predicted))

    def attempt(self, x: Array) -> Point | None:
        """Return the point, or None if the model fails there or its misfit overflows."""
        if not np.isfinite(x).all() or (predicted := self.predictor.attempt(self.normals(x))) is None:
            return None
        residuals = self.data.residuals(predicted)
        return Point(x, predicted, residuals) if abs(residuals).max() < 1e100 else None

    def log_density(self, point: Point) -> float:
        """Return the logarithm of the likelihood times the prior's exp(−|x|²/2)."""
        return self.data.log_density(point.predicted) - float(point.x @ point.x) / 2

    def changes(self, point: Point, count: int) -> Array:
        """Return the derivatives of the predictions in the first ``count`` coordinates, as columns."""
        z = self.normals(point.x)
        columns = [self._change(z, point, self.directions[k], self.step) for k in range(count)]
        return np.reshape(columns, (count, self.data.size)).T

    def jacobian(self, point: Point) -> Array:
        """Return the derivatives of the residuals in all coordinates, as columns."""
        return self.data.slopes(point.predicted, self.changes(point, len(self)))

    def derivative(self, point: Point, direction: Array, step: float | None = None) -> Array:
        """Return the derivative of the residuals along any normals."""
        change = self._change(self.normals(point.x), point, direction, step or self.step)
        return self.data.slopes(point.predicted, change[:, None])[:, 0]

    def _change(self, z: Array, point: Point, direction: Array, step: float) -> Array:
        if (moved := self.predictor.attempt(z + step * direction)) is None:
            moved, step = self.predictor(z - step * direction), -step
        return (moved - point.predicted) / step

    def choose_step(self, point: Point, direction: Array) -> bool:
        """Set a step above the solvers' tolerances and below the curvature, and say if there is one."""
        gaps = {}
        for step in dict.fromkeys([self.step, *STEPS]):
            near, far = (self.derivative(point, direction, each) for each in (step, 3 * step))
            size = np.linalg.norm(near) + np.linalg.norm(far)
            gaps[step] = 2 * float(np.linalg.norm(near - far) / size) if size else math.inf
            if gaps[step] <= SMOOTH:
                break
        self.step = min(gaps, key=gaps.__getitem__)
        return gaps[self.step] <= 30 * SMOOTH
