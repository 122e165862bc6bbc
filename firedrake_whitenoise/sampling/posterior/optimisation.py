"""Randomise, then optimise (Bardsley, Cui, Marzouk and Wang, 2020).

With the Jacobian J of the residuals r at the mode, and H = I + JᵀJ, a sample solves H^(-1/2) (x + Jᵀr(x)) = ξ
for its coordinates x. For a linear model x is then from the posterior. Otherwise the determinant of that map
gives the density of x, and so an exact weight, provided that the equation has one root.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ..records.tally import Array
from .modes import LocalModel
from .slices import Point, Slice

#: The equation is solved in the directions whose data are stronger than this. In the others, Laplace's
#: approximation is nearly the prior, so it gives even weights and takes no call.
STRONG = 0.5

#: The equation is solved to this many standard deviations of the posterior.
TOLERANCE = 1e-4

#: The model's derivatives are taken within this many steps of the finite differences from the root.
NEAR = 8

#: The model counts as linear for a sample if the mode's Jacobian predicts a step to this fraction.
LINEAR = 1e-5

LONGEST_STEP, ITERATIONS, JACOBIANS = 1.5, 120, 6


class Root(NamedTuple):
    """The end of a solve. The level holds this point."""

    point: Point
    log_weight: float  #: Minus infinity if the equation was not solved.
    offset: Array  #: The strong coordinates, less the mode's.
    jacobian: Array | None  #: The equation's, unless the model was linear or there is no root.
    is_solved: bool = True


@dataclass(frozen=True)
class Optimisation:
    """The map from ξ to coordinates. The first of those are the strong ones."""

    centre: Array
    gain: Array  #: H^(-1/2) Jᵀ.
    root: Array  #: H^(-1/2), which is also the inverse of the equation's Jacobian at the mode.
    widths: Array  #: The standard deviation in each of the other directions.

    @classmethod
    def about(cls, mode: LocalModel, strong: int) -> Self:
        """Return the map for a mode in the slice's coordinates."""
        first, others = np.split(mode.jacobian, [strong], axis=1)
        block = LocalModel(mode.point, first)
        widths = np.array([1 + block.leakage(column) for column in others.T]) ** -0.5
        gain = (block.left * block.strengths / np.sqrt(1 + block.strengths**2) @ block.right).T
        return cls(mode.point.x, gain, block.power(-0.5, np.eye(strong)), widths)

    @property
    def method(self) -> str:
        return f"optimised in {len(self.root)} direction{'s' * (len(self.root) != 1)}"

    def image(self, point: Point) -> Array:
        """Return the ξ for which a point is a root."""
        strong = len(self.root)
        first = self.root @ point.x[:strong] + self.gain @ point.residuals
        return np.concatenate([first, (point.x - self.centre)[strong:] / self.widths])

    def jacobian(self, model: Slice, point: Point, changes: Array | None = None) -> Array:
        """Return the equation's Jacobian. Without the model's ``changes`` nearby, this calls the level."""
        changes = model.changes(point, len(self.root)) if changes is None else changes
        return self.root + self.gain @ model.data.slopes(point.predicted, changes)

    def log_weight(self, model: Slice, point: Point, jacobian: Array | None) -> float:
        """Return the logarithm of the posterior's density over that of the samples, up to the evidence."""
        volume = np.linalg.slogdet(self.root)[1] if jacobian is None else -np.linalg.slogdet(jacobian)[1]
        image = self.image(point)
        return model.log_density(point) + float(image @ image / 2 + volume + np.log(self.widths).sum())

    def solve(self, model: Slice, xi: Array, guess: Root | None = None) -> Root:
        """Find the root, starting from that of the level below if there is one."""
        strong = len(self.root)
        x = self.centre + np.concatenate([self.root @ xi[:strong], self.widths * xi[strong:]])
        if guess and guess.jacobian is not None and len(guess.offset) == strong:
            near = np.concatenate([self.centre[:strong] + guess.offset, x[strong:]])
            if point := model.attempt(near):
                found = self.iterate(model, xi, point, _inverse(guess.jacobian))
                if found.is_solved:
                    return found
        point = model.attempt(x) or model(np.concatenate([self.centre[:strong], x[strong:]]))
        return self.iterate(model, xi, point, self.root)

    def iterate(self, model: Slice, xi: Array, point: Point, inverse: Array) -> Root:
        """Run Broyden's method from a point that the level holds. A new Jacobian mends a stall."""
        strong, target = len(self.root), xi[: len(self.root)]
        miss = self.image(point)[:strong] - target
        size = least = math.sqrt(miss @ miss)
        is_linear = inverse is self.root and size <= LINEAR * math.sqrt(target @ target)
        changes, taken_at, jacobians, near = None, point.x, 0, NEAR * model.step
        stalls, reach, held = 0, LONGEST_STEP, True
        for _ in range(ITERATIONS):
            is_near = changes is not None and abs(point.x - taken_at).max() <= 2 * near
            if size <= TOLERANCE and (is_linear or is_near):
                point = point if held else model(point.x)
                jacobian = None if changes is None else self.jacobian(model, point, changes)
                offset = (point.x - self.centre)[:strong]
                return Root(point, self.log_weight(model, point, jacobian), offset, jacobian)
            step = -inverse @ miss
            if stalls > 3 + strong // 4 or not (is_near or is_linear) and abs(step).max() <= near:
                if (jacobians := jacobians + 1) > JACOBIANS:
                    break
                changes, taken_at, held = model.changes(point, strong), point.x, False
                stalls, least, is_linear = 0, size, False
                step = -(inverse := _inverse(self.jacobian(model, point, changes))) @ miss
            step *= min(1, reach / (abs(step).max() or 1))
            x = point.x.copy()
            x[:strong] += step
            trial, stalls, held = model.attempt(x), stalls + 1, False
            new = self.image(trial)[:strong] - target if trial else np.full(strong, np.inf)
            new_size = math.sqrt(new @ new)
            is_linear = inverse is self.root and new_size <= LINEAR * size or is_linear and new_size < size
            if new_size < 10 * size:  # A far worse point tells nothing of the slope here.
                undone = inverse @ (new - miss)
                if abs(overlap := step @ undone) > 1e-3 * (step @ step):
                    inverse = inverse + np.outer(step - undone, step @ inverse / overlap)
            if trial and new_size < max(1.5 * least, TOLERANCE):
                point, miss, size, held = trial, new, new_size, True
                reach = min(2 * reach, LONGEST_STEP)
                if size < 0.9 * least:
                    least, stalls = size, 0
            else:
                reach = abs(step).max() / 2
        return Root(point if held else model(point.x), -math.inf, miss, None, is_solved=False)

    def other_root(self, model: Slice, xi: Array, start: Array) -> Root:
        """Solve from any coordinates, with the model's own slopes there."""
        point = model(start)
        return self.iterate(model, xi, point, _inverse(self.jacobian(model, point)))


def _inverse(matrix: Array) -> Array:
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrix)
