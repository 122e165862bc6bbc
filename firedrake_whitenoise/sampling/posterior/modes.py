"""Modes of the posterior, by Gauss–Newton iterations on finite differences."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ..records.tally import Array
from .likelihood import Likelihood
from .slices import Point, Slice

#: The data inform a direction if their precision along it is at least this squared, in units of the prior's.
#: Leaving out a weaker one adds less than 1e-3 to the variance of a log weight.
INFORMED = 0.2

#: No step is longer than this, in standard deviations of the prior for each of the directions that it uses.
LONGEST_STEP = 2.0

ITERATIONS, FULL_JACOBIANS = 30, 6


class LocalModel:
    """The model near a point, with the posterior's precision H = I + JᵀJ that it implies."""

    def __init__(self, point: Point, jacobian: Array) -> None:
        self.point, self.jacobian = point, jacobian
        self.left, self.strengths, self.right = np.linalg.svd(jacobian, full_matrices=False)

    def power(self, exponent: float, x: Array) -> Array:
        """Return ``x`` times a power of H, along its last axis."""
        return x + (x @ self.right.T * ((1 + self.strengths**2) ** exponent - 1)) @ self.right

    def shift(self, change: Array) -> Array:
        """Return the move that best undoes a change of the residuals."""
        return -(change @ self.left * self.strengths / (1 + self.strengths**2)) @ self.right

    def leakage(self, change: Array) -> float:
        """Return what a change of the residuals adds to the misfit, even after the `shift`."""
        along = change @ self.left
        return float(np.sum((change - self.left @ along) ** 2) + np.sum(along**2 / (1 + self.strengths**2)))

    @cached_property
    def step(self) -> Array:
        """The Gauss–Newton step."""
        return self.shift(self.point.residuals) - self.power(-1, self.point.x)

    def distance(self, move: Array) -> float:
        """Return the squared length of a move, in standard deviations of the posterior."""
        return float(move @ move + np.sum((self.jacobian @ move) ** 2))

    @property
    def log_mass(self) -> float:
        """Laplace's approximation to the integral of exp(−misfit/2)."""
        return -(self.point.misfit + float(np.log1p(self.strengths**2).sum())) / 2

    def informed(self, least: float = INFORMED) -> Array:
        """Return orthonormal rows: the informed directions, strongest first, then the rest of the point."""
        return extended(self.right[self.strengths > least], self.point.x[None], 1e-3 * least)

    def within(self, rows: Array) -> "LocalModel":
        """Return the same in the coordinates of some orthonormal rows, whose span holds the point."""
        return LocalModel(self.point._replace(x=rows @ self.point.x), self.jacobian @ rows.T)

    def leave_one_out(self, data: Likelihood) -> Array:
        """Return each datum less what the others and the prior predict, in standard deviations of that.

        One wrong datum would make its neighbours look wrong. So the worst one that is beyond chance is left
        out for good, and the others are predicted again.
        """
        slopes = data.slopes(self.point.predicted, np.eye(data.size))
        along, gaps = self.left.T @ slopes, self.jacobian @ self.point.x - self.point.residuals
        beside, shrunk = slopes - self.left @ along, along.T / (1 + self.strengths**2)
        precision, pulls = beside.T @ beside + shrunk @ along, beside.T @ gaps + shrunk @ (gaps @ self.left)
        scores, left = np.zeros(data.size), np.ones(data.size, bool)
        while left.any():
            scores[left] = pulls[left] / np.sqrt(np.maximum(precision.diagonal()[left], 1e-300))
            if not abs(scores[worst := int(np.argmax(abs(scores) * left))]) * left[worst] > data.limit:
                break
            column, left[worst] = precision[worst] / precision[worst, worst], False
            pulls, precision = pulls - column * pulls[worst], precision - np.outer(column, precision[worst])
        return scores


def extended(rows: Array, more: Array, least: float, most: int | None = None) -> Array:
    """Return orthonormal ``rows``, and then the directions in which ``more`` exceed ``least`` beside them."""
    for _ in range(2):
        more = more - more @ rows.T @ rows
    _, sizes, directions = np.linalg.svd(more, full_matrices=False)
    return np.vstack([rows, directions[sizes > max(least, 1e-9 * sizes.max(initial=0))][:most]])


def find_mode(model: Slice, start: Point, tolerance: float, *, gradually: bool = False) -> LocalModel:
    """Minimise the misfit, until a step's squared length in the posterior's units is below ``tolerance``.

    With many directions, each Jacobian in all of them is followed by iterations in the informed ones alone.
    """
    here = LocalModel(start, model.jacobian(start))
    for _ in range(FULL_JACOBIANS):
        if here.distance(here.step) <= tolerance:
            break
        rows = here.informed(min(INFORMED, math.sqrt(tolerance)))
        if 2 * len(rows) > len(model):
            return descend(model, here, tolerance, gradually=gradually)
        first = here.within(rows)
        found = descend(model.within(rows), first, tolerance, gradually=gradually).point
        if found is first.point:
            break
        point, gradually = model(found.x @ rows), False
        here = LocalModel(point, model.jacobian(point))
    return here


def descend(
    model: Slice,
    here: LocalModel,
    tolerance: float,
    *,
    gradually: bool = False,
    known: Sequence[LocalModel] = (),
) -> LocalModel:
    """Iterate in all directions of the slice, and stop early on reaching a ``known`` mode.

    ``gradually``, the first steps take the errors to be as large as the residuals, so that they follow the
    strongest directions and do not overshoot in the others.
    """
    softening = math.inf if gradually else 1.0
    for _ in range(ITERATIONS):
        point = here.point
        softening = max(min(softening / 3, math.sqrt(np.mean(point.residuals**2)) / 2), 1)
        if here.distance(here.step) <= tolerance or any(is_at(each, point.x) for each in known):
            break
        soften = _softening_by(softening)
        local = here if softening == 1 else LocalModel(soften(point), here.jacobian / softening)
        if found := _line_search(model, local, soften):
            here = LocalModel(found, model.jacobian(found))
        elif softening == 1:
            break
    return here


def is_at(mode: LocalModel, x: Array) -> bool:
    """Whether these coordinates are within a standard deviation of a mode."""
    return mode.distance(x - mode.point.x) < 1


def _softening_by(factor: float) -> Callable[[Point], Point]:
    return lambda point: point._replace(residuals=point.residuals / factor)


def _line_search(model: Slice, here: LocalModel, soften: Callable[[Point], Point]) -> Point | None:
    """Return a better point. Precise data make a narrow, curved valley, and trials are bent back into it."""
    start, longest = here.point, LONGEST_STEP * math.sqrt(max(int(np.sum(here.strengths > 1)), 1))
    move = here.step * min(1, longest / (float(np.linalg.norm(here.step)) or 1))
    for _ in range(8):
        expected, x = start.residuals + here.jacobian @ move, start.x + move
        promised = start.misfit - Point(x, start.predicted, expected).misfit
        best, least = None, math.inf
        for _ in range(4):
            if not (trial := model.attempt(x)) or soften(trial).misfit >= least:
                break
            best, least = trial, soften(trial).misfit
            bend = here.shift(soften(trial).residuals - expected)
            if least <= start.misfit - 0.75 * promised or bend @ bend > move @ move:
                break
            x = x + bend
        if least < start.misfit - 0.1 * promised:
            return best
        move = move / 3
    return None
