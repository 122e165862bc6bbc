"""When Newton's method may stop, by tests that do not depend on the units. Every call is collective.

A small residual proves little: a penalty, a poor start or one equation in large units can make up all of
the first one. The correction J⁻¹F estimates the error in u itself, so it decides, component by component.
"""

import math
import sys
from contextlib import suppress
from operator import truediv

import numpy as np
from firedrake import ConvergenceError

from .options import NewtonOptions
from .residual import Iterate, NonlinearProblem, Sizes

#: A component that vanishes has no relative error. Its size counts as at least this fraction of the terms
#: that cancelled in it, so that the default tolerance is 1e-13 of those, well above their rounding.
VANISHING = 1e-5
ROUNDING = sys.float_info.epsilon
#: Over this many times the length of a correction, the rounding errors of F no longer hide its slope.
CLEAR = 1e3
#: A correction is negligible if F is linear, to within LINEARITY, over FAR times its length.
FAR, LINEARITY = 1e8, 1e-2


class ErrorControl:
    """Measures the corrections of one run of Newton's method, which starts from ``first``."""

    def __init__(self, problem: NonlinearProblem, options: NewtonOptions, first: Iterate) -> None:
        self._problem, self._options, self.first_norm = problem, options, first.norm
        self._sizes = problem.sizes(first.x)
        self._least = [VANISHING * size for size in self._sizes]
        self._floor = [sys.float_info.min] * len(self._sizes)

    def aim_at(self, x: np.ndarray) -> None:
        """Measure changes relative to x from now on."""
        self._sizes = list(map(max, self._problem.sizes(x), self._floor))

    def relative(self, change: Sizes) -> float:
        """Return the largest ratio of a component's change to its size."""
        return max(map(truediv, change, self._sizes))

    def correction_sizes(self, trial: Iterate, offset: np.ndarray | float = 0.0) -> Sizes:
        """Return the sizes of a correction less ``offset``, or infinity where there is none."""
        with suppress(ConvergenceError):
            if trial.norm < math.inf:
                return self._problem.sizes(self._problem.jacobian.solve(trial.residual) - offset)
        return [math.inf] * len(self._sizes)

    def share_of_tolerance(self, now: Iterate, change: Sizes) -> float:
        """Return the fraction of its tolerance that a correction takes up."""
        rtol, stol = self._options.rtol, self._options.stol
        if now.norm <= rtol * self.first_norm:
            return max(map(truediv, change, map(max, self._sizes, self._least))) / max(rtol, stol, 1e-300)
        return self.relative(change) / stol if stol else math.inf

    def confirms(self, now: Iterate, step: np.ndarray, share: float) -> bool:
        """Whether a correction that takes up this ``share`` of the tolerance is really the error.

        It is far less than that near a singularity of F, such as a power law's at rest, or if the user's
        Jacobian is too large. If a step leaves the fraction θ of itself, the error is the step over 1 - θ.
        """
        allowed = min(1 - share, 0.99) * self.relative(self._problem.sizes(step))
        for length in 1, CLEAR:
            ahead = self._problem.at(now.x - length * step)
            if self.relative(self._mismatch(now, ahead, step, length)) <= allowed < math.inf:
                return True
        return False

    def is_rounding(self, now: Iterate, step: np.ndarray) -> bool:
        """Whether the residual is nothing but rounding error, however small u is.

        At rest, a stress that is computed from I + grad(u) is such a residual. Far along the step, F must
        still be what the Jacobian predicts. Yet there, as here, it must fail to follow the step itself.
        """
        problem, tolerance = self._problem, self._options.stol
        far = problem.at(now.x - FAR * step)
        # Each component is held to its own step, or the noise in one could hide the error of another.
        scales = np.maximum(problem.sizes(step), tolerance * np.array(self._sizes))
        if not (self._mismatch(now, far, step, FAR) <= LINEARITY * scales).all():
            return False
        return bool((self._mismatch(far, problem.at(far.x - step), step, 1) > 10 * LINEARITY * scales).any())

    def _mismatch(self, first: Iterate, second: Iterate, step: np.ndarray, length: float) -> Sizes:
        """Return by how much the step misses the change of F between points ``length`` steps apart."""
        slope = Iterate(first.x, (first.residual - second.residual) / length, second.norm)
        return self.correction_sizes(slope, step)

    def find_floor(self, x: np.ndarray) -> None:
        """Find the size that each component would have if the terms of the equations did not cancel.

        A pressure that should be zero is left with the rounding errors of the velocity's terms.
        """
        problem = self._problem
        if len(self._floor) == 1:
            return
        terms = problem.iterate(
            x, ROUNDING * problem.signs[0] * problem.jacobian.multiply(problem.signs[1] * x)
        )
        if terms.norm < math.inf:
            floor = [
                VANISHING / ROUNDING * size for size in problem.sizes(problem.jacobian.solve(terms.residual))
            ]
            # If it exceeds every component, the Jacobian is nearly singular.
            is_usable = any(low < size for low, size in zip(floor, problem.sizes(x)))
            self._floor = [max(low * is_usable, sys.float_info.min) for low in floor]
            self.aim_at(x)
